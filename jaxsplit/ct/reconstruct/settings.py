"""What a user can say about a reconstruction."""

import dataclasses
import math
import numbers
from typing import Any, Literal

from jaxsplit._core import checks
from jaxsplit._core.node import brief
from jaxsplit.ct.scans.options import ScanOptions


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings(ScanOptions):
    """The keywords of `reconstruct` that bear on the image, which are described there.

    None leaves a choice to the data. The settings of a result hold the choices that were made, so
    `reconstruct(scan, **vars(result.settings))` gives the same image again.
    """

    weight: float | Literal["auto"] | None = None
    tv: str = "isotropic"
    bounds: tuple[float | None, float | None] = (0.0, None)
    prior: Any = None
    prior_weight: float | None = None
    water: float | None = None
    couple: bool = False
    align: bool = False
    margin: int | None = None
    end_margin: int | None = None
    rings: bool | None = None
    weighting: bool | None = None
    settle: float | None = None
    tol: float | None = None
    max_steps: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("weight", "prior_weight", "settle", "tol"):
            value = getattr(self, name)
            if value is not None and not (name == "weight" and str(value) == "auto"):
                vars(self)[name] = _at_least_zero(value, name)
        for name, least in (("margin", 0), ("end_margin", 0), ("max_steps", 1)):
            if getattr(self, name) is not None:
                vars(self)[name] = checks.count(getattr(self, name), f"`{name}=`", least=least)
        if self.water is not None and not _at_least_zero(self.water, "water"):
            raise ValueError("`water=` is the attenuation of water per mm, which is above 0.")
        if self.tv not in ("isotropic", "anisotropic"):
            raise ValueError(f"`tv=` is 'isotropic' or 'anisotropic', but got {self.tv!r}.")
        if self.prior_weight is not None and self.prior is None:
            raise ValueError("`prior_weight=` needs `prior=`.")
        if self.rings and self.weight == 0:
            raise ValueError("`rings=` needs a `weight=` above 0, by which they are told apart.")
        if self.settle is not None and self.tol is not None:
            raise ValueError("`settle=` and `tol=` are two stopping rules; give one.")
        vars(self)["bounds"] = _bounds(self.bounds)

    def filled(self, **choices: Any) -> "Settings":
        """These settings, with the choices for those that are still open."""
        still_open = {name: value for name, value in choices.items() if getattr(self, name) is None}
        return dataclasses.replace(self, **still_open)

    def __repr__(self) -> str:
        shown = {name: value for name, value in vars(self).items() if value is not None}
        parts = (f"{name}={brief(value)}" for name, value in shown.items())
        return f"Settings({', '.join(parts)})"


def _at_least_zero(value: Any, name: str) -> float:
    is_number = isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()
    if not (is_number and 0 <= float(value) < math.inf):
        other = "'auto' or " if name == "weight" else ""
        raise ValueError(f"`{name}=` takes {other}a number of at least 0, but got {value!r:.40}.")
    return float(value)


def _bounds(bounds: Any) -> tuple[float | None, float | None]:
    try:
        low, high = (None if side is None or math.isinf(side) else float(side) for side in bounds)
    except (TypeError, ValueError):
        raise ValueError(
            f"`bounds=` takes (low, high), each a number or None, but got {bounds!r:.40}."
        ) from None
    if not (-math.inf if low is None else low) < (math.inf if high is None else high):
        raise ValueError("`bounds=` takes the lower bound first, and then a larger one.")
    return low, high
