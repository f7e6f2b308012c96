"""Run by test_cone_sharding.py, in a process with four devices."""

import jax
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

from jaxsplit import ct

MESH = Mesh(np.reshape(jax.devices(), (2, 2)), ("views", "slabs"))
BY_VIEWS, BY_SLABS = (NamedSharding(MESH, PartitionSpec(name)) for name in MESH.axis_names)
VOLUME = np.random.default_rng(0).normal(size=(8, 5, 6))


def cone(**options):
    return ct.ConeBeam((8, 5, 6), [0.2, 1, 2.5, 4], (15, 8), 1, 12, 16, offset=(1, 0), **options)


@jax.jit
def round_trips(A, x):
    data, transposed = jax.vjp(A, x)
    return data, transposed(data)[0], A.H(data), ct.fbp(A, data)


def test_views_and_slabs_together():
    A = cone(sharding=BY_VIEWS, volume_sharding=BY_SLABS)
    assert A.slabs.slab.rows < 15
    data, *volumes = round_trips(A, jax.device_put(VOLUME, BY_SLABS))
    assert data.sharding.is_equivalent_to(BY_VIEWS, 3)
    assert all(volume.sharding.is_equivalent_to(BY_SLABS, 3) for volume in volumes)
    for result, expected in zip([data, *volumes], round_trips(cone(), VOLUME), strict=True):
        assert_allclose(result, expected, atol=1e-11)


def test_vectors_by_views():
    split, whole = (
        ct.VectorBeam((8, 5, 6), (15, 8), cone().vectors, sharding=one) for one in (BY_VIEWS, None)
    )
    results = round_trips(split, VOLUME)
    assert results[0].sharding.is_equivalent_to(BY_VIEWS, 3)
    for result, expected in zip(results, round_trips(whole, VOLUME), strict=True):
        assert_allclose(result, expected, atol=1e-11)


def test_slabs_are_never_gathered_on_a_mesh_with_explicit_axes():
    split = NamedSharding(jax.make_mesh((4,), ("z",)), PartitionSpec("z"))
    A, x = cone(volume_sharding=split), jax.device_put(VOLUME, split)
    compiled = jax.jit(lambda A, x: A(x)).lower(A, x).compile()
    assert "all-gather" not in compiled.as_text()
    assert_allclose(compiled(A, x), round_trips(cone(), VOLUME)[0], atol=1e-11)


def test_inside_shard_map():
    A, spec = cone(), PartitionSpec("slabs")
    each = jax.shard_map(jax.vmap(lambda x: A.H(A(x))), mesh=MESH, in_specs=spec, out_specs=spec)
    expected = round_trips(A, VOLUME)[1]
    assert_allclose(jax.jit(each)(np.stack([VOLUME, -VOLUME])), [expected, -expected], atol=1e-11)


def test_one_axis_cannot_split_both():
    with pytest.raises(ValueError, match="different axes of one mesh"):
        cone(sharding=BY_VIEWS, volume_sharding=BY_VIEWS)
