"""Accuracy against the direct sum, derivatives, and a multi-coil solve."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsplit as js
from tests.operators.cases import fourier_sums

rng = np.random.default_rng(0)


def relative(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(b)


@pytest.mark.parametrize("shape", [(33,), (24, 17), (8, 7, 10)])
def test_default_accuracy_in_float32_even_for_a_corner_pixel(shape):
    points = rng.uniform(-0.5, 0.5, (50, len(shape))).astype(np.float32)
    points[:3] = np.array([[-0.5], [0.0], [0.5]])
    corner = np.zeros(shape, np.float32)
    corner.flat[0] = 1
    images = np.stack([corner, rng.normal(size=shape).astype(np.float32)])
    results = jax.jit(jax.vmap(js.NonuniformFourier(shape, points).matvec))(images)
    assert results.dtype == np.complex64
    for image, result in zip(images, results, strict=True):
        assert relative(result, fourier_sums(image, points)) < 1e-3


def test_points_can_be_differentiated():
    x, points, move = rng.normal(size=(5, 4)), *rng.uniform(-0.5, 0.5, (2, 6, 2))
    points[0] = 0  # On the grid, and so at the very edge of a kernel.

    def transform(points):
        return js.NonuniformFourier(x.shape, points, tol=1e-7)(x)

    slope = jax.jit(lambda points: jax.jvp(transform, (points,), (move,))[1])(points)
    ahead, behind = (fourier_sums(x, points + h * move) for h in (1e-6, -1e-6))
    assert relative(slope, (ahead - behind) / 2e-6) < 1e-3


@pytest.mark.slow
def test_radial_multi_coil_ridge_regression():
    shape, angles = (8, 8), np.linspace(0, np.pi, 6, endpoint=False)
    directions = np.stack([np.cos(angles), np.sin(angles)], -1)
    points = np.linspace(-0.5, 0.5, 12, endpoint=False)[:, None] * directions[:, None]
    maps = 1 + 0.3 * rng.normal(size=(2, *shape, 2)) @ np.array([1, 1j])
    pixels = np.eye(64).reshape(64, *shape)
    M = np.array([[fourier_sums(m * e, points) for m in maps] for e in pixels]).reshape(64, -1).T
    data = M @ rng.normal(size=64)
    A = js.MultiCoil(maps, js.NonuniformFourier(shape, points))
    solution = js.solve(js.Problem(js.LeastSquares(A, data.reshape(2, 6, 12)), js.SquaredL2(0.1)))
    expected = np.linalg.solve(M.conj().T @ M + 0.1 * np.eye(64), M.conj().T @ data)
    assert_allclose(solution.x.ravel(), expected, atol=5e-3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: js.NonuniformFourier((4, 4), np.zeros((2, 9))), r"shape \(count, 2\)"),
        (lambda: js.NonuniformFourier((4, 4), np.zeros(9, complex)), "must be real"),
        (lambda: js.NonuniformFourier((4, 4), [[0, np.nan]]), "finite"),
        (lambda: js.NonuniformFourier((4,) * 4, np.zeros((1, 4))), "one to three axes"),
        (lambda: js.NonuniformFourier((4,), [[0]], tol=0), "tol must be in"),
        (lambda: js.MultiCoil(np.ones((4, 4, 2)), js.Fourier((4, 4))), "coils first"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_points_in_another_unit_are_remarked_on():
    with pytest.warns(UserWarning, match="reach 3.14, but are in cycles per pixel"):
        js.NonuniformFourier((4,), [[np.pi]])
