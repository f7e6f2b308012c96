import jax
import numpy as np
import pytest

from jaxsplit.operators.norm import top_eigenvalue


@pytest.mark.parametrize("top", [1.0, 1.15, 3.0])
def test_an_early_stop_still_bounds_a_lone_eigenvalue(top):
    spectrum = np.append(np.linspace(0, 1, 9999), top)
    products = []

    def apply(v):
        jax.debug.callback(lambda: products.append(1))
        return spectrum * v

    start = np.random.default_rng(0).normal(size=10_000)
    bound, _ = top_eigenvalue(apply, start, 0.1, early=True)
    jax.effects_barrier()
    assert top <= bound <= 1.1001 * top
    assert len(products) <= (12 if top == 3 else 21)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("second", [0.0, 0.5, 1 - 1e-4, 1 - 1e-9, 1.0])
def test_the_bound_is_tight_however_close_the_second_eigenvalue(second, scale, dtype):
    spectrum = (scale * np.array([1.0, second, 0.3, 0.2, 0.0])).astype(dtype)
    start = np.random.default_rng(0).normal(size=5).astype(dtype)
    bound, _ = _bound_of_diagonal(spectrum, start)
    assert scale <= bound <= 1.04 * scale


@jax.jit
def _bound_of_diagonal(spectrum, start):
    return top_eigenvalue(lambda v: spectrum * v, start)
