"""A table of twelve numbers for each view, as NumPy or a spreadsheet saves it."""

import re
from pathlib import Path

import numpy as np

from jaxsplit.ct.scans.files.npy import npy_array
from jaxsplit.ct.scans.files.recording import ScanError
from jaxsplit.ct.scans.files.text import read_text

_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")


def read_vector_table(path: Path) -> np.ndarray:
    """The rows of an .npy file, or of a text under any lines of words."""
    if path.suffix.lower() == ".npy":
        return npy_array(path).read()
    rows: list[list[float]] = []
    for number, line in enumerate(read_text(path).splitlines(), 1):
        fields = re.findall(r"""[^\s;|"'\[\]]+""", re.sub(r"(^|\s)#.*", "", line))
        if len(fields) != 12 or any(field.endswith(",") for field in fields):
            fields = [part for field in fields for part in field.split(",") if part]
        row = [float(field.replace(",", ".")) for field in fields if _NUMBER.fullmatch(field)]
        if len(row) == len(fields) == 12:
            rows.append(row)
        elif (fields and rows) or len(row) > 6:
            raise ScanError(f"line {number} should hold 12 numbers, but has {line!r:.80}.")
    if not rows:
        raise ScanError("it has no line of 12 numbers.")
    return np.array(rows)
