"""`ct.reconstruct`. The scans have the shapes of the command's tests, and share their programs."""

import dataclasses
import types

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxsplit import ct
from jaxsplit.cli import main
from jaxsplit.ct.reconstruct import limits
from jaxsplit.ct.reconstruct.progress import steps_foreseen
from tests import scan_files as files

PLAIN = {"arc": np.pi, "center": 7.5}


@pytest.fixture(autouse=True)
def scans(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("s.npy", files.sinogram())
    files.write_exchange("s.h5", files.stack(3))


def test_a_path_a_scan_and_the_command_give_one_image():
    result = ct.reconstruct("s.h5")
    assert result.converged and result.image.shape == (3, 16, 16) and result.doubt is None
    assert any("rotation axis" in remark for remark in result.remarks)
    assert main(["reconstruct", "s.h5", "-o", "x.npy"]) == 0
    assert_array_equal(np.load("x.npy"), result.image)
    assert_array_equal(ct.reconstruct(ct.load_scan("s.h5")).image, result.image)


def test_the_settings_of_a_result_are_frozen_and_repeat_it():
    result = ct.reconstruct("s.npy", arc=np.pi)
    assert result.settings.weight > 0 and result.settings.center == pytest.approx(7.5, abs=0.1)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.settings.weight = 1
    assert_array_equal(ct.reconstruct("s.npy", **vars(result.settings)).image, result.image)


def test_the_keywords_that_choose_a_part_apply_to_a_scan_as_to_its_file():
    choice = {"slices": 1, "size": 16, "pixel_size": 1.0, "center": 7.5, "views": 12}
    from_scan = ct.reconstruct(ct.load_scan("s.h5", size=9), **choice)
    assert_array_equal(from_scan.image, ct.reconstruct("s.h5", **choice).image)


def test_a_prior_is_an_array_or_a_path():
    np.save("prior.npy", prior := files.image() / 16)
    images = [ct.reconstruct("s.npy", prior=one, **PLAIN).image for one in (prior, "prior.npy")]
    assert_array_equal(*images)
    alone = ct.reconstruct("s.npy", **PLAIN).image
    assert np.linalg.norm(images[0] - prior) < np.linalg.norm(alone - prior)


def test_each_slice_of_a_block_stops_where_it_would_alone(monkeypatch):
    """Five slices go in blocks of three, and an empty one is done at once."""
    monkeypatch.setattr(limits, "_LARGEST_BLOCK", 3)
    noise = np.random.default_rng(0).normal(0, 0.05, (5, 12, 16))
    np.save("five.npy", np.array([1, 0, 9, 1, 2])[:, None, None] * (files.stack(5) + noise))
    options = {"layout": "slices,views,bins", "weight": 0.05, "margin": 0, **PLAIN}
    whole = ct.reconstruct("five.npy", **options)
    alone = [ct.reconstruct("five.npy", slices=n, **options) for n in range(5)]
    assert len({one.steps for one in alone}) > 1
    assert_allclose(whole.image, [one.image for one in alone], atol=1e-4 * whole.image.max())


def test_a_settled_image_is_near_the_minimiser():
    settled, exact = (ct.reconstruct("s.npy", **PLAIN, **rule) for rule in ({}, {"tol": 1e-3}))
    assert settled.steps < exact.steps
    assert np.linalg.norm(settled.image - exact.image) < 0.01 * np.linalg.norm(exact.image)


def test_a_checkpoint_needs_no_output():
    ct.reconstruct("s.npy", checkpoint="c", max_steps=5, **PLAIN)
    result = ct.reconstruct("s.npy", checkpoint="c", **PLAIN)
    assert "step 5" in result.remarks[-1]
    assert_array_equal(result.image, ct.reconstruct("s.npy", **PLAIN).image)


def test_progress_starts_with_the_settings_and_then_tells_the_time_left():
    seen = []
    result = ct.reconstruct("s.npy", settle=0, max_steps=20, progress=seen.append, **PLAIN)
    assert [one.steps for one in seen] == [0, 5, 10, 15, 20] and not result.converged
    assert seen[0].settings == result.settings and seen[0].seconds_left is None
    assert seen[2].seconds_left > seen[4].seconds_left == 0 and "left" in str(seen[2])


def test_the_last_step_is_foreseen_from_the_fall_of_the_error():
    curve = [[steps, 100 / steps**2] for steps in (5, 10, 15, 20)]
    assert steps_foreseen(curve, ct.Settings(settle=0.01, max_steps=500)) == pytest.approx(100)
    assert steps_foreseen(curve, ct.Settings(settle=0.01, max_steps=50)) == 50


def test_the_devices_memory_limits_a_block_and_then_the_run(monkeypatch):
    def block(memory):
        device = types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": memory})
        monkeypatch.setattr(jax, "local_devices", lambda: [device])
        return limits.block_size(ct.Settings(), source, 64, devices=1)

    source = types.SimpleNamespace(
        shape=(64, 900, 1024),
        geometry={
            "size": 1024,
            "pixel_size": 1,
            "slice_spacing": 1,
            "source_origin": 2000,
            "unit": "mm",
        },
        rise=0,
        vectors=None,
        cone=False,
        working_bytes=0,
        max_memory=1e12,
    )
    assert block(80e9) == 16 > block(1e9) >= 1
    with pytest.raises(ValueError, match=r"over the device's memory of 0\.1 GB.*`size=`"):
        block(1e8)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"weight": -1}, "'auto' or a number"),
        ({"tv": "iso"}, "'isotropic' or 'anisotropic'"),
        ({"bounds": 0}, r"\(low, high\)"),
        ({"tol": 0.1, "settle": 0.1}, "two stopping rules"),
        ({"max_steps": 0}, "max_steps"),
        ({"prior": np.zeros((4, 4))}, r"prior has shape \(4, 4\)"),
        ({"flat": 100.0}, "give it to `load_scan`"),
    ],
)
def test_a_mistake_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        ct.reconstruct(ct.load_scan("s.h5"), **options)


def test_a_bare_array_is_refused_with_the_way_to_go():
    with pytest.raises(TypeError, match="a Scan or a file's path"):
        ct.reconstruct(files.sinogram())
