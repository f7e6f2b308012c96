"""Time and memory per voxel of 3-D total-variation denoising, in float32.

python -m benchmarks.volumes [--sizes 64 128 256] [--steps N] [--plan]
"""

import argparse
import concurrent.futures
import multiprocessing
import time
from typing import NamedTuple

import jax
import numpy as np

import jaxsplit as js
from benchmarks.memory import peak_megabytes

TARGET, TARGET_SIZE = 25, 256
NOISE, WEIGHT = 0.1, 0.1


class Run(NamedTuple):
    """One solve. Memory is in volumes."""

    steps: int
    converged: bool
    seconds: float
    peak: float


def noisy_balls(size: int) -> np.ndarray:
    """A ball with a denser one inside it, made slice by slice so as to leave no peak of its own."""
    random, axis = np.random.default_rng(0), np.linspace(-1, 1, size)
    squares = axis[:, None] ** 2 + axis**2
    volume = np.empty((size,) * 3, np.float32)
    for image, z in zip(volume, axis, strict=True):
        image[:] = 0.5 * (squares + z**2 < 0.7) + 0.5 * (squares + (z - 0.3) ** 2 < 0.1)
        image += NOISE * random.standard_normal(image.shape)
    return volume


def compiled(size: int, steps: int | None, tol: float | None) -> jax.stages.Compiled:
    """The solve, from the noisy volume to the whole solution with its state."""

    def denoise(b: jax.Array) -> js.Solution:
        tv = js.Term(js.L21(WEIGHT), js.Gradient(b.shape))
        problem = js.Problem(f=js.SquaredL2().shift(b), terms=[tv])
        return js.solve(problem, tol=0, max_steps=steps) if steps else js.solve(problem, tol=tol)

    return jax.jit(denoise).lower(jax.ShapeDtypeStruct((size,) * 3, np.float32)).compile()


def measure(size: int, steps: int | None, tol: float | None) -> Run:
    """Solve once. The peak is what the process grows by after compiling, the data included."""
    solve = compiled(size, steps, tol)
    before = peak_megabytes()
    b = jax.device_put(noisy_balls(size)).block_until_ready()
    start = time.perf_counter()
    solution = jax.block_until_ready(solve(b))
    seconds = time.perf_counter() - start
    peak = 1e6 * (peak_megabytes() - before) / b.nbytes
    return Run(int(solution.steps), bool(solution.converged), seconds, peak)


def main() -> int:
    """Print a line for each size, and fail if the peak at 256³ misses its target."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", type=int, nargs="+", default=[64, 128, TARGET_SIZE])
    parser.add_argument("--steps", type=int, help="take this many steps (default: to convergence)")
    parser.add_argument("--tol", type=float, help="the tolerance (default: that of solve)")
    parser.add_argument("--plan", action="store_true", help="only print what XLA would allocate")
    args = parser.parse_args()
    if args.plan:
        size = max(args.sizes)
        plan = compiled(size, args.steps, args.tol).memory_analysis()
        for part in ("argument", "output", "temp"):
            print(f"{part:8} {getattr(plan, f'{part}_size_in_bytes') / (4 * size**3):5.1f} volumes")
        return 0
    missed = False
    for size in args.sizes:
        # A process of its own for each size, since a peak cannot be reset.
        context = multiprocessing.get_context("spawn")
        with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
            run = pool.submit(measure, size, args.steps, args.tol).result()
        print(
            f"{size:4}³ {run.steps:5} steps{'' if run.converged else ' (not converged)'} "
            f"{run.seconds:7.2f} s   {1e9 * run.seconds / run.steps / size**3:5.1f} ns a voxel and "
            f"step   peak {4 * run.peak:5.1f} bytes a voxel, {run.peak:4.1f} volumes",
            flush=True,
        )
        missed |= size >= TARGET_SIZE and (run.peak > TARGET or not (args.steps or run.converged))
    return int(missed)


if __name__ == "__main__":
    raise SystemExit(main())
