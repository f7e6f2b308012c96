"""Counts, mislabelled fields, faulty bins, binning, a tilted axis and cone beams."""

import dataclasses

import h5py
import numpy as np
import pytest

from jaxsplit import ct
from jaxsplit.ct.scans.axis import find_center
from tests import scan_files as files
from tests.scan_files import ANGLES, assert_holds, remarks

TURN = np.linspace(0, 2 * np.pi, 60, endpoint=False)
CONE = {"cone": True, "spacing": 2 / 64, "source_origin": 1.5, "source_detector": 3}


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def test_counts_are_the_readings_above_the_dark_level(load):
    above = 900 * np.exp(-files.sinogram())
    above[3, 8] = -5
    scan = load(above + 100, angles=ANGLES, flat=1000, dark=100)
    np.testing.assert_allclose(scan.counts, np.maximum(above, 0), rtol=1e-6)
    assert load(files.sinogram(), angles=ANGLES).counts is None


@pytest.mark.parametrize(
    "name, count, fault",
    [
        ("dark", 2, lambda flat, dark, data: flat),
        ("dark", 7, lambda flat, dark, data: flat),
        ("dark", 1, lambda flat, dark, data: dark + 0.05 * flat),
        ("white", 2, lambda flat, dark, data: dark),
        ("white", 3, lambda flat, dark, data: data),
        ("white", 1, lambda flat, dark, data: 3 * flat),
        ("white", 1, lambda flat, dark, data: 0.6 * flat),
    ],
)
def test_mislabelled_field_frames_are_left_out(tmp_path, name, count, fault):
    path = files.write_exchange(tmp_path / "s.h5", stack := 0.4 * files.stack(2, bins=32))
    data, flat, dark = files.counts(stack)
    with h5py.File(path, "a") as file:
        frames = np.repeat([file[f"exchange/data_{name}"][()].mean(axis=0)], 10, axis=0)
        frames[:count] = fault(flat[0], dark[0], data[0])
        del file[f"exchange/data_{name}"]
        file[f"exchange/data_{name}"] = frames
    assert_holds(scan := ct.load_scan(path), stack)
    assert f"{count} of 10" in remarks(scan)


def test_an_erratic_bin_is_left_out_but_not_a_steady_error_or_a_wire(load):
    wires = [(0, 0, 0.004, 60), (0.2, 0, 0.004, 60)]
    sinogram = files.sinogram(TURN, 65, discs=[*files.DISCS, *wires])
    sinogram[:, 5] += np.random.default_rng(0).normal(0, 0.05, len(TURN))
    sinogram[:, 55] += 0.05
    assert np.flatnonzero(~load(sinogram, angles=TURN).valid.all(axis=0)).tolist() == [5]


def test_the_rim_of_a_nearly_centred_disc_is_not_taken_for_an_erratic_bin(load):
    for bins in range(60, 80):
        sinogram = files.sinogram(TURN, bins, discs=[(0.004, -0.002, 0.3, 2)])
        assert load(sinogram, angles=TURN, center=(bins - 1) / 2).valid.all()


@pytest.mark.parametrize("degrees, views", [(180, 180), (180, 30), (360, 120)])
def test_stripes_do_not_move_the_axis(degrees, views):
    angles = np.deg2rad(np.linspace(0, degrees, views, endpoint=False))
    rng = np.random.default_rng(0)
    for _ in range(4):
        stripes = rng.normal(0, 0.01, 300) + 0.15 * (rng.random(300) < 0.04)
        found = find_center(files.sinogram(angles, 300, 153.3) + stripes, angles)
        assert found == pytest.approx(153.3, abs=0.3)


def test_binning_averages_intensities_and_keeps_the_file_s_coordinates(load):
    raw = 1000 * np.exp(-files.stack(7, angles=TURN, bins=65, center=35).swapaxes(0, 1))
    raw += np.random.default_rng(0).normal(0, 0.1, raw.shape)
    scan = load(raw, angles=TURN, flat=1000, bin=3, slices=slice(1, 7), spacing=2)
    means = raw[:, 1:, :63].reshape(60, 2, 3, 21, 3).mean(axis=(2, 4)).swapaxes(0, 1)
    assert_holds(scan, -np.log(means / 1000), TURN)
    np.testing.assert_allclose(scan.counts, 9 * means, rtol=1e-6)
    assert (scan.spacing, scan.slice_spacing, scan.pixel_size, scan.size) == (6, 6, 6, 21)
    assert scan.center == pytest.approx(34 / 3, abs=0.05)
    assert load(raw[:, 0], angles=TURN, bin=3, center=34).center == 11


