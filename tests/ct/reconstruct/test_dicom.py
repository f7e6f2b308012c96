"""DICOM output and priors, against SimpleITK's reader and resampler."""

import contextlib
import dataclasses

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from numpy.testing import assert_allclose
from pydicom.data import get_testdata_file

from jaxsplit import ct
from jaxsplit.ct.reconstruct.dicom.writing import write_dicom
from jaxsplit.ct.reconstruct.grid import Grid
from jaxsplit.ct.reconstruct.prior import Prior
from tests import scan_files as files

GRID = Grid(5, 12, 0.05, 0, 0, 0.2, 0.3, "cm")
VOLUME = np.random.default_rng(0).uniform(0, 0.4, GRID.shape)
CLINICAL = get_testdata_file("CT_small.dcm", download=False)


def read_series(folder):
    return sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(folder)))


def prior_on(grid, path, water=None):
    prior = Prior(ct.Settings(prior=path, water=water), grid, 1e9, contextlib.ExitStack())
    return np.stack([prior.read(index) for index in range(grid.slices)]) / grid.pixel_size


@pytest.mark.parametrize("water", [None, 0.02])
def test_a_volume_opens_in_another_reader_and_as_a_prior(tmp_path, water):
    write_dicom(VOLUME.__getitem__, path := tmp_path / "v.dcm", GRID, water)
    image = read_series(path)
    values = sitk.GetArrayFromImage(image)
    assert_allclose(water * (1 + values / 1000) if water else values, VOLUME / 10, atol=1e-6)
    assert_allclose(image.GetSpacing(), [0.5, 0.5, 2])
    assert_allclose(image.GetOrigin(), [-2.75, -2.75, -1])
    assert_allclose(image.GetDirection(), np.eye(3).ravel())
    assert_allclose(prior_on(GRID, path, water), VOLUME, atol=1e-5)
    last = dataclasses.replace(GRID, slices=1, rise=0.7)
    assert_allclose(prior_on(last, path, water), VOLUME[4:], atol=1e-5)


def test_an_output_replaces_only_an_earlier_one(tmp_path):
    path = tmp_path / "v.dcm"
    for slices in (5, 2):
        write_dicom(VOLUME.__getitem__, path, dataclasses.replace(GRID, slices=slices), None)
    assert len(list(path.iterdir())) == 2 and list(tmp_path.iterdir()) == [path]
    (path / "report.txt").touch()
    with pytest.raises(ValueError, match=r"report\.txt, which would be lost"):
        ct.reconstruct("scan.npy", output=path)


@pytest.mark.parametrize("axes", [[1, 0, 0, 0, 1, 0], [-1, 0, 0, 0, -1, 0], [0, 1, 0, 0, 0, -1]])
def test_a_clinic_s_series_is_ordered_and_resampled(tmp_path, axes):
    random, file = np.random.default_rng(0), pydicom.dcmread(CLINICAL)
    file.ImageOrientationPatient, file.PixelSpacing = axes, [0.8, 1.1]
    for name, depth in enumerate(random.permutation(9)):
        file.ImagePositionPatient = (40 + 1.5 * depth * np.cross(axes[:3], axes[3:])).tolist()
        file.set_pixel_data(random.integers(50, 2000, (14, 10), "i2"), "MONOCHROME2", 16)
        file.save_as(tmp_path / f"IM{name}")
    grid, series = Grid(4, 12, 0.5, 0, 0, 1.0, 0.0, "mm"), read_series(tmp_path)
    middle = series.TransformContinuousIndexToPhysicalPoint([4.5, 6.5, 4])
    place = {"outputOrigin": np.subtract(middle, [2.75, 2.75, 1.5]), "outputSpacing": [0.5, 0.5, 1]}
    place |= {"outputDirection": np.eye(3).ravel(), "outputPixelType": sitk.sitkFloat64}
    expected = sitk.GetArrayFromImage(sitk.Resample(series, [12, 12, 4], **place))
    assert_allclose(prior_on(grid, tmp_path, 0.02), 0.02 * (1 + expected / 1000), atol=1e-6)
    with pytest.raises(ValueError, match=r"Hounsfield.*`water=`"):
        prior_on(grid, tmp_path)
    file.SeriesInstanceUID = "1.2.3"
    file.save_as(tmp_path / "other")
    with pytest.raises(ValueError, match="2 series"):
        prior_on(grid, tmp_path, 0.02)


def test_dicom_is_unsupported_as_a_scan():
    with pytest.raises(ValueError, match="unsupported as a scan"):
        ct.load_scan(CLINICAL)


@pytest.mark.slow
def test_no_detail_of_the_prior_s_patient_is_written(tmp_path):
    np.save(scan := tmp_path / "s.npy", files.sinogram())
    options = {"arc": np.pi, "spacing": 5, "unit": "mm", "water": 0.02, "max_steps": 5}
    result = ct.reconstruct(scan, prior=CLINICAL, output=tmp_path / "x.dcm", **options)
    values = sitk.GetArrayFromImage(sitk.ReadImage(tmp_path / "x.dcm"))[0]
    assert_allclose(0.02 * (1 + values / 1000), result.image, atol=1e-6)
    prior, written = pydicom.dcmread(CLINICAL), (tmp_path / "x.dcm").read_bytes()
    for name in ("PatientName", "PatientID", "StudyInstanceUID", "StudyDate", "InstitutionName"):
        assert str(prior.get(name)).encode() not in written
