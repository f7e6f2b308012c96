"""The text files of `key=value` lines in which laboratory scanners describe a scan."""

import math
import re
from pathlib import Path

from jaxsplit.ct.scans.files.recording import ScanError
from jaxsplit.ct.scans.files.text import read_text
from jaxsplit.ct.scans.files.tiff import images_in


class Description:
    """A file's values. Case and spaces in keys differ between versions, and so are ignored."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._values: dict[str, str] = {}
        for line in read_text(path).splitlines():
            key, _, value = line.partition("=")
            self._values.setdefault(_plain(key), value.strip(' \t"'))  # Later sections repeat some.

    def text(self, key: str) -> str:
        """The value, or ""."""
        return self._values.get(_plain(key), "")

    def keys_like(self, pattern: str) -> list[str]:
        """The keys in which a pattern is found. They are in lower case, without spaces."""
        return [key for key, value in self._values.items() if value and re.search(pattern, key)]

    def number(self, key: str, default: float | None = None) -> float:
        """The value, which must be there unless it has a default."""
        if not (text := self.text(key)):
            if default is None:
                raise ScanError(f"{self.path.name} lacks {key}.")
            return default
        try:
            if math.isfinite(number := float(text.replace(",", "."))):
                return number
        except ValueError:
            pass
        raise ScanError(f"{self.path.name} has {text!r:.40} for {key}, where a number should be.")

    def check_size(self, shape: tuple[int, ...], rows: str, columns: str) -> list[str]:
        """A remark if the images are not of the size that the geometry was stated for."""
        stated = self.number(rows, shape[1]), self.number(columns, shape[2])
        if stated == shape[1:]:
            return []
        return [
            f"The images have {shape[1]} × {shape[2]} pixels, but {self.path.name} describes "
            f"{stated[0]:g} × {stated[1]:g}. If they were binned, give `spacing=`."
        ]


def numbered_images(folder: Path, prefix: str) -> dict[int, Path]:
    """The images whose names are a prefix and a number, in the order of these numbers."""
    pattern = re.compile(f"{re.escape(prefix)}[_ -]?([0-9]+)", re.IGNORECASE)
    found = {
        int(hit[1]): path for path in images_in(folder) if (hit := pattern.fullmatch(path.stem))
    }
    return dict(sorted(found.items()))


def _plain(key: str) -> str:
    return re.sub(r"\s", "", key).lower().replace("μ", "u")
