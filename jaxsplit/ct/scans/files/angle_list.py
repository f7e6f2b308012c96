"""A text file of angles, as people type one or a spreadsheet exports it."""

import csv
import re
from pathlib import Path

import numpy as np

from jaxsplit.ct.scans.files.npy import npy_array
from jaxsplit.ct.scans.files.recording import ScanError
from jaxsplit.ct.scans.files.text import read_text

_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_UNITS = {
    "degrees": re.compile(r"(?i)°|(?<![a-z])deg(rees?)?(?![a-z])"),
    "radians": re.compile(r"(?i)(?<![a-z])rad(ians?)?(?![a-z])"),
}
_ANGLE = re.compile(r"(?i)angle|theta|θ|rotation|deg|rad(?!i[ou])|°")
_NO_VALUE = re.compile(
    r'(?im)(?:^|[,;\t])[ "]*([+-]?(nan|inf)|#?n/a|#[a-z/0]+[!?])[ "]*(?:$|[,;\t])'
)
# How an accountant writes a negative number.
_BRACKETED = re.compile(r"(?<![\w.])\( *((?:[0-9]+[.,]?[0-9]*|\.[0-9]+) *°?) *\)")
# Empty rows, Excel's hint at the delimiter, Markdown's fences, and rows of totals.
_SKIPPED = re.compile(
    r"(?i)[,;\"'\s]*|sep=.|```.*|"
    r"\W*(grand |sub)?(totals?|sum|summe|gesamt|somme|mean|average|count|min|max)\b[^a-z]*"
)
_COUNTER = re.compile(r"(?i)\W*(index|idx|id|n[or]?|number|frame|view|projection)\W*")
_IMAGE_NAME = re.compile(r"""(?i)[^\s,;|"'/\\]+\.tiff?\b""")
# So many lines that speak of angles are tried as a table's header. Each try reads all below it.
_HEADERS = 20
# So many lines of words at its end make a file a log.
_LOG_LINES = 3

Lines = dict[int, str]


def read_angle_list(path: Path) -> tuple[np.ndarray, str | None]:
    """The numbers of one row, one column, or a table's angle column; and any unit it states."""
    if path.suffix.lower() == ".npy":
        return npy_array(path).read().ravel(), None
    text = read_text(path)
    numbered = enumerate(_BRACKETED.sub(r"-\1", text).splitlines(), 1)
    lines = {number: line for number, line in numbered if not _SKIPPED.fullmatch(line)}
    if not (column := _headed_column(lines)):
        _check_is_list(lines)
    heading, angles = column or ("", _bare_numbers(lines))
    *rest, last = angles
    is_far = len(rest) > 4 and abs(last - np.median(rest)) > 1.5 * np.ptp(rest)
    if is_far and np.isclose(last, sum(rest), rtol=1e-3):  # A total without a label.
        angles = rest
    stated = ([unit for unit in _UNITS if _UNITS[unit].search(part)] for part in (heading, text))
    return np.array(angles), next((units[0] for units in stated if len(units) == 1), None)


def listed_names(path: Path) -> list[str]:
    """The images that a list of angles names, in order and in lower case."""
    return [] if path.suffix.lower() == ".npy" else _IMAGE_NAME.findall(read_text(path).lower())


def _fields(line: str) -> list[str]:
    """Without comments, units and file names. A comma between digits may be a decimal mark."""
    line = re.sub(r"(?i)(#|%|//).*|(?<=[0-9.])\s*(°|deg(rees?)?\b|rad(ians?)?\b)", "", line)
    fields = re.split(r"""[\s;|"'\[\]()=:]+|,(?![0-9])|(?<![0-9]),""", line)
    return [field for field in fields if field and not _IMAGE_NAME.search(field)]


def _are_numbers(line: str) -> bool:
    parts = [part for field in _fields(line) for part in field.split(",")]
    return bool(parts) and all(map(_NUMBER.fullmatch, parts))


