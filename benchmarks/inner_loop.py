"""The default method on CT problems with and without its inner loop, in float32.

python -m benchmarks.inner_loop [--size 256]
"""

import argparse
import time
from typing import Any

import jax
import numpy as np

import jaxsplit as js
from jaxsplit import ct

# The arc in degrees, the views for each pixel of the side, and the noise and the weight at 128².
SCANS = {
    "noisy": (180, 1.0, 0.6, 5.0),
    "very noisy": (180, 1.0, 2.0, 60.0),
    "clean": (180, 1.0, 0.05, 0.3),
    "90° arc": (90, 0.5, 0.1, 0.5),
    "few views": (180, 0.1, 0.1, 0.5),
}
NEAR, MOST_STEPS = 0.01, 5000


class Cheap(ct.ParallelBeam):
    """The same projector with a `cost` too low for an inner loop."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)

    traits = js.extend.OperatorTraits(cost=1)


solve = jax.jit(lambda problem, x0: js.solve(problem, x0=x0, max_steps=MOST_STEPS))
init, step = jax.jit(js.Adaptive().init), jax.jit(js.Adaptive().step)


def report(label: str, problem: js.Problem, x0: jax.Array) -> None:
    """Print the steps until x is near the minimiser, and the steps and time to the default tol."""
    compiled = solve.lower(problem, x0).compile()
    start = time.perf_counter()
    solution = jax.block_until_ready(compiled(problem, x0))
    seconds = time.perf_counter() - start
    state, steps, best = init(problem, x0), 0, np.asarray(solution.x)
    while steps < MOST_STEPS and np.linalg.norm(state.x - best) > NEAR * np.linalg.norm(best):
        state, steps = step(problem, state), steps + 1
    status = js.Status(int(solution.status))
    print(
        f"{label:24} within {NEAR:.0%} after {steps:4} steps   "
        f"{status.name} after {int(solution.steps):4}, in {seconds:5.1f} s",
        flush=True,
    )


def main() -> None:
    """Print two lines for each scan. Both solves start from the back-projection."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=256)
    size = parser.parse_args().size
    for name, (arc, density, noise, weight) in SCANS.items():
        angles = np.deg2rad(np.linspace(0, arc, round(density * size), endpoint=False))
        scan = (size, size), angles, size
        # The readings come from a finer grid than the image's.
        fine = ct.ParallelBeam((2 * size, 2 * size), angles, size, pixel_size=0.5)
        data = np.asarray(fine(ct.shepp_logan(2 * size)))
        data = np.float32(data + noise * np.random.default_rng(0).normal(size=data.shape))
        for kind, A in (("inner loop", ct.ParallelBeam(*scan)), ("plain", Cheap(*scan))):
            problem = ct.piccs(A, data, None, 0.0, weight * (size / 128) ** 0.5, isotropic=True)
            report(f"{name}, {kind}", problem, ct.fbp(A, data))


if __name__ == "__main__":
    main()
