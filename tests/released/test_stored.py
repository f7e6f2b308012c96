"""What each release stored opens whole, and goes on to the result that the release reached."""

import importlib.metadata
import shutil

import chex
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsplit as js
from jaxsplit.checkpoint._migrations import MIGRATIONS
from jaxsplit.cli import main, paper_figures
from tests.released import cases


@pytest.fixture(params=cases.RELEASES)
def results(request, tmp_path, monkeypatch):
    """Work in a copy of a release's folder, and give its results."""
    shutil.copytree(cases.FOLDER / request.param, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    with np.load("results.npz") as file:
        return dict(file)


def load(name):
    saved = js.load_state(f"{name}.ckpt", settings={"signal": cases.SIGNAL})
    assert saved.steps == cases.STEPS
    return saved.state


def test_every_release_has_its_place_among_the_migrations():
    assert list(MIGRATIONS)[-1] == importlib.metadata.version("jaxsplit")
    assert set(list(MIGRATIONS)[:-1]) <= set(cases.RELEASES)


@pytest.mark.slow
@pytest.mark.parametrize("name", cases.FIXED)
def test_a_named_method_goes_on_with_the_same_iterates(name, results):
    problem, method = cases.FIXED[name]
    state = load(name)
    solution = js.solve(problem(), method, state=state, tol=0, max_steps=cases.STEPS)
    # If this fails, a state's fields have changed: give it a migration in jaxsplit/checkpoint.
    chex.assert_trees_all_equal_structs(state, solution.state)
    assert_allclose(solution.x, results[name], rtol=1e-12)


@pytest.mark.parametrize("name", cases.ADAPTIVE)
def test_an_adaptive_method_goes_on_to_the_same_minimiser(name, results):
    problem, method = cases.ADAPTIVE[name]
    state = load(name)
    solution = js.solve(problem(), method, state=state, tol=1e-10)
    assert type(state) is type(solution.state)
    iterations = (getattr(each, "inner", each) for each in (state, solution.state))
    chex.assert_trees_all_equal_structs(*(getattr(each, "iteration", each) for each in iterations))
    assert_allclose(solution.x, results[name], atol=1e-7)


@pytest.mark.parametrize("name", cases.ROUTES)
@pytest.mark.slow
def test_each_route_of_the_default_solve_goes_on(name, results):
    if name not in results:
        pytest.skip("this release had no such route")
    problem, method = cases.ROUTES[name]
    state = js.load_state(f"{name}.ckpt").state
    assert type(state) is not js.State
    np.testing.assert_array_equal(state.x, results[f"{name}_saved"])
    solution = js.solve(problem(), method, state=state, tol=1e-10)
    assert_allclose(solution.x, results[name], atol=1e-6)


@pytest.mark.parametrize("name", cases.COMMANDS)
@pytest.mark.slow
def test_an_interrupted_reconstruction_goes_on(name, results, capsys):
    assert main(cases.reconstruct(name, "image.npy")) == 0
    assert f"Going on from {name}.ckpt" in "".join(capsys.readouterr())
    # Each run stops at a residual of 1%.
    error = np.linalg.norm(np.load("image.npy") - results[name]) / np.linalg.norm(results[name])
    assert error < 0.01


@pytest.mark.slow
def test_a_run_goes_on_with_the_scan_as_its_release_read_it(results):
    for steps in ("25", "1000"):
        assert main([*cases.RAW.split(), steps, "-o", "image.npy"]) == 0
    assert np.linalg.norm(np.load("image.npy") - results["raw"]) < 0.01 * np.linalg.norm(
        results["raw"]
    )


def test_an_interrupted_reproduction_goes_on(results, monkeypatch):
    monkeypatch.setattr(paper_figures, "draw", lambda *arguments: [])
    assert main([*cases.REPRODUCE.split(), "-o", "reproduction"]) == 0
    with np.load("reproduction/runs/admm_noise-0.05.npz") as run:
        assert_allclose(run["curve"], results["reproduction"], rtol=1e-6)
