"""No status is false, whatever unit each unknown and each row is given."""

import numpy as np
import pytest

import jaxsplit as js
from tests.random_units import FORMS, outcome

SEEDS = range(5)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_the_default_is_right_in_float32(form):
    outcomes = [outcome(form, seed, np.float32, None) for seed in SEEDS]
    assert "false" not in outcomes
    assert outcomes.count("right") >= len(SEEDS) - 1


@pytest.mark.slow
@pytest.mark.parametrize("form", ["wide lasso", "deviations", "may be infeasible"])
def test_first_order_steps_claim_nothing_false(form):
    assert "false" not in [outcome(form, seed, np.float32, js.Adaptive()) for seed in SEEDS]
