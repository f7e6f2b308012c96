"""An open scan file, read a few slices at a time."""

import contextlib
import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np

from jaxsplit.ct.projection.geometry import angular_cells
from jaxsplit.ct.scans import series
from jaxsplit.ct.scans.angles import listed_angles, paired_angles
from jaxsplit.ct.scans.axis import find_center, from_mean_view, turns_backwards
from jaxsplit.ct.scans.calibration import Calibration
from jaxsplit.ct.scans.correction import SCREENS
from jaxsplit.ct.scans.detector import Detector
from jaxsplit.ct.scans.fields import field_of
from jaxsplit.ct.scans.files.opening import open_recording
from jaxsplit.ct.scans.files.recording import (
    AXES,
    PROJECTION,
    Frames,
    Recording,
    ScanError,
    reading,
)
from jaxsplit.ct.scans.findings import Findings
from jaxsplit.ct.scans.grid import CONE_FIELDS, pixel_aspect, scan_geometry
from jaxsplit.ct.scans.layout import infer_layout, parse_layout
from jaxsplit.ct.scans.memory import memory_limit
from jaxsplit.ct.scans.options import ScanOptions
from jaxsplit.ct.scans.path import ScanPath, Window, axis_offset, described_by, read_table
from jaxsplit.ct.scans.scan import Scan
from jaxsplit.ct.scans.views import chosen_slices, spread_views, views_within

# A sample that moves by less than this share of the detector is moved back in the views. That
# costs only their edges, and keeps the faster projectors.
_SMALL_MOVE = 0.05
# More views would not place the axis any better.
_SEARCH_VIEWS = 1024


