"""Nikon and SkyScan folders, and MRC tilt series."""

import mrcfile
import numpy as np
import pytest
import tifffile

from jaxsplit import ct
from tests import scan_files as files
from tests.scan_files import ANGLES, assert_holds, remarks

DEGREES = np.arange(61) * 6.0
NIKON = """[XTekCT]
Name=part 7
InputSeparator=_
InputFolderName=
SrcToObject=12
SrcToDetector=48.0
DetectorPixelsX=40
DetectorPixelsY=6
DetectorPixelSizeX=0.8
DetectorPixelSizeY=0.8
WhiteLevel=60000.0
CoefX2=0.25
Projections=60
InitialAngle=0
AngularStep=6
Units=mm
"""
SKYSCAN = """[System]
Camera Pixel Size (um)=390
[Acquisition]
Filename Prefix=bone~01
Number Of Files=   61
Number of Rows=    6
Camera binning=2x2
Optical Axis (line)=  1
Object to Source (mm)=12.000
Camera to Source (mm)=48.000
Image Pixel Size (um)=  200,00
Reference Intensity=60000
Rotation Step (deg)=6.000
Rotation Direction=CC
[Reconstruction]
Filename Prefix=bone_rec
"""


def write_images(folder, pattern, degrees, **geometry):
    lines = files.projections(np.deg2rad(degrees), 6, 40, **geometry)
    for number, image in enumerate(lines):
        tifffile.imwrite(folder / pattern.format(number), np.uint16(6e4 * np.exp(-image) + 0.5))
    return lines


def assert_cone(scan, lines, degrees):
    assert_holds(scan, lines, np.deg2rad(degrees), atol=1e-4)
    lengths = scan.spacing, scan.row_spacing, scan.source_origin, scan.source_detector
    assert lengths == pytest.approx((0.8, 0.8, 12, 48)) and scan.unit == "mm"


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize("list_name", [None, "part 7.ang", "_ctdata.txt"])
def test_nikon(tmp_path, sign, list_name):
    (tmp_path / "part 7.xtekct").write_text(NIKON, newline="\r\n")
    degrees = DEGREES + (np.sin(DEGREES).round(2) if list_name else 0)
    if list_name == "_ctdata.txt":
        rows = [f"{n + 1}\t{angle}\t{n / 2}" for n, angle in enumerate(degrees)]
        top = ["Projections\tFrames\tExposure", "60\t1\t500", "Projection\tAngle(deg)\tTime(s)"]
        (tmp_path / list_name).write_text("\n".join(top + rows))
    elif list_name:
        rows = [f"{n + 1:4}: {-angle}" for n, angle in enumerate(degrees)]
        (tmp_path / list_name).write_text("\n".join(["Proj: Angle(deg)", *rows]))
    lines = write_images(tmp_path, "part 7_{:04}.tif", sign * degrees, center=21)
    for path in (tmp_path, tmp_path / "part 7.xtekct"):
        assert_cone(scan := ct.load_scan(path), lines[:60], sign * degrees[:60])
    assert scan.center == pytest.approx(21, abs=0.15) and "CoefX2" in remarks(scan)
    assert ("against its format" in remarks(scan)) == (sign == 1)


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("Projections=60", "Projections=70", "states 70 projections, but there are 61"),
        ("SrcToObject=12", "", "lacks SrcToObject"),
        ("AngularStep=6", "AngularStep=six", "'six' for AngularStep"),
        ("Name=part 7", "Name=other", "no projections beside it"),
    ],
)
def test_faults_in_a_description_are_named(tmp_path, old, new, message):
    write_images(tmp_path, "part 7_{:04}.tif", DEGREES)
    (tmp_path / "s.xtekct").write_text(NIKON.replace(old, new))
    with pytest.raises(ValueError, match=message):
        ct.load_scan(tmp_path)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
def test_skyscan(tmp_path, encoding):
    lines = write_images(tmp_path, "bone~01{:08}.tif", DEGREES, center_row=4)
    tifffile.imwrite(tmp_path / "bone~01_arc.tif", np.ones((3, 3)))
    (tmp_path / "bone~01.log").write_text(SKYSCAN, encoding)
    (tmp_path / "a.log").write_text("copied")
    assert_cone(scan := ct.load_scan(tmp_path), lines, DEGREES)
    assert scan.center_row == 4 and "against its format" not in remarks(scan)
    (tmp_path / "bone~0100000007.tif").unlink()
    assert_cone(
        ct.load_scan(tmp_path / "bone~01.log"), np.delete(lines, 7, 0), np.delete(DEGREES, 7)
    )
    (tmp_path / "bone~01.log").write_text(SKYSCAN + "Scanning Trajectory=SPIRAL")
    with pytest.raises(ValueError, match="helical"):
        ct.load_scan(tmp_path)


