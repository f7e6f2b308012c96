"""The suite, a sweep, a layer and the projectors on JAX's default device, checked against a CPU.

python -m benchmarks.accelerator

All is in float32. The CPU's answers and times come from a process of its own, which runs first.
"""

import argparse
import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxsplit as js
from benchmarks import inputs, problems, ratios, small, sweeps
from jaxsplit import ct

# Two solves to the default `tol` may differ by this much. Products and exact solves may not.
SOLVE, EXACT = 5e-3, 1e-4


def solved(problem: js.Problem) -> jax.Array:
    solution = js.solve(problem)
    return jax.numpy.where(solution.converged, solution.x, np.nan)


def there_and_back(A: js.Operator, x: jax.Array) -> jax.Array:
    return A.H(A(x))


def cases() -> Iterator[tuple[str, float, Callable[..., Any], tuple[Any, ...]]]:
    """Each one's title, its relative tolerance, its function and the arguments."""
    for name, title in inputs.TITLES.items():
        yield title, SOLVE, solved, (getattr(problems, name)(getattr(inputs, name)()),)
    sweep = jax.vmap(lambda *args: solved(sweeps.weighted(*args)), (None, 0))
    yield "16 TV weights", SOLVE, sweep, (problems.denoising(inputs.denoising(256)), sweeps.FACTORS)
    layer = small.gradient_of(jax.vmap(small.our_layer))
    yield "The gradient of 256 QPs", EXACT, layer, small.quadratic_programmes()
    random, angles = np.random.default_rng(0), np.linspace(0, 2 * np.pi, 180, endpoint=False)
    noisy = np.linspace(0, 10, 100_000) + random.normal(size=100_000)
    yield "Isotonic regression", EXACT, functools.partial(js.Monotone().prox, step=1.0), (noisy,)
    cone = ct.ConeBeam((96, 96, 96), angles, (96, 144), 1.5, 300, 450)
    projectors = [
        ct.ParallelBeam((512, 512), angles / 2, 736),
        cone,
        ct.VectorBeam((96, 96, 96), (96, 144), cone.vectors),
    ]
    for A in projectors:
        yield type(A).__name__, EXACT, there_and_back, (A, random.random(A.in_structure.shape))


def measured() -> Iterator[tuple[str, float, np.ndarray, float, float]]:
    """Each case's title and tolerance, its answer, and its seconds of compiling and warm."""
    for title, tolerance, fun, args in cases():
        run, compiling = ratios.compiled(fun, *args)
        yield title, tolerance, np.asarray(run()), compiling, ratios.race(3, run)[0]


def main() -> int:
    """Print a table, and fail if an answer differs from the CPU's."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--store", type=Path, help=argparse.SUPPRESS)
    if store := parser.parse_args().store:
        for title, _, answer, _, warm in measured():
            np.savez(store / title, answer=answer, warm=warm)
        return 0
    print(f"On {jax.devices()[0].device_kind}, with JAX {jax.__version__}:\n")
    print("| | Compiling | Warm | Warm on the CPU | Apart |\n|---|--:|--:|--:|--:|", flush=True)
    agree = []
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", __spec__.name, "--store", folder]
        subprocess.run(command, env=os.environ | {"JAX_PLATFORMS": "cpu"}, check=True)
        for title, tolerance, answer, compiling, warm in measured():
            cpu = np.load(Path(folder, f"{title}.npz"))
            apart = np.linalg.norm(answer - cpu["answer"]) / np.linalg.norm(cpu["answer"])
            agree.append(apart <= tolerance)
            times = f"{compiling:.1f} s | {warm:.2g} s | {cpu['warm']:.2g} s"
            print(
                f"| {title} | {times} | {apart:.0e}{'' if agree[-1] else ' (too far)'} |",
                flush=True,
            )
    return int(not all(agree))


if __name__ == "__main__":
    raise SystemExit(main())