class ScanReader:
    """An open scan file, for reading a few slices at a time.

    The constructor reads only headers, angles and, if the layout is in doubt, thinned planes of
    the data. `calibrate` must be called before reading.

    Attributes:
        slices: The slices chosen, as indices into the file. A binned one has its first row's.
        angles: Those of the views chosen.
        geometry: The fields of `Scan` that describe the geometry.
        inferred: The options whose values were worked out from the data.
        notes: A sentence for each such inference.
        unexplained: The series by which the sample moves in an unknown direction, in bins.
        screens: The tests by which faulty readings are left out.
        screens_fields: Whether mislabelled field frames are left out too.
    """

    screens, screens_fields = SCREENS, True

    def __init__(self, path: Path, options: ScanOptions, files: contextlib.ExitStack) -> None:
        self.path, self.options = path, options
        self.max_memory = memory_limit(options.max_memory)
        self._findings = findings = Findings()
        self.unexplained: dict[str, np.ndarray] = {}
        self.notes, self.inferred = findings.notes, findings.inferred
        with reading(path):
            self._recording = found = self._open(files)
            self.notes += found.notes
            table = None if options.vectors is None else read_table(options)
            if table is not None:
                self._recording = found = described_by(table, found, options)
            if found.keys is not None and PROJECTION not in found.keys:
                raise ScanError("none of its frames is a projection (image_key 0).")
            listed = listed_angles(found, options, findings) if table is None else found.angles
            data = self._projections(None if listed is None else len(listed))
            flat, dark = (
                field_of(
                    name, getattr(options, name), found, data, files, self.max_memory, findings
                )
                for name in ("flat", "dark")
            )
            views = data.shape[0]
            fields = sum(field.shape[0] for field in (flat, dark) if isinstance(field, Frames))
            if table is not None:
                self._take_axis_from(table, data)
            self._angles = paired_angles(listed, views, fields, found, options, findings)
            self.slices, binning = _chosen_pixels(options, data)
            aspect, air = pixel_aspect(found.geometry, options), bool(options.air)
            tilt = options.tilt or 0.0
            self._detector = Detector(
                data, flat, dark, found.mirrored, binning, aspect, air, tilt, self.screens
            )
            self._path = ScanPath(table=table)
            self._candidates = np.arange(views)
            if options.keep_arc is not None:
                self._candidates = views_within(self._angles, *options.keep_arc)
            self.geometry = self._geometry()
            self._series = series.changing(found, views)
            self._take_stated_path()
            self._choose_views(np.pi if self.geometry["source_origin"] is None else 2 * np.pi)
            self._remark_on_lone_row()

    @property
    def cone(self) -> bool:
        """Whether the slices chosen are the rows of a cone beam."""
        return "height" in self.geometry

    @property
    def shape(self) -> tuple[int, int, int]:
        """(slices, views, bins) of what was chosen."""
        return len(self.slices), len(self.angles), self._detector.bins

    @property
    def samples(self) -> range:
        """The few slices, away from the ends, from which settings are derived."""
        count = len(self.slices)
        return self.slices if count <= 3 else self.slices[count // 4 :: count // 4][:3]

    @property
    def rise(self) -> float:
        """How far the middle of the slices chosen lies past that of all, at the axis."""
        return self._window.middle[0] * self.geometry["slice_spacing"] / self.slices.step

    @property
    def rows_adjoin(self) -> bool:
        """Whether no rows lie between the slices chosen."""
        return self.slices.step == self._detector.binning[0]

    @property
    def vectors(self) -> np.ndarray | None:
        """Those of the views and pixels chosen, unless the path is a circle."""
        if self._path.is_circle:
            return None
        geometry = self.geometry | {"center": self.geometry["center"] or 0}
        return self._path.vectors(geometry, self.angles, self._views, self._window)

    @property
    def _window(self) -> Window:
        detector, slices = self._detector, self.slices
        row = detector.middle_of(slices[0]) + (slices[-1] - slices[0]) / 2
        column, (_, rows, bins) = detector.unbinned((detector.bins - 1) / 2), detector.data.shape
        middle = row - (rows - 1) / 2, column - (bins - 1) / 2
        return Window((len(slices), detector.bins), (slices.step, detector.binning[1]), middle)

    @property
    def working_bytes(self) -> int:
        """About what reading takes, besides the slices that are kept."""
        views = max(len(self.angles), min(len(self._candidates), _SEARCH_VIEWS))
        return self._detector.working_bytes(len(self.slices), views)

    def calibrate(self) -> None:
        """Settle from the sample slices what the file and the options leave open."""
        views = self._spread(min(len(self._candidates), _SEARCH_VIEWS), 2 * np.pi)
        calibration = Calibration(self._detector, self.samples, views, self._findings)
        log = self._recording.log if self.options.log is None else self.options.log
        with reading(self.path):
            calibration.settle_fields(log)
            if self.screens_fields:
                calibration.screen_fields()
            self._settle_exposures()
            sinograms = calibration.settle_air(self.options.air, log)
            self._settle_motion(calibration)
            self.notes += series.remark_on_unused(list(self._series))
            calibration = self._at_rest(calibration)
            sinograms = calibration.sinograms(self.samples) if self._is_moved else sinograms
            level = calibration.sinograms(self._level_rows) if self.cone else sinograms
            self._settle_direction(level, calibration.views)
            if self.geometry["center"] is None:
                self._settle_axis(calibration, sinograms, level)
            self._allow_for_offset_detector()

    def read(self, slices: range) -> Scan:
        """Some slices as separate planes, which for a cone beam are fans."""
        scan = self._read(slices, axis=0)
        if len(slices) > 1:
            return scan
        counts = None if scan.counts is None else scan.counts[0]
        return dataclasses.replace(
            scan, sinogram=scan.sinogram[0], valid=scan.valid[0], counts=counts
        )

    def read_all(self) -> Scan:
        """All that was chosen."""
        if not self.cone:
            return self.read(self.slices)
        cone = {name: self.geometry[name] for name in CONE_FIELDS}
        scan = self._read(self.slices, axis=1)
        return dataclasses.replace(
            scan, slice_spacing=scan.pixel_size, vectors=self.vectors, **cone
        )

    def move(self, shifts: np.ndarray, axis: float) -> None:
        """Move the views chosen back by these (rows, bins), and the axis on by so many bins."""
        detector = self._detector
        if detector.shifts is None:
            detector.shifts = np.zeros((len(self._angles), 2))
        if self._path.table is None:
            self.geometry["center"], axis = self.geometry["center"] + axis, 0
        detector.shifts[self._views] += (shifts + np.array([0, axis])) * detector.binning

    def _open(self, files: contextlib.ExitStack) -> Recording:
        return open_recording(self.path, files, self.max_memory, self.options.variable)

    def _read(self, slices: range, axis: int) -> Scan:
        """The slices, stacked along an axis."""
        shape = np.insert(self.shape[1:], axis, len(slices))
        sinogram, valid = np.empty(shape, np.float32), np.empty(shape, bool)
        counts = None if self._detector.flat is None else np.empty(shape, np.float32)
        with reading(self.path):
            for n, row in enumerate(self._detector.rows(slices, self._views)):
                for whole, part in zip((sinogram, valid, counts), row, strict=True):
                    if whole is not None:
                        whole.swapaxes(0, axis)[n] = part
        notes = (*self.notes, *left_out(int(np.sum(~valid)), valid.size))
        planar = {name: value for name, value in self.geometry.items() if name not in CONE_FIELDS}
        return Scan(sinogram, valid, self.angles, notes=notes, counts=counts, **planar)

    def _projections(self, views: int | None) -> Frames:
        found = self._recording
        array, layout = found.data, found.layout
        if self.options.layout is not None:
            layout = parse_layout(self.options.layout, array.shape)
        elif layout is None:
            if found.keys is not None:
                views = len(found.keys)
            elif views not in array.shape and (found.flat or found.dark):
                views = None  # The angles may cover the fields too.
            layout = infer_layout(array, views)
            if layout not in (AXES, ("views", "bins")):
                sentence = f"The axes of {array.shape} are read as {', '.join(layout)}."
                self._findings.note(sentence, layout=",".join(layout))
        frames = found.frames(PROJECTION, layout)
        if frames is None or frames.shape[0] == 1:
            raise ScanError(
                "it holds a single view, which is not a scan. If the views lie along another "
                f"axis of {array.shape}, give `layout=`."
            )
        return frames

    def _geometry(self, seen: int | None = None) -> dict[str, Any]:
        stated = self._recording.geometry
        options, is_volume = self.options, not self._path.is_circle
        if self._path.table is not None:  # Its `cone=` has been heeded.
            options = dataclasses.replace(options, cone=None)
        geometry = scan_geometry(stated, options, self._detector, self.slices, seen, is_volume)
        if is_volume and not options.height:
            rows, views = len(self.slices) * geometry["slice_spacing"], self._candidates
            length = self._path.length(rows, self._angles[views], views)
            geometry["height"] = max(1, round(length / geometry["pixel_size"]))
        return geometry

    def _choose_views(self, period: float) -> None:
        self._views = self._spread(self.options.views or len(self._candidates), period)
        self.angles = self._angles[self._views]

    def _spread(self, count: int, period: float) -> np.ndarray:
        return self._candidates[spread_views(self._angles[self._candidates], count, period)]

    def _take_axis_from(self, table: np.ndarray, data: Frames) -> None:
        views, _, bins = data.shape
        if len(table) != views:
            raise ScanError(f"there are {len(table)} rows of vectors for {views} views.")
        center = np.clip((bins - 1) / 2 + axis_offset(table), 0, bins - 1)
        self._recording.geometry["center"] = float(center)

    def _take_stated_path(self) -> None:
        """The shifts, the tilt and the pitch that the options or the file give."""
        found, options, path = self._recording, self.options, self._path
        if options.motion is not False and found.shifts is not None and found.shifts.any():
            self._detector.shifts = found.shifts.copy()
            self.notes.append(
                "The views are moved back by the file's shifts, of up to "
                f"{np.abs(found.shifts).max():.2g} pixels; `motion=False` keeps them."
            )
        path.tilt, tilt = options.laminography or 0.0, found.geometry.get("laminography")
        if tilt and options.laminography is None:
            # A lesser tilt moves no shadow by half a bin.
            path.tilt = tilt if self.cone and abs(tilt) * self._detector.bins > 1 else 0.0
            use = "is modelled; `laminography=0` ignores it" if path.tilt else "went unused"
            self.notes.append(f"The file's tilt of the axis, {math.degrees(tilt):g}°, {use}.")
        pitch = found.geometry.get("pitch") if options.pitch is None else options.pitch
        if pitch is None and found.is_helical:
            raise ScanError("it is a helical scan; give the travel in one turn as `pitch=`.")
        if pitch:
            rise = -pitch * np.unwrap(self._angles) / (2 * np.pi)
            path.moves = self._centred(np.stack([rise, 0 * rise], axis=1))
        if not path.is_circle:
            if self.geometry["curved"] or (options.cone is False and path.table is None):
                raise ScanError("this path needs a flat detector, with all its rows as one beam.")
            self.geometry = self._geometry()

    def _centred(self, moves: np.ndarray) -> np.ndarray:
        kept = moves[self._candidates]
        return moves - (kept.min(axis=0) + kept.max(axis=0)) / 2

    @property
    def _pixel(self) -> np.ndarray:
        """The height and width of one of the file's pixels, at the axis."""
        width = self.geometry["spacing"] / self._detector.binning[1]
        shrink = (self.geometry["source_origin"] or 1) / (self.geometry["source_detector"] or 1)
        return np.array([self._detector.aspect, 1]) * width * shrink

    def _settle_motion(self, calibration: Calibration) -> None:
        """Find the direction of each recorded move, and model it."""
        detector, path, pixel = self._detector, self._path, self._pixel
        total = np.zeros((len(self._angles), 2))
        recorded = series.motions(self._series, pixel[1], self.geometry["unit"])
        if path.moves is not None:  # The pitch stands for any record, and has its sign checked.
            recorded = {}
            path.moves *= calibration.direction(path.moves[:, 0] / pixel[1], self.slices)[0] or 1
        for name, move in recorded.items() if self.options.motion is not False else ():
            if np.ptp(move[self._candidates]) <= detector.binning[1] / 2:
                continue
            if not (direction := calibration.direction(move, self.slices)).any():
                self.unexplained[name] = move
                continue
            total += np.outer(move, direction) * pixel[1]
            way = "along the axis" if direction[0] else "across the beam"
            self.notes.append(f"By {name}, the sample moves {way}, which is allowed for.")
            del self._series[name]
        if not total.any():
            return
        total = self._centred(total)
        is_small = np.ptp(total / pixel, axis=0) < _SMALL_MOVE * np.array(detector.data.shape[1:])
        if path.is_circle and is_small[0] and (is_small[1] or not self._fan_step):
            detector.shifts = total / pixel
        else:
            path.moves = total
            self.geometry = self._geometry()

    @property
    def _is_moved(self) -> bool:
        return self._path.moves is not None or self._detector.shifts is not None

    def _at_rest(self, calibration: Calibration) -> Calibration:
        """One that follows the middle of a moving sample, for as long as it is in view."""
        if self._path.moves is None:
            return calibration
        shifts, views = self._path.moves / self._pixel, calibration.views
        rises = np.abs(shifts[views, 0])
        seen = views[rises <= max(len(self.slices) * self.slices.step / 2, rises.min())]
        detector = dataclasses.replace(self._detector, shifts=shifts)
        return dataclasses.replace(calibration, detector=detector, views=seen)

    def _settle_exposures(self) -> None:
        detector = self._detector
        detector.exposures = series.exposures(self._recording, detector.data, detector.flat)
        if detector.exposures is not None:
            self.notes.append("The frames' exposure times differ, and are allowed for.")
            self._series = {n: one for n, one in self._series.items() if not series.is_exposure(n)}

    def _remark_on_lone_row(self) -> None:
        is_cone = self.options.cone or self._recording.geometry.get("cone")
        if is_cone and not self.cone and self._detector.data.shape[1] > 1:
            self.notes.append(
                "Each row of the cone beam is taken as a fan, which holds only for the row that is "
                "level with the source."
            )

    @property
    def _level_rows(self) -> range:
        """The rows about a cone's middle plane: only in it are lines measured twice."""
        if not self.cone:
            return self.samples
        nearest = int(np.clip(round(self.geometry["center_row"]), 0, len(self.slices) - 1))
        return self.slices[max(0, nearest - 1) : nearest + 2]

    @property
    def _fan_step(self) -> float:
        return self.geometry["spacing"] / (self.geometry["source_detector"] or math.inf)

    def _settle_direction(self, sinograms: list[np.ndarray], views: np.ndarray) -> None:
        is_given = self.options.angles is not None or self.options.arc is not None
        is_open = self._recording.direction_is_assumed and not is_given
        if (
            self._path.tilt
            or not self._fan_step
            or not (is_open or self.geometry["center"] is None)
        ):
            return
        if not turns_backwards(sinograms, self._angles[views], self._fan_step):
            return
        if is_open:
            self._angles, self.angles = -self._angles, -self.angles
            self.notes.append("The data show that the scan turns against its format's custom.")
        else:
            self.notes.append(
                "The views fit each other better with the opposite direction of rotation; try "
                "negating `arc=` or `angles=`."
            )

    def _settle_axis(
        self, calibration: Calibration, samples: list[np.ndarray], level: list[np.ndarray]
    ) -> None:
        angles, detector = self._angles[calibration.views], self._detector

        def centers_of(sinograms: list[np.ndarray]) -> list[float | None]:
            if self._path.tilt:  # No line is measured twice.
                return [(from_mean_view(one, angles) or [None])[0] for one in sinograms]
            return [find_center(sinogram, angles, self._fan_step) for sinogram in sinograms]

        centers = centers_of(samples)
        may_lean = self.options.tilt is None and self._path.is_circle
        if may_lean and calibration.settle_tilt(self.slices, centers, angles, self._fan_step):
            centers = centers_of(calibration.sinograms(self._level_rows))
        elif self.cone:
            centers = centers_of(level)
        found = [center for center in centers if center is not None]
        nominal = self._recording.nominal_center
        if nominal is not None and not 0.05 < nominal / detector.data.shape[2] < 0.95:
            # Some writers count from the detector's middle, and do not say so.
            self.notes.append(f"The file's axis, at {nominal:.5g}, is not taken for a bin's index.")
            nominal = None
        if found:
            center = round(detector.unbinned(float(np.median(found))), 2)
            differs = nominal is not None and abs(nominal - center) > 1
            aside = f", though the file has it at {nominal:.5g}" if differs else ""
            sentence = f"The rotation axis is at bin {center:g}{aside}."
        else:
            center = (detector.data.shape[2] - 1) / 2 if nominal is None else round(nominal, 2)
            source = "the detector's middle" if nominal is None else f"the file's bin {center:g}"
            sentence = (
                f"The data do not settle the rotation axis, so {source} is assumed; "
                "`center=` sets it."
            )
        self._findings.note(sentence, center=center)
        self.geometry["center"] = detector.binned(center)

    def _allow_for_offset_detector(self) -> None:
        """With the axis near one end, a full turn sees a wider field, half of it at a time."""
        bins, center = self.shape[2], self.geometry["center"]
        near, far = sorted([center + 0.5, bins - 0.5 - center])
        if far < 2 * near or len(angular_cells(self._angles[self._candidates], 2 * np.pi)[1]):
            return
        seen = math.ceil(2 * far)
        self.geometry = self._geometry(seen)
        self.geometry["center"] = center
        self._choose_views(2 * np.pi)
        self.notes.append(f"The detector is offset, so the full turn sees a field of {seen} bins.")


def left_out(count: int, total: int) -> list[str]:
    """A sentence on the invalid readings, if there are any."""
    reason = "dead, stray, not finite, not above the dark level, or moved off the detector"
    return [f"{count} of {total} readings were left out: {reason}."] if count else []


def _chosen_pixels(options: ScanOptions, data: Frames) -> tuple[range, tuple[int, int]]:
    """The slices, and the (rows, bins) to average. Only rows that adjoin are averaged."""
    (_, count, bins), side = data.shape, options.bin or 1
    chosen = chosen_slices(count, options.slices)
    if side > 1 and bins // side < 2:
        raise ScanError(f"`bin=` is {side}, but the detector has only {bins} bins.")
    depth = min(side, len(chosen)) if chosen.step == 1 else 1
    return chosen[: len(chosen) - depth + 1 : depth], (depth, side)
