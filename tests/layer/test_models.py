"""Whole models against Clarabel, in JAX's default precision and with no option set."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsplit.cvxpy import CvxpyLayer
from tests.layer.models import MODELS
from tests.layer.reference import clarabel


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_model_matches_clarabel_in_float32(name):
    problem, variables = MODELS[name](np.random.default_rng(1))
    parameters = problem.parameters()
    values = [parameter.value for parameter in parameters]
    with jax.enable_x64(False):
        solution = jax.device_get(CvxpyLayer(problem, parameters, variables).solve(*values))
    expected = clarabel(problem, parameters, values, variables)
    assert solution.converged
    assert_allclose(solution.objective, problem.value, rtol=1e-4)
    for ours, theirs in zip(solution.x, expected, strict=True):
        assert ours.dtype == np.float32
        assert np.linalg.norm(ours - theirs) <= 1e-3 * np.linalg.norm(theirs)
    duals = [np.ravel(constraint.dual_value) for constraint in problem.constraints]
    if duals:
        ours, theirs = np.concatenate(solution.y, axis=None), np.concatenate(duals)
        # The dual of 0 == 0 is arbitrary, and the layer gives 0.
        assert np.linalg.norm((ours - theirs)[ours != 0]) <= 1e-2 * np.linalg.norm(theirs)
