"""Refusing at once, from the file's header, a run that the machine could not finish."""

import math
import shutil
from pathlib import Path

import jax

from jaxsplit._plan.choose import dominates
from jaxsplit.ct.projection.cone_beam import RAYS_PER_VOXEL
from jaxsplit.ct.projection.projectors import projector_bytes
from jaxsplit.ct.reconstruct.grid import Grid
from jaxsplit.ct.reconstruct.model import by_fourier
from jaxsplit.ct.reconstruct.settings import Settings
from jaxsplit.ct.reconstruct.source import Source
from jaxsplit.ct.scans.memory import gigabytes

# The bytes of Python, JAX and the compiler.
_RUNTIME = 0.7e9
# The float32 arrays of a solve that are shaped like an image, as measured.
_IMAGES = 60
# Those of a cone beam whose solve needs no restarts, and stops when settled and not by a residual.
_CONE_IMAGES = 24
# Those that a prior adds.
_PRIOR_IMAGES = 25
# Those that are shaped like the readings.
_SINOGRAMS = 30
# A projection costs least for each slice once the slices fill the processor's vectors.
_LARGEST_BLOCK = 16


def block_size(settings: Settings, source: Source, slices: int, devices: int) -> int:
    """How many of these slices each device solves at once. Raise if memory is short."""
    (rows, views, bins), grid = source.shape, Grid.of(source, settings)
    size, is_volume = grid.size + 2 * grid.margin, settings.couple or source.cone
    # On a path, the volume may be far longer than what the rows see at a time.
    share = 1 if source.vectors is None else rows / (grid.slices + 2 * grid.end_margin)
    is_restart_free = source.cone and dominates(RAYS_PER_VOXEL * views * share, 1)
    arrays = _CONE_IMAGES if is_restart_free and settings.tol is None else _IMAGES
    images = 4.0 * size**2 * (arrays + _PRIOR_IMAGES * (settings.prior is not None))
    images *= 1 + 2 * grid.end_margin / grid.slices
    readings = 4 * views * bins * _SINOGRAMS * rows / grid.slices
    projector = projector_bytes((size, size), views, bins)
    # Each limit as (its name, its bytes, the bytes needed anyway, those for each slice of a block).
    host = _RUNTIME + source.working_bytes + projector
    limits = [("the limit", source.max_memory, host, devices * (images + readings))]
    if (memory := device_memory()) is not None:
        # The host then holds only the data, and the state while it is saved.
        limits = [
            ("the limit", source.max_memory, host, devices * (images + readings) / 2),
            ("the device's memory", memory, projector, images + readings),
        ]
    least = slices // devices if is_volume else 1
    for name, limit, fixed, each in limits:
        if fixed + least * each > limit:
            remedies = _remedies(settings, least * devices, readings + projector > images)
            raise ValueError(
                f"{least * devices} × {size}² pixels from {views} views of {bins} bins need about "
                f"{gigabytes(fixed + least * each)}, over {name} of {gigabytes(limit)}; "
                f"use {remedies}{', or raise `max_memory=`' * (name == 'the limit')}"
            )
    # A projection by Fourier transforms gains nothing from a block.
    if is_volume or by_fourier(settings, size, views, source.geometry["source_origin"], False):
        return least
    most = min(_LARGEST_BLOCK, *(int((limit - fixed) / each) for _, limit, fixed, each in limits))
    own = math.ceil(slices / devices)
    return most if own > _LARGEST_BLOCK // 2 else min(most, own)


def device_memory() -> float | None:
    """What JAX may allocate on the smallest local device, or None where that is the host's."""
    limits = [(device.memory_stats() or {}).get("bytes_limit") for device in jax.local_devices()]
    return min(filter(None, limits), default=None)


def check_disk(path: Path, needed: int) -> None:
    """Raise if the folder of `path` has less room than this."""
    free = shutil.disk_usage(path.resolve().parent).free
    if needed > free:
        raise ValueError(
            f"{path} needs {gigabytes(needed)} of disk, but {gigabytes(free)} is free; "
            "use fewer `slices=` or a smaller `size=`"
        )


def _remedies(settings: Settings, at_once: int, is_mostly_data: bool) -> str:
    remedies = ["a smaller `size=`", "fewer `views=`"][:: -1 if is_mostly_data else 1]
    remedies.append("a larger `bin=`")
    if settings.margin:
        remedies.append(f"a smaller `margin=` than {settings.margin}")
    if at_once > 1:
        remedies.insert(0, "fewer `slices=`" + (" or no `couple=`" if settings.couple else ""))
    return ", ".join(remedies)
