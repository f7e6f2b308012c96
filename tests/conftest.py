"""Tests run in 64-bit mode."""

import os
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

jax.config.update("jax_enable_x64", True)


def pytest_addoption(parser):
    parser.addoption(
        "--default-compiler",
        action="store_true",
        help="compile as a user's program does: slower, but some results depend on fusion",
    )


def pytest_configure(config):
    if config.getoption("--default-compiler"):
        return
    # Nearly all of the suite's time is compilation of small programs, so ask for the quickest kind.
    jax.config.update("jax_disable_most_optimizations", True)
    if jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it no longer knows.
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


def pytest_runtest_setup(item):
    if item.get_closest_marker("cpu") and jax.default_backend() != "cpu":
        pytest.skip("it checks a route that is planned on a CPU")


@pytest.fixture(scope="session")
def _generators():
    """The random generators that test modules hold, with their states after import."""
    modules = [module for name, module in sys.modules.items() if name.startswith("tests.")]
    values = [value for module in modules for value in vars(module).values()]
    return {v: v.bit_generator.state for v in values if isinstance(v, np.random.Generator)}


@pytest.fixture(autouse=True)
def _same_draws(_generators):
    """A test draws the same data whichever tests its process has run before."""
    for generator, state in _generators.items():
        generator.bit_generator.state = state


@pytest.fixture
def data_file():
    """Find a real data file that is kept outside the project, or skip the test."""
    folder = Path(os.environ.get("JAXSPLIT_DATA", "data"))

    def find(name):
        if not (folder / name).exists():
            pytest.skip(f"{name} is not in the folder named by JAXSPLIT_DATA")
        return folder / name

    return find
