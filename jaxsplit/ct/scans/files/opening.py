"""Opening a scan of any format. A file is recognised by its first bytes.

Modules that need a package of the `ct` extra are imported on demand.
"""

import contextlib
import re
from pathlib import Path
from typing import Any

from jaxsplit.ct.scans.files.helsinki import helsinki_structs, read_helsinki
from jaxsplit.ct.scans.files.npy import npy_array, npz_contents
from jaxsplit.ct.scans.files.recording import Recording, ScanError, Stored, reading
from jaxsplit.ct.scans.files.variables import from_variables
from jaxsplit.ct.scans.memory import gigabytes

_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_HDF5 = b"\x89HDF\r\n\x1a\n"
_OLE = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"
# The byte at which a DICOM file has its signature. Those before it may pass for a TIFF's.
_DICOM_SIGNATURE = 128
# The byte at which an MRC file has its signature.
_MRC_SIGNATURE = 208
# Older MRC files have none.
_MRC_SUFFIXES = (".mrc", ".mrcs", ".st", ".ali", ".preali")


def open_recording(
    path: Path, files: contextlib.ExitStack, max_memory: float, variable: str | None = None
) -> Recording:
    """Read the headers of a file or a folder, which stays open as long as `files` does."""
    with reading(path):
        recording = _open(path, files, max_memory, variable)
        data = recording.data
        if data.dtype.kind not in "biuf":
            raise ScanError(f"it holds {data.dtype} values where real numbers are needed.")
        if 0 in data.shape:
            raise ScanError(f"its array of shape {data.shape} is empty.")
        _check_whole(data.held, max_memory)
    return recording


def is_dicom(path: Path) -> bool:
    """Whether this is a file with DICOM's signature."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(_DICOM_SIGNATURE + 4)[_DICOM_SIGNATURE:] == b"DICM"


def _open(
    path: Path, files: contextlib.ExitStack, max_memory: float, variable: str | None
) -> Recording:
    if path.is_dir():
        return _from_images(path, "")
    if is_dicom(path):
        raise ScanError("DICOM is unsupported as a scan, but an image in it can be the `prior=`.")
    with path.open("rb") as file:
        start = file.read(4096)
    if not start:
        raise ScanError("the file is empty.")
    if start.startswith(b"\x93NUMPY"):
        return Recording(npy_array(path))
    if start.startswith((b"PK\3\4", b"PK\5\6")):
        return from_variables(*npz_contents(path), variable)
    if start.startswith(_TIFF):
        from jaxsplit.ct.scans.files.tiff import read_tiff

        return read_tiff(path)
    if start.startswith(_OLE):
        from jaxsplit.ct.scans.files.zeiss import read_zeiss

        return read_zeiss(path, files)
    is_hdf5 = any(start.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048))
    if start.startswith(b"MATLAB"):
        from jaxsplit.ct.scans.files import matlab

        if is_hdf5:
            return _from_matlab(*matlab.version73_contents(_hdf5(path, files)), variable)
        _check_whole(matlab.unpacked_size(path), max_memory)
        return _from_matlab(*matlab.version5_contents(path), variable)
    if is_hdf5:
        return _from_hdf5(_hdf5(path, files), variable)
    if start.startswith(b"MAP", _MRC_SIGNATURE) or path.suffix.lower() in _MRC_SUFFIXES:
        from jaxsplit.ct.scans.files.mrc import read_mrc

        return read_mrc(path)
    if section := re.search(rb"\[(xtekct|acquisition)\]", start.replace(b"\0", b"").lower()):
        return _from_images(path, section[1].decode())
    raise ScanError(
        "its format is unsupported: it is not an HDF5, MATLAB, .npy, .npz, TIFF or MRC file, a "
        "Zeiss .txrm, a Nikon .xtekct or a SkyScan log."
    )


def _from_images(path: Path, section: str) -> Recording:
    """A folder, or the scanner's description that has a section of this name."""
    from jaxsplit.ct.scans.files import folder, nikon, skyscan

    if section:
        return nikon.read_nikon(path) if section == "xtekct" else skyscan.read_skyscan(path)
    if found := nikon.nikon_file(path):
        return nikon.read_nikon(found)
    if found := skyscan.skyscan_file(path):
        return skyscan.read_skyscan(found)
    return folder.read_folder(path)


def _hdf5(path: Path, files: contextlib.ExitStack) -> Any:
    import h5py

    return files.enter_context(h5py.File(path, "r"))


def _from_hdf5(root: Any, variable: str | None) -> Recording:
    from jaxsplit.ct.scans.files import cil, exchange, nexus

    if cil.is_cil(root):
        return cil.read_cil(root)
    if entries := nexus.nxtomo_entries(root):
        return nexus.read_nxtomo(entries, variable)
    if exchange.is_exchange(root) and variable is None:
        return exchange.read_exchange(root)
    return nexus.read_hdf5(root, variable)


def _from_matlab(
    arrays: dict[str, Stored], strings: dict[str, str], variable: str | None
) -> Recording:
    structs = helsinki_structs(arrays)
    if variable is not None:
        structs = [name for name in structs if variable in (name, f"{name}/sinogram")]
    if len(structs) == 1:
        return read_helsinki(arrays, strings, structs[0])
    return from_variables(arrays, strings, variable)


def _check_whole(size: int, max_memory: float) -> None:
    if size > max_memory:
        raise ScanError(
            f"this format is read whole, which takes {gigabytes(size)}, over the limit of "
            f"{gigabytes(max_memory)}. Save it as .npy, HDF5 or MATLAB v7.3, which are read in "
            "parts, or raise `max_memory=`."
        )
