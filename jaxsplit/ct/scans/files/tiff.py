"""TIFF: one image, a stack of pages, or a series of files, with the tags that give them meaning."""

import contextlib
import importlib.util
import logging
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from jaxsplit.ct.scans.files.recording import Recording, ScanError, Stored, reading
from jaxsplit.ct.scans.files.stated import Fact, apply_facts, millimetres, remark_on_unused

# The values of the Orientation tag that mirror an image, and do not transpose it.
_FLIPS = {1: "", 2: "x", 3: "xy", 4: "y"}
# ImageJ numbers its calibration functions from 0, and the first four are polynomials.
_IMAGEJ_POLYNOMIALS = 4


def read_tiff(path: Path) -> Recording:
    """One sinogram, or a stack."""
    recording = Recording(tiff_array(path))
    apply_tags(recording, path)
    return recording


def tiff_array(path: Path) -> Stored:
    """The image of a TIFF file, or the stack of its pages."""
    with _open(path) as file:
        series, pages = file.series[0], len(file.pages)
        shape, dtype, page = series.shape, series.dtype, file.pages.first
        if page.photometric not in (0, 1) and series.kind != "shaped":
            raise ScanError("it is a colour image, but a scan has one value in each pixel.")
        if series.kind == "generic" and (file.imagej_metadata or {}).get("images", 1) > pages:
            raise ScanError("the file is truncated: it has fewer images than its header says.")
        if len(file.series) > 1:  # Written a page at a time.
            if any(other.shape != page.shape for other in file.series):
                raise ScanError("its pages differ in size.")
            shape = (pages, *page.shape)
        calibrated = _calibration(file)

    def fetch(index: tuple[Any, ...]) -> np.ndarray:
        with _open(path) as file:
            stack = Stored.stack(shape, dtype, lambda n: file.pages[n].asarray())
            return calibrated(stack.fetch(index))

    if shape == (pages, *page.shape):
        return Stored(shape, dtype, fetch, page.nbytes)

    def load() -> np.ndarray:
        with _open(path) as file:
            return calibrated(file.asarray())

    return Stored.whole(shape, dtype, load)


def tiff_series(paths: list[Path]) -> Stored:
    """The stack of the images in some files, which hold one each."""
    with reading(paths[0]):
        first = tiff_array(paths[0])
    if len(first.shape) > 2:
        raise ScanError(f"{paths[0].name} has shape {first.shape}; each file must hold one image.")

    def image(number: int) -> np.ndarray:
        with reading(paths[number]), _open(paths[number]) as file:
            if file.series[0].shape != first.shape:
                raise ScanError(
                    f"its shape is {file.series[0].shape}, but {paths[0].name} has {first.shape}."
                )
            return np.atleast_2d(_calibration(file)(file.asarray()))

    shape = (len(paths), *(1, *first.shape)[-2:])
    return Stored.stack(shape, first.dtype, image)


def images_in(folder: Path) -> list[Path]:
    """The TIFF files of a folder, without hidden ones."""
    paths = (path for path in folder.iterdir() if not path.name.startswith("."))
    return sorted(path for path in paths if path.suffix.lower() in (".tif", ".tiff"))


def apply_tags(recording: Recording, path: Path) -> None:
    """Give a recording the pixel size and the orientation that an image's tags state."""
    with reading(path), _open(path) as file:
        page, imagej = file.pages.first, file.imagej_metadata or {}
        facts, unused = _pixel_sizes(file), []
        if (orientation := page.tags.valueof("Orientation", 1)) in _FLIPS:
            facts |= {f"{axis}_flipped": Fact(1) for axis in _FLIPS[orientation]}
        else:
            unused.append("an Orientation that swaps rows and columns")
        if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE:
            unused.append("that 0 is white")
        notes = f"{page.description} {imagej.get('Info', '')}"
        if found := re.search(r"slope *= *\S+\s+offset *= *\S+", notes, re.IGNORECASE):
            unused.append(" ".join(found[0].split()))
    if len(recording.data.shape) == 2:  # Its rows are views.
        facts = {name: fact for name, fact in facts.items() if not name.startswith("y")}
    apply_facts(recording, facts, is_standard=True)
    remark_on_unused(recording, unused)
    if size := recording.geometry.get("spacing"):
        recording.notes.append(f"The tags give pixels of {size:g} mm.")


def _pixel_sizes(file: tifffile.TiffFile) -> dict[str, Fact]:
    """From OME, or from a resolution in a metric unit. Dots per inch are only for printing."""
    tags, sizes = file.pages.first.tags, {}
    unit = "cm" if tags.valueof("ResolutionUnit") == tifffile.RESUNIT.CENTIMETER else ""
    unit = str((file.imagej_metadata or {}).get("unit", unit)).replace("\\u00B5", "µ")
    for axis in "XY":
        pixels, length = tags.valueof(f"{axis}Resolution", (0, 0))
        ome = dict(re.findall(f'PhysicalSize{axis}(Unit|)="(.*?)"', file.ome_metadata or ""))
        if "" in ome and millimetres(ome_unit := ome.get("Unit", "µm")):
            sizes[f"{axis.lower()}_pixel_size"] = Fact(float(ome[""]), ome_unit)
        elif pixels and millimetres(unit):
            sizes[f"{axis.lower()}_pixel_size"] = Fact(length / pixels, unit)
    return sizes


def _calibration(file: tifffile.TiffFile) -> Callable[[np.ndarray], np.ndarray]:
    """ImageJ's map from stored numbers to values, by which it also keeps signed 16-bit images."""
    settings = file.imagej_metadata or {}
    if "cf" not in settings or "c0" not in settings:
        return lambda image: image
    if settings["cf"] not in range(_IMAGEJ_POLYNOMIALS):
        raise ScanError(
            f"its values need ImageJ's calibration function {settings['cf']}, which is not a "
            "polynomial. Convert it to 32 bits in ImageJ, which applies the function."
        )
    terms = [float(settings.get(f"c{power}", 0)) for power in range(settings["cf"] + 2)]
    return lambda image: np.polynomial.polynomial.polyval(image.astype(float), terms)


@contextlib.contextmanager
def _open(path: Path) -> Iterator[tifffile.TiffFile]:
    """Open a file, turning into an error what tifffile only logs: it goes on with fewer pages."""
    faults: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            faults.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    try:
        with tifffile.TiffFile(path) as file:
            try:
                yield file
            except (ValueError, KeyError, ImportError, NotImplementedError) as error:
                _check_decoder(file.pages.first, error)
                raise
    finally:
        logger.removeFilter(collect)
    if faults:
        raise ScanError(f"the file is truncated or damaged ({faults[0]}).")


def _check_decoder(page: tifffile.TiffPage, error: Exception) -> None:
    """Tell a sound file whose compression is unknown from a damaged one."""
    name = getattr(page.compression, "name", page.compression)
    is_lacking = isinstance(error, ImportError) or "imagecodecs" in str(error)
    if is_lacking and importlib.util.find_spec("imagecodecs") is None:
        raise ScanError("its compression needs a decoder: pip install imagecodecs") from error
    if is_lacking or page.compression not in tifffile.TIFF.DECOMPRESSORS:
        raise ScanError(f"there is no decoder for its compression, {name}.") from error
