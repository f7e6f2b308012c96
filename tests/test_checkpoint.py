import collections
import errno
import json
import resource
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsplit as js
from jaxsplit._core.node import static
from jaxsplit.checkpoint import _migrations, peek

SIGNAL = np.array([1.0, 1.2, 5.0, 4.6, 5.2, 0.0])
# Each flat stretch lies at its mean, moved towards its neighbours by 0.4 over its length for each.
OPTIMUM = [1.3, 1.3, 14 / 3, 14 / 3, 14 / 3, 0.4]
VERSION_1 = Path(__file__).parent / "data" / "version_1.ckpt"
Pair = collections.namedtuple("Pair", ["image", "gain"])


def denoising():
    return js.Problem(
        f=js.SquaredL2().shift(SIGNAL), terms={"tv": js.Term(js.L1(0.4), js.Gradient((6,)))}
    )


def advance(state=None):
    return js.solve(denoising(), state=state, tol=0, max_steps=20)


@pytest.fixture
def path(tmp_path):
    """A checkpoint of 7 steps."""
    state = js.State(jnp.arange(300.0), [jnp.ones(2)])
    js.save_state(tmp_path / "run.ckpt", state, steps=7, settings={"weight": 0.4, "data": SIGNAL})
    return tmp_path / "run.ckpt"


def edit_manifest(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(members["manifest.json"])
    change(manifest)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in {**members, "manifest.json": json.dumps(manifest)}.items():
            archive.writestr(name, content)


@pytest.mark.slow
def test_resumed_run_equals_the_uninterrupted_one(path):
    first = advance()
    js.save_state(path, first, notes={"weights": np.array([0.5, 2]), "file": Path("scan.h5")})
    saved = js.load_state(path)
    assert saved.steps == 20
    assert saved.notes == {"weights": [0.5, 2], "file": "scan.h5"}
    chex.assert_trees_all_equal(saved.state, first.state, strict=True)
    uninterrupted = js.solve(denoising(), tol=0, max_steps=40)
    assert_allclose(advance(saved.state).x, uninterrupted.x, rtol=1e-13)


@pytest.mark.parametrize("method", [js.DualForwardBackward, js.PDHG, js.PD3O, js.ADMM])
def test_whole_state_of_other_methods_comes_back(path, method):
    state = jax.tree.map(
        lambda a: np.ones(a.shape, a.dtype), jax.eval_shape(lambda: method().init(denoising()))
    )
    js.save_state(path, state)
    chex.assert_trees_all_equal(js.load_state(path).state, state)


def test_list_of_states_and_a_look_at_the_notes_alone(path):
    states = [js.State(jnp.full(2, value), ()) for value in (1.0, 2.0)]
    js.save_state(path, states, steps=5, notes={"block": 2})
    assert peek(path) == (None, 5, {}, {"block": 2})
    chex.assert_trees_all_equal(js.load_state(path).state, states)


def test_version_1_loads_and_resumes():
    saved = js.load_state(VERSION_1, settings={"weight": 0.4, "signal": SIGNAL})
    assert (saved.steps, saved.notes) == (3, {"purpose": "must load in every release"})
    assert_array_equal(saved.state.x, [1.25, 1.5, 4.5, 4.5, 4.75, 0.5])
    assert_array_equal(saved.state.y["tv"], [[0.25, 0.375, 0, 0.125, -0.375, 0]])
    assert_allclose(js.solve(denoising(), state=saved.state).x, OPTIMUM, atol=1e-4)


@pytest.mark.parametrize(
    "change",
    [
        lambda manifest: manifest.update(release="0.0.1"),
        lambda manifest: manifest["states"][0]["whole"].update(node="jaxsplit.methods.gone.State"),
        lambda manifest: manifest["states"][0]["whole"]["fields"].update(momentum=None),
    ],
)
def test_private_fields_that_no_longer_match_are_dropped(path, change):
    first = advance()
    js.save_state(path, first)
    edit_manifest(path, change)
    chex.assert_trees_all_equal(js.load_state(path).state, js.State(first.x, first.y))


class Momentum(js.State):
    velocity: jax.Array
    shape: tuple = static()


def test_a_state_keeps_its_static_fields_and_may_move_to_another_module(path, monkeypatch):
    state = Momentum(jnp.ones(2), [], jnp.full(2, 3.0), (2, ("rows", None)))
    js.save_state(path, state)
    monkeypatch.setattr(Momentum, "__module__", "tests.elsewhere.deeper")
    chex.assert_trees_all_equal(js.load_state(path).state, state)


def test_migrations_apply_in_order_from_the_release_that_wrote_the_file(path, monkeypatch):
    def renaming(old, new):
        def rename(fields):
            fields[new] = fields.pop(old)
            return {"node": "tests.Momentum", "fields": fields}

        return {"tests.Momentum": rename}

    def as_release_2(manifest):
        manifest["release"] = "2"
        rename = renaming("velocity", "b")["tests.Momentum"]
        rename(manifest["states"][0]["whole"]["fields"])

    steps = {"2": renaming("a", "b"), "3": renaming("b", "c"), "4": renaming("c", "velocity")}
    monkeypatch.setattr(_migrations, "MIGRATIONS", steps)
    state = Momentum(jnp.ones(2), [], jnp.full(2, 3.0), ())
    js.save_state(path, state)
    edit_manifest(path, as_release_2)
    chex.assert_trees_all_equal(js.load_state(path).state, state)


def test_pytrees_keep_their_containers_and_dtypes(path):
    x = {"a": Pair(jnp.ones(2, jnp.complex64), jnp.float32(2)), "b": {3: jnp.zeros((0, 2))}}
    state = js.State(x, (x, [None]))
    js.save_state(path, state)
    chex.assert_trees_all_equal(js.load_state(path, like=x).state, state, strict=True)
    with pytest.raises(js.CheckpointError, match=r"Pair\(image, gain\).*like="):
        js.load_state(path)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"weight": 0.5, "data": SIGNAL}, ": weight was 0.4 and is now 0.5. "),
        ({"weight": 0.4, "data": SIGNAL + 1e-9}, r": data was 'float64\[6\]"),
        ({"data": SIGNAL, "views": 30}, "weight was 0.4 and is now not set; views was not set"),
    ],
)
def test_other_settings_are_refused_by_name(path, settings, message):
    with pytest.raises(js.CheckpointError, match=message):
        js.load_state(path, settings=settings)


