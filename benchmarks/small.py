"""Small problems inside larger programs, in float32: a QP layer, a controller, and many terms.

python -m benchmarks.small [layer] [controller] [terms] [leaves]
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxsplit as js
from benchmarks import ratios


def quadratic_programmes(count: int = 256, n: int = 20, m: int = 30, p: int = 5) -> Any:
    """q, Q, A, b, G and h of min ½xᵀQx + qᵀx subject to Ax = b and Gx ≤ h."""
    random = np.random.default_rng(0)
    L, G, A = (random.normal(size=(count, rows, n)) for rows in (n, m, p))
    q, inside = random.normal(size=(2, count, n))
    b, h = np.matvec(A, inside), np.matvec(G, inside) + random.random((count, m))
    return tuple(map(np.float32, (q, L @ L.mT / n + 0.1 * np.eye(n), A, b, G, h)))


def our_layer(q: Any, Q: Any, A: Any, b: Any, G: Any, h: Any) -> jax.Array:
    return js.solve(js.Quadratic(Q, q) + js.Equals(b) @ A + js.Box(None, h) @ G).x


def gradient_of(layer: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """The gradient in q of Σx, for a layer that takes a whole batch."""
    return jax.grad(lambda *data: layer(*data).sum())


def exact_gradients(*data: np.ndarray) -> np.ndarray:
    """From the active set that PIQP finds in float64."""
    import piqp

    def one(q: Any, Q: Any, A: Any, b: Any, G: Any, h: Any) -> np.ndarray:
        solver = piqp.DenseSolver()
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-12
        solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-12
        solver.setup(Q, q, A, b, G, None, h)
        solver.solve()
        free = scipy.linalg.null_space(np.r_[A, G[solver.result.z_u > h - G @ solver.result.x]])
        return -free @ np.linalg.solve(free.T @ Q @ free, free.sum(0))

    return np.array(list(map(one, *map(np.float64, data))))


def moreau_layer(n: int, m: int, p: int) -> Callable[..., jax.Array]:
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    x = cp.Variable(n)
    q, R, A, b, G, h = parameters = [cp.Parameter(s) for s in (n, (n, n), (p, n), p, (m, n), m)]
    model = cp.Problem(cp.Minimize(cp.sum_squares(R @ x) / 2 + q @ x), [A @ x == b, G @ x <= h])
    solver = CvxpyLayer(model, parameters, [x], "MOREAU")
    return lambda q, Q, *rest: solver(q, jnp.linalg.cholesky(Q).mT, *rest)[0]


def layer(_: Any) -> float:
    """The worst of three ratios, each over its own target. Moreau computes in float64."""
    import qpax

    data = quadratic_programmes()
    exact = exact_gradients(*data)
    theirs = jax.vmap(lambda q, Q, *rest: qpax.solve_qp_primal(Q, q, *rest))
    programs = {
        "jaxsplit": ratios.compiled(gradient_of(jax.vmap(our_layer)), *data),
        "qpax": ratios.compiled(gradient_of(theirs), *data),
    }
    jax.config.update("jax_enable_x64", True)  # For Moreau's callback, on any thread.
    moreau = moreau_layer(20, 30, 5)  # Its compiled program does not keep it alive.
    programs["Moreau"] = ratios.compiled(gradient_of(moreau), *map(np.float64, data))
    runs, first = zip(*programs.values(), strict=True)
    warm = ratios.race(5, *runs)
    for name, run, seconds, best in zip(programs, runs, first, warm, strict=True):
        errors = abs(np.asarray(run()) - exact).max(1) / abs(exact).max()
        print(
            f"{name}: {1e3 * best:.0f} ms, after {seconds:.1f} s of compiling. The error "
            f"is {np.nanmedian(errors):.0e} in the median, and over 1% for {sum(~(errors < 0.01))}."
        )
    jax.config.update("jax_enable_x64", False)
    return max(2 * warm[0] / warm[1], warm[0] / warm[2], first[0] / first[1] / 4)


def controller(_: Any, horizon: int = 10, steps: int = 200) -> float:
    """Six masses on springs, pushed about at random, and held by three bounded forces.

    The states are eliminated, so both solvers get a dense QP in the forces.
    """
    import clarabel
    import scipy.sparse as sp

    springs = np.eye(6, k=1) + np.eye(6, k=-1) - 2 * np.eye(6)
    rates = np.zeros((15, 15))
    rates[:6, 6:12], rates[6:12, :6], rates[6:12, 12:] = np.eye(6), springs, np.eye(6)[:, ::2]
    drift, push = np.split(scipy.linalg.expm(0.3 * rates)[:12], [12], axis=1)
    powers = [np.linalg.matrix_power(drift, k) for k in range(horizon + 1)]
    effects = [[powers[i - j] @ push * (j <= i) for j in range(horizon)] for i in range(horizon)]
    free, forced = np.vstack(powers[1:]), np.block(effects)
    pushes = np.random.default_rng(0).normal(0, 0.1, (steps, 12))

    def problem(position: jax.Array) -> js.Problem:
        cost = js.LeastSquares(forced, -free @ position) + js.SquaredL2(0.1)
        return js.Problem(cost, js.Box(-0.5, 0.5))

    def step(carry: Any, disturbance: jax.Array) -> Any:
        position, solution = carry[0], js.solve(problem(carry[0]), state=carry[1])
        moved = drift @ position + push @ solution.x[:3] + disturbance
        return (moved, solution.state), (position, solution.x, solution.steps)

    start = jnp.ones(12), js.solve(problem(jnp.ones(12))).state
    run, _ = ratios.compiled(functools.partial(jax.lax.scan, step), start, pushes)
    positions, forces, counts = map(np.asarray, run()[1])
    size, settings = 3 * horizon, clarabel.DefaultSettings()
    settings.verbose = False
    P = sp.csc_matrix(np.triu(forced.T @ forced + 0.1 * np.eye(size)))
    box = sp.csc_matrix(np.r_[np.eye(size), -np.eye(size)]), np.full(2 * size, 0.5)
    cones, slopes = [clarabel.NonnegativeConeT(2 * size)], positions @ free.T @ forced

    def theirs() -> list[Any]:
        return [clarabel.DefaultSolver(P, q, *box, cones, settings).solve().x for q in slopes]

    np.testing.assert_allclose(forces, theirs(), atol=1e-3)
    ours, peer = (1e3 * seconds / steps for seconds in ratios.race(5, run, theirs))
    print(f"jaxsplit {ours:.3f} ms in {counts.mean():.1f} steps, Clarabel {peer:.3f} ms from cold")
    return ours / peer


def many_terms(count: int) -> js.Problem:
    random = np.random.default_rng(0)
    norms = (js.L2(0.1).shift(random.normal(size=3)) for _ in range(count))
    terms = [js.Term(h, random.normal(size=(3, 20))) for h in norms]
    return js.Problem(js.SquaredL2().shift(5 * random.normal(size=20)), terms=terms)


def many_leaves(count: int) -> js.Problem:
    random = np.random.default_rng(0)
    target = {f"w{i}": random.normal(size=(2, 2 + i % 5)) for i in range(count)}
    return js.Problem(js.Huber(1.0).shift(target), js.L1(0.3))


def growth(build: Callable[[int], js.Problem], _: Any) -> float:
    few, many = (ratios.compiled(lambda p: js.solve(p).x, build(count))[1] for count in (2, 200))
    print(f"Tracing and compiling: {few:.1f} s for 2, and {many:.1f} s for 200")
    return many / few


TARGETS = {
    "layer": (layer, 1),
    "controller": (controller, 1),
    "terms": (functools.partial(growth, many_terms), 2),
    "leaves": (functools.partial(growth, many_leaves), 2),
}

if __name__ == "__main__":
    raise SystemExit(ratios.judge(TARGETS, ratios.parser(__doc__, TARGETS).parse_args()))
