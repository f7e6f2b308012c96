import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsplit as js
from jaxsplit import ct
from jaxsplit.ct.projection import gathers
from tests.ct.geometries import KINDS, clipped_lengths, projector

both_forms = pytest.mark.parametrize("matrix_free", [False, True])
RANDOM = np.random.default_rng(0)
ANGLES = RANDOM.uniform(-np.pi, 2 * np.pi, 7)


@jax.jit
def both_ways(A, x, y):
    return A(x), A.H(y)


def assert_applies(A, matrix, dtype=np.float64, atol=1e-11):
    random = np.random.default_rng(1)
    x, y = (random.normal(size=s.shape).astype(dtype) for s in (A.in_structure, A.out_structure))
    forward, back = both_ways(A, x, y)
    assert forward.dtype == back.dtype == dtype
    assert_allclose(np.ravel(forward), matrix @ x.ravel(), rtol=0, atol=atol)
    assert_allclose(np.ravel(back), matrix.T @ y.ravel(), rtol=0, atol=atol)


def random_scan(kind, seed, **options):
    random = np.random.default_rng(seed)
    shape, size = tuple(random.integers(1, 14, 2)), random.uniform(0.1, 3)
    spacing = size * 10 ** random.uniform(-0.8, 0.4)
    return projector(
        kind,
        shape,
        ANGLES,
        int(random.uniform(1, 1.5) * max(shape) * size / spacing) + 1,
        spacing,
        source=size * np.hypot(*shape) * random.uniform(0.7, 3),
        offset=size * random.normal() / 2,
        pixel_size=size,
        **options,
    )


@pytest.mark.parametrize("kind", KINDS)
def test_entries_are_the_lengths_of_rays_within_pixels(kind):
    for seed in range(20):
        A = random_scan(kind, seed, matrix_free=True)
        matrix = A.to_scipy()
        assert matrix.format == "csr" and matrix.has_canonical_format and matrix.data.min() > 0
        assert_allclose(matrix.toarray(), clipped_lengths(A.geometry), rtol=0, atol=1e-11)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_matrix_free_form_applies_the_same_matrix(kind, seed):
    A = random_scan(kind, seed, matrix_free=True)
    assert_applies(A, clipped_lengths(A.geometry))


@pytest.mark.parametrize("kind", ["flat", "curved"])
def test_source_that_grazes_the_image(kind):
    A = projector(kind, (8, 6), np.linspace(0.1, 6, 30), 40, 0.3, source=5.01, matrix_free=True)
    assert_applies(A, clipped_lengths(A.geometry))


@both_forms
def test_reference_sinograms(data_file, matrix_free):
    data = np.load(data_file("projections.npz"))
    scan = (64, 64), data["angles"], 96
    for name, A in {
        "parallel": ct.ParallelBeam(*scan, 0.9, matrix_free=matrix_free),
        "fan_flat": ct.FanBeam(*scan, 1.5, 128, 192, matrix_free=matrix_free),
        "fan_curved": ct.FanBeam(*scan, 1.5, 128, 192, curved=True, matrix_free=matrix_free),
    }.items():
        assert_allclose(jax.jit(A.matvec)(data["image"]), data[name], rtol=0, atol=1e-9)


@both_forms
def test_the_papers_scan(data_file, matrix_free):
    data = np.load(data_file("prior_image_ct.npz"))
    scan = (256, 256), np.deg2rad(18 * np.arange(20)), 100, 768 * 2 * np.arctan(1 / 3) / 99
    A = ct.FanBeam(*scan, 512, 768, curved=True, matrix_free=matrix_free)
    forward, back = both_ways(A, data["phantom"], data["unit_noise"].reshape(20, 100))
    assert A.to_scipy().nnz == 505_624
    assert_allclose(forward.ravel(), data["clean_sinogram"].ravel(), rtol=0, atol=1e-9)
    assert_allclose(back, data["backprojected_noise"], rtol=0, atol=1e-9)


