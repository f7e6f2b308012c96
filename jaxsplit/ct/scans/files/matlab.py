"""MATLAB files: version 5 (which MATLAB also writes as -v6 and -v7) and version 7.3."""

import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from jaxsplit.ct.scans.files import hdf5
from jaxsplit.ct.scans.files.recording import ScanError, Stored

# The bytes before a version 5 file's first variable.
_HEADER = 128
# The tag miCOMPRESSED.
_COMPRESSED = 15


def unpacked_size(path: Path) -> int:
    """The bytes that the variables of a version 5 file take once read, from their tags alone."""
    total, end = 0, path.stat().st_size
    with path.open("rb") as file:
        tag = "<II" if file.read(_HEADER)[-2:] == b"IM" else ">II"
        while (start := file.tell() + 8) <= end:
            kind, size = struct.unpack(tag, file.read(8))
            if start + size > end:
                raise ScanError(f"the file is truncated: it has {end} of {start + size} bytes.")
            if kind == _COMPRESSED:
                inner = zlib.decompressobj().decompress(file.read(min(size, 1024)), 8)
                total += struct.unpack(tag, inner)[1]
            else:
                total += size
            file.seek(start + size, os.SEEK_SET)
    return total


def version5_contents(path: Path) -> tuple[dict[str, Stored], dict[str, str]]:
    """The numeric arrays and the strings, with the fields of a struct named struct/field."""
    arrays, strings = {}, {}
    for name, value in _leaves("", scipy.io.loadmat(path, simplify_cells=True)):
        if isinstance(value, str):
            strings[name] = value
        elif (array := np.asarray(value)).dtype.kind in "biufc":
            arrays[name] = Stored(array.shape, array.dtype, array.__getitem__, array.nbytes)
    return arrays, strings


def _leaves(prefix: str, variables: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _leaves(f"{prefix}{name}/", value)
        elif not name.startswith("__") and not isinstance(value, list):
            yield prefix + name, value


def version73_contents(file: h5py.File) -> tuple[dict[str, Stored], dict[str, str]]:
    """As `version5_contents`, for the format that is HDF5 behind a 512-byte header."""
    arrays, strings = {}, {}
    for name, dataset in hdf5.contents(file).datasets.items():
        if dataset.dtype.kind not in "biuf":
            continue
        if name.startswith("#") or dataset.attrs.get("MATLAB_empty"):
            continue
        if hdf5.text(dataset.attrs.get("MATLAB_class")) == "char":
            strings[name] = dataset[()].astype("<u2").tobytes().decode("utf-16-le", "replace")
        else:
            arrays[name] = _transposed(hdf5.stored(dataset))
    return arrays, strings


def _transposed(array: Stored) -> Stored:
    """MATLAB stores by columns, so HDF5 sees the axes in reverse."""
    return Stored(array.shape[::-1], array.dtype, lambda index: array.fetch(index[::-1]).T)
