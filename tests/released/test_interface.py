"""Every name, argument, default, attribute and flag of each release is still there."""

import json

import numpy as np
import pytest

from jaxsplit import ct
from tests.released import interface
from tests.released.cases import FOLDER, RELEASES


def recorded(section):
    return [
        pytest.param(name, value, id=f"{release}-{name}")
        for release in RELEASES
        for name, value in json.loads((FOLDER / release / "interface.json").read_bytes())[
            section
        ].items()
    ]


def broken_calls(then, now):
    """Why a call that fitted the first parameters may not mean the same with the second."""
    present = {name: (place, kind, default) for place, (name, kind, default) in enumerate(now)}
    faults = []
    for place, (name, kind, default) in enumerate(then):
        if kind.startswith("VAR_"):
            if kind not in (each for _, each, _ in now):
                faults.append(f"*{name} is gone")
        elif name not in present:
            faults.append(f"{name} is gone")
        elif present[name][1] not in (kind, "POSITIONAL_OR_KEYWORD"):
            faults.append(f"{name} has become {present[name][1]}")
        elif kind != "KEYWORD_ONLY" and present[name][0] != place:
            faults.append(f"{name} has moved")
        elif default not in (None, present[name][2]):
            faults.append(f"{name} has another default")
    return faults + [
        f"{name} is new and required"
        for name, kind, default in now
        if default is None and not kind.startswith("VAR_") and name not in (p[0] for p in then)
    ]


@pytest.mark.parametrize(
    ("now", "faults"),
    [
        (lambda a, b=1, d=0, *, c=2, e=3: None, []),
        (lambda a=0, b=1, c=2: None, []),
        (lambda a, b=1: None, ["c is gone"]),
        (lambda a, d=0, b=1, *, c=2: None, ["b has moved"]),
        (lambda a, *, b=1, c=2: None, ["b has become KEYWORD_ONLY"]),
        (lambda a, b=1, *, c=3: None, ["c has another default"]),
        (lambda a, b=1, *, c=2, d: None, ["d is new and required"]),
    ],
)
def test_the_comparison_tells_additions_from_breaks(now, faults):
    then = interface.parameters(lambda a, b=1, *, c=2: None)
    assert broken_calls(then, interface.parameters(now)) == faults


@pytest.mark.parametrize(("name", "then"), recorded("names"))
def test_name(name, then):
    now = interface.describe(interface.PUBLIC[name])
    assert broken_calls(then.get("parameters", []), now.get("parameters", [])) == []
    assert set(then.get("bases", [])) <= set(now.get("bases", []))
    assert then.get("members", {}).items() <= now.get("members", {}).items()
    assert then.get("attributes", {}).keys() - now.get("attributes", {}).keys() == set()
    for attribute, parameters in then.get("attributes", {}).items():
        if parameters is not None:
            assert broken_calls(parameters, now["attributes"][attribute]) == [], attribute


@pytest.fixture(scope="module")
def flags():
    return interface.flags()


@pytest.mark.parametrize(("flag", "then"), recorded("flags"))
def test_flag(flag, then, flags):
    now = flags[flag]
    assert now["nargs"] == then["nargs"]
    assert now["required"] <= then["required"]
    assert set(now["choices"] or ()) >= set(then["choices"] or ()) or now["choices"] is None
    # A default may move into the library. The recorded commands show that it stays the same.
    assert now["default"] == then["default"] or None in (now["default"], then["default"])


def test_keywords_of_load_scan(tmp_path):
    """Its signature hides them behind `**options`."""
    np.savez(tmp_path / "scan.npz", counts=np.full((6, 2, 8), 5.0), other=np.ones((3, 3)))
    file = {"layout": "views,slices,bins", "variable": "counts", "max_memory": 1.0}
    readings = {"flat": 10.0, "dark": 1.0, "log": True, "air": False}
    part = {"views": 3, "keep_arc": (0.0, 6.0), "slices": 1}
    fan = {"center": 3.5, "spacing": 0.5, "source_origin": 20.0, "source_detector": 30.0}
    image = {"curved": True, "size": 4, "pixel_size": 0.7, "unit": "mm"}
    options = file | readings | part | fan | image
    for angles in ({"arc": 5.0, "endpoint": True}, {"angles": range(6), "angle_unit": "radians"}):
        scan = ct.load_scan(tmp_path / "scan.npz", **options, **angles)
        assert {name: getattr(scan, name) for name in fan | image} == fan | image
        np.testing.assert_allclose(scan.sinogram, np.full((3, 8), np.log(9 / 4)), rtol=1e-6)
