"""The derivative of a held-out loss in a lasso's weight, beside JAXopt, in float64.

python -m benchmarks.lasso_gradient

Both sides are warm under `jit`. We take default settings. JAXopt takes accelerated proximal
gradient steps, at the loosest `tol` that gives the derivative to `ACCURACY`. It gets an LU solve
for the derivative, since its default conjugate gradients often stop short of that.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import sklearn.linear_model
from jaxopt.linear_solve import solve_lu

import jaxsplit as js
from benchmarks.regression import data_set, timed

ACCURACY, MOST_STEPS = 1e-4, 20_000
# The weight, as a share of the least one at which x is 0.
SHARE = 0.01

Fit = Callable[[jax.Array], jax.Array]


def exact_slope(X: np.ndarray, y: np.ndarray, weight: float) -> tuple[np.ndarray, np.ndarray]:
    """x and dx/dweight, which on the support is −(XᵀX)⁻¹·sign(x)."""
    options = {"fit_intercept": False, "tol": 1e-14, "max_iter": 10**6}
    x = sklearn.linear_model.Lasso(weight / len(y), **options).fit(X, y).coef_
    slope, kept = np.zeros_like(x), X[:, x != 0]
    slope[x != 0] = -np.linalg.solve(kept.T @ kept, np.sign(x[x != 0]))
    return x, slope


def by_jaxopt(X: np.ndarray, y: np.ndarray, tol: float) -> Fit:
    """JAXopt's fit. Its loss is a mean over the rows."""
    parts = jaxopt.objective.least_squares, jaxopt.prox.prox_lasso
    solver = jaxopt.ProximalGradient(
        *parts, maxiter=MOST_STEPS, tol=tol, implicit_diff_solve=solve_lu
    )
    data = jnp.asarray(X), jnp.asarray(y)
    return lambda weight: solver.run(jnp.zeros(X.shape[1]), weight / len(y), data).params


def race(title: str, X: np.ndarray, y: np.ndarray) -> None:
    """Print a row. Every fourth sample is held out."""
    held = np.arange(len(y)) % 4 == 0
    A, b = X[~held], y[~held]
    weight = SHARE * np.abs(A.T @ b).max()
    x, slope = exact_slope(A, b, weight)
    exact = (X[held] @ x - y[held]) @ X[held] @ slope

    def seconds(fit: Fit) -> float:
        """Infinite if the derivative is wrong."""
        gradient = jax.jit(jax.grad(lambda w: jnp.sum((X[held] @ fit(w) - y[held]) ** 2) / 2))
        is_right = abs(gradient(weight) / exact - 1) <= ACCURACY
        return timed(lambda: gradient(weight))[1] if is_right else np.inf

    ours = seconds(lambda w: js.solve(js.Problem(js.LeastSquares(A, b), js.L1(w))).x)
    tries = (seconds(by_jaxopt(A, b, tol)) for tol in 10.0 ** -np.arange(2, 13, 2))
    peer = next(filter(np.isfinite, tries), np.inf)
    print(f"{title}: {1e3 * ours:.2g} ms, JAXopt {1e3 * peer:.2g} ms", flush=True)


def main() -> None:
    """Print the times on each data set, as it comes and standardised."""
    jax.config.update("jax_enable_x64", True)
    for name in ("diabetes", "breast_cancer"):
        X, y = data_set(name)
        X, y = X - X.mean(axis=0), y - y.mean()
        race(name, X, y)
        race(f"{name}, standardised", X / X.std(axis=0), y)


if __name__ == "__main__":
    main()
