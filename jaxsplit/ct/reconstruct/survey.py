"""Reading all the input once, so that a fault shows early and a checkpoint can know its data."""

import hashlib
import math
import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsplit.ct.reconstruct import devices
from jaxsplit.ct.reconstruct.source import Source
from jaxsplit.ct.scans.scan import Scan


class Survey(NamedTuple):
    """What a checkpoint must match, and how many readings of the whole run are left out."""

    fingerprints: dict[str, Any]
    invalid: int


def survey(
    source: Source, scans: Iterable[Scan], priors: Iterable[np.ndarray], is_shared: bool
) -> Survey:
    """Go through this process's readings and prior. All processes fingerprint a shared volume."""
    readings, prior, invalid = hashlib.sha256(), hashlib.sha256(), 0
    for scan in map(Scan.as_fans, scans):
        invalid += int(np.sum(~scan.valid))
        for index in np.ndindex(scan.sinogram.shape[:-2]):
            readings.update(scan.sinogram[index].tobytes() + scan.valid[index].tobytes())
    for image in priors:
        prior.update(image.tobytes())
    marks = np.array([np.frombuffer(one.digest(), np.uint32) for one in (readings, prior)])
    marks = devices.gather(marks) if is_shared else marks[None]
    invalid = int(devices.gather(np.float32(invalid)).sum(dtype=np.float64))
    if invalid >= math.prod(source.shape):
        raise ValueError(
            "every reading is dead, not finite, or at the dark level; check the flat and dark "
            "fields, or replace them with `flat=` and `dark=`"
        )
    fingerprints = {
        "the scan's data": crc(marks[:, 0]),
        "the prior image": crc(marks[:, 1]),
        "the angles": crc(source.angles.round(9)),
        "--processes": jax.process_count(),
    }
    if source.vectors is not None:
        fingerprints["the vectors"] = crc(source.vectors.astype(np.float32))
    return Survey(fingerprints | {f"the {n}": one for n, one in source.geometry.items()}, invalid)


def crc(array: np.ndarray) -> str:
    """An array's fingerprint."""
    return f"{zlib.crc32(array.tobytes()):08x}"
