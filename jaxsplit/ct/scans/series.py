"""What a file records for each frame, besides its angle: it is used, named or refused."""

import numpy as np

from jaxsplit.ct.scans.fields import Field
from jaxsplit.ct.scans.files.recording import PROJECTION, Frames, Recording, ScanError, Series
from jaxsplit.ct.scans.files.stated import listing, millimetres, words

_EXPOSURES = ("counttime", "exposuretime", "exposuretimes", "exposure", "exptime", "exptimes")
_MOTIONS = {"translation", "translations", "shift", "shifts", "drift", "displacement"}
_POSITIONS = {"position", "pos", "x", "y", "z", "height"}
# In bins. A sample that stays within this is at rest.
_AT_REST = 0.5
# In mm. It stands in for a pixel whose size is not known, and few are smaller.
_SMALL_PIXEL = 1e-3


def changing(recording: Recording, views: int) -> dict[str, Series]:
    """The series that differ among the projections, cut to one value for each."""
    found, keys = {}, recording.keys
    for name, (values, unit) in recording.series.items():
        if keys is not None and len(values) == len(keys):
            values = values[keys == PROJECTION]
        if len(values) == views and np.isfinite(values).all() and np.ptp(values) > 0:
            found[name] = Series(values, unit)
    return found


def exposures(recording: Recording, data: Frames, flat: Field) -> np.ndarray | None:
    """Each projection's exposure over the flat field's, unless all are alike.

    A flat field from elsewhere is taken to match the usual projection.
    """
    name = next(filter(is_exposure, recording.series), None)
    if name is None or flat is None:
        return None
    times = recording.series[name].values
    has_fields = recording.keys is not None and len(times) == len(recording.keys)
    own = times[data.used] if has_fields else times
    if len(own) != data.shape[0] or not np.all(own > 0):
        return None
    usual = np.median(own)
    if has_fields and isinstance(flat, Frames) and flat.array is data.array:
        usual = times[flat.used].mean()
    return own / usual if usual > 0 and not np.allclose(own, usual, 1e-4, 0) else None


def remark_on_unused(names: list[str]) -> list[str]:
    """A sentence that names these series, if there are any."""
    sentence = f"These change from view to view, and went unused: {listing(names)}."
    return [sentence] if names else []


def motions(series: dict[str, Series], bin_size: float, unit: str) -> dict[str, np.ndarray]:
    """The series that move the sample by over half a bin, in bins about their middle.

    Args:
        bin_size: At the axis, in `unit`.
    """
    found = {}
    for name, (values, stated) in series.items():
        said, length = set(words(name)), millimetres(stated)
        if said & _MOTIONS or (said & {"sample", "stage"} and (length or said & _POSITIONS)):
            size = bin_size * (millimetres(unit) or _SMALL_PIXEL) / length if length else bin_size
            size = 1.0 if stated.startswith(("pix", "px")) else size
            if np.ptp(values) > _AT_REST * size:
                found[name] = (values - (values.min() + values.max()) / 2) / size
    return found


def refuse_motion(moves: dict[str, np.ndarray]) -> None:
    """Raise if the sample moves in a way that is not modelled."""
    if moves:
        raise ScanError(
            f"by {listing(list(moves))}, the sample moves during the scan, by up to "
            f"{max(map(np.ptp, moves.values())):.3g} bins, and the views do not show which way. "
            "`align=` fits small shifts, `vectors=` gives any path, and `motion=False` takes the "
            "sample to be at rest."
        )


def is_exposure(name: str) -> bool:
    """Whether a series is that of the frames' exposure times."""
    return "".join(words(name.rpartition("/")[2])) in _EXPOSURES
