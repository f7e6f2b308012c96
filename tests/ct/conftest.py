import jax
import numpy as np
import pytest

from jaxsplit import ct


@pytest.fixture
def load(tmp_path):
    def load(array, **options):
        np.save(tmp_path / "s.npy", array)
        return ct.load_scan(tmp_path / "s.npy", **options)

    return load


@pytest.fixture
def optimised():
    """For tests that spend longer running their programs than compiling them."""
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
