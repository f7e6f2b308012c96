"""What the formats built on HDF5 share: links, filters, scaled values and text."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin  # noqa: F401 (importing it registers the usual compression filters)
import numpy as np

from jaxsplit.ct.scans.files.recording import ScanError, Stored
from jaxsplit.ct.scans.files.stated import Fact


@dataclasses.dataclass
class Contents:
    """All that can be reached from a group, by its path from there.

    Attributes:
        missing: For each link that leads nowhere, where it was to lead.
    """

    datasets: dict[str, h5py.Dataset] = dataclasses.field(default_factory=dict)
    groups: dict[str, h5py.Group] = dataclasses.field(default_factory=dict)
    missing: dict[str, str] = dataclasses.field(default_factory=dict)

    @property
    def arrays(self) -> dict[str, Stored]:
        """The numeric datasets, and the lists attached to stacks, as if they lay beside them."""
        arrays = {n: stored(one) for n, one in self.datasets.items() if one.dtype.kind in "biuf"}
        for path, stack in [(n, one) for n, one in self.datasets.items() if one.ndim > 1]:
            for name, values in _attribute_values(stack).items():
                if values.dtype.kind in "biuf" and values.ndim == 1 and len(values) > stack.ndim:
                    beside = "/".join([*path.split("/")[:-1], name])
                    arrays.setdefault(
                        beside, Stored(values.shape, values.dtype, values.__getitem__)
                    )
        return arrays


def contents(root: h5py.Group) -> Contents:
    """Walk a group, through soft and external links too, entering each group once."""
    found, seen, pending = Contents(groups={"": root}), {root}, [("", root)]
    for prefix, group in pending:
        for name in group:
            item = child(group, name)
            if item is None:
                link = group.get(name, getlink=True)
                found.missing[prefix + name] = getattr(link, "filename", None) or link.path
            elif isinstance(item, h5py.Dataset) and item.shape is not None:
                found.datasets[prefix + name] = item
            elif isinstance(item, h5py.Group) and item not in seen:
                seen.add(item)
                found.groups[prefix + name] = item
                pending.append((f"{prefix}{name}/", item))
    return found


def child(group: h5py.Group, name: str) -> Any:
    """A member, or None if there is none or its link is broken or goes round in a circle."""
    try:
        return group.get(name)
    except RuntimeError:
        return None


def required(group: h5py.Group, name: str) -> h5py.Dataset:
    """A dataset that the format demands."""
    link = group.get(name, getlink=True) if name in group else None
    if isinstance(link, h5py.ExternalLink) and group.get(name) is None:
        raise ScanError(f"{group.name}/{name} is kept in {link.filename}, which is missing.")
    if not isinstance(group.get(name), h5py.Dataset):
        raise ScanError(f"it has no dataset {group.name}/{name}, which its format requires.")
    return group[name]


def stored(dataset: h5py.Dataset) -> Stored:
    """A dataset, read in parts. Whether it can be read is checked on first use."""
    check = functools.cache(lambda: _check_readable(dataset, ()))

    def fetch(index: tuple[Any, ...]) -> Any:
        check()
        return dataset[index]

    labels = attributes(dataset)
    decode = _decoder(labels)
    array = Stored(dataset.shape, dataset.dtype, fetch, attributes=labels, identity=dataset)
    return array.mapped(decode) if decode else array


def text(value: Any) -> str:
    """A string dataset or attribute, in any of the ways that HDF5 stores one; "" for None."""
    if value is None or isinstance(value, h5py.Group):
        return ""
    items = np.ravel(value[()] if isinstance(value, h5py.Dataset) else value)
    words = (item.decode(errors="replace") if isinstance(item, bytes) else item for item in items)
    return ":".join(str(word).strip("\0 ") for word in words)


def attributes(item: h5py.Dataset | h5py.Group) -> dict[str, Any]:
    """Those attributes that are one number, as floats, and those that are text."""
    found: dict[str, Any] = {}
    for name, value in _attribute_values(item).items():
        if value.dtype.kind in "SUO":
            found[name] = text(value)
        elif value.dtype.kind in "biuf" and value.size == 1:
            found[name] = float(value.item())
    return found


def _attribute_values(item: h5py.Dataset | h5py.Group) -> dict[str, np.ndarray]:
    found = {}
    for name in item.attrs:
        with contextlib.suppress(OSError, TypeError):  # h5py cannot read every type.
            found[name] = np.asarray(item.attrs[name])
    return found


def facts(group: h5py.Group, prefix: str, unit: str = "") -> dict[str, Fact]:
    """A group's own attributes, and its datasets of one value, even if that is repeated."""
    found = {prefix + name: Fact(value) for name, value in attributes(group).items()}
    for name in group:
        item = child(group, name)
        if not isinstance(item, h5py.Dataset) or not item.size or item.ndim > 1 or item.is_virtual:
            continue
        if item.dtype.kind in "biuf" and np.ptp(values := (array := stored(item)).read()) == 0:
            found[prefix + name] = Fact(float(values.flat[0]), array.unit or unit)
        elif item.dtype.kind in "SO" and item.size == 1:
            found[prefix + name] = Fact(text(item))
    return found


