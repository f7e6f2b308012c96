"""Properties of every function. Each is compiled once for each kind of input, under vmap."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxsplit as js
from jaxsplit._optimality.probes import LARGE
from tests.functions.cases import CASES, split

BATCH = 8
STEPS = np.geomspace(0.1, 5, BATCH)
FUNCTIONS = {name: case.build(np.asarray) for name, case in CASES.items()}
PROXIMABLE = [name for name, h in FUNCTIONS.items() if h.has_prox]
SMOOTH = [name for name, h in FUNCTIONS.items() if h.is_smooth]


def kinds(names):
    """Each name with each kind of number that it takes."""
    return [(n, float) for n in names] + [(n, complex) for n in names if CASES[n].complex]


def points(name, dtype=float, seed=0):
    """A batch of flat points, from small to large."""
    size = (2, BATCH, np.prod(CASES[name].shape))
    parts = np.random.default_rng(seed).normal(size=size) * np.linspace(0.2, 3, BATCH)[:, None]
    return parts[0] + 1j * parts[1] if dtype is complex else parts[0]


def kinks(name):
    """Points where proxes change branch: zeros, ties, thresholds and repeated singular values."""
    shape = CASES[name].shape
    ones, eye = np.ones(np.prod(shape)), np.eye(shape[0], np.prod(shape[1:], dtype=int)).ravel()
    return np.stack([0 * ones, ones, -ones, 1.5 * ones, eye, 1.5 * eye, -2 * eye, 2.5 * eye])


def arrange(name, vector):
    return split(vector) if CASES[name].pytree == "only" else vector.reshape(CASES[name].shape)


def flat(tree):
    return ravel_pytree(tree)[0]


def dot(x, y):
    return np.sum(np.conj(x) * y, -1).real


@functools.cache
def compiled(name):
    def evaluate(h, x, step):
        x = arrange(name, x)
        results = {"value": h(x)}
        if h.is_smooth:
            results["grad"] = flat(h.grad(x))
        if h.has_prox:
            results["prox"] = flat(h.prox(x, step))
            results["dual"] = flat(h.prox_conjugate(x, step))
            results["conjugate"] = js.Conjugate(h)(x)
        return results

    return jax.jit(jax.vmap(evaluate, (None, 0, 0)))


def probe(name, x, step=STEPS, factor=1):
    """Everything that the function computes, at a batch of points and steps."""
    h = FUNCTIONS[name] if factor == 1 else factor * FUNCTIONS[name]
    return jax.device_get(compiled(name)(h, x, np.broadcast_to(step, BATCH).astype(float)))


def minimum(name, x, step=None):
    """CVXPY's prox of x and the function's value there. Without a step, at x itself."""
    case = CASES[name]
    shape = case.shape if len(case.shape) < 3 else (case.shape[0], x.size // case.shape[0])
    z = cp.Variable(shape, complex=np.iscomplexobj(x))
    parts = case.model(z)
    parts = parts if isinstance(parts, list) else [parts]
    value = sum((p for p in parts if isinstance(p, cp.Expression)), cp.Constant(0))
    constraints = [p for p in parts if isinstance(p, cp.Constraint)]
    if case.complex == "real" and z.is_complex():
        constraints.append(cp.imag(z) == 0)
    gap = z - x.reshape(shape)
    if step is None:
        problem = cp.Problem(cp.Minimize(value), [*constraints, gap == 0])
    else:
        problem = cp.Problem(cp.Minimize(value + cp.sum_squares(gap) / (2 * step)), constraints)
    problem.solve(cp.CLARABEL)
    return z.value.ravel(), problem.value


def test_every_exported_function_is_listed():
    exported = [getattr(js, name) for name in js.__all__]
    classes = {c for c in exported if isinstance(c, type) and issubclass(c, js.Function)}
    listed = {type(getattr(h, "h", None)) for h in FUNCTIONS.values()}
    # A Denoiser has no value, so none of the properties below applies to it.
    assert classes - listed - set(map(type, FUNCTIONS.values())) == {js.Function, js.Denoiser}


@pytest.mark.parametrize(("name", "dtype"), kinds(PROXIMABLE))
def test_prox_minimises_its_objective(name, dtype):
    x = points(name, dtype)
    prox = probe(name, x)["prox"]
    objective = probe(name, prox)["value"] + dot(prox - x, prox - x) / (2 * STEPS)
    assert prox.dtype == dtype
    for i in (1, 4, 6):
        expected, least = minimum(name, x[i], STEPS[i])
        assert_allclose(objective[i], least, rtol=1e-6, atol=1e-6)
        # CVXPY's objective is good to about 1e-7, and so its minimiser to the root of that.
        assert_allclose(prox[i], expected, atol=1e-3)


@pytest.mark.parametrize(("name", "dtype"), kinds(PROXIMABLE))
def test_proxes_are_firmly_non_expansive(name, dtype):
    x = points(name, dtype)
    for y in (points(name, dtype, 1), x + 0.01 * points(name, dtype, 2)):
        for key in ("prox", "dual"):
            moved = probe(name, x)[key] - probe(name, y)[key]
            assert np.all(dot(moved, moved) <= dot(moved, x - y) + 1e-11)


@pytest.mark.parametrize(("name", "dtype"), kinds(PROXIMABLE))
def test_moreau_and_fenchel(name, dtype):
    x = points(name, dtype)
    at_x = probe(name, x)
    p, q = at_x["prox"], probe(name, x / STEPS[:, None], 1 / STEPS)["dual"]
    assert_allclose(p + STEPS[:, None] * q, x, atol=1e-12)
    value = probe(name, p)["value"]
    assert_allclose(value + probe(name, q)["conjugate"], dot(p, q), rtol=1e-10, atol=1e-10)
    assert np.all(value + at_x["conjugate"] >= dot(p, x) - 1e-10)


@pytest.mark.parametrize(("name", "dtype"), kinds(SMOOTH))
def test_gradient_and_its_lipschitz_constant(name, dtype):
    x, direction = points(name, dtype), points(name, dtype, 1)
    here, ahead, behind = (probe(name, x + t * direction) for t in (0, 1e-6, -1e-6))
    assert_allclose(here["value"][3], minimum(name, x[3])[1], rtol=1e-6)
    slope = (ahead["value"] - behind["value"]) / 2e-6
    assert_allclose(dot(here["grad"], direction), slope, rtol=1e-6, atol=1e-7)
    change = np.linalg.norm(ahead["grad"] - behind["grad"], axis=1) / 2e-6
    bound = FUNCTIONS[name].lipschitz
    assert bound is None or np.all(change <= bound * np.linalg.norm(direction, axis=1) + 1e-7)


@pytest.mark.parametrize("name", CASES)
def test_claims_to_the_solver_are_true(name):
    h, x = FUNCTIONS[name], 70 * points(name)  # Within the range of exp.
    values = np.concatenate([probe(name, x)["value"], probe(name, -x)["value"]])
    assert np.isfinite(values).all() if h.traits.finite else not np.isnan(values).any()
    if h.traits.indicator:
        assert set(values) <= {0, np.inf} and np.inf in values
    if h.traits.bounded_below and h.has_prox:
        lowest, low = (probe(name, probe(name, x, s)["prox"])["value"] for s in (1e12, 1e9))
        assert_allclose(lowest, low, atol=1e-5)
    elif h.traits.bounded_below:
        assert values.min() >= 0
    if not h.has_prox:
        with pytest.raises(TypeError, match="no proximal map"):
            h.prox(x[0], 1.0)


@pytest.mark.parametrize("name", CASES)
def test_strict_promotion_settings_change_nothing(name):
    x = points(name, complex if CASES[name].complex else float)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        strict = compiled(name).eval_shape(CASES[name].build(np.asarray), x, STEPS)
    assert strict == compiled(name).eval_shape(CASES[name].build(np.asarray), x, STEPS)


@pytest.mark.parametrize("name", CASES)
def test_nan_is_passed_on(name):
    x = points(name)
    x[np.arange(BATCH), np.arange(BATCH) % x.shape[1]] = np.nan
    for key, result in probe(name, x).items():
        assert np.isnan(result).reshape(BATCH, -1).any(1).all(), key


@pytest.mark.parametrize("name", PROXIMABLE)
def test_step_zero_and_factor_zero_project_on_the_domain(name):
    x = points(name)
    limit = probe(name, x, 1e-24)["prox"]
    assert_allclose(probe(name, x, 0)["prox"], limit, atol=1e-10)
    vanished = probe(name, x, factor=0)
    assert_allclose(vanished["prox"], limit, atol=1e-10)
    assert_allclose(
        vanished["dual"],
        x - STEPS[:, None] * probe(name, x / STEPS[:, None], 0)["prox"],
        atol=1e-10,
    )
    assert np.all(probe(name, vanished["prox"], factor=0)["value"] == 0)


@pytest.mark.parametrize("name", CASES)
def test_float32_follows_float64_at_extreme_steps_and_scales(name):
    h = FUNCTIONS[name]
    steps = np.repeat([1e-12, 1e-3, 1, 1e12], 2)
    for x in (points(name), 1e-4 * points(name), 1e4 * points(name), kinks(name)):
        x = x.astype(np.float32)
        single, double = probe(name, x, steps), probe(name, x.astype(float), steps)
        assert {result.dtype for result in single.values()} == {np.dtype(np.float32)}
        for key in sorted({"prox", "dual", "grad"} & set(single)):
            data = max(np.abs(a[np.isfinite(a)]).max(initial=0) for a in (x, *own_data(name)))
            overflows = np.abs(double[key]) > np.finfo(np.float32).max
            single[key], double[key] = (np.where(overflows, 0, a[key]) for a in (single, double))
            size = np.abs(double[key]).max(1, keepdims=True) + data
            assert np.all(np.abs(single[key] - double[key]) <= 1e-5 * size), key
        if h.traits.indicator:
            assert np.all(probe(name, single["prox"])["value"] == 0)


@pytest.mark.parametrize("name", PROXIMABLE)
def test_the_longest_and_shortest_steps_of_the_solver_give_numbers(name):
    for dtype, large in LARGE.items():
        x = np.zeros_like(points(name), dtype)
        assert np.isfinite(probe(name, x, np.resize([large, 1 / large], BATCH))["prox"]).all()


def own_data(name):
    """The points that the function is measured from, whose size limits any accuracy."""
    leaves = jax.tree.leaves_with_path(FUNCTIONS[name])
    return [np.asarray(a) for path, a in leaves if str(path[-1]) in (".offset", ".background")]


@pytest.mark.parametrize("name", PROXIMABLE)
def test_derivatives_are_right_to_second_order_and_finite_at_kinks(name):
    h = FUNCTIONS[name]
    direction, u, v = points(name, seed=1)[2:5]

    def along(t, x, step):
        """A number that depends on both proxes, as the point, step and parameters all move."""
        leaves, layout = jax.tree.flatten(h)
        moved = layout.unflatten(
            a + t * jnp.where(jnp.isfinite(a), a, 0) / 3 if a.dtype == float else a for a in leaves
        )
        x, step = arrange(name, x + t * direction), step * (1 + t)
        return u @ flat(moved.prox(x, step)) + v @ flat(moved.prox_conjugate(x, step))

    @jax.jit
    @functools.partial(jax.vmap, in_axes=(None, 0, 0))
    def expansion(t, x, step):
        (value, slope), (_, curvature) = jax.jvp(
            lambda t: jax.value_and_grad(along)(t, x, step), (t,), (1.0,)
        )
        return jnp.stack([value, slope, curvature])

    here, ahead, behind = (
        np.asarray(expansion(t, points(name), STEPS)) for t in (0.0, 1e-6, -1e-6)
    )
    assert_allclose(here[:, 1:], (ahead - behind)[:, :2] / 2e-6, rtol=1e-5, atol=1e-6)
    assert np.isfinite(expansion(0.0, kinks(name), np.ones(BATCH))).all()


@pytest.mark.parametrize("name", [name for name in PROXIMABLE if CASES[name].pytree])
def test_pytrees_and_a_step_for_each_entry(name):
    case, x = CASES[name], points(name)[4:6]
    if case.pytree == "each":
        h, entries = FUNCTIONS[name], x.ravel()
        arrange_tree = lambda a: tuple(a.reshape(2, *case.shape))  # noqa: E731
    else:
        h, arrange_tree, x, entries = case.build(split), split, x[:1], x[0]
    # One row of the batch for each entry's step, or for each leaf.
    steps = STEPS[: entries.size] if h.traits.entrywise else np.float64(0.7)
    rows = probe(name, np.resize(x, (BATCH, x.shape[1])), STEPS if h.traits.entrywise else steps)
    pick = np.diagonal if h.traits.entrywise else lambda batch: batch[: len(x)].ravel()

    @jax.jit
    def evaluate(h, x, step):
        return h(x), flat(h.prox(x, step)), flat(h.prox_conjugate(x, step))

    step = arrange_tree(steps) if h.traits.entrywise else steps
    value, prox, dual = evaluate(h, arrange_tree(entries), step)
    assert_allclose(value, rows["value"][: len(x)].sum())
    assert_allclose(prox, pick(rows["prox"]), atol=1e-12)
    assert_allclose(dual, pick(rows["dual"]), atol=1e-12)