@both_forms
@pytest.mark.parametrize(("size", "dtype"), [(1.0, np.float64), (0.1, np.float32)])
def test_ray_along_a_pixel_edge_counts_once(matrix_free, size, dtype):
    angles = np.arange(4) * np.pi / 2
    A = ct.ParallelBeam((4, 4), angles, 5, size, pixel_size=size, matrix_free=matrix_free)
    forward, back = both_ways(A, np.ones((4, 4), dtype), np.ones((4, 5), dtype))
    assert_allclose(forward / size, np.tile([2, 4, 4, 4, 2], (4, 1)), rtol=1e-6)
    assert_allclose(back / size, 4, rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_both_directions_agree_on_rays_along_edges_in_single_precision(kind):
    angles = np.arange(8) * np.pi / 4
    A = projector(kind, (6, 8), angles, 11, 0.3, pixel_size=0.3, offset=0.9, matrix_free=True)
    assert_applies(A, A.to_scipy(), np.float32, atol=1e-5)


def test_view_that_misses_the_axis_by_a_rounding_error():
    A = ct.ParallelBeam((8, 8), np.float32([np.pi / 2, np.pi]), 9, matrix_free=True)
    assert_applies(A, A.to_scipy(), np.float32, atol=1e-5)


@both_forms
def test_built_inside_jit_in_32_bit_mode(matrix_free):
    def project(x):
        return projector("flat", (5, 6), ANGLES, 9, matrix_free=matrix_free)(x)

    x = RANDOM.normal(size=(5, 6))
    matrix = projector("flat", (5, 6), ANGLES, 9).to_scipy()
    with jax.enable_x64(False):
        sinogram = jax.jit(project)(x)
        assert (projector("flat", (5, 6), ANGLES, 9).to_scipy() != matrix).nnz == 0
    assert sinogram.dtype == np.float32
    assert_allclose(np.ravel(sinogram), matrix @ x.ravel(), atol=1e-5)


def test_complex_image():
    A = projector("parallel", (5, 6), ANGLES, 9, matrix_free=True)
    x = RANDOM.normal(size=(5, 6)) + 1j * RANDOM.normal(size=(5, 6))
    assert_allclose(A(x).ravel(), A.to_scipy() @ x.ravel(), atol=1e-12)


def test_each_direction_is_the_derivative_of_the_other():
    A = projector("flat", (5, 6), ANGLES, 9, matrix_free=True)
    matrix = A.to_scipy().toarray()
    x, y = RANDOM.normal(size=(5, 6)), RANDOM.normal(size=(7, 9))

    def derivatives(A, x, y):
        return (
            jax.jacfwd(A)(x),
            jax.jacrev(A)(x),
            jax.hessian(lambda x: jnp.sum(A(x) ** 2) / 2)(x),
            jax.linear_transpose(A.rmatvec, y)(x)[0],
        )

    compiled = jax.jit(derivatives).lower(A, x, y).compile()
    expected = matrix, matrix, matrix.T @ matrix, matrix @ x.ravel()
    for result, value in zip(compiled(A, x, y), expected, strict=True):
        assert_allclose(result.reshape(value.shape), value, atol=1e-11)
    assert " scatter(" not in compiled.as_text()
    js.check_adjoint(A)


@pytest.mark.slow
def test_gradient_of_a_solve_without_a_stored_matrix():
    A = projector("parallel", (3, 4), ANGLES, 6, matrix_free=True)
    b = RANDOM.normal(size=(7, 6))

    def total(b):
        return js.solve(js.Problem(js.LeastSquares(A, b)), tol=1e-9).x.sum()

    expected = np.linalg.pinv(A.to_scipy().toarray()).sum(axis=0)
    assert_allclose(jax.grad(total)(b).ravel(), expected, atol=1e-6)


def test_batch_of_projectors():
    A = projector("parallel", (5, 6), ANGLES, 9, matrix_free=True)
    x = RANDOM.normal(size=(5, 6))
    stacked = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), A)
    result = jax.jit(jax.vmap(lambda A: A(x)))(stacked)
    assert_allclose(result.reshape(2, -1), [A.to_scipy() @ x.ravel()] * 2, atol=1e-12)


@both_forms
def test_stack_projects_each_slice(matrix_free):
    A = projector("curved", (5, 6), ANGLES, 9, matrix_free=matrix_free)
    assert_applies(ct.SliceStack(A, 3), np.kron(np.eye(3), A.to_scipy().toarray()))


def test_form_is_chosen_by_size():
    assert not ct.ParallelBeam((32, 32), ANGLES, 48).matrix_free
    large = ct.ParallelBeam((512, 512), np.linspace(0, np.pi, 721), 560)
    assert large.matrix_free
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(large)) < 2e7


def test_degrees_get_a_warning_at_the_callers_line():
    with pytest.warns(UserWarning, match="degrees.*deg2rad") as caught:
        ct.ParallelBeam((4, 4), np.arange(0, 180, 10), 5)
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("step", [np.pi / 25, np.pi * (5**0.5 - 1) / 2])
def test_two_turns_and_golden_angles_get_no_warning(step):
    assert ct.ParallelBeam((4, 4), step * np.arange(100), 5).geometry.views == 100


def test_detector_distance_from_the_origin_gets_a_warning():
    with pytest.warns(UserWarning, match="measured from the source"):
        ct.FanBeam((4, 4), [0], 5, 1, source_origin=20, source_detector=10)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"shape": (2, 4, 4)}, ValueError, "SliceStack"),
        ({"angles": 30}, ValueError, "one angle for each view"),
        ({"angles": []}, ValueError, "one angle for each view"),
        ({"angles": [0, np.nan]}, ValueError, "finite"),
        ({"angles": ["a"]}, TypeError, "numeric"),
        ({"bins": 0}, ValueError, "at least 1"),
        ({"spacing": -1}, ValueError, r"spacing must be in \(0, inf\)"),
        ({"offset": np.inf}, ValueError, "offset must be one finite number"),
        ({"source_origin": None}, TypeError, "source_origin"),
        ({"pixel_size": 10}, ValueError, "same unit"),
        ({"spacing": 20, "curved": True}, ValueError, "90°"),
    ],
)
def test_bad_geometry_is_refused(change, error, message):
    good = {"shape": (4, 4), "angles": [0], "bins": 5, "spacing": 1}
    with pytest.raises(error, match=message):
        ct.FanBeam(**{**good, "source_origin": 8, "source_detector": 12, **change})


def test_traced_geometry_is_refused():
    with pytest.raises(TypeError, match="cannot be traced, but offset is"):
        jax.jit(lambda offset: ct.ParallelBeam((4, 4), [0], 5, offset=offset))(0.5)


def test_blocks_and_batches_change_no_value(monkeypatch):
    monkeypatch.setattr(gathers, "_CPU_BLOCK_BYTES", 2500)
    A = projector("flat", (7, 5), ANGLES, 11, 0.7, matrix_free=True)
    x, matrix = RANDOM.normal(size=(2, 3, 7, 5)), A.to_scipy().toarray()
    result = jax.jit(jax.vmap(jax.vmap(lambda x: A.H(A(x)))))(x)
    assert_allclose(result.reshape(6, -1), x.reshape(6, -1) @ matrix.T @ matrix, atol=1e-11)