def test_settings_compare_by_value(path):
    state = js.load_state(path).state
    js.save_state(path, state, settings={"a": (1, np.nan), "b": SIGNAL, "c": np.nan})
    same = {"c": jnp.asarray(np.nan), "b": SIGNAL.astype(">f8"), "a": [np.float32(1), np.nan]}
    assert js.load_state(path, settings=same).steps == 0


def test_damage_is_reported_or_harmless(path):
    whole, good = path.read_bytes(), js.load_state(path)
    flipped = (
        whole[:i] + bytes([whole[i] ^ 0x55]) + whole[i + 1 :] for i in range(0, len(whole), 5)
    )
    reported = 0
    for content in [b"", b"text", whole[:-30], *flipped]:
        path.write_bytes(content)
        try:
            chex.assert_trees_all_equal(js.load_state(path), good)
        except js.CheckpointError as error:
            reported += "run.ckpt is damaged" in str(error)
        assert path.read_bytes() == content
    assert reported > 0.8 * len(whole) / 5


def test_foreign_and_future_files(path):
    edit_manifest(path, lambda manifest: manifest.update(version=2))
    with pytest.raises(js.CheckpointError, match=r"version 2.*Upgrade"):
        js.load_state(path)
    edit_manifest(path, dict.clear)
    with pytest.raises(js.CheckpointError, match="not a jaxsplit checkpoint"):
        js.load_state(path)
    with pytest.raises(FileNotFoundError):
        js.load_state(path.with_name("absent"))


def test_running_out_of_room_keeps_the_old_checkpoint(path):
    whole, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    state = js.State(jnp.zeros(10**6), [])
    resource.setrlimit(resource.RLIMIT_FSIZE, (4 * 10**6, limits[1]))
    try:
        with pytest.raises(OSError, match=r"run\.ckpt") as caught:
            js.save_state(path, state)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.errno == errno.EFBIG
    assert path.read_bytes() == whole
    assert list(path.parent.iterdir()) == [path]


KILLED_WHILE_WRITING = """
import os, signal, sys
import numpy as np
import jaxsplit as js

def save_and_die(file, values, save=np.save, **options):
    save(file, values, **options)
    os.kill(os.getpid(), signal.SIGKILL)

np.save = save_and_die
js.save_state(sys.argv[1], js.State(np.zeros(10**5), [np.zeros(3)]))
"""


def test_kill_during_a_write_keeps_the_old_checkpoint(path):
    killed = subprocess.run([sys.executable, "-c", KILLED_WHILE_WRITING, path], timeout=120)
    assert killed.returncode == -signal.SIGKILL
    assert len(list(path.parent.iterdir())) == 2
    saved = js.load_state(path)
    assert saved.steps == 7
    js.save_state(path, saved.state)
    assert list(path.parent.iterdir()) == [path]


def test_mistakes_are_named(path):
    state = js.load_state(path).state
    with pytest.raises(TypeError, match="a solution or its `state`"):
        js.save_state(path, state.x)
    with pytest.raises(TypeError, match="outside"):
        jax.jit(lambda state: js.save_state(path, state))(state)
    with pytest.raises(TypeError, match="settings and notes hold"):
        js.save_state(path, state, settings={"method": print})
    assert js.load_state(path).steps == 7
