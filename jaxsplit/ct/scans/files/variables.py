"""Finding a scan among the named arrays of an .npz, MATLAB or HDF5 file."""

import contextlib
import dataclasses
import math
import re
from collections.abc import Iterable, Mapping

import numpy as np

from jaxsplit.ct.scans.files.field_names import field_kind
from jaxsplit.ct.scans.files.recording import AXES, PROJECTION, Recording, ScanError, Series, Stored
from jaxsplit.ct.scans.files.stated import Fact, apply_facts, by_word, words

_SINOGRAM = ("sinogram", "sinograms", "sino", "projections", "proj", "data")
_KEYS = re.compile(r"image_?keys?")
# Names that can only mean the views' angles, and words that may.
_ANGLES = re.compile(r"(rotation_angle|angle|theta)s?(_(deg|degrees|rad|radians))?")
_ANGLE_UNIT = re.compile(r"(angle|theta)s?_?units?")
_ANGULAR = re.compile(r"(angle|ang|theta|rot|rotation|omega|phi|tilt|deg|degree|rad|radian)s?")
_AXES = by_word({
    "views": "theta angle angles rotation views",
    "slices": "y vertical row rows slices",
    "bins": "x horizontal column columns bins",
})  # fmt: skip


@dataclasses.dataclass
class Variables:
    """A file's arrays by their paths, which may be several for one array.

    Attributes:
        missing: For each link that leads nowhere, where it was to lead.
    """

    arrays: Mapping[str, Stored]
    missing: Mapping[str, str] = dataclasses.field(default_factory=dict)

    def scan(self, variable: str | None) -> tuple[Recording, list[str]]:
        """The readings with their fields, image keys and angles; and the readings' paths."""
        data = self.arrays[self._readings(variable)]
        places = [name for name, array in self.arrays.items() if array.identity == data.identity]
        recording = Recording(data, _labelled_layout(data))
        self.complete(recording, places)
        recording.series = self.series(recording, places[0])
        return recording, places

    def complete(self, recording: Recording, places: list[str]) -> None:
        """Add the fields, keys and angles that a recording lacks, from near its readings."""
        data = recording.data
        for kind in ("flat", "dark"):
            names = [n for n in (*self.arrays, *self.missing) if _field_kind(n) == kind]
            names = _nearest([n for n in names if n not in places and self._fits(n, data)], places)
            if getattr(recording, kind) is None and names:
                field = self._array(names[0])
                setattr(recording, kind, field.read().item() if _size(field) == 1 else field)
                if others := self._distinct(names)[1:]:
                    recording.notes.append(f"The {kind} field is {names[0]}, not {others[0]}.")
        if keys := _nearest(self._keys(), places):
            self._set_keys(recording, keys[0])
        if recording.angles is None:
            self._set_angles(recording, places)

    def series(self, recording: Recording, place: str) -> dict[str, Series]:
        """The lists that may have an entry for each frame, but for the keys and the angles."""
        counts, found = set(recording.data.shape), {}
        if recording.keys is not None:
            counts = {len(recording.keys), int(np.sum(recording.keys == PROJECTION))}
        for name in self._distinct(in_reach(self.arrays, place, self.arrays)):
            array = self.arrays[name]
            is_list = _size(array) in counts & set(array.shape) - {1} and array.dtype.kind != "c"
            if not is_list or _KEYS.match(_last(name)) or _field_kind(name):
                continue
            with contextlib.suppress(ScanError):  # A scan can do without a log that is missing.
                values = array.read().ravel()
                if _unit(name, array) == "" or not _follows(values, recording.angles):
                    found[name] = Series(values, array.unit)
        return found

    def _array(self, name: str) -> Stored:
        if name in self.missing:
            raise ScanError(f"{name} is kept in {self.missing[name]}, which is missing.")
        return self.arrays[name]

    def _fits(self, name: str, data: Stored) -> bool:
        """Whether an array can be a field. The plainest names are taken at their word."""
        if re.fullmatch(r"flats?|darks?|white|data_white|data_dark", _last(name)):
            return True
        shape = self.arrays[name].shape if name in self.arrays else ()
        return len(shape) > 0 and shape[-1] == data.shape[-1] > 1

    def _keys(self) -> list[str]:
        return [name for name in (*self.arrays, *self.missing) if _KEYS.fullmatch(_last(name))]

    def _distinct(self, names: list[str]) -> list[str]:
        first: dict[object, str] = {}
        for name in names:
            first.setdefault(self.arrays[name].identity if name in self.arrays else name, name)
        return list(first.values())

    def _readings(self, variable: str | None) -> str:
        stacks = [name for name, one in self.arrays.items() if sum(n > 1 for n in one.shape) > 1]
        images = [name for name in stacks if not _field_kind(name)] or stacks
        listing = ", ".join(f"{n} {self.arrays[n].shape}" for n in self._distinct(images)[:8])
        if variable is not None and (name := variable.strip("/")) in (*stacks, *self.missing):
            self._array(name)
            return name
        named = [name for name in images if _last(name) in _SINOGRAM]
        lost = [name for name in self.missing if _last(name) in _SINOGRAM or not images]
        if lost and not named:
            files = sorted({self.missing[name] for name in _nearest(lost, self._keys() or lost)})
            raise ScanError(f"its readings are kept in {' or '.join(files)}, which is missing.")
        if not images and any(_last(name) in _SINOGRAM for name in self.arrays):
            raise ScanError("its readings are a single view at most, which is not a scan.")
        if not images:
            raise ScanError(
                "it holds no numeric array with two or three axes, so it is not a scan."
            )
        if variable is not None:
            raise ScanError(f"it has no array {variable!r}; `variable=` may be one of {listing}.")
        keyed = {_parent(name) for name in self._keys()}
        chosen = [name for name in named if _parent(name) in keyed] or named or images
        if len(self._distinct(chosen)) > 1:
            raise ScanError(f"it holds several arrays ({listing}); choose with `variable=`.")
        return chosen[0]

    def _set_keys(self, recording: Recording, name: str) -> None:
        keys, shape = self._array(name).read().ravel(), recording.data.shape
        if len(keys) not in shape:
            raise ScanError(f"it has {len(keys)} image keys for data of shape {shape}.")
        if f"{name}_control" in self.arrays:
            # The ESRF marks with −1 the projections that it repeats to check the alignment.
            keys[self.arrays[f"{name}_control"].read().ravel() == -1] = -1
        recording.keys = keys
        if recording.layout is None and len(shape) == 3 and shape[0] == len(keys):
            recording.layout = AXES

    def _set_angles(self, recording: Recording, places: list[str]) -> None:
        keys, counts = recording.keys, set(recording.data.shape)
        if keys is not None:
            counts = {len(keys), int(np.sum(keys == PROJECTION)), int(np.sum(keys <= PROJECTION))}
        plain = [name for name in self.arrays if _ANGLES.fullmatch(_last(name))]
        fitting = [name for name in plain if _size(self.arrays[name]) in counts]
        others = {
            name: np.ptp(array.read())
            for name, array in self.arrays.items()
            if not fitting
            and _size(array) in counts & set(array.shape)
            and _unit(name, array) != ""
        }
        lists = [name for name in plain if _size(self.arrays[name]) > 1]
        if fitting:
            name = _nearest(fitting, places)[0]
        elif any(span > 0 for span in others.values()):  # Of several motors, the one that turns.
            widest = np.nanmax(list(others.values()))
            name = _nearest([name for name in others if others[name] > widest / 2], places)[0]
            recording.notes.append(f"The angles are taken from {name}.")
        elif lists:
            name = _nearest(lists, places)[0]
        else:
            lost = [name for name in self.missing if any(map(_ANGULAR.fullmatch, words(name)))]
            recording.notes += [
                f"{n} is kept in {self.missing[n]}, which is missing." for n in lost
            ][:1]
            return
        array = self.arrays[name]
        angles = array.read().ravel() + array.attributes.get("initial_angle", 0)
        if keys is not None and len(keys) != len(angles) == np.sum(keys <= PROJECTION):
            angles = angles[keys[keys <= PROJECTION] == PROJECTION]
        recording.angles, recording.angle_unit = angles, _unit(name, array) or None


