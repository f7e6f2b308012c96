"""Where the readings come from: a file, or a scan in memory that is read in the same way."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxsplit.ct.reconstruct.settings import Settings
from jaxsplit.ct.scans.grid import CONE_FIELDS
from jaxsplit.ct.scans.memory import memory_limit
from jaxsplit.ct.scans.options import ScanOptions
from jaxsplit.ct.scans.reader import ScanReader
from jaxsplit.ct.scans.resampling import Row, between, shifted
from jaxsplit.ct.scans.scan import Scan
from jaxsplit.ct.scans.views import chosen_slices, spread_views, views_within

# The options that still apply once a file has been read.
_AFTER_READING = ("views", "keep_arc", "slices", "center", "size", "pixel_size", "max_memory")
_READINGS = ("sinogram", "valid", "counts")


class LoadedScan:
    """A `Scan` behind the interface of `ScanReader`."""

    path, working_bytes = "The scan", 0

    def __init__(self, scan: Scan, options: ScanOptions) -> None:
        for field in dataclasses.fields(ScanOptions):
            if (
                field.name not in _AFTER_READING
                and getattr(options, field.name) is not field.default
            ):
                raise ValueError(f"`{field.name}=` is for reading a file; give it to `load_scan`.")
        self._cone_scan, vectors = scan if scan.cone else None, scan.vectors
        if vectors is not None and (options.slices is not None or options.center is not None):
            raise ValueError("The scan has vectors, so give `slices=` or `center=` to `load_scan`.")
        scan = scan.as_fans()
        if scan.valid.shape != scan.sinogram.shape or scan.sinogram.shape[-2] != len(scan.angles):
            raise ValueError(
                f"The scan's sinogram has shape {scan.sinogram.shape}, which does not fit its "
                f"{len(scan.angles)} angles or its `valid` of shape {scan.valid.shape}."
            )
        views = _chosen_views(scan, options)
        scan = _regridded(with_views(scan, views), options)
        self.vectors = None if vectors is None else vectors[views]
        self.slices = chosen_slices(math.prod(scan.sinogram.shape[:-2]), options.slices)
        self._scan = dataclasses.replace(scan, slice_spacing=scan.slice_spacing * self.slices.step)
        middle = self.slices[0] + self.slices[-1] - math.prod(scan.sinogram.shape[:-2]) + 1
        self.rise = middle / 2 * scan.slice_spacing
        self.angles, self.shape = scan.angles, (len(self.slices), *scan.sinogram.shape[-2:])
        self.max_memory = memory_limit(options.max_memory)
        self.inferred: dict[str, Any] = {}
        self.notes: list[str] = []
        self.unexplained: dict[str, np.ndarray] = {}
        self.rows_adjoin = self.slices.step == 1
        self.cone = vectors is not None or (self._cone_scan is not None and len(self.slices) > 1)
        other = (*_READINGS, "angles", "notes", "vectors", *(() if self.cone else CONE_FIELDS))
        fields = vars(self.read_all()).items()
        self.geometry = {name: value for name, value in fields if name not in other}

    samples: Any = ScanReader.samples

    def calibrate(self) -> None:
        """Nothing is left open in a `Scan`."""

    def move(self, shifts: np.ndarray, axis: float) -> None:
        """Move the views back by these (rows, bins), and the axis on by so many bins."""
        scan, (rises, slides) = self._scan, shifts.T[..., None]
        if self.vectors is not None:
            slides, axis = slides + axis, 0
        stacks = _with_readings(scan, lambda array: array.reshape(-1, *self.shape[1:]))
        counts = [None] * len(stacks.valid) if stacks.counts is None else stacks.counts
        rows = [shifted(row, slides) for row in map(Row, stacks.sinogram, stacks.valid, counts)]
        window, reach = dict(enumerate(rows)), math.ceil(np.abs(rises).max())
        for n in window:
            near = {k: window[k] for k in range(n - reach, n + reach + 1) if k in window}
            rows[n] = between(near, np.clip(n + rises, 0, len(rows) - 1))
        arrays: dict[str, Any] = {
            name: None if parts[0] is None else np.reshape(parts, scan.sinogram.shape)
            for name, parts in zip(_READINGS, zip(*rows, strict=True), strict=True)
        }
        self.geometry["center"] = scan.center + axis
        self._scan = dataclasses.replace(scan, center=scan.center + axis, **arrays)

    def read(self, slices: range) -> Scan:
        """Some slices, all at once."""
        scan = self._scan
        if scan.sinogram.ndim == 2:
            return scan
        part = slices[0] if len(slices) == 1 else slice(slices.start, slices.stop, slices.step)
        return _with_readings(scan, lambda array: array[part])

    def read_all(self) -> Scan:
        """All that was chosen."""
        fans, cone, rows = self.read(self.slices), self._cone_scan, self.slices
        if cone is None or not self.cone:
            return fans
        assert cone.height and cone.row_spacing and cone.center_row is not None
        share = len(rows) * rows.step / cone.sinogram.shape[1]
        return dataclasses.replace(
            _with_readings(fans, lambda array: array.reshape(self.shape).swapaxes(0, 1)),
            vectors=self.vectors,
            slice_spacing=fans.pixel_size,
            row_spacing=cone.row_spacing * rows.step,
            center_row=(cone.center_row - rows.start) / rows.step,
            height=max(1, round(share * cone.height * cone.pixel_size / fans.pixel_size)),
        )


Source = ScanReader | LoadedScan


def open_source(
    scan: Any, settings: Settings, files: contextlib.ExitStack, reader: Callable[..., ScanReader]
) -> Source:
    """The source for a `Scan` or a path, which `reader` opens."""
    if isinstance(scan, Scan):
        return LoadedScan(scan, settings)
    if isinstance(scan, str | os.PathLike):
        return reader(Path(scan), settings, files)
    raise TypeError(
        f"reconstruct takes a Scan or a file's path, but got {type(scan).__name__}. For an array "
        "and a projector, solve `piccs`; or save the array, and give its path with `angles=`."
    )


def with_views(scan: Scan, views: np.ndarray | slice) -> Scan:
    """Some of a scan's views."""
    return _with_readings(scan, lambda array: array[..., views, :], angles=scan.angles[views])


def _with_readings(scan: Scan, change: Callable[[np.ndarray], np.ndarray], **more: Any) -> Scan:
    arrays = {name: getattr(scan, name) for name in _READINGS}
    parts: dict[str, Any] = {
        name: change(array) for name, array in arrays.items() if array is not None
    }
    return dataclasses.replace(scan, **parts, **more)


def _chosen_views(scan: Scan, options: ScanOptions) -> np.ndarray | slice:
    if options.keep_arc is None and options.views is None:
        return slice(None)
    views = np.arange(len(scan.angles))
    if options.keep_arc is not None:
        views = views_within(scan.angles, *options.keep_arc)
    period = np.pi if scan.source_origin is None else 2 * np.pi
    return views[spread_views(scan.angles[views], options.views or len(views), period)]


def _regridded(scan: Scan, options: ScanOptions) -> Scan:
    """Either of `size` and `pixel_size` alone keeps the field of view."""
    width = scan.size * scan.pixel_size
    size = options.size or max(1, round(width / (options.pixel_size or scan.pixel_size)))
    pixel_size = options.pixel_size or (width / size if options.size else scan.pixel_size)
    center = scan.center if options.center is None else options.center
    return dataclasses.replace(scan, size=size, pixel_size=pixel_size, center=center)
