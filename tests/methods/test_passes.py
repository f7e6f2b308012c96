"""A pass of the default method: its last step, and the average that a restart may move to."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxsplit as js
from jaxsplit.methods.adaptive.restarts import end_pass

rng = np.random.default_rng(0)
SIGNAL = np.repeat([0.0, 1.0, 0.4], 10) + 0.2 * rng.normal(size=30)


@pytest.mark.parametrize("steps", [1, 4, 27])
def test_x_and_y_meet_their_bounds_exactly_after_any_step(steps):
    problem = js.Problem(
        js.SquaredL2().shift(SIGNAL), js.Box(0.1, 0.7), [js.Term(js.L1(0.003), js.Gradient(30))]
    )
    solution = js.solve(problem, js.Adaptive(), x0=3 * SIGNAL, tol=0, max_steps=steps)
    assert (solution.x.min(), solution.x.max()) == (0.1, 0.7)
    assert (solution.y[0].min(), solution.y[0].max()) == (-0.003, 0.003)


@pytest.mark.slow
def test_a_run_too_short_for_a_sample_does_not_restart_at_its_average():
    A = rng.normal(size=(30, 30))
    problem = js.Problem(terms=[js.Term(js.Equals(A @ SIGNAL), A)])
    now = js.solve(problem, js.Adaptive(), tol=0, max_steps=18).state.iteration
    # A run of 2 steps that ends where it began, so that its average move is 0.
    ended = now._replace(run=now.run._replace(steps=0 * now.count, anchor=now.point))
    restarted = end_pass(ended, 2, now.sizes(now.point), 1.9)
    assert restarted.run.steps == 0
    assert_array_equal(restarted.point.x, now.point.x)
