"""Shifts of the views and the pose of a prior, on scans with closed-form integrals."""

import contextlib

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsplit import ct
from jaxsplit.cli import main
from jaxsplit.ct.reconstruct.alignment.aligning import align
from jaxsplit.ct.reconstruct.grid import Grid
from jaxsplit.ct.reconstruct.prior import Prior
from jaxsplit.ct.reconstruct.source import LoadedScan
from tests import scan_files as files
from tests.ct import paths
from tests.ct.paths import error

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("optimised")]

ANGLES = np.arange(48) * np.pi / 24
BALLS = [(0, 0, 0, 6, 0.02), (5, 2, 2, 3, 0.05), (-3, -6, -2, 2.5, 0.06), (-5, 4, 1, 2, 0.08)]


def jitter(size):
    """Without the part that would only move the object or the axis."""
    basis = np.stack([np.ones(48), np.cos(ANGLES), np.sin(ANGLES)], axis=1)
    shifts = np.random.default_rng(0).uniform(-size, size, (48, 2))
    return shifts - basis @ np.linalg.lstsq(basis, shifts)[0]


def test_the_command_names_the_flag_and_then_finds_the_shifts(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shifts = jitter(3)[:, 1]
    views = [files.sinogram([a], 64, 31.5 + by)[0] for a, by in zip(ANGLES, shifts, strict=True)]
    np.save("s.npy", views)
    line = "reconstruct s.npy --arc 360 --layout views,bins --center 31.5 --margin 0 -o x.npy"
    assert main(line.split()) == 0 and "--align" in capsys.readouterr().out
    line += " --align --checkpoint c"
    assert main([*line.split(), "--max-steps", "5"]) == main(line.split()) == 0
    assert "may be" not in capsys.readouterr().out
    assert_allclose(np.loadtxt("x.shifts.csv", delimiter=",", skiprows=1)[:, 2], shifts, atol=0.1)
    assert error(64 * np.load("x.npy"), files.image(64)) < 0.08


def test_a_cone_s_shifts_and_a_volume_s_pose(load):
    shifts = jitter(1)
    vectors = paths.scanner(ANGLES, 80, rise=shifts[:, 0], slide=shifts[:, 1])
    cone = {"cone": True, "source_origin": 80, "source_detector": 80, "center": 11.5}
    scan = load(paths.chords(BALLS, vectors, (20, 24)), angles=ANGLES, **cone)
    cos, sin = np.cos(1.0), np.sin(1.0)
    elsewhere = [
        (cos * x - sin * y + 1, sin * x + cos * y, z - 1.5, *more) for x, y, z, *more in BALLS
    ]
    settings = ct.Settings(prior=paths.volume(elsewhere, (20, 24, 24)))
    grid = Grid.of(source := LoadedScan(scan, settings), settings)
    prior = Prior(settings, grid, 1e9, contextlib.ExitStack())
    found = align(source, grid, prior, None)
    assert_allclose(found.shifts, shifts, atol=0.1)
    # Back by 1 radian about z, which is the first axis; rows run against y.
    assert_allclose(found.pose[:3], [-1, 0, 0], atol=0.01)
    assert_allclose(found.pose[3:], [1.5, -sin, -cos], atol=0.05)
    expected = paths.volume(BALLS, grid.shape)
    assert (
        error(np.stack([*map(prior.read, range(20))]), expected)
        < error(settings.prior, expected) / 5
    )
