"""What the benchmarks share whose result is a ratio of two times, taken side by side."""

import argparse
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

Targets = Mapping[str, tuple[Callable[[argparse.Namespace], float], float]]
"""For each part's name, what measures its ratio, and the most that this may be."""


def race(rounds: int, *runs: Callable[[], Any]) -> list[float]:
    """The best time of each run. They take turns, so that a change in load hits them alike."""
    best = [np.inf] * len(runs)
    for _ in range(rounds):
        for i, run in enumerate(runs):
            start = time.perf_counter()
            jax.block_until_ready(run())
            best[i] = min(best[i], time.perf_counter() - start)
    return best


def compiled(fun: Callable[..., Any], *args: Any) -> tuple[Callable[[], Any], float]:
    """A warm call of `fun` on these arguments, and the seconds of tracing and compiling it."""
    args = jax.device_put(args)
    start = time.perf_counter()
    program = jax.jit(fun).lower(*args).compile()
    return lambda: program(*args), time.perf_counter() - start


def parser(doc: str, targets: Targets) -> argparse.ArgumentParser:
    """A command line that names some of the parts."""
    result = argparse.ArgumentParser(description=doc.splitlines()[0])
    result.add_argument("parts", nargs="*", default=list(targets), metavar="|".join(targets))
    return result


def judge(targets: Targets, args: argparse.Namespace) -> int:
    """Print each part's ratio, and return 1 if one misses its target."""
    missed = False
    for part in args.parts:
        measure, target = targets[part]
        ratio = measure(args)
        print(f"{part}: ratio {ratio:.2f} (target at most {target})", flush=True)
        missed |= not ratio <= target
    return int(missed)