def test_an_oversize_scan_is_opened_a_part_at_a_time(tmp_path):
    write_images(tmp_path, "bone~01{:08}.tif", DEGREES)
    log = SKYSCAN + "Number of connected scans=3\nCurrent scan number=2\n"
    for name in ("bone.log", "bone~01.log"):
        (tmp_path / name).write_text(log)
    with pytest.raises(ValueError, match=r"oversize scan in 3 parts.*bone~01\.log"):
        ct.load_scan(tmp_path / "bone.log")
    assert "part 2 of an oversize scan" in remarks(ct.load_scan(tmp_path / "bone~01.log"))


def test_a_skyscan_s_drift_is_named_or_refused(tmp_path):
    write_images(tmp_path, "bone~01{:08}.tif", DEGREES)
    (tmp_path / "bone~01.log").write_text(SKYSCAN)
    rows = "".join(f"{n}.000000, {n / 80:f}, 7.000000\n" for n in range(61))
    (tmp_path / "bone~01_TS.csv").write_text(f"Format,  CSV\nCURVE, Y1, Y2\n{rows}")
    with pytest.raises(ValueError, match=r"x drift in bone~01_TS.csv.* 0.75 bins.*`motion=False`"):
        ct.load_scan(tmp_path)
    for options in ({"motion": False}, {"bin": 2}):
        assert "unused: the x drift" in remarks(ct.load_scan(tmp_path, **options))
    (tmp_path / "bone~01_TS.csv").write_text("7, 0, 0.1\n7, 1, 0.2\n")
    with pytest.raises(ValueError, match="first column"):
        ct.load_scan(tmp_path)


@pytest.mark.parametrize("log", [NIKON, SKYSCAN, "12:00:01 stage at 0 deg\n12:00:02 saved 1\n" * 9])
def test_a_log_is_not_taken_for_a_list_of_angles(tmp_path, load, log):
    (tmp_path / "log.txt").write_text(log)
    with pytest.raises(ValueError, match="instrument's log"):
        load(files.sinogram(), angles=tmp_path / "log.txt")


def test_a_helsinki_cone(tmp_path):
    lines = files.projections(np.deg2rad(DEGREES), 6, 40)
    parameters = {"angles": DEGREES, "pixelSize": 0.8}
    parameters |= {"distanceSourceOrigin": 12.0, "distanceSourceDetector": 48.0}
    scan = {"sinogram": lines.transpose(2, 0, 1), "parameters": parameters}
    assert_cone(
        ct.load_scan(files.write_mat(tmp_path / "s", {"CtData": scan}, "7")), lines, DEGREES
    )


@pytest.mark.parametrize(
    "name, tilts", [("a.mrc", "a.tlt"), ("a.st", "a.rawtlt"), ("a_ali", "a.tlt")]
)
@pytest.mark.parametrize("label", ["", "Tilt axis angle = 85.3, binning = 1"])
def test_mrc(tmp_path, name, tilts, label):
    stack = files.stack(3, angles=ANGLES - np.pi / 2).astype("f4")
    with mrcfile.new(tmp_path / name, stack.transpose((1, 2, 0) if label else (1, 0, 2))) as file:
        file.voxel_size, file.header.label[1] = 13.5, label
    with pytest.raises(ValueError, match="no angles"):
        ct.load_scan(tmp_path / name)
    np.savetxt(tmp_path / tilts, np.rad2deg(ANGLES) - 90, "%8.2f")
    assert_holds(scan := ct.load_scan(tmp_path / name), stack, ANGLES - np.pi / 2)
    assert (scan.spacing, scan.unit) == (1.35, "nm")
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-9])
    with pytest.raises(ValueError, match="truncated"):
        ct.load_scan(tmp_path / name)


def test_imod_bytes_are_unsigned(tmp_path):
    whole = np.round(200 * files.stack(2))
    mrcfile.new(tmp_path / "a.mrc", whole.swapaxes(0, 1).astype("u1").view("i1")).close()
    with open(tmp_path / "a.mrc", "rb+") as file:
        file.seek(152)
        file.write(b"IMOD")
    assert whole.max() > 127
    assert_holds(ct.load_scan(tmp_path / "a.mrc", arc=np.pi), whole)
