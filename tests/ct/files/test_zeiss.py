"""Zeiss files. No library writes their container, so made-up ones stand in for its reader."""

import io

import numpy as np
import olefile
import pytest

from jaxsplit import ct
from tests import scan_files as files

DEGREES = np.arange(102) * 360 / 102


class Container(dict):
    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass

    def exists(self, name):
        return name in self

    def get_size(self, name):
        return len(self[name])

    def openstream(self, name):
        return io.BytesIO(self[name])

    def listdir(self):
        return [name.split("/") for name in self]


@pytest.fixture
def txrm(tmp_path, monkeypatch):
    def load(streams, **options):
        container = Container({name: np.asarray(one).tobytes() for name, one in streams.items()})
        monkeypatch.setattr(olefile, "OleFileIO", lambda _: container)
        (tmp_path / "s").write_bytes(olefile.MAGIC)
        return ct.load_scan(tmp_path / "s", **options)

    return load


def test_a_dithered_cone_beam_with_its_reference(txrm):
    random = np.random.default_rng(0)
    beam, shifts = random.uniform(4e4, 6e4, (12, 40)), random.integers(-2, 3, (102, 2))
    whole = {"ImageWidth": 40, "ImageHeight": 12, "NoOfImages": 110, "ImagesTaken": 102}
    whole |= {"DataType": 5, "XrayGeometry": 1}
    real = {"Angles": DEGREES, "PixelSize": 200, "StoRADistance": -12, "DtoRADistance": 36}
    streams = {f"ImageInfo/{name}": np.int32(one) for name, one in whole.items()}
    streams |= {f"ImageInfo/{name}": np.float32(one) for name, one in real.items()}
    streams |= {"ReferenceData/Image": np.float32(beam), "ReferenceData/DataType": np.int32(10)}
    streams |= {f"Alignment/{a}-Shifts": np.float32(shifts[:, n]) for n, a in enumerate("YX")}
    for n, (angle, (down, across)) in enumerate(zip(-np.deg2rad(DEGREES), shifts, strict=True)):
        (lines,) = files.projections([angle], 12, 40, center=19.5 - across, center_row=5.5 - down)
        streams[f"ImageData{n // 100 + 1}/Image{n + 1}"] = np.uint16(beam * np.exp(-lines) + 0.5)
    scan = txrm(streams, slices=slice(2, 10))
    np.testing.assert_allclose(scan.sinogram, files.projections(scan.angles, 8, 40), atol=1e-4)
    np.testing.assert_allclose(scan.angles, -np.deg2rad(DEGREES), atol=1e-6)
    assert (scan.spacing, scan.source_origin, scan.source_detector) == (0.8, 12, 48)


def test_another_program_s_container_is_unsupported(txrm):
    with pytest.raises(ValueError, match="unsupported"):
        txrm({"Workbook": 0})


def test_a_real_file(data_file):
    scan = ct.load_scan(data_file("scans/chip.txrm"), motion=False)
    assert scan.counts.shape == (256, 7, 256) and not scan.cone
    # As xrmreader 2.9.1 gives them.
    assert scan.spacing == pytest.approx(0.15578948e-3)
    np.testing.assert_allclose(scan.angles[[0, 3]], np.deg2rad([-45.018002, -0.014125]), 1e-6)
    assert scan.counts[100, :, 128].tolist() == [80, 107, 113, 125, 107, 94, 65]
