"""HDF5 as beamlines write it: links, filters, image keys and stated geometry."""

import h5py
import hdf5plugin
import numpy as np
import pytest

from jaxsplit import ct
from tests import scan_files as files
from tests.scan_files import ANGLES, assert_holds, remarks

MANY = files.stack(3)
FRAMES, KEYS, DEGREES = files.keyed_frames(MANY)
DETECTOR = "instrument/detector"


@pytest.fixture
def nxtomo(tmp_path):
    def load(more, frames=FRAMES, **options):
        return ct.load_scan(
            files.write_nxtomo(tmp_path / "s.nx", frames, KEYS, DEGREES, more), **options
        )

    return load


def test_links_and_free_names(tmp_path):
    files.write_hdf5(tmp_path / "frames.h5", {"a/b": FRAMES, "a/motor": DEGREES})
    frames, gone = (h5py.ExternalLink(name, "a/b") for name in ("frames.h5", "gone.h5"))
    items = {
        "scan/instrument/pco/data": frames,
        "scan/instrument/pco/image_key": KEYS,
        "scan/instrument/diode/data": gone,
        "scan/instrument/diode/image_key": KEYS,
        "scan/instrument/cradle_tilt/value": np.linspace(0, 0.01, len(KEYS)),
        "scan/instrument/stage_theta/value": h5py.ExternalLink("frames.h5", "a/motor"),
        "scan/plot/data": frames,
        "scan/plot/up": h5py.SoftLink("/scan"),
        "scan/plot/loop": h5py.SoftLink("/scan/plot/loop"),
    }
    assert_holds(scan := ct.load_scan(files.write_hdf5(tmp_path / "s.nxs", items)), MANY)
    assert "stage_theta" in remarks(scan)
    (tmp_path / "frames.h5").unlink()
    with pytest.raises(ValueError, match=r"frames\.h5.*missing"):
        ct.load_scan(tmp_path / "s.nxs", arc=np.pi)


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5", "exchange"])
@pytest.mark.parametrize("name", ["rotation_angle", "omega", "tiltAngles_deg"])
def test_image_keys_and_angles_wherever_they_lie(tmp_path, suffix, name):
    items, path = {"data": FRAMES, "image_key": KEYS, name: DEGREES}, tmp_path / f"s.{suffix}"
    if suffix == "npz":
        np.savez(path, **items)
    elif suffix == "mat":
        files.write_mat(path, items, "5")
    else:
        files.write_hdf5(path, {f"{suffix}/{key}": item for key, item in items.items()})
    assert_holds(ct.load_scan(path), MANY)
    assert_holds(ct.load_scan(path, arc=np.pi), MANY)
    assert_holds(ct.load_scan(path, angles=np.deg2rad(DEGREES)), MANY)
    with pytest.raises(ValueError, match="its own angles"):
        ct.load_scan(path, arc=np.pi / 2)


def test_image_keys_and_angles_in_attributes(tmp_path):
    items = {"scan/data": (FRAMES, {"image_key": KEYS, "angles": DEGREES})}
    assert_holds(ct.load_scan(files.write_hdf5(tmp_path / "s.h5", items)), MANY)


def test_fields_in_groups_of_their_own(tmp_path):
    names = (f"{group}/data" for group in ("sample", "bright_field", "dark_field"))
    path = files.write_hdf5(tmp_path / "s.h5", dict(zip(names, files.counts(MANY), strict=True)))
    assert_holds(ct.load_scan(path, angles=ANGLES), MANY)


def test_fields_from_another_scan(tmp_path):
    def part(name, chosen, keys=KEYS):
        return files.write_nxtomo(tmp_path / name, FRAMES[chosen], keys[chosen], DEGREES[chosen])

    data, whole, darks = part("p", KEYS == 0), part("w", KEYS >= 0), part("d", KEYS == 2)
    exchange, unlabelled = (
        files.write_exchange(tmp_path / "e", MANY),
        part("f", KEYS == 1, 0 * KEYS),
    )
    for flat, dark in [(whole, whole), (exchange, exchange), (unlabelled, darks)]:
        assert_holds(ct.load_scan(data, flat=flat, dark=dark), MANY)
    for wrong in (darks, data):
        with pytest.raises(ValueError, match="none of its frames is a flat field"):
            ct.load_scan(data, flat=wrong)


