"""Write the samples of the installed release into `tests/released/<its number>/`.

    python -m tests.released.record

Run it for each release as it is made. Once that is out, its folder never changes.
"""

import contextlib
import importlib.metadata
import json
import os
import shutil
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import jaxsplit as js
from jaxsplit import ct
from jaxsplit.cli import main
from jaxsplit.ct.paper import runs
from tests.released import cases, interface


def record_interface():
    sections = {
        "names": {name: interface.describe(value) for name, value in interface.PUBLIC.items()},
        "flags": interface.flags(),
    }
    # One entry to a line.
    blocks = [
        f'"{title}": {{\n'
        + ",\n".join(f'"{key}": {json.dumps(value)}' for key, value in entries.items())
        + "\n}"
        for title, entries in sections.items()
    ]
    Path("interface.json").write_text("{\n" + ",\n".join(blocks) + "\n}\n", "utf-8")


@jax.enable_x64()
def record_library():
    """Save each run after some steps. Return where it then goes on to."""
    results = {}
    for name, (problem, method) in (cases.FIXED | cases.ADAPTIVE).items():
        first = js.solve(problem(), method, x0=np.zeros(6), tol=0, max_steps=cases.STEPS)
        js.save_state(f"{name}.ckpt", first, settings={"signal": cases.SIGNAL})
        limits = {"tol": 0, "max_steps": cases.STEPS} if name in cases.FIXED else {"tol": 1e-10}
        results[name] = js.solve(problem(), method, state=first.state, **limits).x
    for name, (problem, method) in cases.ROUTES.items():
        with warnings.catch_warnings(action="ignore", category=js.ConvergenceWarning):
            first = js.solve(problem(), method, max_steps=cases.ROUTE_STEPS)
        js.save_state(f"{name}.ckpt", first)
        results[f"{name}_saved"] = first.x
        results[name] = js.solve(problem(), method, state=first.state, tol=1e-10).x
    return results


@contextlib.contextmanager
def interrupting(owner, name, after, counts=lambda *arguments: True):
    """Press Ctrl-C once, when `owner.name` has returned so many times. Yield a list of calls."""
    original, calls = getattr(owner, name), []

    def wrapper(*arguments):
        result = original(*arguments)
        if counts(*arguments):
            calls.append(arguments)
            if len(calls) == after:
                raise KeyboardInterrupt
        return result

    with mock.patch.object(owner, name, wrapper):
        yield calls


def record_reconstructions():
    """Interrupt each command halfway. Return the images of the same commands left alone."""

    def run(name, output, saves):
        with interrupting(os, "replace", saves, lambda _, to: Path(to).suffix == ".ckpt") as calls:
            assert main(cases.reconstruct(name, output)) == (0 if saves is None else 130)
        return len(calls)

    A = ct.ParallelBeam((16, 16), np.linspace(0, np.pi, 20, endpoint=False), bins=16)
    sinogram = np.asarray(A(np.pad(ct.shepp_logan(12), 2)))
    scan = sinogram[:, None] * np.array([0.8, 1.0, 1.2])[:, None]
    np.save("scan.npy", np.random.default_rng(0).normal(scan, 0.02).astype(np.float32))
    results = {}
    for name in cases.COMMANDS:
        with tempfile.TemporaryDirectory() as folder:
            shutil.copy("scan.npy", folder)
            with contextlib.chdir(folder):
                saves = run(name, "image.npy", None)
                results[name] = np.load("image.npy")
        run(name, "image.npy", saves // 2)
    return results


def record_raw_scan():
    """Cut short a run on a flipped cone beam with a lit dark frame and an erratic bin."""
    random, angles = np.random.default_rng(0), np.linspace(0, 180, 30, endpoint=False)
    A = ct.ParallelBeam((24, 24), np.deg2rad(angles), bins=24)
    counts = 100 + 5000 * np.exp(-0.2 * np.asarray(A(np.pad(ct.shepp_logan(20), 2))))
    counts[:, 15] *= random.uniform(0.4, 1, 30)
    flat, darks = np.full(24, 5100.0), np.full((5, 24), 100.0)
    darks[0] = 1000
    stated = {"pixel_size_mm": 0.5, "sod_mm": 100.0, "sdd_mm": 200.0, "x_flipped": 1}
    np.savez("raw.npz", sinogram=counts, angles=angles, flat=flat, dark=darks, **stated)
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy("raw.npz", folder)
        assert main([*cases.RAW.split(), "20", "-o", f"{folder}/image.npy"]) == 0
        with contextlib.chdir(folder):
            assert main([*cases.RAW.split(), "1000", "-o", "image.npy"]) == 0
            return {"raw": np.load("image.npy")}


def record_reproduction():
    """Interrupt one of the paper's runs. Return the curves of one that is left alone."""
    with tempfile.TemporaryDirectory() as folder:
        assert main([*cases.REPRODUCE.split(), "-o", folder]) == 0
        (run,) = Path(folder).glob("runs/*.npz")
        curve = np.load(run)["curve"]
    with interrupting(runs, "_extend", 3):
        assert main([*cases.REPRODUCE.split(), "-o", "reproduction"]) == 130
    return {"reproduction": curve}


if __name__ == "__main__":
    release = cases.FOLDER / importlib.metadata.version("jaxsplit")
    release.mkdir()
    with contextlib.chdir(release):
        record_interface()
        results = record_library() | record_reconstructions() | record_raw_scan()
        results |= record_reproduction()
        np.savez_compressed("results.npz", **results)
