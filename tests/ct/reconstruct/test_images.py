"""Rings, starved rays, margins and doubts, on scans of one shape with closed-form integrals."""

import dataclasses

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxsplit import ct
from jaxsplit.ct.reconstruct import rings
from jaxsplit.ct.reconstruct.counts import reading_weights
from jaxsplit.ct.scans.faults import find_faults
from jaxsplit.ct.scans.shadow import overhang
from tests import scan_files as files

BINS = 48
ANGLES = np.linspace(0, np.pi, 60, endpoint=False)
CLEAN = files.sinogram(ANGLES, BINS)
NOISE = np.random.default_rng(0).normal(0, 0.003, CLEAN.shape)
TUBE = [(0, 0, 0.4, 2.0), (0, 0, 0.36, -2.0), (0, 0, 0.1, 1.0)]


def scan_of(sinogram, **fields):
    scan = ct.Scan(
        np.float32(sinogram), np.ones(sinogram.shape, bool), ANGLES, (BINS - 1) / 2, 1 / BINS,
        None, None, False, BINS, 1 / BINS, 1 / BINS, "m",
    )  # fmt: skip
    return dataclasses.replace(scan, **fields)


def image_of(sinogram, **options):
    return ct.reconstruct(scan_of(sinogram), margin=0, **options).image


def distance(image, truth):
    return np.linalg.norm(image - truth) / np.linalg.norm(truth)


def offsets():
    errors = np.random.default_rng(1).normal(0, 0.005, BINS)
    errors[[13, 28, 29]] += [0.1, -0.08, -0.08]
    return errors


@pytest.mark.slow
def test_rings_are_found_and_fitted_away():
    clean, striped = image_of(CLEAN + NOISE), CLEAN + NOISE + offsets()
    result = ct.reconstruct(scan_of(striped), margin=0)
    assert result.settings.rings and "rings" in result.remarks[-1] and not result.doubt
    assert (
        distance(result.image, clean) < 0.04 < 0.1 < distance(image_of(striped, rings=False), clean)
    )


@pytest.mark.parametrize("discs", [files.DISCS, TUBE])
@pytest.mark.parametrize("noise", [0, 1, 10])
def test_neither_noise_nor_a_round_object_is_taken_for_rings(discs, noise):
    assert not rings.has_rings(scan_of(files.sinogram(ANGLES, BINS, discs=discs) + noise * NOISE))


@pytest.mark.slow
def test_a_round_centred_object_survives_the_fit():
    tube = files.sinogram(ANGLES, BINS, discs=TUBE) + NOISE
    plain = ct.reconstruct(scan_of(tube), margin=0)
    assert distance(image_of(tube, rings=True, weight=plain.settings.weight), plain.image) < 0.05


@pytest.mark.slow
def test_offsets_and_counts_against_cvxpy():
    angles, sinogram = files.ANGLES, files.sinogram()
    sinogram[:, 4] += 0.4
    grid = {"size": 16, "center": 7.5, "spacing": 1.0, "pixel_size": 1.0, "slice_spacing": 1.0}
    scan = scan_of(sinogram, angles=angles, counts=np.float32(np.exp(-4 * sinogram)), **grid)
    result = ct.reconstruct(scan, weight=0.02, tv="anisotropic", rings=True, settle=1e-4)

    x, r = cp.Variable((16, 16), nonneg=True), cp.Variable(16)
    A = ct.ParallelBeam((16, 16), angles, 16).to_scipy()
    miss = A @ cp.vec(x, "C") + np.tile(np.eye(16), (12, 1)) @ r - sinogram.ravel()
    variation = sum(cp.sum(cp.abs(cp.diff(x, axis=axis))) for axis in (0, 1))
    faults = find_faults(scan.sinogram, angles, 7.5)
    penalty = float(rings.penalties(faults)[0]) * cp.norm1(r)
    fit = reading_weights(scan, True).ravel() @ cp.square(miss) / 2
    objective = cp.Minimize(fit + 0.02 * (variation + penalty))
    cp.Problem(objective, [cp.abs(r) <= faults.bound]).solve(cp.CLARABEL)
    assert r.value[4] > 0.1
    assert_allclose(result.image, x.value, atol=5e-4)


