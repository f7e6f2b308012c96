"""Every atom against Clarabel. The curved ones are solved a family at a time, to compile less."""

import functools

import cvxpy as cp
import jax
import numpy as np
import pytest
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from numpy.testing import assert_allclose

from jaxsplit.cvxpy import CvxpyLayer
from jaxsplit.cvxpy.affine import Affine
from jaxsplit.cvxpy.data import Values
from jaxsplit.cvxpy.walk import Walk
from tests.layer.atoms import AFFINE, CURVED, FAMILIES, W
from tests.layer.reference import clarabel, slopes

POINT = np.array([1.9, 0.62, 1.31, 0.87, 2.4, 1.13])
DIRECTION = np.array([0.3, -1.0, 0.5, 0.8, -0.4, 0.6])


def proximal(name, point, as_constraint):
    """x, and the cost and constraints whose solution is the atom's prox at the point."""
    x, bound = cp.Variable(6), cp.Variable()
    atom = CURVED[name](x)
    weights = W[: atom.size].reshape(atom.shape) / (3 if atom.is_convex() else -3)
    value, distance = cp.sum(cp.multiply(weights, atom)), cp.sum_squares(x - point) / 2
    return (x, bound + distance, [value <= bound]) if as_constraint else (x, value + distance, [])


@functools.cache
def solved(names, as_constraint):
    """The solution and its derivative. Constraints add no new kind of term to differentiate."""
    point = cp.Parameter(6)
    xs, costs, constraints = zip(*(proximal(n, point, as_constraint) for n in names), strict=True)
    problem = cp.Problem(cp.Minimize(sum(costs)), [c for own in constraints for c in own])
    layer = CvxpyLayer(problem, [point], xs)
    if as_constraint:
        return layer.solve(POINT), None

    def results(value):
        solution = layer.solve(value)
        return solution.x, solution

    _, derivatives, solution = jax.jvp(results, (POINT,), (DIRECTION,), has_aux=True)
    return solution, derivatives


@functools.cache
def expected(name):
    point = cp.Parameter(6)
    x, cost, _ = proximal(name, point, as_constraint=False)
    problem = cp.Problem(cp.Minimize(cost))
    (slope,) = slopes(problem, [point], [POINT], [x], [DIRECTION], 1e-2)
    return clarabel(problem, [point], [POINT], [x])[0], slope, problem.solution.opt_val


@pytest.mark.slow
@pytest.mark.parametrize("name", CURVED)
@pytest.mark.parametrize("as_constraint", [False, True])
def test_the_prox_of_an_atom_and_its_derivative(name, as_constraint):
    names = next(tuple(family) for family in FAMILIES if name in family)
    solution, derivatives = solved(names, as_constraint)
    x, slope, _ = expected(name)
    assert solution.converged
    assert_allclose(solution.x[names.index(name)], x, atol=1e-4)
    assert_allclose(solution.objective, sum(expected(other)[2] for other in names), rtol=1e-5)
    assert as_constraint or np.allclose(derivatives[names.index(name)], slope, rtol=0, atol=1e-3)


def test_every_convex_atom_is_listed():
    def classes(node):
        yield type(node)
        for argument in node.args:
            yield from classes(argument)

    listed = {kind for build in CURVED.values() for kind in classes(build(cp.Variable(6)))}
    missing = {kind.__name__ for kind in CANON_METHODS.keys() - listed}
    assert missing == {"And", "Not", "Or", "Xor"}  # They take boolean variables.


def walked(expression, x, c):
    """The value that a walk gives an expression, at the leaves' own values."""
    walk = Walk([c])
    array = walk.affine(expression)
    terms = array.one_by_one()
    terms = Affine(terms.shape, terms.row, 0 * terms.column, terms.slot, terms.value)
    coefficients = jax.jit(lambda c: Values(walk.model.data, [c], float)(terms))(c.value)
    result = np.zeros(array.size, complex)
    np.add.at(result, array.row, np.asarray(coefficients) * np.r_[1, x.value][array.column])
    return result


@pytest.mark.parametrize("name", AFFINE)
def test_an_affine_atom_has_the_value_that_cvxpy_gives(name):
    x, c = cp.Variable(6, value=DIRECTION), cp.Parameter(6, value=POINT)
    expression = AFFINE[name](x, c)
    assert_allclose(walked(expression, x, c), np.ravel(expression.value), atol=1e-12)


# These hold variables of their own, or have no formula in JAX.
NO_FORMULA = {"perspective", "suppfunc", "huber, with a scale", "dotsort"}
NO_FORMULA |= {"von_neumann_entr", "quantum_rel_entr"}


def test_atoms_of_parameters_alone_have_the_values_that_cvxpy_gives():
    x, c = cp.Variable(6, value=DIRECTION), cp.Parameter(6, value=POINT)
    atoms = [cp.vec(CURVED[name](c), order="C") for name in CURVED if name not in NO_FORMULA]
    expression = cp.hstack([*atoms, cp.prod(c), cp.nlp.sin(c)])
    assert_allclose(walked(expression, x, c), expression.value, atol=1e-12)