def _decoder(labels: dict[str, Any]) -> Callable[[np.ndarray], np.ndarray] | None:
    """What turns stored numbers into values. The attributes that say so are taken out."""

    def has(name: str) -> bool:
        return isinstance(labels.get(name), float)

    if has("scale_factor") or has("add_offset"):  # The CF conventions.
        scale, offset = labels.pop("scale_factor", 1.0), labels.pop("add_offset", 0.0)
    elif has("scaling_factor"):  # NeXus adds the offset first.
        scale = labels.pop("scaling_factor")
        offset = scale * labels.pop("offset", 0.0)
    elif has("scale") and has("offset") and "data_type" in labels:  # CIL states the encoding.
        scale = 1 / labels.pop("scale")
        offset = -scale * labels.pop("offset")
    elif has("_FillValue") or has("missing_value"):
        scale, offset = 1.0, 0.0
    else:
        return None
    blank = labels.get("_FillValue", labels.get("missing_value"))
    return lambda raw: np.where(raw == blank, np.nan, scale * raw + offset)


def _check_readable(dataset: h5py.Dataset, above: tuple[h5py.Dataset, ...]) -> None:
    if dataset in above:
        raise ScanError(f"{dataset.name} is a virtual dataset that is its own source.")
    settings = dataset.id.get_create_plist()
    for number, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(number):
            raise ScanError(f"there is no decoder for HDF5 filter {number} ({text(name)[:20]}).")
    if not dataset.is_virtual:
        return
    # HDF5 would silently give the fill value in place of a source that it cannot reach.
    for name, inner in {(one.file_name, one.dset_name) for one in dataset.virtual_sources()}:
        if "%b" in name + inner:  # A pattern for as many sources as there are.
            continue
        with _source_file(dataset, name.replace("%%", "%")) as file:
            source = child(file, inner.replace("%%", "%"))
            if not isinstance(source, h5py.Dataset):
                raise ScanError(f"{dataset.name} is kept in {inner} of {name}, which is missing.")
            _check_readable(source, (*above, dataset))


def _source_file(dataset: h5py.Dataset, name: str) -> Any:
    """Open the source of a virtual dataset, looking where HDF5 does."""
    if name == ".":
        return contextlib.nullcontext(dataset.file)
    own, stated = Path(dataset.file.filename), Path(name)
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(own.parent))
    folders = [Path(prefix) for prefix in prefixes.split(os.pathsep) if prefix]
    folders += [own.parent, Path(), own.resolve().parent]
    places = [Path(folder, stated.name if stated.is_absolute() else stated) for folder in folders]
    for place in [stated] * stated.is_absolute() + places:
        if place.is_file():
            if not h5py.is_hdf5(place):
                raise ScanError(f"{dataset.name} is kept in {name}, which is not an HDF5 file.")
            return h5py.File(place, "r")
    raise ScanError(f"{dataset.name} is kept in {name}, which is missing.")
