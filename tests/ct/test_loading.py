"""Layout, raw readings, the rotation axis, the choice of views and the geometry."""

import itertools

import h5py
import numpy as np
import pytest

from jaxsplit import ct
from jaxsplit.ct.scans.axis import find_center
from jaxsplit.ct.scans.views import spread_views
from tests import scan_files as files
from tests.scan_files import ANGLES, BINS
from tests.sound_scans import Body, line_integrals


def turn(degrees, views, start=0):
    return np.deg2rad(start + np.linspace(0, degrees, views, endpoint=False))


@pytest.mark.parametrize("views, bins", [(12, 40), (40, 40), (90, 40)])
@pytest.mark.parametrize("knows_count", [False, True])
def test_a_transposed_sinogram_is_turned(load, views, bins, knows_count):
    sinogram = files.sinogram(angles := turn(180, views), bins)
    options = {"angles": angles} if knows_count else {"arc": np.pi}
    for array in (sinogram, sinogram.T):
        np.testing.assert_allclose(load(array, **options).sinogram, sinogram, atol=1e-6)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
@pytest.mark.parametrize("slices", [1, 3, 10])
def test_the_axes_of_a_stack_are_told_apart(load, order, slices):
    stack = np.array([files.sinogram(turn(180, 30), 40)] * slices)
    stack += np.random.default_rng(0).normal(0, 0.005, stack.shape)
    scan = load(stack.transpose(order), arc=np.pi)
    np.testing.assert_allclose(scan.sinogram, stack.squeeze(), atol=1e-6)


def test_an_ambiguous_layout_names_the_option(load):
    noise = np.random.default_rng(0).random((20, 20))
    with pytest.raises(ValueError, match="`layout=views,bins` or `layout=bins,views`"):
        load(noise, arc=np.pi)
    scan = load(noise, arc=np.pi, layout="bins,views")
    np.testing.assert_allclose(scan.sinogram, noise.T, atol=1e-6)


def test_unusable_readings_are_left_out_and_counted(tmp_path):
    path = files.write_exchange(tmp_path / "s.h5", files.stack(1))
    expected = np.ones((12, 16), bool)
    with h5py.File(path, "a") as file:
        data, flat, dark = (file[f"exchange/data{end}"] for end in ("", "_white", "_dark"))
        for view, value in enumerate([np.nan, np.inf, 0, dark[:, 0, 8].mean()]):
            data[view, 0, 8], expected[view, 8] = value, False
        # A dead pixel whose noise happens to lie above the dark level.
        flat[:, 0, 5], data[:, 0, 5] = dark[:, 0, 5] + 2, 111 + np.arange(12)
        expected[:, 5] = False
        flat[0, 0, 10] = np.nan
    scan = ct.load_scan(path)
    np.testing.assert_array_equal(scan.valid, expected)
    np.testing.assert_allclose(scan.sinogram, files.sinogram(), atol=0.15)
    assert "16 of 192 readings were left out" in scan.notes[-1]


@pytest.mark.parametrize("value", [0, 5])
def test_a_stuck_bin_of_a_logged_sinogram_is_left_out(load, value):
    sinogram = files.sinogram(bins=40)
    sinogram[:, 17] = value
    valid = load(sinogram, angles=ANGLES).valid
    np.testing.assert_array_equal(valid, np.broadcast_to(np.arange(40) != 17, valid.shape))


@pytest.mark.parametrize("radius", [0.01, 0.3])
def test_a_centred_object_is_not_taken_for_stuck_bins(load, radius):
    assert load(files.sinogram(bins=41, discs=[(0, 0, radius, 1)]), arc=np.pi).valid.all()


def test_intensities_without_a_flat_field_are_recognised(load):
    sinogram = files.sinogram()
    scan = load(4000 * np.exp(-sinogram), arc=np.pi)
    np.testing.assert_allclose(scan.sinogram, sinogram, atol=1e-6)
    assert "open beam of 4000" in scan.notes[0]
    assert load(4000 * np.exp(-sinogram), arc=np.pi, log=False).sinogram.max() == 4000


def test_intensities_with_air_at_one_end_only_are_recognised(load):
    sinogram = files.sinogram(turn(360, 40), 96)[:, 38:]
    for array in (sinogram, 4000 * np.exp(-sinogram)):
        np.testing.assert_allclose(
            load(array, arc=2 * np.pi, layout="views,bins").sinogram, sinogram, atol=1e-6
        )


def test_intensities_without_air_get_a_remark(load):
    counts = 4000 * np.exp(-files.sinogram(bins=96)[:, 30:50])
    assert "`flat=` or `log=`" in load(counts, angles=ANGLES).notes[0]


def test_stray_readings_and_lost_views_are_left_out(load):
    sinogram = files.sinogram(bins=64)
    expected = np.ones(sinogram.shape, bool)
    for place, value in [((2, 30), -1), ((9, 2), -0.5), (4, 0), (7, 6)]:
        sinogram[place], expected[place] = value, False
    np.testing.assert_array_equal(load(sinogram, angles=ANGLES).valid, expected)


