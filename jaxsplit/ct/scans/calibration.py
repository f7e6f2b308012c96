"""What a few rows of a scan settle for all: what the readings are, and where the axis lies."""

import dataclasses
import math

import numpy as np

from jaxsplit.ct.scans import motion
from jaxsplit.ct.scans.axis import center_drift, find_center
from jaxsplit.ct.scans.correction import open_beam_level
from jaxsplit.ct.scans.detector import Detector
from jaxsplit.ct.scans.fields import true_darks, true_flats
from jaxsplit.ct.scans.files.recording import Frames
from jaxsplit.ct.scans.findings import Findings
from jaxsplit.ct.scans.shadow import air_levels, has_drift

# The axis is found in this many rows: enough for a robust line, and quick to read.
_TILT_ROWS = 7
# A smaller drift of the axis along the rows, in bins, is not worth resampling the projections.
_LEAST_DRIFT = 1.0
# Each further fit leaves a small part of the tilt before it.
_REFITS = 3
# So many whole views tell which way the sample moves along the axis.
_MOTION_VIEWS = 128


@dataclasses.dataclass
class Calibration:
    """Adjusts `detector` to what some views of the `samples` rows show."""

    detector: Detector
    samples: range
    views: np.ndarray
    findings: Findings

    def sinograms(self, rows: range) -> list[np.ndarray]:
        """Some rows' line integrals, with the corrections settled so far."""
        return [row.sinogram for row in self.detector.rows(rows, self.views)]

    def settle_fields(self, log: bool | None) -> None:
        """Estimate an open beam if intensities lack one."""
        detector = self.detector
        if log is False:
            detector.flat = detector.dark = None
        elif detector.flat is None:
            self._estimate_flat(log)

    def screen_fields(self) -> None:
        """Leave out the field frames that are not what they are labelled."""
        detector, bright = self.detector, self.detector.flat
        if isinstance(detector.flat, Frames):
            frames = detector.pixels(detector.flat, self.samples)
            kept = true_flats(frames)
            detector.flat = self._only(detector.flat, kept, "flat", "are dim or show a shadow")
            bright = float(np.nan_to_num(frames[:, kept], posinf=0, neginf=0).mean())
        if isinstance(detector.dark, Frames) and isinstance(bright, float):
            kept = true_darks(detector.pixels(detector.dark, self.samples), bright)
            detector.dark = self._only(detector.dark, kept, "dark", "are far from the others")

    def settle_air(self, air: bool | None, log: bool | None) -> list[np.ndarray]:
        """Decide whether the beam has drifted, and return the samples' line integrals."""
        sinograms = self.sinograms(self.samples)
        if air is None and any(map(has_drift, sinograms)):
            self.detector.air = True
            self.findings.note(
                "The air beside the object does not read 0, so its level is subtracted from each "
                "view; `air=False` keeps it.",
                air=True,
            )
            sinograms = self.sinograms(self.samples)
        elif air and all(air_levels(sinogram) is None for sinogram in sinograms):
            self.findings.note(
                "`air=` has no effect, as there is no air at both ends of the views."
            )
        if log is None and self.detector.flat is None and _lacks_zeros(sinograms):
            self.findings.note(
                "No reading is near 0, yet they are taken as line integrals. If they are "
                "intensities, give `flat=` or `log=`."
            )
        return sinograms

    def settle_tilt(
        self, slices: range, centers: list[float | None], angles: np.ndarray, fan_step: float
    ) -> bool:
        """Fit the axis across the slices unless the samples' `centers` agree; say if it leans."""
        found = [center for center in centers if center is not None]
        # The samples span half of the slices.
        if len(slices) < _TILT_ROWS or (len(found) > 1 and np.ptp(found) < _LEAST_DRIFT / 2):
            return False
        detector, rows = self.detector, slices[:: (len(slices) - 1) // (_TILT_ROWS - 1)]
        # Opposite views meet in a row only once the axis is about upright, so fit it again then.
        for least in (_LEAST_DRIFT, *[_LEAST_DRIFT / 4] * _REFITS):
            each = np.array([find_center(s, angles, fan_step) for s in self.sinograms(rows)], float)
            known = np.isfinite(each)
            drift = center_drift(np.array(rows)[known], each[known])
            if drift is None or abs(drift) * (slices[-1] - slices[0]) < least:
                break
            change = math.atan(drift * detector.binning[1] / detector.aspect)
            detector.tilt = math.radians(round(math.degrees(detector.tilt + change), 3))
        if detector.tilt:
            self.findings.note(
                f"The rotation axis leans by {math.degrees(detector.tilt):g}°, so the projections "
                "are turned upright; `tilt=0` keeps them.",
                tilt=detector.tilt,
            )
        elif known.sum() > 2 and np.ptp(np.percentile(each[known], [25, 75])) > 2 * _LEAST_DRIFT:
            low, high = (detector.unbinned(end(each[known])) for end in (min, max))
            self.findings.note(
                f"The slices disagree on the rotation axis, from bin {low:.1f} to {high:.1f}, and "
                "no tilt explains it. Check `center=` on a few `slices=`."
            )
        return bool(detector.tilt)

    def direction(self, move: np.ndarray, slices: range) -> np.ndarray:
        """The signs with which a move shifts the shadow along (rows, bins), or zeros.

        Args:
            move: For each view of the file, in the widths of its pixels.
        """
        detector = self.detector
        columns = np.mean(self.sinograms(self.samples), axis=0)
        if sign := motion.across(move[self.views] / detector.binning[1], columns):
            return np.array([0, sign])
        views = self.views[:: -(-len(self.views) // _MOTION_VIEWS)]
        rows = np.stack([row.sinogram.mean(axis=1) for row in detector.rows(slices, views)], axis=1)
        return np.array([motion.along(move[views] / (detector.aspect * slices.step), rows), 0])

    def _only(self, field: Frames, kept: np.ndarray, name: str, reason: str) -> Frames:
        if kept.all() or not kept.any():
            return field
        count = f"{np.sum(~kept)} of {len(kept)}"
        self.findings.note(f"{count} {name} frames {reason}, and were left out.")
        used = np.flatnonzero(kept) if field.used is None else field.used[kept]
        return dataclasses.replace(field, used=used)

    def _estimate_flat(self, log: bool | None) -> None:
        detector = self.detector
        readings = detector.pixels(detector.data, self.samples, self.views)
        readings = readings.reshape(-1, detector.bins)
        level = open_beam_level(readings)
        if level is None and (log or detector.dark is not None):
            level = float(np.percentile(np.nan_to_num(readings, posinf=0), 99))
        if level is not None:
            detector.flat = float(f"{level:.6g}")
            doubt = "" if log else " If they are line integrals, give `log=False`."
            self.findings.note(
                f"The readings are taken as intensities, with an open beam of {level:.6g}.{doubt}",
                flat=detector.flat,
            )


def _lacks_zeros(sinograms: list[np.ndarray]) -> bool:
    low, high = np.percentile(sinograms, [1, 99])
    return bool(low > 0.1 * high > 0)
