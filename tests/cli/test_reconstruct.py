"""`jaxsplit reconstruct`, in this process. Most scans share one shape, and so one compilation."""

import atexit
import errno
import re
import shlex
from pathlib import Path

import cvxpy as cp
import h5py
import numpy as np
import pytest
import scipy.io
import scipy.ndimage
import tifffile
from PIL import Image
from skimage.filters import threshold_otsu

from jaxsplit import ct
from jaxsplit.cli import main
from jaxsplit.ct.reconstruct import iteration, job, limits, output
from tests import scan_files as files
from tests.scan_files import ANGLES, BINS

PLAIN = "s.npy --arc 180 --center 7.5"
VOLUME = "s.h5 --center 7.5"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run the command in a folder that has one slice in s.npy and three in s.h5."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(atexit, "register", lambda function: None)
    np.save("s.npy", files.sinogram())
    files.write_exchange("s.h5", files.stack(3))

    def run(line, status=0):
        try:
            returned = main(["reconstruct", *shlex.split(line)])
        except SystemExit as exit:
            returned = exit.code
        out, err = capsys.readouterr()
        assert returned == status, out + err
        return out + err

    return run


def names():
    return {path.name for path in Path().iterdir()} - {"s.npy", "s.h5"}


def interrupt(monkeypatch, after):
    """Press Ctrl-C once so many pieces have been solved."""
    progress, left = job.Job._progress, iter(range(after - 1, -10_000, -1))

    def counted(self):
        if next(left) == 0:
            raise KeyboardInterrupt
        return progress(self)

    monkeypatch.setattr(job.Job, "_progress", counted)


def test_the_image_is_upright_and_in_attenuation_per_unit(command):
    said = command(f"{PLAIN} --spacing 0.0625 --unit mm -o x.npy")
    image = np.load("x.npy")
    assert image.dtype == np.float32 and image.min() >= 0
    assert np.linalg.norm(image - files.image()) < 0.2 * np.linalg.norm(files.image())
    assert "Converged" in said and "attenuation per mm" in said and "wrong" not in said
    assert names() == {"x.npy"}


def test_the_printed_settings_repeat_the_run(command):
    np.save("a b.npy", (4000 * np.exp(-files.sinogram())).T)
    np.savetxt("angles.txt", ANGLES)
    line = command("'a b.npy' --angles angles.txt --slices=-1: -o x.npy").splitlines()[0]
    for flag in ("--weight", "--center", "--flat 4000", "--layout bins,views", "--angle-unit rad"):
        assert flag in line
    first = np.load("x.npy")
    again = command(line.removeprefix("jaxsplit reconstruct"))
    assert again.splitlines()[0] == line
    np.testing.assert_array_equal(np.load("x.npy"), first)


@pytest.mark.parametrize("scale", [1e-6, 1e7])
def test_the_defaults_do_not_depend_on_the_scale_of_the_data(command, scale):
    np.save("scaled.npy", scale * files.sinogram())
    command(f"{PLAIN} -o x.npy")
    command("scaled.npy --arc 180 --center 7.5 -o y.npy")
    np.testing.assert_allclose(np.load("y.npy") / scale, np.load("x.npy"), atol=2e-4)


@pytest.mark.parametrize("bins, size", [(16, 16), (16, 15), (17, 16)])
def test_a_centred_point_comes_out_at_the_centre(command, bins, size):
    np.save("s.npy", files.sinogram(bins=bins, discs=[(0, 0, 0.07, 1)]))
    command(f"s.npy --arc 180 --size {size} --pixel-size 1 -o x.npy")
    centre = scipy.ndimage.center_of_mass(np.load("x.npy"))
    assert centre == pytest.approx([(size - 1) / 2] * 2, abs=0.02)


@pytest.mark.parametrize(
    "sinogram", [files.sinogram(2 * ANGLES), files.sinogram(center=9.5), -files.sinogram()]
)
def test_an_image_that_does_not_explain_the_scan_is_doubted(command, sinogram):
    np.save("s.npy", sinogram)
    assert "The image may be wrong" in command(f"{PLAIN} --layout views,bins -o x.npy")