def test_a_thin_wire_is_not_taken_for_stray_readings(load):
    sinogram = files.sinogram(bins=64, discs=[*files.DISCS, (0.1, 0.2, 0.006, 200)])
    scan = load(sinogram, angles=ANGLES)
    assert scan.valid.all() and len(scan.notes) == 1


def test_frames_and_pixels_that_saw_no_beam_are_left_out(tmp_path):
    path = files.write_exchange(tmp_path / "s.h5", stack := files.stack(2, bins=64))
    rng = np.random.default_rng(0)
    with h5py.File(path, "a") as file:
        data, flat, dark = (file[f"exchange/data{end}"] for end in ("", "_white", "_dark"))
        for frames in (data, flat):
            unlit = rng.normal(dark[()].mean(axis=0), 3, frames.shape)
            frames[:, 0, :7], frames[:, 1] = unlit[:, 0, :7], unlit[:, 1]
        flat[0] = dark[0]
    scan = ct.load_scan(path)
    assert not scan.valid[1].any() and not scan.valid[0, :, :7].any()
    np.testing.assert_allclose(scan.sinogram[0], stack[0], atol=2e-3)


@pytest.mark.parametrize("drift", [0.1, -0.1, np.linspace(0, 0.2, 12)[:, None]])
def test_a_drifting_beam_is_measured_in_the_air(load, drift):
    sinogram = files.sinogram(bins=64)
    np.testing.assert_allclose(load(sinogram + drift, angles=ANGLES).sinogram, sinogram, atol=1e-6)
    kept = load(sinogram + drift, angles=ANGLES, air=False)
    np.testing.assert_allclose(kept.sinogram, sinogram + drift, atol=1e-6)


def test_an_empty_slice_loses_the_drift_too(load):
    stack = files.stack(2, bins=64) * np.array([0, 1]).reshape(2, 1, 1)
    scan = load(stack + 0.1, angles=ANGLES, layout="slices,views,bins")
    np.testing.assert_allclose(scan.sinogram, stack, atol=1e-6)


@pytest.mark.parametrize("radius", [0.52, 1, 3])
def test_an_object_that_overflows_is_not_taken_for_air(load, radius):
    sinogram = files.sinogram(bins=64, discs=[(0, 0, radius, 1), files.DISCS[1]])
    scan = load(sinogram, angles=ANGLES)
    np.testing.assert_allclose(scan.sinogram, sinogram, atol=1e-6)
    assert "reaches beyond the image" in scan.notes[-1]


def test_an_object_that_fills_the_square_needs_no_wider_image(load):
    sinogram = ct.ParallelBeam((32, 32), ANGLES, 48).to_scipy() @ np.ones(32**2)
    scan = load(sinogram.reshape(12, 48), angles=ANGLES, center=23.5, size=32, pixel_size=1)
    assert scan.notes == ()


def test_an_offset_detector_gives_the_whole_field_from_both_half_turns(load):
    sinogram = files.sinogram(angles := turn(360, 40), 64)[:, 24:]
    scan = load(sinogram, arc=2 * np.pi, layout="views,bins", center=7.5, views=10)
    assert (scan.size, scan.pixel_size) == (64, 1)
    np.testing.assert_allclose(scan.angles, angles[::4])


AXIS_CASES = {
    "half turn": (turn(180, 180), None),
    "few views": (turn(180, 15, start=37), None),
    "backwards": (turn(-180, 60), None),
    "limited": (turn(120, 60), None),
    "full turn": (turn(360, 45), None),
    "golden": (np.arange(40) * np.pi * (5**0.5 - 1) / 2, None),
    "fan": (turn(360, 60), 2),
    "short fan": (turn(220, 110, start=200), 2),
}


@pytest.mark.parametrize("name", AXIS_CASES)
@pytest.mark.parametrize("center", [55.3, 63.5, 70.75])
def test_axis_is_found(name, center):
    angles, source = AXIS_CASES[name]
    sinogram = files.sinogram(angles, 128, center, source)
    sinogram += np.random.default_rng(0).normal(0.02, 0.005, sinogram.shape)
    found = find_center(sinogram, angles, 1 / 128 / source if source else 0)
    assert found == pytest.approx(center, abs=0.3)


@pytest.mark.parametrize("degrees, cut", [(180, np.s_[40:90]), (360, np.s_[50:])])
def test_axis_is_found_when_the_object_overflows_the_detector(degrees, cut):
    sinogram = files.sinogram(angles := turn(degrees, degrees), 128, 61.2)[:, cut]
    assert find_center(sinogram, angles) == pytest.approx(61.2 - cut.start, abs=0.3)


def test_an_axis_that_cannot_be_found_is_said_to_be_assumed(load):
    sinogram = files.sinogram(turn(60, 30), 64, source=3)
    scan = load(sinogram, arc=np.pi / 3, source_origin=192, source_detector=192)
    assert scan.center == 31.5 and "`center=`" in scan.notes[0]
    assert find_center(np.random.default_rng(0).random((60, 64)), turn(360, 60)) is None


