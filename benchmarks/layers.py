"""`CvxpyLayer` beside the same problem stated by hand, CVXPY's solvers and cvxpylayers.

python -m benchmarks.layers inpainting
python -m benchmarks.layers batch

All times are warm. CVXPY's are those of its solvers alone, without its own rewriting. SCS is
stopped when it has had as long as Clarabel.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import skimage

import jaxsplit as js
from benchmarks.ratios import race
from jaxsplit.cvxpy import CvxpyLayer


def side_by_side(calls: dict[str, Callable[[], Any]], rounds: int = 5) -> dict[str, float]:
    """The least time of each call, of which the first may compile."""
    return dict(zip(calls, race(rounds + 1, *calls.values()), strict=True))


def inpainting(size: int = 256) -> None:
    """Total variation with three pixels in ten known, in default float32."""
    image = skimage.transform.resize(skimage.data.camera(), (size, size))
    known = np.random.default_rng(0).random(image.shape) < 0.3
    U, data = cp.Variable(image.shape), cp.Parameter(image.shape, value=image)
    model = cp.Problem(cp.Minimize(cp.tv(U)), [cp.multiply(known, U) == cp.multiply(known, data)])
    start = time.perf_counter()
    layer = CvxpyLayer(model, [data], [U])
    print(f"Building the layer: {time.perf_counter() - start:.2f} s")

    # CVXPY's total variation leaves out the differences along the last row and column.
    tv = js.L21(np.pad(np.ones((size - 1, size - 1)), (0, 1))) @ js.Gradient(image.shape)

    def by_hand() -> jax.Array:
        box = js.Box(np.where(known, image, -np.inf), np.where(known, image, np.inf))
        return js.solve(box + tv).x

    calls = {"layer": lambda: layer(image)[0], "by hand": by_hand}
    times = side_by_side(calls)
    values = {name: float(tv(call())) for name, call in calls.items()}
    for solver in (cp.CLARABEL, cp.SCS):  # The others take no second-order cones.
        options = {"time_limit_secs": times[cp.CLARABEL]} if solver == cp.SCS else {}
        values[solver] = model.solve(solver, ignore_dpp=True, **options)
        times[solver] = model.solver_stats.solve_time + (model.solver_stats.setup_time or 0)
    for name, seconds in times.items():
        gap = values[name] / values[cp.CLARABEL] - 1
        print(f"{name}: {seconds:.2f} s, {seconds / times['layer']:.2f} of ours; gap {gap:.0e}")


def batch(count: int = 256, n: int = 20, m: int = 10) -> None:
    """Dense QPs whose data are all parameters, and the gradient in all of those, in float64."""
    from cvxpylayers.jax import CvxpyLayer as Theirs

    jax.config.update("jax_enable_x64", True)
    x, parameters = cp.Variable(n), [cp.Parameter(shape) for shape in ((n, n), n, (m, n), m)]
    R, q, G, h = parameters
    model = cp.Problem(cp.Minimize(cp.sum_squares(R @ x) / 2 + q @ x), [G @ x <= h, cp.sum(x) == 1])
    rng = np.random.default_rng(0)
    values = [jnp.asarray(rng.normal(size=(count, *p.shape))) for p in parameters]
    values[0] = values[0] / n + jnp.eye(n)

    def with_gradient(layer: Any) -> Callable[..., Any]:
        return jax.value_and_grad(lambda values: jnp.sum(jnp.sin(layer(*values)[0])))

    programs = {
        "jaxsplit": jax.jit(with_gradient(CvxpyLayer(model, parameters, [x]))),
        "cvxpylayers, Moreau": jax.jit(with_gradient(Theirs(model, parameters, [x], "MOREAU"))),
        "cvxpylayers, diffcp": with_gradient(Theirs(model, parameters, [x], "DIFFCP")),
    }
    times = side_by_side({name: lambda f=f: f(values) for name, f in programs.items()}, rounds=3)
    ours = programs["jaxsplit"](values)[1][1]
    for name, seconds in times.items():
        apart = np.median(np.abs(programs[name](values)[1][1] - ours).max(1))
        ratio = seconds / times["jaxsplit"]
        print(f"{name}: {1e3 * seconds:.0f} ms, {ratio:.2f} of ours; gradients {apart:.0e} apart")


def main() -> None:
    """Run the case that the command line names."""
    cases = {"inpainting": inpainting, "batch": batch}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", choices=cases)
    cases[parser.parse_args().case]()


if __name__ == "__main__":
    main()
