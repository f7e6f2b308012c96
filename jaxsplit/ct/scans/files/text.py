"""The text of a small file, as any system saves it."""

import math
import re
import unicodedata
from pathlib import Path

from jaxsplit.ct.scans.files.recording import ScanError

# In bytes. A list of a million angles is shorter.
_LARGEST = 2**24
# Digits are the same in every legacy code page, so the two usual ones stand for all. They
# also read UTF-16 without a byte-order mark, once its zero bytes are dropped.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]


def read_text(path: Path) -> str:
    """The text, with plain digits, spaces and minus signs."""
    from charset_normalizer import from_path

    if path.stat().st_size > _LARGEST:
        raise ScanError("it is too large to be a list of angles or a scanner's settings.")
    # Columns of numbers look like a mess to it, so no encoding is given up for that.
    text = str(from_path(path, cp_isolation=_ENCODINGS, threshold=math.inf).best())
    if re.search(r"[\x01-\x08\x0e-\x19]", text):
        raise ScanError("it is not a text file.")
    text = unicodedata.normalize("NFKC", text.replace("º", "°"))
    return re.sub("[\ufeff\u200b\0\x1a]", "", re.sub("[−–]", "-", text))