@pytest.mark.parametrize(
    "degrees, period, count, expected",
    [
        (np.arange(361), 360, 4, [0, 90, 180, 270]),
        (np.arange(181), 180, 3, [0, 60, 120]),
        (np.arange(360), 180, 4, [0, 45, 90, 135]),
        (np.arange(181), 360, 3, [0, 90, 180]),
        (np.arange(330, 391) % 360, 360, 3, [330, 0, 30]),
        (np.arange(90, -1, -1), 180, 4, [90, 60, 30, 0]),
        (np.arange(5), 180, 1, [0]),
    ],
)
def test_views_are_spread_evenly(degrees, period, count, expected):
    chosen = spread_views(np.deg2rad(degrees), count, np.deg2rad(period))
    assert degrees[chosen].tolist() == expected


def test_an_arc_can_be_kept_across_zero(load):
    scan = load(files.sinogram(turn(360, 12)), arc=2 * np.pi, keep_arc=np.deg2rad([-30, 30]))
    np.testing.assert_allclose(np.rad2deg(scan.angles), [0, 30, 330])


def test_one_of_several_turns_can_be_kept(load):
    angles = turn(1080, 36)
    scan = load(files.sinogram(angles), angles=angles, keep_arc=np.deg2rad([720, 1079]))
    np.testing.assert_allclose(scan.angles, angles[24:])
    np.testing.assert_allclose(
        scan.projector().geometry.turns[:, 0], np.cos(angles[24:]), atol=1e-9
    )


def test_a_gap_seen_edge_on_is_not_taken_for_stray_readings(load):
    plates = [Body(1, 25, 1.2, y=y) for y in (-7, -3.5, 0, 3.5, 7)]
    angles = turn(360, 40)
    assert load(line_integrals(plates, angles, 1, 65, 32.3)[:, 0], angles=angles).valid.all()


@pytest.mark.parametrize("photons", [1e3, 1e4])
def test_noise_in_the_air_is_not_taken_for_a_wider_object(load, photons):
    angles = turn(180, 400)
    counts = np.random.default_rng(0).poisson(photons * np.exp(-files.sinogram(angles, 200)))
    assert "beyond" not in files.remarks(load(counts, angles=angles, flat=photons, center=99.5))


def test_a_noisy_rod_settles_the_axis_of_an_offset_detector():
    angles = turn(360, 240)
    rod = line_integrals([Body(0.01, 50)], angles, 1, 80, 14.3)[:, 0]
    noise = np.random.default_rng(0).normal(0, 0.05, rod.shape)
    assert find_center(rod + noise, angles) == pytest.approx(14.3, abs=0.5)


@pytest.mark.parametrize(
    "options, size, pixel_size",
    [
        ({}, 16, 2),
        ({"size": 8}, 8, 4),
        ({"pixel_size": 1}, 32, 1),
        ({"size": 5, "pixel_size": 3}, 5, 3),
        ({"source_origin": 50, "source_detector": 100}, 16, 1),
    ],
)
def test_image_grid(load, options, size, pixel_size):
    scan = load(files.sinogram(), arc=np.pi, spacing=2, **options)
    assert (scan.size, scan.pixel_size) == (size, pixel_size)


@pytest.mark.parametrize("source", [None, 3])
def test_the_projector_explains_the_sinogram(load, source):
    sinogram = files.sinogram(turn(360, 24), 48, center=21, source=source)
    fan = {"source_origin": 3, "source_detector": 6} if source else {}
    scan = load(sinogram, arc=2 * np.pi, spacing=(2 if source else 1) / 48, **fan)
    for one, image in ((scan, files.image(48)), (scan.in_pixels(), files.image(48) / 48)):
        predicted = one.projector().to_scipy() @ image.ravel()
        assert np.linalg.norm(predicted - sinogram.ravel()) < 0.03 * np.linalg.norm(sinogram)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"arc": None}, "no angles.*`arc=`"),
        ({"angles": ANGLES}, "not both"),
        ({"arc": None, "angles": ANGLES[:5]}, "5 angles"),
        ({"views": 13}, "only 12 views"),
        ({"slices": 1}, "slices 0 to 0"),
        ({"center": BINS}, "from 0 to 15"),
        ({"spacing": -1}, "positive"),
        ({"source_origin": 50}, "both"),
        ({"source_origin": 5, "source_detector": 5}, "pass through"),
        ({"layout": "x,y"}, "views,bins in some order"),
        ({"keep_arc": (4, 5)}, "holds no view"),
        ({"slices": range(1)}, "`slices=` must be an index or a slice"),
        ({"max_memory": 1e-6}, "`slices=` or `views=`"),
    ],
)
def test_mistakes_name_the_option(load, options, message):
    with pytest.raises(ValueError, match=message):
        load(files.sinogram(), **{"arc": np.pi, **options})
