"""From a scan file to a `Scan`."""

import contextlib
import math
import os
from pathlib import Path
from typing import Any

from jaxsplit.ct.scans.files.recording import ScanError, reading
from jaxsplit.ct.scans.memory import gigabytes
from jaxsplit.ct.scans.options import ScanOptions
from jaxsplit.ct.scans.reader import ScanReader
from jaxsplit.ct.scans.scan import Scan
from jaxsplit.ct.scans.series import refuse_motion
from jaxsplit.ct.scans.shadow import overhang


def load_scan(path: str | os.PathLike[str], **options: Any) -> Scan:
    """Read a scan file, correct its raw readings and find its rotation axis.

    The manual's page on scan files lists the formats. The keywords are the flags of
    `jaxsplit reconstruct`, but take radians where those take degrees. Indices and distances on
    the detector are those of the file's pixels, whatever `bin` is.

    Args:
        path: The file or folder.

    Keyword Args:
        views: Keep this many evenly spread views.
        keep_arc: Keep the views between two angles, as (start, stop).
        slices: The index of a slice, or a `slice` of them.
        bin: Average the detector's pixels in squares of this side.
        angles: One angle for each view, or the path of a text or `.npy` file of them.
        angle_unit: "degrees" or "radians", for angles in a file that states none or a wrong one.
        arc: For a file without angles: the views are spread evenly over this arc, from 0.
        endpoint: The last view is at the end of `arc`, not a step before it.
        layout: The array's axes in order, such as "bins,views" or "views,slices,bins".
        variable: The array or entry to read, in a file that has several.
        flat: The open beam, as a file, a folder or a number.
        dark: The reading without a beam, likewise.
        log: Whether the readings are intensities, whose logarithm is to be taken.
        air: Whether to subtract from each view what it reads in the air beside the object.
        motion: False takes the sample to be at rest, whatever shifts the file states.
        center: The fractional index of the bin that the rotation axis projects to.
        tilt: The angle by which the axis leans towards higher bins in higher rows. It is undone,
            and `center` then holds in the middle row. It is sought unless `center` is given.
        spacing: The distance between bins.
        row_spacing: The distance between the detector's rows, if it is not the same.
        source_origin: For a fan or cone, the distance from the source to the axis.
        source_detector: For a fan or cone, the distance from the source to the detector.
        curved: The detector is an arc about the source.
        cone: Whether the rows see one cone of rays, or each its own fan.
        center_row: For a cone, the fractional index of the row that is level with the source.
        pitch: For a helix, how far the sample travels along the axis in one turn.
        laminography: The angle by which the axis leans towards the beam. It is positive if its
            end at row 0 leans towards the source.
        vectors: The whole geometry, as `VectorBeam` takes it: an array, or a text or `.npy` file.
        height: The slices of a volume that is solved as a whole.
        size: The side of the image in pixels. Alone, it keeps the field of view.
        pixel_size: The side of a pixel. Alone, it keeps the field of view.
        unit: The name of the unit of these lengths.
        max_memory: Refuse a scan that needs more GB than this; by default 80% of the machine's.

    Raises:
        ValueError: The file is damaged, foreign, ambiguous or too large. The message says which
            keyword would help.

    Example:
        >>> import pathlib, tempfile
        >>> import numpy as np
        >>> from jaxsplit import ct
        >>> A = ct.ParallelBeam((32, 32), np.linspace(0, np.pi, 40, endpoint=False), 32)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "sinogram.npy")
        ...     np.save(path, A(ct.shepp_logan(32)))
        ...     scan = ct.load_scan(path, arc=np.pi, views=20)
        >>> scan.projector()
        ParallelBeam(shape=(32, 32), views=20, bins=32)
    """
    with contextlib.ExitStack() as files:
        reader = ScanReader(Path(path), ScanOptions(**options), files)
        needed = reader.working_bytes + 18 * math.prod(reader.shape)
        if needed > reader.max_memory:
            raise ScanError(
                f"{path}: reading it takes about {gigabytes(needed)}, over the limit of "
                f"{gigabytes(reader.max_memory)}. Read less with `slices=` or `views=`, "
                "or raise `max_memory=`."
            )
        reader.calibrate()
        with reading(reader.path):
            refuse_motion(reader.unexplained)
        if margin := overhang(reader.read(reader.samples)):
            size, pixel_size = reader.geometry["size"], reader.geometry["pixel_size"]
            reader.notes.append(
                "The object reaches beyond the image, which spoils a fit; "
                f"`size={size + 2 * margin}` with `pixel_size={pixel_size:g}` would hold it."
            )
        return reader.read_all()
