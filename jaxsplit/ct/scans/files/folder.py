"""A folder of TIFF files, with one projection in each, and fields that are known by their names."""

import collections
import re
from pathlib import Path

from jaxsplit.ct.scans.files.field_names import field_kind, field_words, kind_of
from jaxsplit.ct.scans.files.numbering import Numbering
from jaxsplit.ct.scans.files.recording import AXES, Frames, Recording, ScanError, Stored, reading
from jaxsplit.ct.scans.files.tiff import apply_tags, images_in, tiff_array, tiff_series

_PROJECTIONS = re.compile(r"proj|tomo|radio|raw|data|scan|sample|tif|\bct\b", re.IGNORECASE)
_RESULTS = re.compile(r"(?<![a-z])(rec|slice|vol|out|result|preview)", re.IGNORECASE)
_ANGLE_LIST = re.compile(r".*((angle|theta).*\.(txt|csv|tsv|dat|npy)|\.(raw)?tlt)", re.IGNORECASE)


def read_folder(folder: Path) -> Recording:
    """The projections, in the folder or in one subfolder, and the fields in either."""
    fields: dict[str, list[Path]] = {"flat": [], "dark": []}
    series, inner = _series(folder), _subfolders(folder)
    source = folder
    if all(map(field_kind, series)) and (below := _projection_folder(inner)):
        for name, paths in series.items():
            fields[field_kind(name) or ""] += paths
        source, series = below, _series(below)
        inner = [path for path in inner if path != below] + _subfolders(below)
    if not series:
        raise ScanError("the folder holds no .tif or .tiff files, and others are unsupported.")
    # The sample's own name may have such a word, so a field is what has more of them.
    main = max(series, key=lambda n: (not field_kind(n), len(series[n]), not field_words(n)))
    projections: list[Path] = []
    for name, paths in series.items():
        marks = field_words(name)
        if kind := kind_of(marks - field_words(main)):
            fields[kind] += paths
        elif name.replace(" ", "") == main.replace(" ", "") or marks:
            projections += paths
        else:
            raise ScanError(
                f"{series[main][0].name} and {paths[0].name} are not of one series. Leave only "
                "the projections in the folder, and give others as `flat=` or `dark=`."
            )
    numbering = Numbering(projections)
    recording = Recording(tiff_series(numbering.paths), AXES, notes=numbering.gaps())
    for path in inner:
        if kind := _folder_kind(path.name, field_words(main)):
            fields[kind] += images_in(path)
        elif not _RESULTS.search(path.name) and images_in(path):
            recording.notes.append(
                f"The images in {path.name} are not read, unless given as `flat=` or `dark=`."
            )
    recording.flat, recording.dark = _field(fields["flat"]), _field(fields["dark"])
    if re.search(r"\bsino(gram)?s?\b", main):
        recording.layout = ("slices", "views", "bins")
    else:
        recording.names = [path.name for path in numbering.paths]
        recording.counters, recording.named_angles = numbering.counters, numbering.angles
        apply_tags(recording, numbering.paths[0])
    beside = {*folder.iterdir(), *source.iterdir()}
    lists = [path for path in beside if _ANGLE_LIST.fullmatch(path.name) and path.name[0] != "."]
    recording.angle_file = lists[0] if len(lists) == 1 else None
    return recording


def _series(folder: Path) -> dict[str, list[Path]]:
    """The images, grouped by the words in their names."""
    series: dict[str, list[Path]] = {}
    for path in images_in(folder):
        name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", path.stem).lower()
        name = re.sub(r"(?<![a-z])i0(?![0-9])", "izero", name)
        series.setdefault(re.sub(r"[0-9._ +-]+", " ", name).strip(), []).append(path)
    return series


def _subfolders(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if path.is_dir() and path.name[0] != ".")


def _folder_kind(name: str, sample: collections.Counter[str]) -> str | None:
    is_result = _RESULTS.search(name)
    return field_kind(name) or (None if is_result else kind_of(field_words(name) - sample))


def _projection_folder(inner: list[Path]) -> Path | None:
    found = [path for path in inner if not field_kind(path.name) and images_in(path)]
    found = [path for path in found if not _RESULTS.search(path.name)]
    found = [path for path in found if not field_words(path.name)] or found
    found = [path for path in found if _PROJECTIONS.search(path.name)] or found
    if len(found) > 1:
        names = ", ".join(path.name for path in found[:6])
        raise ScanError(
            f"several of its folders hold images ({names}). Open the projections' own, and give "
            "the fields as `flat=` and `dark=`."
        )
    return found[0] if found else None


def _field(paths: list[Path]) -> Frames | Stored | None:
    if len(paths) == 1:  # It may have a page for each frame.
        with reading(paths[0]):
            return tiff_array(paths[0])
    return Frames(tiff_series(paths), AXES) if paths else None
