"""The geometry in a file's named numbers, under whatever spelling its writer chose."""

import dataclasses
import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxsplit.ct.scans.files.recording import Recording


def by_word(lists: dict[Any, str]) -> dict[str, Any]:
    """The meaning of each word, from the words for each meaning."""
    return {word: meaning for meaning, words in lists.items() for word in words.split()}


_MILLIMETRES = by_word({
    1e3: "m meter metre",
    10.0: "cm centimeter centimetre",
    1.0: "mm millimeter millimetre",
    1e-3: "um µm μm micron micrometer micrometre",
    1e-6: "nm nanometer nanometre",
})  # fmt: skip
_SYNONYMS = by_word({
    "source": "source src focus",
    "sample": "sample object obj origin isocenter iso effective actual magnified",
    "axis": "axis center centre rotation rot cor",
    "detector": "detector det camera",
    "distance": "distance dist",
    "pixel": "pixel pixels pix px bin spacing pitch pixelsize pxsize",
    "x": "x h u horizontal width lr col column",
    "y": "y v vertical height ud row",
    "flip": "flip flipped mirror mirrored",
    "magnification": "magnification mag",
    "": "to of from size position is",
    "source sample": "sod dso sad fod",
    "source detector": "sdd dsd fdd",
    "sample detector": "odd dod",
    "sample pixel": "voxel voxelsize",
    "flip x": "fliplr",
    "flip y": "flipud",
})  # fmt: skip
# What a name's words stand for. Those of a distance may also include "distance".
_DISTANCES = {
    frozenset({"source", "sample"}): "source_origin",
    frozenset({"source", "detector"}): "source_detector",
    frozenset({"sample", "detector"}): "origin_detector",
}
_ENDS = tuple(_DISTANCES.values())
# Names that get a remark if they are not understood.
_GEOMETRIC = re.compile(
    r"dist|magnif|flip|mirror|offset|tilt|pixel.*size|\bsid\b|resolution|binning|clockwise"
    r"|rot.*direction",
    re.IGNORECASE,
)
# Without such a word, "pixel" or "bin" may be a count, and "pitch" a motor.
_SIZE = re.compile(r"size|spacing|width|height|(pixel|px|det|detector) pitch")
_BEAM = re.compile(r"(?<![a-z])(cone|fan)", re.IGNORECASE)
# A fan whose outer rays are closer than this to its middle one is taken as a parallel beam.
_NARROW_FAN = math.radians(0.5)
# Below this, a magnification is within the error of a pixel's size.
_NO_MAGNIFICATION = 1.01


class Fact(NamedTuple):
    """A number or a word in a file, with the unit that it states or ""."""

    value: float | str
    unit: str = ""


def millimetres(unit: str) -> float | None:
    """The length of a unit, if it is known."""
    return _MILLIMETRES.get(unit.strip().lower().removesuffix("s"))


