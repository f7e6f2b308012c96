"""Projections on the exponential and power cones, at points of very unequal entries."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsplit as js

rng = np.random.default_rng(0)
COUNT = 20_000
SIZES = 10.0 ** (rng.uniform(-1, 0, (3, COUNT)) * rng.choice([1, 3, 12, 25], COUNT))
POINTS = (rng.choice([-1, 0, 1], (3, COUNT), p=[0.48, 0.04, 0.48]) * SIZES).astype(np.float32)
ALPHA = rng.choice([0.01, 0.2, 0.5, 0.75, 0.99], COUNT).astype(np.float32)


def in_exponential_cone(a, b, c, slack):
    return (b + slack) * np.exp((a - slack) / (b + slack)) <= c + slack


def in_power_cone(a, b, c, slack):
    alpha = ALPHA.astype(float)
    return (a + slack) ** alpha * (b + slack) ** (1 - alpha) >= abs(c) - slack


# Each cone, a test of membership, and the linear map that takes its polar onto it.
CONES = {
    "exponential": (js.ExponentialCone(), in_exponential_cone, lambda a, b, c: (b, a, -np.e * c)),
    "power": (
        js.PowerCone(ALPHA),
        in_power_cone,
        lambda a, b, c: (-a / ALPHA, -b / (1 - ALPHA.astype(float)), c),
    ),
}


@pytest.mark.parametrize("name", CONES)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_parts_are_those_of_moreau_s_decomposition(name, dtype):
    cone, holds, from_polar = CONES[name]

    @jax.jit
    def parts(v):
        return *jax.jvp(lambda v: cone.prox(v, 1.0), (v,), (v,)), cone.prox_conjugate(v, 1.0)

    size = np.maximum(abs(POINTS).max(0), 1e-30).astype(float)
    p, slope, q = (np.asarray(part, float) / size for part in parts(POINTS.astype(dtype)))
    slack = 50 * np.finfo(dtype).eps
    assert_allclose(p + q, POINTS / size, atol=slack)
    assert_allclose(np.sum(p * q, 0), 0, atol=slack)
    assert holds(*p, slack).all() and holds(*from_polar(*q), slack).all()
    # A projection on a cone is homogeneous, so by Euler's theorem this derivative is itself.
    assert_allclose(slope, p, atol=slack**0.5)


@pytest.mark.parametrize("name", CONES)
def test_jacobians_are_symmetric_and_between_zero_and_one_in_float32(name):
    def column(direction):
        return jax.jvp(lambda v: CONES[name][0].prox(v, 1.0), (POINTS,), (direction,))[1]

    units = np.broadcast_to(np.eye(3, dtype=np.float32)[..., None], (3, 3, COUNT))
    jacobians = np.asarray(jax.jit(jax.vmap(column))(units)).T
    assert_allclose(jacobians, jacobians.mT, atol=1e-3)
    assert_allclose(np.linalg.eigvalsh(jacobians), 0.5, atol=0.501)


def test_mistakes():
    with pytest.raises(ValueError, match=r"3 entries along axis 0, but got \(4, 3\)"):
        js.ExponentialCone().prox(np.ones((4, 3)), 1.0)
    with pytest.raises(ValueError, match=r"alpha must be in \(0, 1\), but got 1"):
        js.PowerCone(1.0)
    with pytest.raises(ValueError, match=r"For each cone, PowerCone's alpha has shape \(3,\)"):
        js.PowerCone([0.1, 0.2, 0.3]).prox(np.ones((3, 2)), 1.0)