@pytest.mark.parametrize("name", ["Blosc", "LZ4", "Bitshuffle", "Zstd"])
def test_compression_filters(tmp_path, monkeypatch, name):
    with h5py.File(tmp_path / "s.h5", "w") as file:
        file.create_dataset("sino", data=MANY[0], **getattr(hdf5plugin, name)())
    assert_holds(ct.load_scan(tmp_path / "s.h5", angles=ANGLES), MANY[0])
    monkeypatch.setattr(h5py.h5z, "filter_avail", lambda _: False)
    with pytest.raises(ValueError, match="no decoder for HDF5 filter"):
        ct.load_scan(tmp_path / "s.h5", angles=ANGLES)


@pytest.mark.parametrize(
    "file, inner, is_found",
    [("part.h5", "a", 1), ("/gone/part.h5", "a", 1), ("gone/part.h5", "a", 0), ("part.h5", "b", 0)],
)
def test_a_virtual_source_is_sought_as_hdf5_does(tmp_path, file, inner, is_found):
    files.write_hdf5(tmp_path / "part.h5", {"a": MANY[0]})
    layout = h5py.VirtualLayout(MANY[0].shape, float)
    layout[:] = h5py.VirtualSource(file, inner, layout.shape)
    with h5py.File(tmp_path / "s.h5", "w") as scan:
        scan.create_virtual_dataset("data", layout)
    if is_found:
        assert_holds(ct.load_scan(tmp_path / "s.h5", angles=ANGLES), MANY[0])
    else:
        with pytest.raises(ValueError, match=f"{file}, which is missing"):
            ct.load_scan(tmp_path / "s.h5", angles=ANGLES)


@pytest.mark.parametrize(
    "labels",
    [
        {"scale_factor": 0.5, "add_offset": -2},
        {"scaling_factor": 0.5, "offset": -4},
        {"scale": 2, "offset": 4, "data_type": "AcquisitionData"},
    ],
)
def test_scaled_values(tmp_path, labels):
    path = files.write_hdf5(tmp_path / "s.h5", {"data": (2 * MANY[0] + 4, labels)})
    assert_holds(scan := ct.load_scan(path, angles=ANGLES), MANY[0])
    assert "unused" not in remarks(scan)


def half_turn(*vector):
    return 180.0, {"transformation_type": "rotation", "vector": vector, "units": "degree"}


@pytest.mark.parametrize(
    "name, item, axes",
    [
        ("x_flipped", True, 2),
        ("y_flipped", "True", 1),
        ("x_flipped", False, ()),
        ("transformations/ry", half_turn(0, 1, 0), 2),
        ("transformations/rx", half_turn(1, 0, 0), 1),
        ("transformations/rz", half_turn(0, 0, 1), (1, 2)),
    ],
)
def test_flipped_detector(nxtomo, name, item, axes):
    assert_holds(nxtomo({f"{DETECTOR}/{name}": item}, np.flip(FRAMES, axes)), MANY)


PIXEL = {f"{DETECTOR}/x_pixel_size": (0.5, "mm")}
BEYOND = {f"{DETECTOR}/distance": (0.06, "m")}


@pytest.mark.parametrize(
    "more, expected, remark",
    [
        (PIXEL | {"sample/x_pixel_size": (50, "um")}, (0.05, None, None), ""),
        (PIXEL | BEYOND | {"instrument/source/distance": (-2, "cm")}, (0.5, 20, 80), ""),
        (
            PIXEL | BEYOND | {"instrument/source/distance": (-90, "m")},
            (0.5, None, None),
            "parallel",
        ),
        (PIXEL | BEYOND, (0.5, None, None), "detector/distance, which went unused"),
        (PIXEL | {"sample/pitch": (0.2, "mrad"), "sample/x_translation": 3}, (0.5, None, None), ""),
    ],
)
def test_stated_lengths(nxtomo, more, expected, remark):
    scan = nxtomo(more)
    assert (scan.spacing, scan.source_origin, scan.source_detector) == pytest.approx(expected)
    assert scan.unit == "mm" and scan.cone == (expected[1] is not None)
    assert remark in remarks(scan) and ("unused" in remarks(scan)) == ("unused" in remark)


@pytest.mark.parametrize(
    "stated",
    [
        {"SOD": 20, "SDD": 80, "pixel_size": 0.5},
        {"source_origin": 20, "origin_detector": 60, "det_spacing": 0.5, "pixel_size": 0.1},
        {"DSO_mm": 20, "distanceSourceDetector_cm": 8, "voxel_size_um": 125},
        {"src_to_object": 20, "source_detector_distance": 80, "detectorPixelSize": [0.5, 0.5]},
    ],
)
def test_geometry_in_plain_variables(tmp_path, stated):
    np.savez(tmp_path / "s.npz", sino=MANY[0], angles_rad=ANGLES, binning=2, **stated)
    scan = ct.load_scan(tmp_path / "s.npz")
    assert (scan.spacing, scan.source_origin, scan.source_detector) == (0.5, 20, 80)
    assert ct.load_scan(tmp_path / "s.npz", source_origin=30).source_origin == 30


