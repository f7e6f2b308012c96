"""What a user can say about a scan file."""

import dataclasses
import math
import numbers
import os
from typing import Any

from jaxsplit._core import checks
from jaxsplit.ct.scans.files.recording import ScanError

_POSITIVE = (
    "spacing",
    "row_spacing",
    "source_origin",
    "source_detector",
    "pixel_size",
    "max_memory",
)
_IN_VECTORS = (
    *_POSITIVE[:4],
    "angles",
    "arc",
    "center",
    "center_row",
    "tilt",
    "pitch",
    "laminography",
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ScanOptions:
    """The keywords of `load_scan`, where they are described. None leaves a choice to the file."""

    views: int | None = None
    keep_arc: tuple[float, float] | None = None
    slices: int | slice | None = None
    bin: int | None = None
    angles: Any = None
    angle_unit: str | None = None
    arc: float | None = None
    endpoint: bool = False
    layout: str | None = None
    variable: str | None = None
    flat: str | os.PathLike[str] | float | None = None
    dark: str | os.PathLike[str] | float | None = None
    log: bool | None = None
    air: bool | None = None
    motion: bool | None = None
    center: float | None = None
    tilt: float | None = None
    spacing: float | None = None
    row_spacing: float | None = None
    source_origin: float | None = None
    source_detector: float | None = None
    curved: bool = False
    cone: bool | None = None
    center_row: float | None = None
    pitch: float | None = None
    laminography: float | None = None
    vectors: Any = None
    height: int | None = None
    size: int | None = None
    pixel_size: float | None = None
    unit: str | None = None
    max_memory: float | None = None

    def __post_init__(self) -> None:
        for name in ("views", "size", "height", "bin"):
            if getattr(self, name) is not None:
                checks.count(getattr(self, name), f"`{name}=`")
        if not isinstance(self.slices, numbers.Integral | slice | None):
            raise ScanError(f"`slices=` must be an index or a slice, but got {self.slices!r}.")
        for name in _POSITIVE:
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise ScanError(f"`{name}=` must be a positive number, but got {value:g}.")
        if self.arc is not None and not 0 < abs(self.arc) < math.inf:
            raise ScanError("`arc=` must be finite, and not 0.")
        if self.tilt is not None and not abs(self.tilt) < math.pi / 4:
            raise ScanError("`tilt=` must be less than 45°; an axis along the rows is a `layout=`.")
        if self.center_row is not None and not math.isfinite(self.center_row):
            raise ScanError("`center_row=` must be finite.")
        if self.pitch is not None and not math.isfinite(self.pitch):
            raise ScanError("`pitch=` must be finite.")
        if self.laminography is not None and not abs(self.laminography) < math.pi / 2:
            raise ScanError("`laminography=` is the axis's lean, and must be less than 90°.")
        for name in _IN_VECTORS:
            if self.vectors is not None and getattr(self, name) is not None:
                raise ScanError(f"`vectors=` is the whole geometry, so `{name}=` does not apply.")
        if self.arc is not None and self.angles is not None:
            raise ScanError("Give `angles=` or `arc=`, not both.")
        if self.endpoint and self.angles is not None:
            raise ScanError("`endpoint=` goes with `arc=`, not with `angles=`.")
        if self.keep_arc is not None and not self.keep_arc[0] < self.keep_arc[1]:
            raise ScanError("`keep_arc=` must run from a smaller angle to a larger one.")
        if self.log is False and (self.flat is not None or self.dark is not None):
            raise ScanError("`flat=` and `dark=` correct intensities, so they need `log=`.")