def test_degrees_labelled_as_radians_get_one_remark(command):
    np.savez("s.npz", sinogram=files.sinogram(), theta_rad=np.rad2deg(ANGLES))
    said = command("s.npz -o x.npy")
    assert said.count("angles run from") == 1 and "give --angle-unit" in said


def test_noise_is_no_cause_for_doubt(command):
    np.save("s.npy", np.random.default_rng(0).normal(files.sinogram(), 0.05))
    assert "wrong" not in command(f"{PLAIN} -o x.npy")


def test_a_part_of_the_object_is_that_part_of_the_whole_image(command):
    command(f"{PLAIN} -o whole.npy")
    assert "--margin" in command(f"{PLAIN} --size 6 --pixel-size 1 -o x.npy")
    whole = np.load("whole.npy")
    np.testing.assert_allclose(np.load("x.npy"), whole[5:11, 5:11], atol=0.1 * whole.max())


def test_a_prior_in_another_unit_is_doubted(command):
    np.save("prior.npy", files.image())
    line = f"{PLAIN} --prior prior.npy --max-steps 20 -o x.npy"
    assert "The prior attenuates 16 times" in command(line)
    assert "attenuates" not in command(f"{line} --spacing 0.0625")


def test_an_empty_scan_gives_an_empty_image(command):
    np.save("s.npy", np.zeros((12, 16)))
    command("s.npy --arc 180 -o x.npy")
    assert not np.load("x.npy").any()


@pytest.mark.slow
def test_every_part_of_the_model_against_cvxpy(command):
    """Coupled slices twice as far apart as pixels, a prior, bounds, and a reading left out."""
    sinograms = files.stack(3)
    sinograms[0, 3, 8] = np.nan
    np.save("s.npy", sinograms)
    np.save("prior.npy", prior := np.array([files.image() / 8, files.image() / 6]))
    said = command(
        f"{PLAIN} --layout slices,views,bins --slices ::2 --couple --spacing 0.5 --tv anisotropic "
        "--bounds 0.001 0.3 --prior prior.npy --weight 0.02 --prior-weight 0.01 --tol 1e-4 "
        "--max-steps 4000 -o x.npy"
    )
    assert "1 of 384 readings were left out" in said

    def variation(x):
        slices = [cp.reshape(row, (BINS, BINS), "C") for row in x]
        within = sum(cp.sum(cp.abs(cp.diff(one, axis=axis))) for one in slices for axis in (0, 1))
        return within + cp.norm1(x[1] - x[0]) / 2

    x, b = cp.Variable((2, BINS**2)), sinograms[::2].reshape(2, -1)
    A = ct.ParallelBeam((BINS, BINS), ANGLES, BINS).to_scipy()
    misfit = cp.multiply(np.isfinite(b), x @ A.T - np.nan_to_num(b))
    cost = cp.sum_squares(misfit) / 2 + 0.02 * variation(x)
    cost += 0.01 * variation(x - 0.5 * prior.reshape(2, -1))
    cp.Problem(cp.Minimize(cost), [x >= 0.5 * 0.001, x <= 0.5 * 0.3]).solve(cp.CLARABEL)
    np.testing.assert_allclose(np.load("x.npy").reshape(2, -1), x.value / 0.5, atol=1e-3)


def test_a_volume_is_its_slices_solved_alone(command):
    command(f"{VOLUME} --weight 0.01 --spacing 0.25 --unit µm -o x.tif")
    command(f"{VOLUME} --weight 0.01 --spacing 0.25 --slices 2 -o x.npy")
    command(f"{VOLUME} --weight 0.01 --slices 2 -o x.png --preview")
    with tifffile.TiffFile("x.tif") as file:
        assert file.series[0].shape == (3, BINS, BINS)
        np.testing.assert_allclose(file.asarray()[2], image := np.load("x.npy"), atol=1e-4)
        assert file.pages.first.resolution == (4, 4)
        assert (file.imagej_metadata["unit"], file.imagej_metadata["spacing"]) == ("um", 0.25)
    np.testing.assert_allclose(np.asarray(Image.open("x.png")), 255 * image / image.max(), atol=1)
    assert Image.open("x.preview.png").width > 1000
    assert names() == {"x.tif", "x.npy", "x.png", "x.preview.png"}


