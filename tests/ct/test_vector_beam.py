"""The projector along any path, and the one by the Fourier slice theorem."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsplit as js
from jaxsplit import ct
from jaxsplit.ct.projection.fourier_beam import FourierBeam
from jaxsplit.ct.reconstruct import model
from tests import scan_files as files
from tests.ct import paths
from tests.ct.paths import error

ANGLES = np.array([0.0, 0.8, 2.1, 3.9, 5.5])
JITTER = np.random.default_rng(0).normal(0, [2] * 6 + [0.02] * 6, (5, 12))
PATHS = {
    "helix": paths.scanner(ANGLES, 200, rise=-3 * (ANGLES - 2.75)),
    "tilted": paths.scanner(ANGLES, 200, tilt=0.9),
    "jittered": paths.scanner(ANGLES, 200) + JITTER,
    "parallel": paths.scanner(ANGLES, tilt=0.5),
}
SHAPE, DETECTOR = (20, 14, 15), (17, 18)


@pytest.mark.parametrize("name", PATHS)
def test_against_the_chords_of_balls(name):
    balls, parallel = [(1, -2, 0, 34, 1), (12, 9, -10, 12, 0.5)], name == "parallel"
    A = ct.VectorBeam((76, 80, 84), (40, 44), PATHS[name] * ([1] * 6 + [2] * 6), parallel=parallel)
    exact = paths.chords(balls, np.asarray(A.vectors), A.detector, parallel)
    assert error(A(paths.volume(balls, A.shape)), exact) < 0.015


@pytest.mark.parametrize("name", ["helix", "tilted", "jittered"])
def test_the_adjoint(name):
    js.check_adjoint(ct.VectorBeam((30, 6, 7), DETECTOR, PATHS[name]))


@pytest.mark.slow
def test_the_derivative_in_the_geometry():
    shape, width, place = (36, 34, 35), 4.0, (0.5, -0.3, 1)
    blob = np.exp(-(paths.distances(shape, place) ** 2) / (2 * width**2))

    def exact(vectors):
        misses = paths.squared_misses(vectors, DETECTOR, False, place, jnp)
        return np.sqrt(2 * np.pi) * width * jnp.exp(-misses / (2 * width**2))

    path = np.concatenate([PATHS[name][1:4] for name in ("helix", "tilted", "jittered")])
    weights = jax.jvp(exact, (path,), (np.resize(JITTER, path.shape),))[1]
    ours, theirs = (
        jax.grad(lambda vectors, f=f: jnp.vdot(f(vectors), weights))(path)
        for f in (lambda vectors: ct.VectorBeam(shape, DETECTOR, vectors)(blob), exact)
    )
    assert error(ours, theirs) < 0.05


def test_the_helpers_give_the_paths():
    helix = ct.helix_vectors(ANGLES, 1, 200, 200, pitch=6 * np.pi)
    assert_allclose(helix, PATHS["helix"], atol=1e-12)
    tilted = jax.jit(lambda tilt: ct.laminography_vectors(ANGLES, 1, tilt=tilt))(0.5)
    assert_allclose(tilted, PATHS["parallel"], atol=1e-12)


def test_the_other_projectors_have_vectors():
    x = np.exp(-(paths.distances(SHAPE, (1, -1, 2)) ** 2) / 18)
    place = {"offset": (1.5, -0.8), "volume_offset": 0.7, "pixel_size": 0.5}
    cone = ct.ConeBeam(SHAPE, ANGLES, DETECTOR, (1.1, 0.9), 30, 60, **place)
    assert error(ct.VectorBeam(SHAPE, DETECTOR, cone.vectors, pixel_size=0.5)(x), cone(x)) < 0.03
    stack = ct.SliceStack(ct.ParallelBeam(SHAPE[1:], ANGLES, 18, offset=1.3), 20)
    A = ct.VectorBeam(SHAPE, (20, 18), stack.vectors, parallel=True)
    assert error(A(x).swapaxes(0, 1), stack(x)) < 0.04
    with pytest.raises(ValueError, match="curved"):
        _ = ct.FanBeam((4, 4), ANGLES, 6, 1, 20, 40, curved=True).vectors


def test_other_vectors_need_no_compilation():
    first, second = (ct.VectorBeam(SHAPE, DETECTOR, PATHS[name]) for name in ("helix", "tilted"))
    assert jax.tree.structure(first) == jax.tree.structure(second)


@pytest.mark.slow
def test_a_solve_is_differentiated_in_the_geometry():
    angles = np.linspace(0, 6, 9)
    truth = np.exp(-(paths.distances((4, 5, 5), (0.5, 0, 0)) ** 2) / 4)

    def beam(pitch):
        return ct.VectorBeam(truth.shape, (5, 6), ct.helix_vectors(angles, 1, 20, 21, pitch=pitch))

    data = beam(1.0)(truth)

    @jax.jit
    @jax.value_and_grad
    def loss(pitch):
        problem = js.Problem(js.LeastSquares(beam(pitch), data), js.SquaredL2(1.0))
        return jnp.sum((js.solve(problem, tol=1e-10).x - truth) ** 2)

    assert_allclose(loss(1.7)[1], (loss(1.70001)[0] - loss(1.69999)[0]) / 2e-5, rtol=1e-3)


@pytest.mark.parametrize(
    "vectors, message",
    [
        (np.ones((3, 9)), r"shape \(views, 12\)"),
        (np.full((1, 12), np.nan), "finite"),
        (np.ones((1, 12)), "lie in a plane"),
        (PATHS["parallel"], "inside the volume.*parallel=True"),
    ],
)
def test_faulty_vectors_are_named(vectors, message):
    with pytest.raises(ValueError, match=message):
        ct.VectorBeam(SHAPE, DETECTOR, vectors)


@pytest.mark.parametrize("spacing", [0.7, pytest.param(1.2, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_the_slice_theorem_gives_the_integrals_of_a_blob(spacing):
    A = ct.ParallelBeam((40, 37), ANGLES, 45, spacing, offset=4.3, pixel_size=0.9, matrix_free=True)
    x = np.exp(-(0.9**2) * paths.distances((1, 40, 37), (3, -2, 0))[0] ** 2 / 18)
    misses = paths.squared_misses(A.vectors, (1, 45), True, (2.7, -1.8, 0))[:, 0]
    assert error(FourierBeam(A.geometry)(x), np.sqrt(18 * np.pi) * np.exp(-misses / 18)) < 0.005
    js.check_adjoint(FourierBeam(A.geometry))


@pytest.mark.slow
def test_the_command_s_image_by_the_slice_theorem(monkeypatch):
    angles, random = np.linspace(0, np.pi, 64, endpoint=False), np.random.default_rng(0)
    lines = files.sinogram(angles, 96, 50.3) + random.normal(0, 0.003, (64, 96))
    lines[:, 30] += 0.1
    grid = 50.3, 1 / 96, None, None, False, 96, 1 / 96, 1 / 96, "m"
    scan = ct.Scan(np.float32(lines), lines < 9, angles, *grid, counts=np.exp(-4 * lines))
    exact = ct.reconstruct(scan, prior=files.image(96))
    monkeypatch.setattr(model, "pays", lambda size, views: True)
    quick = ct.reconstruct(scan, prior=files.image(96))
    assert quick.settings.rings and not np.array_equal(quick.image, exact.image)
    assert error(quick.image, files.image(96)) < 1.1 * error(exact.image, files.image(96))