@pytest.mark.parametrize(
    "source, options", [(1e4, {"bin": 2}), (1e4, {"slices": slice(9, 32, 3)}), (1.5, {})]
)
@pytest.mark.slow
def test_a_tilted_axis_is_turned_upright(load, source, options):
    options = {"angles": TURN, "layout": "views,slices,bins", **options}
    options |= CONE if source < 10 else {}
    upright = load(files.projections(TURN, 40, 64, source, center=32.5, tall=3), **options)
    assert "leans" not in remarks(upright)
    leaning = files.projections(TURN, 40, 64, source, center=32.5, tall=3, tilt=0.1)
    scan = load(leaning, **options)
    assert "leans by" in remarks(scan) and scan.center == pytest.approx(upright.center, abs=0.1)
    assert error(scan.sinogram, upright.sinogram) < 0.03
    assert error(load(leaning, tilt=0.1, **options).sinogram, upright.sinogram) < 0.03
    assert error(load(leaning, tilt=0, **options).sinogram, upright.sinogram) > 0.06


def test_slices_that_disagree_on_the_axis_get_a_remark(load):
    stack = [files.sinogram(TURN, 64, center) for center in [28, 34, 29, 35, 28, 35, 30]]
    assert "disagree" in remarks(load(stack, angles=TURN, layout="slices,views,bins"))


def test_the_wrong_direction_of_a_fan_gets_a_remark(load):
    sinogram, fan = files.sinogram(TURN, 64, source=1.5), CONE | {"cone": None}
    assert "opposite direction" in remarks(load(sinogram, angles=-TURN, **fan))
    assert "opposite direction" not in remarks(load(sinogram, angles=TURN, **fan))


@pytest.mark.parametrize("options", [{}, {"slices": slice(20, 36), "bin": 2}])
def test_the_projector_explains_a_cone_beam(load, options):
    lines = files.projections(TURN, 40, 64, center=33.2, center_row=17)
    scan = load(lines, angles=TURN, center_row=17, views=12, **CONE, **options)
    side = options.get("bin", 1)
    assert (scan.center + 0.5) * side - 0.5 == pytest.approx(33.2, abs=0.15)
    assert scan.as_fans().sinogram.shape == (scan.height, 12, 64 // side)
    scan = dataclasses.replace(scan, height=scan.height + 8)
    middle = (np.mean(np.arange(40)[options.get("slices", slice(None))]) - 17) / 64
    z, y, x = np.ix_(
        *((np.arange(2 * n) - n + 0.5) * side / 128 for n in (scan.height, scan.size, scan.size))
    )
    fine = sum(
        value * ((x - a) ** 2 + (-y - b) ** 2 + (z + middle - c) ** 2 < radius**2)
        for a, b, c, radius, value in files.BALLS
    )
    volume = fine.reshape(scan.height, 2, scan.size, 2, scan.size, 2).mean(axis=(1, 3, 5))
    assert error(scan.in_pixels().projector()(volume * scan.pixel_size), scan.sinogram) < 0.045


def test_a_cone_s_options(load):
    lines = files.projections(TURN, 6, 64)
    assert load(lines, angles=TURN, row_spacing=4 / 64, **CONE).height == 12
    row = load(lines, angles=TURN, slices=2, **CONE)
    assert not row.cone and row.sinogram.shape == (60, 64) and "as a fan" in remarks(row)
    for options, message in [
        ({"cone": True}, "cone beam needs both"),
        ({"center_row": 2}, "needs `cone=`"),
        (CONE | {"curved": True}, "is flat"),
        ({"bin": 40}, "only 64 bins"),
        ({"tilt": 1}, "less than 45°"),
    ]:
        with pytest.raises(ValueError, match=message):
            load(lines, angles=TURN, **options)
