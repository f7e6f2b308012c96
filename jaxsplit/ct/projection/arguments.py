"""Checks of the numbers that describe a scan."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core import checks, tree


def _concrete(value: Any, name: str) -> np.ndarray:
    try:
        return np.asarray(value).astype(np.float64, casting="same_kind")
    except jax.errors.TracerArrayConversionError:
        raise TypeError(
            f"A projector's geometry cannot be traced, but {name} is. Compute it with NumPy, or "
            "build the projector outside the transformed function and pass it in."
        ) from None
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be real and numeric, but got {value!r:.60}.") from None


def number(value: Any, name: str) -> float:
    """One finite number."""
    array = _concrete(value, name)
    if array.size != 1 or not np.isfinite(array).all():
        raise ValueError(f"{name} must be one finite number, but got {value!r:.60}.")
    return array.item()


def length(value: Any, name: str) -> float:
    """One positive number."""
    size = number(value, name)
    if size <= 0:
        raise ValueError(f"{name} must be in (0, inf), but got {size:g}.")
    return size


def image_shape(value: Any) -> tuple[int, ...]:
    """(rows, columns)."""
    shape = checks.shape(value, "shape")
    if len(shape) != 2:
        raise ValueError(
            f"shape must be (rows, columns), but got {value!r}. "
            "For a volume, use `ConeBeam`, or `SliceStack(A, slices)` with one slice's projector."
        )
    return shape


def pair(value: Any, name: str, vertical: float | None = None) -> tuple[float, float]:
    """(vertical, horizontal). A lone number is both, unless `vertical` stands in for the first."""
    array = _concrete(value, name)
    if array.size != 1 and array.shape != (2,):
        raise ValueError(
            f"{name} must be one number or a (vertical, horizontal) pair, but got {value!r:.60}."
        )
    first, last = array.ravel()[[0, -1]].tolist()
    return vertical if array.size == 1 and vertical is not None else first, last


def angles(value: Any) -> tuple[float, ...]:
    """The angle of each view, with a warning if they look like degrees."""
    radians = _concrete(value, "angles")
    if radians.ndim != 1 or radians.size == 0:
        raise ValueError(
            f"angles must be a vector with one angle for each view, but has shape {radians.shape}. "
            "For n views over half a turn, give `np.linspace(0, np.pi, n, endpoint=False)`."
        )
    if not np.isfinite(radians).all():
        raise ValueError("angles must be finite, but some are NaN or infinite.")
    # Only multiples of a golden angle go round more than twice with good reason.
    steps = np.abs(np.diff(radians))
    golden = np.pi * np.array([(5**0.5 - 1) / 2, 3 - 5**0.5, 5**0.5 - 1])
    is_golden = np.isclose(steps[:, None], golden, rtol=1e-3).all(axis=0).any()
    if np.abs(radians).max() > 4 * np.pi + 1e-3 and not is_golden:
        checks.warn(
            f"angles run from {radians.min():g} to {radians.max():g}, which looks like degrees, "
            "but they are read as radians. Convert them with `np.deg2rad`; if they are radians, "
            "reduce them modulo 2π."
        )
    return tuple(radians.tolist())


def vectors(value: Any) -> Any:
    """A row of twelve numbers for each view."""
    table = _concrete(value, "vectors") if tree.is_concrete(value) else jnp.asarray(value)
    if table.ndim != 2 or table.shape[1] != 12 or not len(table):
        raise ValueError(f"vectors must have shape (views, 12), but has shape {table.shape}.")
    if isinstance(table, np.ndarray) and not np.isfinite(table).all():
        raise ValueError("vectors must be finite, but some are NaN or infinite.")
    return table


def check_rays(table: np.ndarray, half_sides: np.ndarray | None) -> None:
    """Unless the rays are parallel, their source lies outside a box of these half sides."""
    first, centre, across, up = np.split(table, 4, axis=1)
    ray = first if half_sides is None else centre - first
    if (flat := np.sum(np.cross(across, up) * ray, axis=1) == 0).any():
        raise ValueError(
            f"In view {flat.argmax()}, the central ray and the detector's two steps lie in a plane."
        )
    if half_sides is not None and (inside := np.all(np.abs(first) < half_sides, axis=1)).any():
        raise ValueError(
            f"The source of view {inside.argmax()} is inside the volume. Give the vectors and "
            "pixel_size in one unit, or `parallel=True` if they begin with a direction."
        )