def words(name: str) -> list[str]:
    """The words of a name in snake case or camel case, in lower case."""
    return re.findall(r"[a-zµμ]+|[0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def apply_facts(recording: Recording, facts: Mapping[str, Fact], is_standard: bool = False) -> None:
    """Give a recording the geometry that the facts state, and remark on those left unused.

    Args:
        recording: Changed in place.
        facts: By their paths, such as "source/distance".
        is_standard: The names are a specification's, so their use needs no remark.
    """
    found = _Statements()
    # Beside a detector's spacing, a plain pixel_size is more likely the image's.
    for name in sorted(facts, key=lambda name: not re.search("det|spacing", name.lower())):
        found.add(name, facts[name])
    flips = {"flip_x": "bins", "flip_y": "slices"}
    recording.mirrored ^= {axis for role, axis in flips.items() if found.take(role)}
    recording.nominal_center = found.take("center")
    recording.geometry |= _pixel(found, recording)
    if recording.mirrored:
        axes = " and ".join(sorted(recording.mirrored))
        recording.notes.append(f"The detector is flipped, so its {axes} are read in reverse.")
    if found.used and not is_standard:
        recording.notes.append(f"The geometry is taken from {listing(found.used)}.")
    if unused := found.unused + [name for name, _ in found.roles.values()]:
        recording.notes.append(
            f"The file also states {listing(unused)}, which went unused; `spacing=`, "
            "`source_origin=`, `source_detector=` and `center=` set the geometry."
        )
    if found.beam and "source_origin" not in recording.geometry:
        recording.notes.append(
            f"The file speaks of a {found.beam} beam, but lacks a distance or the pixel size. It "
            "is taken as parallel unless `source_origin=` and `source_detector=` are given."
        )


def remark_on_unused(recording: Recording, names: list[str]) -> None:
    """Say that some settings in a file have no effect."""
    if names:
        recording.notes.append(f"The file also states {listing(names)}, which went unused.")


@dataclasses.dataclass
class _Statements:
    """Facts by their role, until they are taken. Lengths with a known unit are in millimetres."""

    roles: dict[str, tuple[str, float]] = dataclasses.field(default_factory=dict)
    used: list[str] = dataclasses.field(default_factory=list)
    unused: list[str] = dataclasses.field(default_factory=list)
    beam: str | None = None
    unit: str = "unit"

    def add(self, name: str, fact: Fact) -> None:
        *groups, leaf = name.split("/")
        parts, value, unit = words(leaf), fact.value, fact.unit
        if isinstance(value, str):
            if {"geometry", "geom", "beam", "type"} & set(parts) and (beam := _BEAM.search(value)):
                self.beam = beam[1].lower()
            if "direction" in parts and _GEOMETRIC.search(leaf):
                self.unused.append(name)
            if value.lower() not in ("true", "yes"):
                return
            value = 1.0
        if parts and millimetres(parts[-1]):
            *parts, unit = parts
        role = _role(parts, unit, groups[-1] if groups else "")
        if value == (1 if "binning" in parts else 0) or not math.isfinite(value):
            return
        if role is None or role in self.roles:
            is_repeat = role is not None and math.isclose(self.roles[role][1], _mm(value, unit))
            if (role or _GEOMETRIC.search(leaf)) and not is_repeat:
                self.unused.append(name)
            return
        self.roles[role] = name, _mm(value, unit)
        if unit and ("pixel" in role or role in _ENDS) and self.unit != "mm":
            self.unit = "mm" if millimetres(unit) else unit

    def get(self, role: str) -> float:
        return abs(self.roles[role][1]) if role in self.roles else 0.0

    def take(self, role: str) -> float | None:
        if role not in self.roles:
            return None
        name, value = self.roles.pop(role)
        self.used.append(name)
        return abs(value)


def _mm(value: float, unit: str) -> float:
    return float(f"{value * (millimetres(unit) or 1):.7g}")


def _role(parts: list[str], unit: str, group: str) -> str | None:
    """What a name means. The group that holds it tells whose distance or pixel it is."""
    said = {word for part in parts for word in _SYNONYMS.get(part, part).split()}
    owner = {_SYNONYMS.get(group.lower(), "")} & {"source", "sample", "detector"}
    direction = "y" if "y" in said else "x"
    plain = said - {"x", "y"}
    if plain - {"detector"} == {"flip"} and said & {"x", "y"}:
        return f"flip_{direction}"
    is_axis = said == {"axis"} and parts not in (["rotation"], ["rot"], ["axis"])
    if is_axis or (plain == {"axis", "pixel"} and direction == "x"):
        return "center"
    if said == {"magnification"}:
        return "magnification"
    if plain - {"sample", "detector"} == {"pixel"} and plain != {"pixel", "sample", "detector"}:
        is_at_sample = "sample" in said or (owner == {"sample"} and "detector" not in said)
        is_length = _SIZE.search(" ".join(parts)) or (millimetres(unit) and "pitch" not in parts)
        return f"{'sample_' * is_at_sample}pixel_{direction}" if is_length else None
    ends = said - {"distance"}
    if "distance" in said:
        ends = {"sample" if word == "axis" else word for word in ends}
        if len(ends) < 2:  # NeXus measures from the sample.
            ends |= owner | {"sample"}
    return _DISTANCES.get(frozenset(ends))


def _pixel(found: _Statements, recording: Recording) -> dict[str, Any]:
    """The detector's pixel and the distances, or for a parallel beam the pixel at the sample."""
    origin, distance, beyond = map(found.get, _ENDS)
    origin = origin or (distance - beyond if distance and beyond else 0)
    distance = distance or origin + beyond
    is_divergent = 0 < origin <= distance and sum(role in found.roles for role in _ENDS) > 1
    kind = "sample_pixel" if found.get("sample_pixel_x") else "pixel"
    width, height = found.take(f"{kind}_x"), found.take(f"{kind}_y")
    if width is None:
        return {}
    optics = found.take("magnification") if not is_divergent else None
    if kind == "sample_pixel":  # It allows for any optics, so it overrules the detector's own.
        for role in ("pixel_x", "pixel_y", "magnification"):
            found.roles.pop(role, None)
    beam: dict[str, Any] = {}
    scale = 1 / optics if optics and kind == "pixel" else 1.0
    if is_divergent:
        for role in _ENDS:
            found.take(role)
        scale = distance / origin if kind == "sample_pixel" else 1.0
        half_fan = recording.data.shape[-1] * width * scale / (2 * distance)
        if found.beam or half_fan > _NARROW_FAN:
            beam = {"source_origin": origin, "source_detector": distance}
            beam["cone"] = found.beam != "fan"
            recording.direction_is_assumed = True
        else:
            is_magnified = kind == "pixel" and distance > _NO_MAGNIFICATION * origin
            scale = origin / distance if is_magnified else 1.0
            recording.notes.append("The source is so distant that the beam is taken as parallel.")
    rows = {"row_spacing": height * scale} if height else {}
    return {"spacing": width * scale, "unit": found.unit} | rows | beam


def listing(names: list[str]) -> str:
    """The first few names, for a message."""
    shown = 6
    return ", ".join(names[:shown]) + (", …" if len(names) > shown else "")
