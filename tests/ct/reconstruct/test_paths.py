"""Helices, tilted axes and moving samples, from files."""

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose

from jaxsplit import ct
from jaxsplit.cli import main
from tests import scan_files as files
from tests.ct import paths
from tests.ct.files.test_scanners import NIKON, SKYSCAN
from tests.ct.paths import error

TURNS = np.arange(90) * np.pi / 15
RISE = 10 * (TURNS - TURNS.mean()) / (2 * np.pi)
CONE = {"cone": True, "source_origin": 60, "source_detector": 60, "layout": "views,slices,bins"}
# Balls on a string that is longer than the helix, and a layer of them.
LONG = [(4 * np.cos(z), 4 * np.sin(z), z, 3.5 + np.sin(3 * z), 0.05) for z in range(-25, 26, 5)]
PLATE = [(x, y, 0, 2.5, 0.05 + 0.002 * x) for x, y in [(0, 0), (6, 2), (-5, 5), (-2, -7), (5, -6)]]


def assert_explains(scan, balls, limit=0.13):
    """Its projector, on a volume that holds all of the balls in view, gives its readings."""
    shape, scan = (64, 28, 28), scan.in_pixels()
    A = ct.VectorBeam(shape, scan.sinogram.shape[1:], scan.vectors, parallel=not scan.source_origin)
    lines = np.asarray(A(paths.volume(balls, shape)))
    assert error(lines, scan.sinogram) < limit


@pytest.mark.parametrize("pitch", [10, -10])
def test_a_helix_has_its_axis_and_its_sense_found(load, pitch):
    vectors = paths.scanner(TURNS, 60, rise=RISE, slide=0)
    lines = paths.chords(LONG, vectors, (14, 28))[..., 3:]
    scan = load(lines, angles=TURNS, pitch=pitch, **CONE)
    assert scan.center == pytest.approx(10.5, abs=0.3) and scan.height == 30
    assert_allclose(scan.vectors[:, :3], vectors[:, :3], atol=1e-9)
    with pytest.raises(ValueError, match="half a turn"):
        load(lines, angles=TURNS, pitch=pitch, slices=slice(4, 8), **CONE)


@pytest.mark.parametrize("name, sign", [("y_translation", 1), ("z_translation", -1)])
def test_a_translation_is_followed_whatever_its_name_and_sign(tmp_path, name, sign):
    slide = np.random.default_rng(0).uniform(-2, 2, 90)
    slide -= (slide.min() + slide.max()) / 2
    vectors = paths.scanner(TURNS, rise=RISE, slide=slide)
    more = {f"sample/{name}": (sign * RISE, "um"), "sample/x_translation": (sign * slide, "um")}
    more["sample/x_pixel_size"] = 1.0, "um"
    lines = paths.chords(LONG, vectors, (14, 28), parallel=True)
    path = files.write_nxtomo(tmp_path / "s.nx", lines, np.zeros(90), np.rad2deg(TURNS), more)
    assert_allclose(ct.load_scan(path).in_pixels().vectors[:, 3:], vectors[:, 3:], atol=0.2)


def test_a_dither_is_undone_in_the_views(tmp_path):
    slide = np.resize([2, -2, 0, 1, -1], 60)
    angles = np.arange(60) * np.pi / 60
    lines = [files.sinogram([a], 64, 31.5 + by)[0] for a, by in zip(angles, slide, strict=True)]
    np.savez(tmp_path / "s", sinogram=lines, angles=angles, sample_x_shift=-slide)
    scan = ct.load_scan(tmp_path / "s.npz")
    assert scan.vectors is None and scan.center == 31.5
    assert_allclose(scan.sinogram, files.sinogram(angles, 64), atol=1e-6)


@pytest.mark.parametrize("source", [None, 60])
def test_a_table_of_vectors_follows_the_choice_of_pixels(tmp_path, load, source):
    vectors = paths.scanner(TURNS[:30], source, tilt=0.4)
    np.savetxt(tmp_path / "v.csv", vectors, delimiter=";", header="a title")
    lines = paths.chords(PLATE, vectors, (21, 27), parallel=not source)
    scan = load(lines, vectors=tmp_path / "v.csv", bin=2, slices=slice(3, 19), views=15)
    assert (scan.source_origin is None) == (source is None) and scan.pixel_size == pytest.approx(2)
    fine = paths.chords(PLATE, scan.vectors * np.repeat([1, 0.5], 6), (16, 26), not source)
    assert_allclose(scan.sinogram, fine.reshape(15, 8, 2, 13, 2).mean(axis=(2, 4)), atol=1e-6)
    assert scan.valid.all()
    with pytest.raises(ValueError, match="whole geometry, so `arc=`"):
        load(lines, vectors=vectors, arc=3)


def write_images(folder, pattern, balls, vectors):
    for number, image in enumerate(paths.chords(balls, vectors, (14, 40))):
        tifffile.imwrite(folder / pattern.format(number), np.uint16(6e4 * np.exp(-image) + 0.5))


def test_nikon_s_object_tilt(tmp_path):
    vectors = paths.scanner(-np.arange(60) * np.pi / 30, 60, tilt=np.deg2rad(-30))
    write_images(tmp_path, "part 7_{:04}.tif", PLATE, vectors)
    (tmp_path / "s.xtekct").write_text(NIKON.replace("Y=6", "Y=14") + "ObjectTilt=30")
    assert_explains(ct.load_scan(tmp_path), PLATE, 0.2)


def test_a_skyscan_s_helix(tmp_path):
    write_images(tmp_path, "bone~01{:08}.tif", LONG, paths.scanner(TURNS, 60, rise=RISE))
    log = SKYSCAN.replace("=   61", "=90").replace("=6.000", "=12").replace("=    6", "=14")
    log = log.replace("(line)=  1", "(line)=6.5") + "Scanning Trajectory=SPIRAL\n"
    (tmp_path / "bone~01.log").write_text(log)
    assert_explains(ct.load_scan(tmp_path, pitch=2), LONG)


@pytest.mark.slow
def test_the_command_on_a_helix_of_a_long_object(tmp_path, monkeypatch, capsys, optimised):
    monkeypatch.chdir(tmp_path)
    np.save("s.npy", paths.readings(LONG, paths.scanner(TURNS, 60, rise=RISE), (12, 20)))
    np.save("prior.npy", truth := paths.volume(LONG, (30, 20, 20)))
    line = "reconstruct s.npy --arc 1080 --layout views,slices,bins --cone --source-origin 60"
    line += " --source-detector 60 --pitch 10 --prior prior.npy --checkpoint c -o x.npy --preview"
    assert [main([*line.split(), "--max-steps", steps]) for steps in ("5", "20")] == [0, 0]
    said = "".join(capsys.readouterr())
    assert "Going on from c" in said and "may be" not in said
    assert error(np.load("x.npy"), truth) < 0.15


@pytest.mark.slow
def test_the_laminography_of_a_plate(tmp_path, optimised):
    lines = paths.readings(PLATE, paths.scanner(TURNS[:30], tilt=0.6), (20, 24), parallel=True)
    np.save(path := tmp_path / "s.npy", lines)
    result = ct.reconstruct(
        path, arc=2 * np.pi, layout=CONE["layout"], laminography=0.6, height=9, max_steps=60
    )
    assert not result.doubt and error(result.image, paths.volume(PLATE, (9, 24, 24))) < 0.2