def from_variables(
    arrays: Mapping[str, Stored], strings: Mapping[str, str], variable: str | None
) -> Recording:
    """The scan in a file without attributes, whose geometry is in variables of one value."""
    recording, (place, *_) = Variables(arrays).scan(variable)
    facts = {name: Fact(text) for name, text in strings.items()}
    units = [text for name, text in strings.items() if _ANGLE_UNIT.fullmatch(_last(name))]
    recording.angle_unit = recording.angle_unit or (units[0].lower() if units else None)
    for name, array in arrays.items():
        if _size(array) == 1 and array.dtype.kind != "c":
            facts[name] = Fact(array.read().item())
        elif _size(array) == 2 and array.dtype.kind != "c":  # As a pixel's two sides.
            first, second = array.read().ravel()
            facts[name if first == second else f"{name} (two values)"] = Fact(float(first))
    apply_facts(recording, {name: facts[name] for name in in_reach(facts, place, arrays)})
    return recording


def in_reach(names: Iterable[str], place: str, arrays: Mapping[str, Stored]) -> list[str]:
    """The names, nearest first, that are not in the group of another scan than that at `place`."""
    scans = {
        f"{_parent(name)}/"
        for name, array in arrays.items()
        if _last(name) == _last(place) and len(array.shape) > 1 and "/" in name
        if array.identity != arrays[place].identity and not place.startswith(f"{_parent(name)}/")
    }
    own = [name for name in names if not name.startswith(tuple(scans))]
    return sorted(own, key=lambda name: -_shared(name, place))