def _headed_column(lines: Lines) -> tuple[str, list[float]] | None:
    """The heading and the values of a table's first column of angles, if there is such a table."""
    for start in [number for number, line in lines.items() if _ANGLE.search(line)][:_HEADERS]:
        delimiter = next((mark for mark in ";\t|," if mark in lines[start]), " ")
        body = {number: line for number, line in lines.items() if number > start and _fields(line)}
        header, *rows = (
            next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
            for line in (lines[start].lstrip("#%"), *body.values())
        )
        # "Angle, deg" heads one column, which may well have decimal commas.
        is_header = len(header) > 1 and not (_is_unit(header[-1]) or _are_numbers(lines[start]))
        if not is_header or len(rows) < 2 or any(len(row) != len(header) for row in rows):
            continue
        column = next(n for n, heading in enumerate(header) if _ANGLE.search(heading))
        if column > 0 and [bool(re.search("[0-9]", row[0])) for row in rows[-2:]] == [True, False]:
            rows.pop()  # Unlike the views, a row of totals has no index.
        heading, angles = header[column], []
        for number, row in zip(body, rows, strict=False):
            if _NUMBER.fullmatch(cell := "|".join(_fields(row[column]))):
                angles.append(float(cell.replace(",", ".")))
            elif _is_unit(row[column]) and number == min(body):
                heading += f" {row[column]}"
            else:
                raise ScanError(f"line {number} has {row[column]!r:.40} under {heading!r:.40}.")
        return heading, angles
    return None


def _is_unit(text: str) -> bool:
    return any(mark.fullmatch(text.strip("[]() ")) for mark in _UNITS.values())


def _check_is_list(lines: Lines) -> None:
    """A list may have settings above its numbers, but does not end in them."""
    ending = [line for line in lines.values() if _fields(line)][-_LOG_LINES:]
    if sum(bool(re.search("[A-Za-z]{2}", " ".join(_fields(one)))) for one in ending) == _LOG_LINES:
        raise ScanError(
            "it reads like an instrument's log or settings, not a list of angles. Give the angles "
            "in one row or column, or in a table under the heading angle. A Nikon .xtekct or a "
            "SkyScan log is opened as the scan itself."
        )


def _bare_numbers(lines: Lines) -> list[float]:
    """One row, one column, or a column beside its index; under any lines of text."""
    for number, line in lines.items():
        if found := _NO_VALUE.search(line):
            raise ScanError(f"line {number} has {found[1]!r} where an angle should be.")
    texts = [(number, line) for number, line in lines.items() if _fields(line)]
    first = next((n for n, (_, line) in enumerate(texts) if _are_numbers(line)), None)
    if first is None:
        row = re.sub(r"^[^0-9.+-]*", "", texts[-1][1] if texts else "")  # As `angles: 0, 5, 10`.
        if _are_numbers(row) and len(angles := _rows([row])[0]) > 1:
            return angles
        raise ScanError("it has no line of numbers. Give the angles in one row or one column.")
    *_, title, caption = ("", "", *(line for _, line in texts[:first]))
    is_value = len(_NUMBER.findall(caption)) == 1 and not re.search("[:=#%]", caption)
    if is_value and (_ANGLE.search(title) or not any(map(str.isalpha, caption))):
        first -= 1  # It is the first angle, mistyped.
    for number, line in texts[first:]:
        if not _are_numbers(line):
            raise ScanError(f"line {number} should hold numbers, but has {line!r:.60}.")
    rows = _rows([line for _, line in texts[first:]])
    widths, is_indexed = set(map(len, rows)), _is_counter([row[0] for row in rows])
    if widths == {1} and is_indexed and _COUNTER.fullmatch(caption):
        raise ScanError(f"its only column, {caption!r:.40}, counts the views.")
    if len(rows) == 1 or widths == {1} or texts[first][1].count("[") == 1:
        return [angle for row in rows for angle in row]
    if widths == {2} and is_indexed:
        return [angle for _, angle in rows]
    raise ScanError(
        "it has several rows and columns. Give the angles in one row or one column, "
        "or head their column with the word angle."
    )


def _rows(lines: list[str]) -> list[list[float]]:
    """Convert to numbers, deciding whether commas mark decimals or separate numbers."""
    rows = [_fields(line) for line in lines]
    fields, split = [field for row in rows for field in row], [",".join(r).split(",") for r in rows]
    if len(fields) == 1 or any("." in field or field.count(",") > 1 for field in fields):
        return [[float(part) for part in row] for row in split]
    if len(fields) == len(rows) > 2 and all(len(row) == 2 for row in split):
        before, after = np.array(split, float).T
        is_padded = any(re.match("0[0-9]", second) for _, second in split)
        if _is_counter(list(before)) and np.all(np.diff(after) > 0) and not is_padded:
            raise ScanError(
                f"{fields[1]!r} may be one angle with a decimal comma, or an index and an angle. "
                "Use decimal points, or add the header index,angle."
            )
    return [[float(field.replace(",", ".")) for field in row] for row in rows]


def _is_counter(column: list[float]) -> bool:
    return column[0] in (0, 1) and bool(np.all(np.diff(column) == 1))
