"""NeXus files as the Core Imaging Library's NEXUSDataWriter lays them out, old and new."""

import h5py
import numpy as np

from jaxsplit.ct.scans.files import hdf5
from jaxsplit.ct.scans.files.recording import Recording, ScanError
from jaxsplit.ct.scans.files.stated import Fact, apply_facts, remark_on_unused
from jaxsplit.ct.scans.files.variables import Variables

_ENTRY = "entry1/tomo_entry"
_DATA = "data/data"
# The directions of CIL's own frame, which are the only ones that the projectors have.
_DIRECTIONS = {
    "ray/direction": (0, 1, 0),
    "detector/direction_x": (1, 0, 0),
    "detector/direction_y": (0, 0, 1),
    "rotation_axis/direction": (0, 0, 1),
}


def is_cil(file: h5py.File) -> bool:
    """Whether the readings are where CIL puts them, and have its labels."""
    data = file.get(f"{_ENTRY}/{_DATA}")
    return data is not None and "dim0" in data.attrs


def read_cil(file: h5py.File) -> Recording:
    """An AcquisitionData with its geometry."""
    found = hdf5.contents(file[_ENTRY])
    arrays = found.arrays
    recording, _ = Variables(arrays, found.missing).scan(_DATA)
    labels = recording.data.attributes
    if labels.get("data_type") == "ImageData":
        raise ScanError("it holds a reconstructed image, not a scan.")

    def vector(name: str, default: tuple[int, ...] = (0, 0, 0)) -> np.ndarray:
        stated = arrays[f"config/{name}"].read() if f"config/{name}" in arrays else default
        return np.pad(stated, (0, 1))[:3]

    source, detector, axis = (
        vector(f"{part}/position") for part in ("source", "detector", "rotation_axis")
    )
    facts = {name: Fact(value) for name, value in labels.items()}
    if "config/source/position" in arrays:
        facts["source_origin"] = Fact(axis[1] - source[1])
        facts["source_detector"] = Fact(detector[1] - source[1])
    # The frame's own origin is at the bottom left.
    for side, axis_name in (("right", "x"), ("top", "y")):
        if side in labels.get("panel_origin", ""):
            facts[f"{axis_name}_flipped"] = Fact(1)
    apply_facts(recording, facts, is_standard=True)
    turned = [n for n, usual in _DIRECTIONS.items() if not np.allclose(vector(n, usual), usual)]
    remark_on_unused(recording, [f"config/{name}" for name in turned])

    geometry = recording.geometry
    sizes = dict(zip(recording.layout or (), recording.data.shape, strict=False))
    pitch, gain = geometry.get("spacing", 1.0), 1.0
    if "source_origin" in geometry:
        gain = geometry["source_detector"] / geometry["source_origin"]
        # The newer layout's angles turn the object. The older one's turn the source, as here.
        if recording.angles is not None and "config/angles" in arrays:
            recording.angles = 0 - recording.angles
        if rise := (source[2] - detector[2]) / geometry.get("row_spacing", pitch):
            geometry["center_row"] = (sizes.get("slices", 1) - 1) / 2 + rise
    if shift := (source[0] + gain * (axis[0] - source[0]) - detector[0]) / pitch:
        recording.nominal_center = (sizes.get("bins", 1) - 1) / 2 + shift
    return recording
