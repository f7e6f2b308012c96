"""The files that a reconstruction writes, checked before any work is done."""

import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsplit._core.files import check_writable
from jaxsplit.ct.reconstruct.dicom.writing import check_replaceable, write_dicom
from jaxsplit.ct.reconstruct.grid import Grid
from jaxsplit.ct.reconstruct.limits import check_disk
from jaxsplit.ct.reconstruct.output import SUFFIXES, SliceArray, SliceFile, Slices, write_output


class Destination:
    """The output and the checkpoint, either of which may be None."""

    def __init__(self, output: Any, checkpoint: Any, inputs: list[Any]) -> None:
        self.output = None if output is None else Path(output)
        self.checkpoint = None if checkpoint is None else Path(checkpoint)
        if self.output and self.output.suffix.lower() not in SUFFIXES:
            raise ValueError(f"the output must end in .npy, .tif, .png or .dcm, but got {output}")
        if self.output is None and jax.process_count() > 1:
            raise ValueError("several processes need an `output=` that they can all write.")
        check_targets([self.output, self.checkpoint], inputs)

    @property
    def is_dicom(self) -> bool:
        """Whether the output is DICOM."""
        return self.output is not None and self.output.suffix.lower() == ".dcm"

    def check(self, shape: tuple[int, int, int]) -> None:
        """Raise unless the output's format and the disk can hold an image of this shape."""
        suffix = self.output and self.output.suffix.lower()
        if suffix == ".png" and shape[0] > 1:
            raise ValueError(
                f"a PNG holds one slice, but there are {shape[0]}; choose one with `slices=`, "
                "or write .npy or .tif"
            )
        if path := self.output or self.checkpoint:
            is_copied = bool(self.output and (self.checkpoint or suffix != ".npy"))
            check_disk(path, 4 * int(np.prod(shape)) * (1 + is_copied))

    def slices(self, shape: tuple[int, int, int]) -> Slices:
        """Where the finished slices are gathered."""
        if self.checkpoint:
            return SliceFile(self.checkpoint.with_name(f"{self.checkpoint.name}.slices.npy"), shape)
        if target := self.output and self.output.resolve():
            return SliceFile(target.with_name(f".{target.name}.slices.npy"), shape)
        return SliceArray(shape)

    def write(
        self, slices: Slices, grid: Grid, water: float | None, keep_slices: bool
    ) -> np.ndarray:
        """Write the finished slices to the output, if there is one, and return the image."""
        if isinstance(slices, SliceArray):
            return slices.image
        if self.output and self.is_dicom:
            write_dicom(slices.read, self.output, grid, water)
            # Windows cannot remove a file while it is mapped.
            image = np.load(slices.path, mmap_mode="r" if os.name == "posix" else None)
        elif self.output:
            image = write_output(slices, self.output, grid, copy=bool(self.checkpoint))
        else:
            image = np.load(slices.path)
        if not keep_slices:
            slices.path.unlink(missing_ok=True)
        return image


def check_targets(targets: list[Path | None], inputs: list[Any]) -> None:
    """Raise unless each target can be written, and harms neither another nor an input's path."""
    taken = [Path(path).resolve() for path in inputs if isinstance(path, str | os.PathLike)]
    for path in filter(None, targets):
        if path.resolve() in taken:
            raise ValueError(f"{path} is named twice, and would be overwritten")
        if path.resolve().parent in taken and path.suffix.lower() in (".tif", ".tiff"):
            raise ValueError(f"{path} would be taken for a projection; write it elsewhere")
        if path.suffix.lower() != ".dcm":
            check_writable(path)
        elif any(path.resolve() in other.parents for other in taken):
            raise ValueError(f"{path} holds an input, which would be lost")
        else:
            check_replaceable(path)
        taken.append(path.resolve())
