"""The command's cache of compiled programs."""

import os
import subprocess
import sys

import pytest

from jaxsplit.cli.cache import prune

# A process of its own, as the cache is set up once for each.
COMPILE = """
import jax
import pytest

from jaxsplit.cli.cache import keep_compiled_programs
keep_compiled_programs()
print(jax.jit(lambda x: 2 * x)(21))
"""


def compile_with(cache):
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment["XDG_CACHE_HOME"] = str(cache)
    done = subprocess.run([sys.executable, "-c", COMPILE], env=environment, capture_output=True)
    return done.stdout.strip(), done.stderr


def test_programs_are_kept_in_the_users_cache_folder(tmp_path):
    assert compile_with(tmp_path) == (b"42", b"")
    assert list((tmp_path / "jaxsplit").glob("*-cache"))


def test_a_folder_that_cannot_be_made_is_done_without(tmp_path):
    (tmp_path / "file").touch()
    assert compile_with(tmp_path / "file") == (b"42", b"")


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_a_folder_that_others_can_write_to_is_not_used(tmp_path):
    (tmp_path / "jaxsplit").mkdir()
    (tmp_path / "jaxsplit").chmod(0o770)
    assert compile_with(tmp_path) == (b"42", b"")
    assert not os.listdir(tmp_path / "jaxsplit")


def test_the_programs_used_longest_ago_make_room(tmp_path):
    for used, name in enumerate(["notes.txt", "b-cache", "c-cache", "a-cache"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (used, 0))
    prune(tmp_path, 250)
    assert sorted(os.listdir(tmp_path)) == ["a-cache", "c-cache", "notes.txt"]
