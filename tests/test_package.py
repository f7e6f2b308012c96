"""What the package promises as a whole."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import jaxsplit
from jaxsplit import ct, cvxpy

ROOT = Path(__file__).parents[1]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (jaxsplit, ct, cvxpy)
    for name in module.__all__
}


def test_the_reference_lists_each_public_name_once():
    pages = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/api/*.md"))
    # A function that has its package's name is listed by the module that defines it.
    listed = re.findall(r"^::: (jaxsplit(?:\.ct|\.cvxpy)?)\S*(\.\w+)$", pages, re.MULTILINE)
    assert sorted(map("".join, listed)) == sorted(PUBLIC)


@pytest.mark.parametrize("name", PUBLIC)
def test_each_public_name_has_its_own_docstring(name):
    # A dataclass without one is given its signature instead.
    assert not PUBLIC[name].__doc__.startswith(f"{PUBLIC[name].__name__}(")


def test_the_lower_bounds_are_those_that_ci_can_run():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    groups = project["dependencies"], extras["ct"], extras["cvxpy"], extras["test"]
    bounds = {name.replace(">=", "==") for group in groups for name in group} - {
        "jaxsplit[ct,cvxpy]"
    }
    pins = re.findall(r"^\w\S+", (ROOT / ".ci/oldest.txt").read_text("utf-8"), re.MULTILINE)
    assert bounds == set(pins)


def assert_passes_in_a_new_process(code):
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_importing_loads_neither_optax_nor_scipy():
    code = "import sys, jaxsplit; assert not {'optax', 'scipy'} & set(sys.modules)"
    assert_passes_in_a_new_process(code)


def test_the_command_starts_without_the_slow_parts_of_scipy():
    slow = {"scipy.fft", "scipy.ndimage", "scipy.optimize"}
    code = f"import sys, jaxsplit.cli; assert not {slow} & set(sys.modules)"
    assert_passes_in_a_new_process(code)


def test_importing_changes_no_setting():
    code = (
        "import jax; before = dict(jax.config.values); import jaxsplit.cli;"
        "assert before.items() <= jax.config.values.items()"
    )
    assert_passes_in_a_new_process(code)