@pytest.mark.slow
def test_weighting_by_counts_keeps_starved_rays_from_streaking():
    integrals = files.sinogram(ANGLES, BINS, discs=[(0, 0, 0.4, 2.0), (0.1, 0.1, 0.07, 40.0)])
    counts = np.random.default_rng(0).poisson(1000 * np.exp(-integrals)).astype(np.float32)
    scan = scan_of(-np.log(np.maximum(counts, 1) / 1000), counts=counts, valid=counts > 0)
    x, y = np.meshgrid(axis := (np.arange(BINS) - 23.5) / BINS, -axis)
    tissue = (np.hypot(x, y) < 0.36) & (np.hypot(x - 0.1, y - 0.1) > 0.11)
    errors = [
        np.std(ct.reconstruct(scan, margin=0, weighting=choice).image[tissue] - 2)
        for choice in (None, False)
    ]
    assert errors[0] < 0.7 * errors[1]


def test_the_typical_ray_weighs_one_whatever_the_gain():
    counts = np.float32(np.exp(-CLEAN))
    weights = reading_weights(scan_of(CLEAN, counts=counts), True)
    assert np.median(weights[CLEAN > 0.2]) == pytest.approx(1, abs=0.02) and weights.max() == 1
    assert_array_equal(reading_weights(scan_of(CLEAN, counts=1024 * counts), True), weights)


def test_a_faint_holder_gets_a_margin_and_an_uneven_beam_none():
    holder = files.sinogram(ANGLES, BINS, discs=[(0.2, -0.58, 0.06, 0.25)])
    assert holder.max() < 0.04 * CLEAN.max()
    assert overhang(scan_of(CLEAN + holder + NOISE / 3)) >= 0.14 * BINS
    assert overhang(scan_of(CLEAN + 0.03 * np.linspace(-1, 1, BINS) ** 2 + NOISE / 3)) == 0


@pytest.mark.parametrize(
    "sinogram, is_wrong",
    [
        (files.sinogram(2 * ANGLES, BINS), True),
        (files.sinogram(ANGLES, BINS, center=25.5), True),
        (files.sinogram(ANGLES, BINS, source=0.8), True),
        (np.log1p(3 * CLEAN), False),
        (CLEAN + 3 * np.convolve(offsets(), np.ones(2), "same"), False),
    ],
    ids=["arc", "axis", "fan", "hardening", "rings"],
)
def test_only_a_wrong_geometry_is_doubted(sinogram, is_wrong):
    result = ct.reconstruct(scan_of(sinogram + NOISE), margin=0, rings=False)
    assert (result.doubt is not None) == is_wrong


@pytest.mark.parametrize("shift", [0, 2])
def test_scatter_behind_dense_rods_is_not_doubted_but_their_axis_is(shift):
    rods = [(0.2, 0.1, 0.08, 20.0), (-0.2, 0.0, 0.08, 12.0), (0.0, -0.25, 0.08, 12.0)]
    depths = files.sinogram(ANGLES, BINS, center=(BINS - 1) / 2 + shift, discs=rods)
    counts = np.float32(np.exp(-depths) + 0.05)
    scan = scan_of(NOISE - np.log(counts / 1.05), counts=counts)
    assert (ct.reconstruct(scan, margin=0, rings=False).doubt is not None) == bool(shift)


def test_a_run_that_was_cut_short_is_not_doubted():
    assert ct.reconstruct(scan_of(CLEAN), margin=0, max_steps=1).doubt is None


def test_an_edge_that_rests_during_a_short_arc_is_not_taken_for_a_ring():
    angles = np.linspace(0, np.pi / 2, 60)
    sinogram = files.sinogram(angles, BINS, discs=[(0.06, 0.02, 0.3, 2.0)]) + NOISE
    assert not rings.has_rings(scan_of(sinogram, angles=angles))
    assert rings.has_rings(scan_of(sinogram + offsets(), angles=angles))


def test_only_the_image_has_to_settle_and_not_its_margin():
    scan = scan_of(CLEAN + NOISE)
    before, after = (ct.reconstruct(scan, margin=12, settle=0, max_steps=n) for n in (5, 10))
    assert after.error == pytest.approx(2 * distance(before.image, after.image), rel=1e-2)
