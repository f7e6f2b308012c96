"""The numbers in the names of a series of files: their order, a counter, and angles."""

import re
from pathlib import Path

import numpy as np
from natsort import natsorted, ns

# Numbers in the names that span fewer degrees than this are not taken for angles.
_LEAST_SPAN = 30
# Whole numbers beyond this are more likely times or counters than degrees.
_TWO_TURNS = 720


class Numbering:
    """What the names of a series say.

    Attributes:
        paths: In natural order: 2 before 10, -10 before -2, and 0.25 before 0.5.
        counters: Each file's place in the order of taking, if that is another.
        angles: The angle in each name, if there seems to be one.
    """

    def __init__(self, paths: list[Path]) -> None:
        stems = _plain_stems(paths)
        self.paths = natsorted(paths, stems.__getitem__, alg=ns.REAL | ns.NOEXP)
        self.counters: np.ndarray | None = None
        self.angles: np.ndarray | None = None
        self._counts = np.array(
            [float(("0", *re.findall("[0-9]+", p.stem))[-1]) for p in self.paths]
        )
        names = [re.split(r"(-?[0-9]+(?:\.[0-9]+)?)", stems[path]) for path in self.paths]
        if len(set(map(len, names))) == 1:
            self._interpret(names)

    def _interpret(self, names: list[list[str]]) -> None:
        columns = {
            n: np.array([float(name[n]) for name in names]) for n in range(1, len(names[0]), 2)
        }
        columns = {n: values for n, values in columns.items() if np.ptp(values) > 0}
        marked = [
            n
            for n in columns
            if any("." in name[n] for name in names)
            or re.match("[ _]?(deg|°)", names[0][n + 1])
            or re.search("(angle|theta|deg)[ _=]?$", names[0][n - 1])
        ]
        counters = [
            n
            for n, values in reversed(columns.items())
            if n not in marked and len(set(values)) == len(names) > np.ptp(values) / 2
        ]
        if counters and len(columns) > 1:
            self._counts = columns.pop(min(counters, key=lambda n: np.ptp(columns[n])))
            if np.any(np.diff(self._counts) < 0):
                self.counters = np.argsort(np.argsort(self._counts))
            if not marked and len(columns) == 1:
                marked = [n for n, values in columns.items() if np.abs(values).max() <= _TWO_TURNS]
        if len(marked) == 1 and np.ptp(columns[marked[0]]) >= _LEAST_SPAN:
            self.angles = columns[marked[0]]

    def gaps(self) -> list[str]:
        """A remark if the files are numbered one by one, but for some that are missing."""
        order = np.arange(len(self.paths)) if self.counters is None else np.argsort(self.counters)
        steps = np.diff(self._counts[order])
        if len(steps) == 0 or steps.min() < 1 or np.median(steps) > 1 or steps.max() == 1:
            return []
        before, after = (self.paths[n].name for n in order[(steps > 1).argmax() :][:2])
        return [
            f"The numbering skips from {before} to {after}. If views are missing, the angles "
            "must allow for that: give `angles=`, not `arc=`."
        ]


def _plain_stems(paths: list[Path]) -> dict[Path, str]:
    """The names in lower case, with _ for each hyphen or dot that only separates."""
    fractions = {part for path in paths for part in re.findall(r"[0-9]\.([0-9]+)", path.stem)}
    is_counter = {"9", "10"} <= fractions  # As in scan1.9 and scan1.10.
    is_signed = not all(re.search(r"(?<![^_ =])-[0-9]", path.stem) for path in paths)
    hyphen, dot = r"(?<=[^_ =])-" if is_signed else "-", r"\." if is_counter else r"(?<![0-9])\."
    return {path: re.sub(f"{hyphen}|{dot}", "_", path.stem.lower()) for path in paths}
