"""A correction must leave a sound scan alone, and still find the fault that it is for."""

import re

import numpy as np
import pytest

from jaxsplit.ct.scans.faults import find_faults
from tests.sound_scans import Body, SoundScan, draw, line_integrals, tube

ROUND = {
    "rod": [Body(0.02, 50)],
    "tube": [*tube(0.06, 56, 4), Body(0.02, 45)],
    "capillary": tube(0.1, 30.2, 0.4),
    "cable": [Body(0.01, 55), Body(0.05, 41), Body(-0.05, 39), Body(0.08, 12)],
    "wire": [Body(0.5, 1)],
}


def faults_of(name, center, arc=np.pi, errors=0):
    angles = np.linspace(0, arc, 120, endpoint=False)
    lines = line_integrals(ROUND[name], angles, 1, 128, center)[:, 0] + errors
    counts = np.random.default_rng(0).poisson(3e4 * np.exp(-lines))
    return find_faults(-np.log(counts / 3e4), angles, center)


@pytest.mark.parametrize("name", ROUND)
@pytest.mark.parametrize("center, arc", [(63.5, np.pi), (65.8, np.pi), (15.3, 2 * np.pi)])
def test_a_round_object_is_no_fault(name, center, arc):
    assert not faults_of(name, center, arc).bound.any()


@pytest.mark.parametrize("name", ROUND)
@pytest.mark.parametrize("center, arc", [(65.8, np.pi), (18.3, 2 * np.pi)])
def test_only_the_bad_pixel_beside_a_round_object_is_named(name, center, arc):
    bad = round(center) + 22
    bound = faults_of(name, center, arc, errors=0.1 * (np.arange(128) == bad)).bound
    assert bound[bad] > 0.1 and np.abs(np.flatnonzero(bound) - bad).max() <= 3


def test_a_wide_stripe_is_named():
    errors = np.where(np.abs(np.arange(128) - 100) < 4, 0.1, 0)
    assert np.all(faults_of("wire", 20.3, 2 * np.pi, errors).bound >= errors)


@pytest.mark.slow
def test_a_tube_survives_an_uneven_detector():
    angles, random = np.linspace(0, np.pi, 60, endpoint=False), np.random.default_rng(0)
    lines = line_integrals(ROUND["tube"], angles, 1, 128, 64.8) + random.normal(0, 0.04, 128)
    options = {"arc": np.pi, "flat": 2e4, "layout": "views,slices,bins", "center": 64.8}
    scan = SoundScan("", random.poisson(2e4 * np.exp(-lines)), options, 64.8, ROUND["tube"])
    fitted, left = (scan.reconstruct(rings=choice, margin=0) for choice in (None, False))
    assert fitted.settings.rings and scan.error(fitted.image) < scan.error(left.image)


@pytest.mark.parametrize("seed", range(3, 99, 4))
def test_no_correction_of_the_readings_switches_itself_on(seed):
    scan = draw(seed).load(center=None)
    assert scan.valid.all() and not re.search("subtracted|leans|opposite", " ".join(scan.notes))


@pytest.mark.slow
def test_the_default_is_no_worse_than_no_correction():
    for scan in map(draw, range(7)):
        assert scan.error(scan.reconstruct().image) <= 1.1 * scan.error(scan.uncorrected().image)
