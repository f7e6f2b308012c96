"""Scientific Data Exchange, as specified in github.com/data-exchange/dxfile."""

import math
import re

import h5py

from jaxsplit.ct.scans.files import hdf5
from jaxsplit.ct.scans.files.recording import AXES, Frames, Recording, ScanError
from jaxsplit.ct.scans.files.stated import Fact, apply_facts, remark_on_unused
from jaxsplit.ct.scans.files.variables import Variables

_AXES = {"theta": "views", "y": "slices", "x": "bins"}
_PARTS = ("source", "sample", "objective", "detector")


def is_exchange(file: h5py.File) -> bool:
    """Whether the file has the group that the format requires."""
    return isinstance(file.get("exchange"), h5py.Group)


def read_exchange(file: h5py.File) -> Recording:
    """The projections, white and dark fields and angles of /exchange."""
    group = file["exchange"]
    data = _frames(hdf5.required(group, "data"), AXES)
    recording = Recording(data.array, data.layout)
    if "data_white" in group:
        recording.flat = _frames(hdf5.required(group, "data_white"), data.layout, data)
    if "data_dark" in group:
        recording.dark = _frames(hdf5.required(group, "data_dark"), data.layout, data)
    if "theta" in group:
        theta = hdf5.stored(hdf5.required(group, "theta"))
        recording.angles, recording.angle_unit = theta.read().ravel(), theta.unit or None
    found = hdf5.contents(file)
    # Other groups, such as exchange_2, hold other scans.
    arrays = {n: one for n, one in found.arrays.items() if not re.match("exchange[^/]", n)}
    own = {name: one for name, one in arrays.items() if name.startswith("exchange/")}
    Variables(own if "theta" in group else arrays).complete(recording, ["exchange/data"])
    recording.series = Variables(arrays).series(recording, "exchange/data")
    if recording.angles is None:
        recording.arc = math.pi
    apply_facts(recording, _facts(recording, found), is_standard=True)
    return recording


def _facts(recording: Recording, found: hdf5.Contents) -> dict[str, Fact]:
    """What /measurement says of the beam. Without a unit, the format means metres."""
    facts: dict[str, Fact] = {}
    for path, group in found.groups.items():
        if path.startswith("measurement/") and (name := path.rpartition("/")[2]) in _PARTS:
            facts |= hdf5.facts(group, f"{name}/", "m")
    if "objective/magnification" in facts:
        facts["magnification"] = facts.pop("objective/magnification")._replace(unit="")
    elif not any("actual" in name or "source/distance" in name for name in facts):
        # Only the actual size allows for the optics, so the sensor's own is left unused.
        sensor = [name for name in facts if "pixel_size" in name]
        remark_on_unused(recording, sensor)
        facts = {name: fact for name, fact in facts.items() if name not in sensor}
    return facts


def _frames(dataset: h5py.Dataset, usual: tuple[str, ...], data: Frames | None = None) -> Frames:
    array, axes = hdf5.stored(dataset), hdf5.text(dataset.attrs.get("axes"))
    if dataset.ndim == 2 and axes.count(":") != 1:
        # One sinogram; or one field, unless the data are one sinogram.
        is_field = data is not None and "slices" in data.layout
        return Frames(array, ("slices", "bins") if is_field else ("views", "bins"))
    if not axes:
        is_usual = dataset.ndim == 3 and (data is None or dataset.shape[1] != data.shape[1])
        layout = usual if is_usual else AXES
    else:
        layout = tuple(_AXES.get(name.strip().split("_")[0], "") for name in axes.split(":"))
    if "" in layout or not len(layout) == len(set(layout)) == dataset.ndim:
        raise ScanError(
            f"{dataset.name} has shape {dataset.shape} and axes {axes or 'theta:y:x'!r}, "
            "but should have the three axes theta, y and x."
        )
    return Frames(array, layout)