def test_geometry_that_cannot_be_used_gets_a_remark(tmp_path):
    np.savez(tmp_path / "s.npz", sino=MANY[0], sod=20, detector_offset=3, geometry="fanflat")
    said = remarks(ct.load_scan(tmp_path / "s.npz", arc=np.pi))
    assert "detector_offset, sod, which went unused" in said and "speaks of a fan beam" in said


def test_the_optics_of_data_exchange(tmp_path):
    path, instrument = files.write_exchange(tmp_path / "s.h5", MANY), "measurement/instrument"
    files.write_hdf5(path, {f"{instrument}/detector/pixel_size_x": (6.5, "microns")})
    assert (scan := ct.load_scan(path)).unit == "bin" and "pixel_size_x" in remarks(scan)
    files.write_hdf5(path, {f"{instrument}/objective/magnification": 5})
    assert ct.load_scan(path).spacing == pytest.approx(0.0013)


@pytest.mark.parametrize("is_new", [False, True])
def test_cil(tmp_path, is_new):
    labels = {"dim0": "vertical", "dim1": "angle", "dim2": "horizontal", "pixel_size_h": 0.5}
    if is_new:
        items = {
            "data/data": (
                MANY[::-1, :, ::-1],
                labels | {"geometry": "cone", "panel_origin": "top-right"},
            ),
            "config/angles": (-ANGLES - 1, {"angle_unit": "radian", "initial_angle": 1}),
            "config/source/position": [0, -200, 0],
            "config/detector/position": [0, 600, 0.25],
        }
    else:
        labels |= {"geom_type": "cone", "dist_source_center": 200, "dist_center_detector": 600}
        items = {"data/data": (MANY, labels), "data/rotation_angle": ANGLES}
    path = files.write_hdf5(tmp_path / "s", {f"entry1/tomo_entry/{n}": x for n, x in items.items()})
    assert_holds(scan := ct.load_scan(path), MANY.swapaxes(0, 1))
    assert (scan.spacing, scan.source_origin, scan.source_detector) == (0.5, 200, 800)
    assert scan.center_row == 1 - 0.5 * is_new


@pytest.mark.parametrize("flat_time", [0.1, 0.3])
def test_exposure_times_are_allowed_for(nxtomo, flat_time):
    times = np.r_[0.3, 0.3, flat_time, flat_time, 0.3 + 0.1 * (np.arange(12) % 2)]
    dark = FRAMES[:2].mean(axis=0)
    frames = dark + (FRAMES - dark) * times[:, None, None] / 0.3
    assert_holds(scan := nxtomo({f"{DETECTOR}/count_time": (times, "s")}, frames), MANY)
    assert "exposure times differ" in remarks(scan) and "unused" not in remarks(scan)


def test_what_changes_among_the_projections_is_named(nxtomo):
    ramp = np.arange(16.0)
    more = {
        "sample/temperature": (ramp, "K"),
        "sample/rotation_setpoint": (DEGREES.round(), "degree"),
        "sample/x_translation": (np.where(KEYS == 1, 9.0, 0), "mm"),
        "sample/y_translation": (ramp / 100, "um"),
        "sample/x_pixel_size": (1.0, "um"),
    }
    assert "unused: sample/temperature, sample/y_translation." in remarks(nxtomo(more))


@pytest.mark.parametrize("name", ["x_shift", "sample_height_mm", "drift"])
def test_a_sample_that_moves_in_an_unknown_way_is_refused(tmp_path, name):
    np.savez(tmp_path / "s", sinogram=MANY[0], angles=ANGLES, **{name: np.arange(12.0) / 4})
    with pytest.raises(ValueError, match=f"{name}, the sample moves"):
        ct.load_scan(tmp_path / "s.npz")
    assert f"unused: {name}" in remarks(ct.load_scan(tmp_path / "s.npz", motion=False))


@pytest.mark.slow
def test_real_files(data_file):
    rock = ct.load_scan(data_file("scans/rock.nxs"))
    assert rock.cone and rock.sinogram.shape == (120, 5, 400)
    assert rock.center == pytest.approx(199.55, abs=0.2)
    assert ct.load_scan(data_file("scans/diamond/k11-18014.nxs")).sinogram.shape == (22, 3001, 26)
    rods = ct.load_scan(data_file("scans/neutron_rods.tif"), arc=2 * np.pi, endpoint=True)
    assert not rods.valid[:, 314].any() and rods.valid.mean() > 0.99