def test_the_step_limit_is_reported(command):
    said = command(f"{VOLUME} --max-steps 20 --settle 1e-6 -o x.npy")
    assert "Not converged in 3 of 3 slices: stopped at --max-steps after 20 steps" in said


@pytest.mark.slow
def test_weight_auto_grows_with_the_noise_and_is_kept_by_a_checkpoint(command):
    def chosen(noise, more=""):
        sinogram = files.sinogram()
        np.save("s.npy", sinogram + np.random.default_rng(0).normal(0, noise, sinogram.shape))
        said = command(f"{PLAIN} --weight auto -o x.npy {more}")
        return float(re.search(r"--weight (\S+)", said)[1]), "Choosing" in said

    weight, _ = chosen(0.1, "--checkpoint c")
    assert chosen(0.1, "--checkpoint c") == (weight, False)
    assert weight > 3 * chosen(0.0)[0]


@pytest.mark.parametrize(
    "line, status, message",
    [
        ("missing.mat -o x.npy", 1, "missing.mat: No such file"),
        ("x.npy -o y.npy", 1, "not an HDF5, MATLAB"),
        (". -o x.npy", 1, "no .tif"),
        ("s.npy -o x.npy", 1, "--arc, or --angles"),
        ("s.npy --angles x.npy -o y.npy", 1, "x.npy: the file is truncated"),
        ("s.h5 --arc 90 -o x.npy", 1, "--keep-arc"),
        ("s.h5 -o x.jpg", 1, ".npy, .tif, .png or .dcm"),
        ("s.h5 -o x.png", 1, "--slices"),
        ("s.h5 -o nowhere/x.npy", 1, "folder does not exist"),
        (f"{PLAIN} -o s.npy", 1, "would be overwritten"),
        ("s.h5 -o x.npy --views 99", 1, "--views is 99"),
        ("s.h5 -o x.npy --views 0", 2, "above 0"),
        ("s.h5 -o x.npy --weight nan", 2, "'auto' or a number"),
        ("s.h5 -o x.npy --weight auto --views 4", 1, "at least 5 views"),
        ("s.h5 -o x.npy --slices 1:2:0", 2, "START:STOP"),
        ("s.h5 -o x.npy --bounds 2 1", 1, "lower bound first"),
        ("s.h5 -o x.npy --bounds -1e-3 -2e-3", 1, "lower bound first"),
        ("s.h5 -o x.npy --prior s.npy", 1, "prior has shape (12, 16)"),
        ("s.h5 -o x.npy --prior-weight 1", 1, "needs --prior"),
        ("s.h5 -o x.npy --size 1000000", 1, "a smaller --size"),
        ("s.h5 -o x.npy --couple --max-memory 0.1", 1, "fewer --slices or no --couple"),
        ("s.h5 -o x.npy --processes 2", 1, "--coordinator HOST:PORT"),
        ("s.h5 -o x.npy --dark 1e9", 1, "every reading"),
        ("s.h5 -o y.npy --checkpoint x.npy", 1, "not a jaxsplit checkpoint"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_nothing(command, monkeypatch, line, status, message):
    monkeypatch.setattr(iteration, "begin", None)
    Path("x.npy").write_text("an earlier result")
    said = command(line, status)
    assert message in said and said.count("\n") == 1
    assert names() == {"x.npy"} and Path("x.npy").read_text() == "an earlier result"


def test_a_huge_scan_is_refused_from_its_header(command):
    with h5py.File("huge.h5", "w") as file:
        file.create_dataset("exchange/data", (40_000, 2, 200_000), "u2", chunks=(1, 1, 1000))
    assert re.search(r"need about .* GB.*--size.*--max-memory", command("huge.h5 -o x.npy", 1))


def test_a_full_disk_leaves_the_earlier_output_and_the_new_values(command, monkeypatch):
    def fill(slices, path, scan):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(output, "_write_tiff", fill)
    Path("x.tif").write_text("an earlier result")
    assert "x.tif: No space left" in command(f"{PLAIN} -o x.tif", 1)
    assert Path("x.tif").read_text() == "an earlier result"
    assert names() == {"x.tif", "x.interrupted.npy"} and np.load("x.interrupted.npy").any()


def test_ctrl_c_keeps_the_latest_iterate_beside_the_output(command, monkeypatch):
    command(f"{PLAIN} --settle 0 --max-steps 10 -o x.npy")
    interrupt(monkeypatch, after=2)
    assert "x.interrupted.npy" in command(f"{PLAIN} --settle 0 -o x.npy", 130)
    np.testing.assert_array_equal(np.load("x.interrupted.npy"), np.load("x.npy"))


@pytest.mark.parametrize("pieces", [1, 3, 5])
def test_a_checkpoint_leads_to_the_uninterrupted_result(command, monkeypatch, pieces):
    monkeypatch.setattr(limits, "_LARGEST_BLOCK", 1)
    line = f"{VOLUME} --settle 0 --max-steps 15"
    command(f"{line} -o whole.npy")
    interrupt(monkeypatch, after=pieces)
    command(f"{line} -o x.npy --checkpoint c", 130)
    assert "Going on from c" in command(f"{line} -o x.npy --checkpoint c")
    np.testing.assert_array_equal(np.load("x.npy"), np.load("whole.npy"))


@pytest.mark.slow
def test_a_checkpoint_goes_on_to_a_higher_step_limit(command):
    command(f"{PLAIN} --tol 0 --max-steps 80 -o whole.npy")
    command(f"{PLAIN} --tol 0 --max-steps 40 -o x.npy --checkpoint c")
    assert "step 40" in command(f"{PLAIN} --tol 0 --max-steps 80 -o x.npy --checkpoint c")
    np.testing.assert_array_equal(np.load("x.npy"), np.load("whole.npy"))
    assert names() == {"whole.npy", "x.npy", "c"}


def test_a_checkpoint_of_other_data_or_settings_is_refused_by_name(command, monkeypatch):
    monkeypatch.setattr(limits, "_LARGEST_BLOCK", 1)
    line = f"{VOLUME} --weight 0.01 -o x.npy --checkpoint c"
    command(line)
    before = {name: Path(name).read_bytes() for name in names()}
    for more in ("--weight 0.02", "--tv anisotropic", "--center 7", "--max-steps 40"):
        assert f"{more.split()[0]} was" in command(f"{line} {more}", 1)
    assert "not made with --weight auto" in command(f"{line} --weight auto", 1)
    with h5py.File("s.h5", "a") as file:
        file["exchange/data"][5, 2, 8] += 1
    assert "the scan's data was" in command(line, 1)
    assert before == {name: Path(name).read_bytes() for name in names()}


@pytest.mark.parametrize("name, place", [("c", 0.5), ("c.slices.npy", 0.3)])
def test_a_damaged_checkpoint_is_refused(command, monkeypatch, name, place):
    monkeypatch.setattr(limits, "_LARGEST_BLOCK", 1)
    command(line := f"{VOLUME} -o x.npy --checkpoint c")
    content = bytearray(Path(name).read_bytes())
    start = int(place * len(content))
    content[start : start + 1000] = b"\xff" * 1000
    Path(name).write_bytes(content)
    assert "damaged" in command(line, 1)
    assert Path(name).read_bytes() == content


@pytest.mark.slow
def test_helsinki_from_30_views(command, data_file):
    published = scipy.io.loadmat(data_file("htc2022_ta_full_recon_fbp_seg.mat"))["reconFullFbpSeg"]
    command(f"{data_file('htc2022_ta_full.mat')} --views 30 -o x.npy")
    image = np.load("x.npy")
    assert np.corrcoef((image > threshold_otsu(image)).ravel(), published.ravel())[0, 1] > 0.985
