"""Wide and tall regressions beside scikit-learn and skglm, warm and in float64.

python -m benchmarks.paths [wide] [tall]
"""

from typing import Any

import jax
import numpy as np
import skglm
from sklearn import linear_model

import jaxsplit as js
from benchmarks import ratios

# The peers' tolerance. With a looser one their x is less accurate than 1e-4.
TOL = 1e-6


def sample(rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    X = random.normal(size=(rows, columns))
    return X, X[:, :15] @ (2 * random.normal(size=15)) + random.normal(size=rows)


def compare(runs: dict[str, Any]) -> float:
    """Our time over scikit-learn's."""
    results = [np.asarray(run()) for run in runs.values()]
    times = ratios.race(3, *runs.values())
    for name, x, seconds in zip(runs, results, times, strict=True):
        apart = abs(x - results[0]).max() / abs(results[0]).max()
        print(f"{name}: {1e3 * seconds:.0f} ms, {apart:.0e} from our x")
    return times[0] / times[1]


def wide(_: Any) -> float:
    """An elastic net on 150 × 3000, at 30 weights down to a hundredth of the largest."""
    X, y = sample(150, 3000)
    weights = abs(X.T @ y).max() / len(y) / 0.9 * np.geomspace(1, 0.01, 30)

    def path(X: jax.Array, y: jax.Array) -> jax.Array:
        fit = js.LeastSquares(X, y, 1 / len(y))
        return js.solve_path(lambda w: js.Problem(fit, js.ElasticNet(0.9 * w, 0.1 * w)), weights).x

    by_columns = np.asfortranarray(X)
    net = skglm.ElasticNet(l1_ratio=0.9, tol=TOL, fit_intercept=False)
    options = {"l1_ratio": 0.9, "alphas": weights, "tol": TOL, "max_iter": 100_000}
    return compare(
        {
            "jaxsplit": ratios.compiled(path, X, y)[0],
            "scikit-learn": lambda: linear_model.enet_path(by_columns, y, **options)[1].T,
            "skglm": lambda: net.path(by_columns, y, weights)[1].T,
        }
    )


def tall(_: Any) -> float:
    """A lasso on 100,000 × 500."""
    X, y = sample(100_000, 500)

    def lasso(X: jax.Array, y: jax.Array) -> jax.Array:
        return js.solve(js.LeastSquares(X, y, 1 / len(y)) + js.L1(0.005)).x

    theirs = linear_model.Lasso(0.005, fit_intercept=False, tol=TOL)
    runs = {"jaxsplit": ratios.compiled(lasso, X, y)[0]}
    return compare(runs | {"scikit-learn": lambda: theirs.fit(X, y).coef_})


TARGETS = {"wide": (wide, 0.5), "tall": (tall, 2)}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    raise SystemExit(ratios.judge(TARGETS, ratios.parser(__doc__, TARGETS).parse_args()))
