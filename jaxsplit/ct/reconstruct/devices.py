"""Sharing a volume among processes and devices, and waiting for work without ignoring Ctrl-C."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

T = TypeVar("T")

AXIS = "slices"


def is_leader() -> bool:
    """Whether this is the process that speaks, and that writes the output."""
    return jax.process_index() == 0


def gather(value: Any) -> np.ndarray:
    """Every process's 32-bit value, stacked. No process returns before all have called."""
    if jax.process_count() == 1:
        return np.asarray(value)[None]
    try:
        return in_background(lambda: multihost_utils.process_allgather(np.asarray(value)))[0]
    except (ValueError, jax.errors.JaxRuntimeError) as error:
        raise ConnectionError(f"another process has stopped, and says why ({error})") from error


def own_slices(count: int, coupled: bool, cone: bool) -> range:
    """This process's share of the output's slices."""
    processes, index = jax.process_count(), jax.process_index()
    if cone and processes > 1:
        raise ValueError("a cone beam is solved by one process; start only one")
    if count < processes or (coupled and count % processes):
        raise ValueError(
            f"{count} slices cannot be shared {'equally ' if coupled else ''}among {processes} "
            "processes; change `slices=` or their number"
        )
    return range(index * count // processes, (index + 1) * count // processes)


def slice_mesh(own: int) -> Mesh:
    """The most devices of each process that take equal shares of its slices."""
    devices = [jax.local_devices(process) for process in range(jax.process_count())]
    each = max(n for n in range(1, min(map(len, devices)) + 1) if own % n == 0)
    return Mesh(np.array([device for local in devices for device in local[:each]]), (AXIS,))


def shard(arrays: T, mesh: Mesh | None) -> T:
    """Every process's slices as one array over the mesh, or without one on the first device."""
    if mesh is None:
        return jax.device_put(arrays)
    return jax.make_array_from_process_local_data(NamedSharding(mesh, PartitionSpec(AXIS)), arrays)


def local_part(array: jax.Array) -> np.ndarray:
    """This process's slices of an array."""
    if array.is_fully_addressable:
        return np.asarray(array)
    shards = sorted(array.addressable_shards, key=lambda shard: shard.index[0].start)
    return np.concatenate([shard.data for shard in shards])


def in_background(*calls: Callable[[], T]) -> Sequence[T]:
    """Make the calls side by side in threads, since compiled code does not heed Ctrl-C."""
    futures: list[Future[T]] = [Future() for _ in calls]

    def work(call: Callable[[], T], future: Future[T]) -> None:
        try:
            future.set_result(call())
        except Exception as error:
            future.set_exception(error)

    for pair in zip(calls, futures, strict=True):
        threading.Thread(target=work, args=pair, daemon=True).start()  # An executor waits at exit.
    while wait(futures, timeout=0.1).not_done:
        pass
    return [future.result() for future in futures]
