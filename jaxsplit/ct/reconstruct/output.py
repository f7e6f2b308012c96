"""The output: slices gathered on disk as they are finished, then written in the chosen format."""

import contextlib
import errno
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from jaxsplit._core.files import atomic_write, replace_durably
from jaxsplit.ct.reconstruct.grid import Grid

SUFFIXES = (".npy", ".tif", ".tiff", ".png", ".dcm")


class SliceArray:
    """Slices in memory, behind the interface of `SliceFile`."""

    path = None

    def __init__(self, shape: tuple[int, int, int]) -> None:
        self._slices = np.empty(shape, np.float32)
        self.image = self._slices[0] if shape[0] == 1 else self._slices

    def create(self) -> None:
        """Set every slice to zero."""
        self._slices[:] = 0

    def is_whole(self) -> bool:
        """An array always is."""
        return True

    def write(self, index: int, images: np.ndarray) -> None:
        """Store slices, from an index on."""
        self._slices[index : index + len(images)] = images

    def read(self, index: int) -> np.ndarray:
        """One slice."""
        return self._slices[index]


class SliceFile:
    """A float32 .npy file, of which each process writes its own slices and none holds more."""

    def __init__(self, path: Path, shape: tuple[int, int, int]) -> None:
        self.path, self.count = path, shape[0]
        self.shape = shape[1:] if shape[0] == 1 else shape
        self._slice_bytes = 4 * shape[1] * shape[2]

    def create(self) -> None:
        """Make the file anew, full of zeros."""
        self.path.unlink(missing_ok=True)
        with self._named(), self.path.open("wb") as file:
            header = {"descr": "<f4", "fortran_order": False, "shape": self.shape}
            np.lib.format.write_array_header_1_0(file, header)
            file.truncate(file.tell() + self.count * self._slice_bytes)

    def is_whole(self) -> bool:
        """Whether the file exists with the right shape."""
        try:
            return np.load(self.path, mmap_mode="r").shape == self.shape
        except (OSError, ValueError, EOFError):
            return False

    def write(self, index: int, images: np.ndarray) -> None:
        """Store one or more slices, from an index on, and see that they are on the disk."""
        with self._at(index) as file:
            file.write(np.ascontiguousarray(images, "<f4").data)
            file.flush()
            os.fsync(file.fileno())

    def read(self, index: int) -> np.ndarray:
        """One slice."""
        with self._at(index) as file:
            return np.frombuffer(file.read(self._slice_bytes), "<f4").reshape(self.shape[-2:])

    @contextlib.contextmanager
    def _at(self, index: int) -> Iterator[IO[bytes]]:
        with self._named(), self.path.open("rb+") as file:
            file.seek((index - self.count) * self._slice_bytes, os.SEEK_END)
            yield file

    @contextlib.contextmanager
    def _named(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OSError(error.errno or errno.EIO, error.strerror, str(self.path)) from error


Slices = SliceArray | SliceFile


def write_output(slices: SliceFile, path: Path, grid: Grid, copy: bool) -> np.ndarray:
    """Write the finished slices to `path`, and return them without loading a volume.

    Args:
        copy: The file of slices must stay, or may be on another disk, so it cannot be moved.
    """
    import tifffile

    suffix = path.suffix.lower()
    if suffix == ".npy" and not copy:
        replace_durably(slices.path, path.resolve())
        return np.load(path, mmap_mode="r")
    with atomic_write(path) as partial:
        if suffix == ".png":
            _write_png(slices.read(0), partial)
            return slices.read(0)
        if suffix == ".npy":
            shutil.copyfile(slices.path, partial)
        else:
            _write_tiff(slices, partial, grid)
    return np.load(path, mmap_mode="r") if suffix == ".npy" else tifffile.memmap(path, mode="r")


def _write_png(image: np.ndarray, path: Path) -> None:
    from PIL import Image

    low, high = float(image.min()), float(image.max())
    grey = np.round(255 * (image - low) / (high - low or 1)).astype(np.uint8)
    Image.fromarray(grey).save(path, format="png")


def _write_tiff(slices: SliceFile, path: Path, grid: Grid) -> None:
    """As ImageJ does, since TIFF's own tags hold no distance between slices and few units."""
    import tifffile

    unit = grid.unit.replace("µ", "u").replace("μ", "u").encode("ascii", "replace").decode()
    tifffile.imwrite(
        path,
        map(slices.read, range(slices.count)),
        shape=slices.shape,
        dtype=np.float32,
        imagej=True,
        # Past 4 GB, ImageJ's format has a directory for the first page only.
        truncate=slices.path.stat().st_size > 4e9,
        resolution=(1 / grid.pixel_size,) * 2,
        metadata={"axes": "ZYX"[-len(slices.shape) :], "unit": unit, "spacing": grid.slice_spacing},
    )
