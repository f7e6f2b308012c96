"""Row and column scaling, under which no large column or row hides a small one.

Scalings are given as weights of squared norms: ‖x‖² = Σ columns·|x|², and ‖z‖² = Σ rows·|z|² for
z = Bx. Gradients and duals take the reciprocals. A weight is a scalar where all entries are alike.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxsplit._core import control, tree
from jaxsplit._core.batching import update_if
from jaxsplit._core.sharding import varying_like
from jaxsplit._core.tree import Tree
from jaxsplit._form.parts import Part
from jaxsplit._form.standard import Form

# Sinkhorn's iteration evens out a dense matrix in two passes, and a sparse one in several more.
_PASSES = 8
# It has settled when a pass changes no weight by more than this factor.
_SETTLED = 1.5
# Products with noise that estimate the size of each row or column, to within a factor of about 3.
_PROBES = 4
# A function that couples its rows passes the error of the large ones on to a row that is all but 0.
# So no weight of its rows exceeds their geometric mean by more than this factor.
_COUPLED = 1e4


def squared_norm(v: Tree, weights: Tree) -> jax.Array:
    """Σ weights·|v|². Inside the sum, XLA would store a scalar once for each entry."""
    if tree.shapes(weights) == ():
        return weights * tree.inner(v, v)
    return tree.inner(v, tree.scale(weights, v))


def norm(v: Tree, weights: Tree) -> jax.Array:
    """The norm of a primal vector."""
    return tree.sqrt(squared_norm(v, weights))


def dual_norm(v: Tree, weights: Tree) -> jax.Array:
    """The norm of a gradient or a dual."""
    return norm(v, reciprocal(weights))


def reciprocal(weights: Tree) -> Tree:
    """1/weights."""
    return jax.tree.map(jnp.reciprocal, weights)


def for_prox(weights: Tree, entrywise: bool) -> Tree:
    """Weights that a prox accepts: their geometric mean, unless it is a sum over entries."""
    if entrywise or tree.shapes(weights) == ():
        return weights
    return jnp.exp(tree.total(jax.tree.map(jnp.log, weights)) / tree.size(weights))


def positive(sums: Tree) -> Tree:
    """Replace zeros, which belong to empty rows or columns, by the mean of the rest."""
    sums = jax.tree.map(jnp.real, sums)
    filled = tree.total(jax.tree.map(lambda a: jnp.sign(jnp.maximum(a, 0)), sums))
    mean = tree.ratio(tree.total(sums), filled, 1.0)
    # Sums made by FFT are not exactly 0 where they should be.
    return jax.tree.map(lambda a: jnp.where(a > 1e-30 * mean, a, mean), sums)


def column_scaling(form: Form, x: Tree) -> Tree:
    """Weights of mean 1 that even out the columns of the operators, and of the Hessian at x."""
    parts = [part for part in form.parts if not part.is_even]
    curved = [part for part in form.smooth if part.acts_on_x and has_hessian(part, x)]
    if not (parts or curved):
        return jnp.ones((), tree.real_dtype(x))
    patterns = (jax.lax.stop_gradient(part.B).magnitudes(0) for part in parts)
    known = [
        (squares, pattern)
        for part, pattern in zip(parts, patterns, strict=True)
        if pattern and (squares := part.B.magnitudes(2))
    ]
    sampled = [
        _mean_square(part.B.rmatvec, jax.eval_shape(part.B, x))
        for part in parts
        if not part.B.magnitudes(2)
    ]
    ones = _ones(x)
    # Rows and columns are given entries of mean square 1, since equal sums need not be attainable.
    row_counts = [pattern(ones) for _, pattern in known]
    counts = [pattern.rmatvec(_ones(z)) for (_, pattern), z in zip(known, row_counts, strict=True)]

    def one_pass(index: jax.Array, columns: Tree) -> Tree:
        """Sinkhorn's step for the operators, and Ruiz's for the Hessian."""
        sums = []
        for (squares, _), count in zip(known, row_counts, strict=True):
            rows = tree.divide(count, positive(squares(reciprocal(columns))))
            # With the columns first, their units have no effect on the result.
            rows = jax.tree.map(lambda a: jnp.where(index == 0, 1, a), rows)
            sums.append(tree.divide(squares.rmatvec(rows), columns))
        others = [*sampled, *(_hessian_rows(part, x, columns) for part in curved)]
        others = [_of_mean_one(tree.divide(each, columns)) for each in others]
        weights = [*counts, *(jax.tree.map(jnp.sign, each) for each in others)]
        totals = (functools.reduce(tree.add, each) for each in ([*sums, *others], weights))
        return _of_mean_one(positive(tree.scale(columns, jax.tree.map(tree.ratio, *totals))))

    def unless_settled(index: jax.Array, loop: tuple[Tree, jax.Array]) -> tuple[Tree, jax.Array]:
        def move(loop: tuple[Tree, jax.Array]) -> tuple[Tree, jax.Array]:
            new = one_pass(index, loop[0])
            factors = jax.tree.leaves(tree.divide(new, loop[0]))
            changes = (jnp.max(jnp.maximum(f, 1 / f), initial=1) for f in factors)
            return new, (index == 0) | (functools.reduce(jnp.maximum, changes) > _SETTLED)

        return update_if(loop[1], move, loop)

    start = varying_like((ones, jnp.asarray(True)), form)
    return control.fori_loop(0, _PASSES if known or curved else 1, unless_settled, start)[0]


def row_scaling(part: Part, columns: Tree, x: Tree) -> Tree:
    """Weights that give each row of the part's operator the same size."""
    B = part.B
    if part.is_even and (tree.shapes(columns) == () or not B.traits.uniform):
        return jnp.ones((), tree.real_dtype(x))
    variances = tree.entrywise(lambda a, c: jnp.broadcast_to(1 / c, a.shape), x, columns)
    if squares := B.magnitudes(2):
        sums = squares(variances)
    else:
        deviations = jax.tree.map(jnp.sqrt, variances)
        sums = _mean_square(lambda v: B(tree.scale(deviations, v)), x)
    weights = reciprocal(positive(sums))
    if part.h.traits.entrywise or part.acts_on_x:
        return weights
    most = _COUPLED * for_prox(weights, entrywise=False)
    return jax.tree.map(lambda weight: jnp.minimum(weight, most), weights)


