"""Memory over many solves that each hand in new Python code.

    python -m benchmarks.memory [--solves 500]

Code that differs only in a Python number is one program. Code that differs in its operations has
to be compiled each time, and the cache of those programs is bounded.
"""

import argparse
import gc
import re
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp

import jaxsplit as js


def new_number(count: int) -> js.Function:
    weight = 0.1 + count / 100
    return js.Smooth(lambda x: jnp.sum((x - 1) ** 2 + weight * jax.nn.relu(x) ** 2))


def new_operations(count: int) -> js.Function:
    return js.Smooth(lambda x: jnp.sum((x - 1) ** 2 + (x / 2) ** (2 * count + 2)))


def peak_megabytes() -> float:
    """The most that this process has held, on Linux. `getrusage` starts from its parent's peak."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6


def report(build: Callable[[int], js.Function], solves: int) -> None:
    peaks = []
    for count in range(solves):
        js.solve(js.Problem(build(count)), x0=jnp.zeros(3))
        if (count + 1) % (solves // 5) == 0:
            gc.collect()
            peaks.append(f"{peak_megabytes():.0f} MB after {count + 1}")
    print(f"{build.__name__}: {', '.join(peaks)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--solves", type=int, default=500, help="with a new number")
    parser.add_argument("--programs", type=int, default=50, help="solves with new operations")
    args = parser.parse_args()
    report(new_number, args.solves)
    if args.programs:
        report(new_operations, args.programs)


if __name__ == "__main__":
    main()
