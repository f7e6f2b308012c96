"""Known values, and inputs on which a plain formula goes wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

import jaxsplit as js

rng = np.random.default_rng(0)
prox = jax.jit(lambda h, x, step=1.0: h.prox(x, step))
value = jax.jit(lambda h, x: h(x))


@pytest.mark.parametrize(
    ("h", "x", "expected"),
    [
        (js.L2Ball(), [0.3, 0.4], [0.3, 0.4]),
        (js.L2Ball(), [3, 4], [0.6, 0.8]),
        (js.L2Ball(), [0, 0], [0, 0]),
        (js.L2Ball(0), [0, 0], [0, 0]),
        (js.L1Ball(0), [3, -3], [0, 0]),
        (js.Simplex(0), [3, 3], [0, 0]),
        (js.Simplex(), [1e20, 1e20], [0.5, 0.5]),
        (js.Huber(1), [1.5, 3], [0.75, 2]),
        (js.L1().shift([1, 2]), [3, 2.5], [2, 2]),
        (js.L1(), [3 + 4j, 0], [2.4 + 3.2j, 0]),
        (js.Box(upper=1), [3 + 4j, -2j], [1, 0]),
    ],
)
def test_known_prox(h, x, expected):
    assert_allclose(prox(h, np.array(x)), expected)


def test_conjugate_prox_honours_a_shift():
    assert_allclose(js.L1().shift([1, 2]).prox_conjugate([3, 2.5], 1), [1, 0.5])


def test_a_factor_scales_everything():
    f, x = 10 * js.Huber(2).shift(1), np.array([2.0, 45.0])
    assert_allclose([value(f, x), f.lipschitz], [865, 10])
    assert_allclose([f.grad(x), prox(f, x)], [[10, 20], [12 / 11, 25]])


def test_total_variation_of_a_checkerboard():
    board = np.indices((4, 4)).sum(0) % 2
    assert value(js.L1(), js.Gradient((4, 4))(board)) == 24


def test_l21_over_several_axes():
    x = rng.normal(size=(2, 5, 3))
    assert_allclose(value(js.L21(axis=(0, -1)), x), np.linalg.norm(x, axis=(0, 2)).sum())


@pytest.mark.parametrize(
    "h",
    [
        js.Simplex(),
        js.L1Ball(0.1).shift(100.3),
        js.L2Ball(1e-3),
        js.Box(0.1, 0.3).shift(1234.567),
        js.HalfSpace(1.0, 1e-3),
        js.Hyperplane(0.1),
    ],
)
def test_a_large_set_holds_its_projection_in_float32(h):
    noise = rng.normal(0.1, size=50_000)  # Its sum must be positive, to lie outside the half-space.
    for x in (1e4 * noise, 3.3 + 0 * noise, 1 + 1e-5 * noise):
        x = x.astype(np.float32)
        assert value(h, prox(h, x)) == 0
        assert value(h, x) == np.inf


def test_one_large_entry_does_not_excuse_another():
    assert js.NonNegative()(np.float32([1e9, -1e-3])) == np.inf


def test_kullback_leibler_at_the_edge_of_its_domain():
    h = js.KullbackLeibler([0.0, 2.0])
    means = [[0, 2], [-1e-17, 2], [-0.1, 2], [1, 0], [0, 1e-300]]
    expected = [0, 0, np.inf, np.inf, scipy.special.kl_div(2, 1e-300)]
    assert_allclose([value(h, np.array(z, float)) for z in means], expected, atol=1e-15)
    assert_allclose(prox(h, np.array([-1e9, -1e9])), [0, 2e-9])


def test_logistic_prox_is_exact_at_every_scale():
    sizes = np.geomspace(1e-6, 1e12, 91)
    x, step = np.meshgrid(np.concatenate([-sizes, np.linspace(-30, 30, 61), sizes]), sizes)
    z = np.asarray(prox(js.Logistic(), x, step))
    pull = step * scipy.special.expit(-z)
    assert np.all(np.abs(z - x - pull) <= 1e-13 * (np.abs(x) + pull))


@pytest.mark.parametrize(
    ("h", "x"),
    [
        (js.Nuclear(), np.diag([2.0, 2.0, 0.0, 0.0])[:, :3] + 0j),
        (js.PositiveSemidefinite(), np.diag([2.0, 2.0, -1.0, -1.0])),
    ],
)
def test_spectral_derivatives_are_right_where_the_spectrum_repeats(h, x):
    direction, weights = (rng.normal(size=(*x.shape, 2)) @ [1, 1j] for _ in range(2))
    direction = direction if np.iscomplexobj(x) else direction.real

    def along(t):
        return jnp.sum(weights * h.prox(x + t * direction, 1.0)).real

    expansion = jax.jit(lambda t: jax.jvp(jax.value_and_grad(along), (t,), (1.0,)))
    ahead, behind = (np.array(expansion(t)[0]) for t in (1e-5, -1e-5))
    assert_allclose(expansion(0.0)[1], (ahead - behind) / 2e-5, rtol=1e-6)


@pytest.mark.parametrize("h", [js.L1(0), js.Quantile(weight=0), js.L21(0), js.L2(0), js.LInf(0)])
def test_weight_zero_has_the_identity_as_its_prox_even_at_zero(h):
    assert_allclose(jax.jit(jax.jacfwd(lambda x: h.prox(x, 1.0)))(np.zeros(2)), np.eye(2))


def test_conjugate_of_a_function_of_ones_own():
    l1 = js.Proximable(lambda x: jnp.abs(x).sum(), lambda x, s: x - jnp.clip(x, -s, s))
    box, x = js.Conjugate(l1), np.array([3.0, 0.5])
    assert value(box, np.array([1.0, 0.5])) == 0
    assert value(box, x) > 1e12
    assert_allclose(prox(0 * box, x), [1, 0.5])


def test_conjugate_of_zero_times_a_function():
    for h in (js.Conjugate(js.L2Ball()), js.MoreauEnvelope(js.L1())):
        assert value(js.Conjugate(0 * h), np.zeros(2)) == 0
        assert value(js.Conjugate(0 * h), np.ones(2)) == np.inf


def test_the_largest_magnitude_of_no_entries_is_zero():
    assert js.LInf()(np.zeros(0)) == 0


def test_an_affine_set_holds_to_the_precision_of_b():
    point = prox(js.AffineSet(np.ones((1, 2), np.float32), np.ones(1)), np.ones(2))
    assert_allclose(point, [0.5, 0.5], rtol=1e-14)


def test_a_list_with_a_traced_entry_is_an_array():
    def results(t):
        functions = (
            js.L1([t, 1.0]).shift([0.5, t]),
            js.Box([-1, -1], [t, 2 * t]),
            js.L21([t, 1.0], axis=()),
            js.GroupLasso([[0], [1]], [t, 1.0]),
            js.AffineSet([[t, 1.0]], [t]),
        )
        x = np.array([3.0, 5.0])
        fit = js.LeastSquares(js.Diagonal([t, 1.0]) @ js.Matrix([[t, 0], [1, 1]]), [t, 0])
        return [fit.grad(x), *(h.prox(x, 1.0) for h in functions)]

    expected = [[48, 8], [1, 4], [2, 4], [1, 4], [1, 4], [-0.6, 3.2]]
    assert_allclose(jax.jit(results)(2.0), expected)


def test_bind_reaches_nested_code_with_its_own_argument():
    def build(c):
        own = js.Proximable(lambda x: jnp.sum(c * x), lambda x, step: x - step * c)
        smooth = js.Smooth(lambda z: jnp.sum(c * z**2)) @ np.ones((3, 2))
        h = js.SeparableSum([js.MoreauEnvelope(js.Conjugate(js.Conjugate(own))), smooth + smooth])
        return h._bind(jax.eval_shape(lambda: x))

    x = [jnp.ones(3), jnp.ones(2)]
    first, second = build(jnp.ones(3)), build(2 * jnp.ones(3))
    assert jax.tree.structure(first) == jax.tree.structure(second)
    assert_allclose(jax.jit(lambda h: h.grad(x))(second)[0], 2)
    assert_allclose(second.grad(x)[1], 48)


def test_parameters_can_be_traced_and_bad_ones_then_give_nan():
    def results(p):
        x = jnp.array([3.0, -1.0])
        A = jnp.array([[1, 0], [1, p + 1]])
        functions = js.Box(0, p), js.L1Ball(p), js.AffineSet(A, [1, 1])
        return jnp.stack([h.prox(x, 1.0) for h in functions])

    good, bad = jax.jit(jax.vmap(results))(jnp.array([1.0, -1.0]))
    assert_allclose(good, [[1, 0], [1, 0], [1, 0]], atol=1e-12)
    assert np.isnan(bad).all()


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: js.L21(-1), r"L21's weight must be in \[0, inf\)"),
        (lambda: js.L2([1, 2]), "must be a scalar"),
        (lambda: js.L21(np.ones((2, 3)))(np.ones((2, 3))), r"each group, of shape \(3,\)"),
        (lambda: js.L2().prox([1, 2], [1, 2]), "step must be a scalar"),
        (lambda: js.L1().prox([1, 2], -1), "it is negative"),
        (lambda: js.Box(1, 0), "upper − lower"),
        (lambda: js.KullbackLeibler([-1, 2]), "counts must be in"),
        (lambda: js.KullbackLeibler(1)([1j]), "real numbers"),
        (lambda: js.Logistic([0, 1]), "2·y − 1"),
        (lambda: js.Quantile(90), r"\[0, 1\]"),
        (lambda: js.GroupLasso([[0, 1], [1, 2]]), "overlap at index 1"),
        (lambda: js.GroupLasso([[0, 5]])([1, 2]), "at least 6 entries"),
        (lambda: js.Hyperplane([0, 0]), "must not be zero"),
        (lambda: js.AffineSet([[1, 1], [2, 2]], [1, 1]), "contradict"),
        (lambda: js.AffineSet(js.Gradient(3), 0), r"Term\(Equals"),
        (lambda: js.Nuclear()([1, 2]), "takes a matrix"),
        (lambda: js.Problem(js.SquaredL2() + js.L1()), "must be smooth"),
        (lambda: js.Conjugate(js.Smooth(jnp.sum)), "needs a function with a proximal map"),
        (lambda: js.SeparableSum({"u": js.L1()})({"v": [1.0]}), "has the parts"),
        (lambda: js.Proximable(jnp.sum, lambda x, s: s).prox([1, 2], 1), "shape of x"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()
