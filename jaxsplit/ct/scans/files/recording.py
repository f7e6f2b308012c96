"""What a reader finds in a file: arrays that are not yet read, and the stated geometry."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

AXES = ("views", "slices", "bins")
# The values of NeXus's image_key. Frames with any other are not used.
PROJECTION = 0
FLAT = 1
DARK = 2


class ScanError(ValueError):
    """A file cannot be used as it is. Remedies are written `keyword=`."""


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Blame the file for whatever goes wrong: parsers raise all kinds of errors on bad bytes."""
    try:
        yield
    except MemoryError:
        raise
    except ScanError as error:
        if str(error).startswith(str(path)):
            raise
        raise ScanError(f"{path}: {error}") from None
    except ModuleNotFoundError as error:
        raise ScanError(f"{path}: it needs {error.name}: pip install 'jaxsplit[ct]'") from None
    except Exception as error:
        if isinstance(error, OSError) and error.filename is not None:
            raise
        raise ScanError(f"{path}: the file is truncated or damaged ({error}).") from error


@dataclasses.dataclass
class Stored:
    """An array in a file, known by its header until it is indexed.

    Attributes:
        fetch: Reads the part at an index that has a slice for each axis, or for one of them an
            increasing array.
        held: The bytes taken by reading any part at all, for formats that are read whole.
        attributes: What the format lets a writer attach to the array, such as its unit.
        identity: Equal for all the names of one array, in formats that have links.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Callable[[tuple[Any, ...]], Any]
    held: int = 0
    attributes: dict[str, Any] = dataclasses.field(default_factory=dict)
    identity: Any = dataclasses.field(default_factory=object)

    @classmethod
    def whole(cls, shape: tuple[int, ...], dtype: Any, load: Callable[[], Any]) -> "Stored":
        """An array that `load` reads in one go, on first use."""
        cached, dtype = functools.cache(load), np.dtype(dtype)
        return cls(shape, dtype, lambda index: cached()[index], math.prod(shape) * dtype.itemsize)

    @classmethod
    def stack(cls, shape: tuple[int, ...], dtype: Any, image: Callable[[int], Any]) -> "Stored":
        """An array of which `image` reads one entry along the first axis at a time."""

        def fetch(index: tuple[Any, ...]) -> np.ndarray:
            # Each part is copied, or it would keep its whole image alive.
            numbers = np.arange(shape[0])[index[0]]
            return np.stack([image(int(n))[index[1:]].copy() for n in numbers])

        dtype = np.dtype(dtype)
        return cls(shape, dtype, fetch, math.prod(shape[1:]) * dtype.itemsize)

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> "Stored":
        """The array of what the stored numbers stand for."""
        return dataclasses.replace(
            self, dtype=np.dtype(float), fetch=lambda index: function(self.read(index))
        )

    @property
    def unit(self) -> str:
        """The unit that the attributes state, in lower case, or ""."""
        stated = (self.attributes.get(name) for name in ("units", "unit", "angle_unit"))
        return str(next(filter(None, stated), "")).lower()

    def read(self, index: tuple[Any, ...] | None = None) -> np.ndarray:
        """A part, or all, as native float64."""
        part = np.asarray(self.fetch(index or (slice(None),) * len(self.shape)))
        if part.dtype.kind not in "biuf":
            raise ScanError(f"it holds {part.dtype} values where real numbers are needed.")
        return part.astype(np.float64)


@dataclasses.dataclass
class Frames:
    """Detector images: a stored array with named axes, of which some frames are used.

    Attributes:
        layout: The name in `AXES` of each axis. Those left out have length 1.
        used: The increasing indices of the frames that count, or None for all.
    """

    array: Stored
    layout: tuple[str, ...]
    used: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        """(views, slices, bins)."""
        sizes = dict(zip(self.layout, self.array.shape, strict=True))
        views, slices, bins = (sizes.get(name, 1) for name in AXES)
        return views if self.used is None else len(self.used), slices, bins

    def read(self, slices: range, views: np.ndarray | None = None) -> np.ndarray:
        """Some slices of some views, given in increasing order, as (slices, views, bins)."""
        frames: Any = np.arange(self.shape[0]) if views is None else views
        frames = frames if self.used is None else self.used[frames]
        if frames[-1] - frames[0] == len(frames) - 1:
            frames = slice(frames[0], frames[-1] + 1)  # Far quicker than a list, in HDF5.
        index = {"views": frames, "slices": slice(slices.start, slices.stop, slices.step)}
        part = self.array.read(tuple(index.get(name, slice(None)) for name in self.layout))
        names = [*self.layout, *(name for name in AXES if name not in self.layout)]
        part = part.reshape(part.shape + (1,) * (3 - part.ndim))
        return part.transpose([names.index(name) for name in ("slices", "views", "bins")])


class Series(NamedTuple):
    """A number for each frame or for each projection, with the unit that it states or ""."""

    values: np.ndarray
    unit: str = ""


@dataclasses.dataclass
class Recording:
    """The contents of a scan file. None stands for what the file does not say.

    Attributes:
        data: The readings.
        layout: The names of the axes of `data`.
        keys: What each frame of `data` shows, if they are not all projections.
        flat: Open-beam frames, an array whose axes are in the order of `data`, or a level.
        dark: Frames taken without a beam, likewise.
        mirrored: Which of "slices" and "bins" are stored in reverse.
        angles: One for each projection or for each frame, in `angle_unit`.
        angle_file: A list of angles that lies beside the file, for want of any other.
        arc: What the format assumes, in radians, if there are no angles.
        direction_is_assumed: The format does not settle which way the angles turn.
        names: For a folder, the projections' files.
        counters: For a folder, the place of each projection in the order of taking.
        named_angles: For a folder, the angle in each projection's name, in degrees.
        log: Whether the readings are intensities, whose logarithm is still to be taken.
        geometry: Values for the keywords of `load_scan`.
        nominal_center: The bin of the axis by the instrument's motors, which the data overrule.
        shifts: For each projection, the (rows, bins) by which its shadow is known to have moved.
        is_helical: The sample rises as it turns, by a `pitch` in the geometry or from the user.
        series: By name, what else may have been recorded for each frame.
        notes: A sentence for each doubt about the file.
    """

    data: Stored
    layout: tuple[str, ...] | None = None
    _: dataclasses.KW_ONLY
    keys: np.ndarray | None = None
    flat: Frames | Stored | float | None = None
    dark: Frames | Stored | float | None = None
    mirrored: frozenset[str] = frozenset()
    angles: np.ndarray | None = None
    angle_unit: str | None = None
    angle_file: Path | None = None
    arc: float | None = None
    direction_is_assumed: bool = False
    names: list[str] | None = None
    counters: np.ndarray | None = None
    named_angles: np.ndarray | None = None
    log: bool | None = None
    geometry: dict[str, Any] = dataclasses.field(default_factory=dict)
    nominal_center: float | None = None
    shifts: np.ndarray | None = None
    is_helical: bool = False
    series: dict[str, Series] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)

    def frames(self, key: int, layout: tuple[str, ...]) -> Frames | None:
        """The frames of `data` that have an image key, if any do."""
        every = Frames(self.data, layout)
        if self.keys is None:
            return every if key == PROJECTION else None
        if len(self.keys) != every.shape[0]:
            raise ScanError(f"it has {len(self.keys)} image keys for {every.shape[0]} frames.")
        used = np.flatnonzero(self.keys == key)
        return Frames(self.data, layout, used) if used.size else None
