"""Cone beams, from the library and from the command."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from jaxsplit import ct
from jaxsplit.cli import main

ANGLES = np.linspace(0, 2 * np.pi, 24, endpoint=False)
CONE = {
    "arc": 2 * np.pi, "layout": "views,slices,bins", "center": 7.5, "cone": True,
    "spacing": 2.0, "source_origin": 30.0, "source_detector": 60.0,
}  # fmt: skip
FLAGS = "--arc 360 --layout views,slices,bins --center 7.5 --cone --spacing 2 --source-origin 30"
FLAGS += " --source-detector 60"


@pytest.fixture
def truth(tmp_path, monkeypatch):
    """A rod three times as long as the detector sees, with a dense block off its middle."""
    monkeypatch.chdir(tmp_path)
    axis = np.arange(16) - 7.5
    volume = np.repeat([np.hypot(axis, axis[:, None]) < 6], 36, axis=0) * np.float32(0.02)
    volume[19:22, 5:8, 8:11] = 0.05
    np.save("s.npy", ct.ConeBeam(volume.shape, ANGLES, (12, 16), 2.0, 30, 60)(volume))
    return volume[12:24]


def distance(image, truth):
    return np.linalg.norm(image - truth) / np.linalg.norm(truth)


@pytest.mark.slow
def test_a_long_object_gets_a_margin_at_its_ends(truth):
    result = ct.reconstruct("s.npy", **CONE)
    assert result.converged and result.settings.end_margin >= 1 and not result.doubt
    assert distance(result.image, truth) < 0.1
    assert distance(ct.reconstruct("s.npy", end_margin=0, **CONE).image, truth) > 0.15
    assert_array_equal(ct.reconstruct(ct.load_scan("s.npy", **CONE)).image, result.image)


@pytest.mark.slow
def test_the_command_goes_on_from_a_checkpoint_and_draws_three_planes(truth, capsys):
    line = f"reconstruct s.npy {FLAGS} -o x.npy --checkpoint c".split()
    assert main([*line, "--max-steps", "5"]) == main([*line, "--preview"]) == 0
    assert "Going on from c: step 5" in capsys.readouterr().err
    assert_allclose(np.load("x.npy"), ct.reconstruct("s.npy", **CONE).image, atol=1e-6)
    assert Image.open("x.preview.png").height > 1000


@pytest.mark.slow
def test_a_prior_and_a_faulty_pixel_on_some_of_the_rows(truth):
    projections = np.load("s.npy")
    projections[:, 8, 4] += 0.1
    np.save("s.npy", projections)
    result = ct.reconstruct("s.npy", slices=slice(6, 12), prior=truth[6:], rings=True, **CONE)
    assert distance(result.image, truth[6:]) < 0.03


def test_a_volume_too_large_is_refused_from_the_header(truth):
    with pytest.raises(ValueError, match=r"need about .*`bin=`"):
        ct.reconstruct("s.npy", size=4000, **CONE)