def has_hessian(part: Part, x: Tree) -> bool:
    """Whether JAX can differentiate the part's gradient, or failing a gradient its prox."""
    z = jax.eval_shape(part.B, x)

    def derivative(part: Part, z: Tree) -> Tree:
        h = part.h
        return jax.jvp(h.grad if h.is_smooth else lambda v: h.prox(v, 1.0), (z,), (z,))

    try:
        jax.eval_shape(derivative, part, z)
    except (TypeError, ValueError, NotImplementedError):  # As a callback or `custom_vjp` raise.
        return False
    return True


def _mean_square(apply: Callable[[Tree], Tree], like: Tree) -> Tree:
    """An estimate of the squared norm of each row of a linear map."""
    probes = jax.tree.map(lambda *a: jnp.stack(a), *(tree.noise(like, k) for k in range(_PROBES)))
    return jax.tree.map(
        lambda a: jnp.mean(jnp.real(jnp.conj(a) * a), 0), jax.lax.map(apply, probes)
    )


def _hessian_rows(part: Part, x: Tree, columns: Tree) -> Tree:
    """The weights that Ruiz's step gives the columns: √(Σₖ Hⱼₖ²·columnsⱼ/columnsₖ)."""
    root = jax.tree.map(jnp.sqrt, columns)

    def product(v: Tree) -> Tree:
        return tree.in_space(jax.jvp(part.function.grad, (x,), (tree.divide(v, root),))[1], x)

    sizes = jax.tree.map(tree.sqrt, _mean_square(product, x))
    return tree.scale(root, tree.finite(sizes))


def _ones(like: Tree) -> Tree:
    return jax.tree.map(lambda a: jnp.ones(a.shape, tree.real_dtype(like)), like)


def _of_mean_one(values: Tree) -> Tree:
    """Scale so that the entries above 0 have a mean of 1."""
    count = tree.total(jax.tree.map(jnp.sign, values))
    return tree.scale(tree.ratio(count, tree.total(values)), values)