def _labelled_layout(data: Stored) -> tuple[str, ...] | None:
    """The axes, if the array's attributes name each of them."""
    labels = [data.attributes.get(f"dim{n}") for n in range(len(data.shape))]
    if not all(labels):
        labels = re.split("[:,]", str(data.attributes.get("axes", "")))
    layout = tuple(_AXES.get((words(str(label)) or [""])[0], "") for label in labels)
    is_whole = len(set(layout) - {""}) == len(layout) == len(data.shape)
    return layout if is_whole and {"views", "bins"} <= set(layout) else None


def _unit(name: str, array: Stored) -> str | None:
    """The unit of an array of angles: None if it states none, and "" if it holds no angles."""
    said = words(_own_name(name))
    units = [
        word for word in (array.unit, *said) if re.fullmatch(r"°|deg(ree)?s?|rad(ian)?s?", word)
    ]
    if units:
        return units[0]
    if _ANGLES.fullmatch(_last(name)):
        return array.unit or None
    return None if any(map(_ANGULAR.fullmatch, said)) and not array.unit else ""


def _follows(values: np.ndarray, angles: np.ndarray | None) -> bool:
    """Whether some values are the angles again, perhaps as planned or in another unit."""
    if angles is None or len(angles) != len(values) or not np.ptp(angles) * np.ptp(values) > 0:
        return True
    return bool(abs(np.corrcoef(values, angles)[0, 1]) > 0.99)


def _field_kind(name: str) -> str | None:
    return field_kind(_own_name(name))


def _own_name(name: str) -> str:
    """NeXus names a motor or a field by the group that holds its values."""
    group, _, leaf = name.rpartition("/")
    return group.rpartition("/")[2] if leaf in ("value", "data") else leaf


def _nearest(names: list[str], places: list[str]) -> list[str]:
    """The names that have the most groups in common with one of the places, the closest first."""
    shared = {name: max(_shared(name, place) for place in places) for name in names}
    best = [name for name in names if shared[name] == max(shared.values())]
    return sorted(best, key=lambda name: name.count("/"))


def _shared(name: str, place: str) -> int:
    """How many groups, from the root down, hold both."""
    return sum(place.startswith(name[: slash.end()]) for slash in re.finditer("/", name))


def _size(array: Stored) -> int:
    return math.prod(array.shape)


def _parent(name: str) -> str:
    return name.rpartition("/")[0]


def _last(name: str) -> str:
    return name.rpartition("/")[2].lower()
