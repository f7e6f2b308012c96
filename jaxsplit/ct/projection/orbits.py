"""The vectors of a scanner's path: for each view, what `VectorBeam` takes."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsplit._core import tree


def orbit_vectors(
    angles: Any,
    spacing: Any,
    source_origin: Any = None,
    source_detector: Any = None,
    *,
    offset: Any = 0.0,
    tilt: Any = 0.0,
    moves: Any = (0.0, 0.0),
) -> Any:
    """Those of a circle about the z axis. They are NumPy's, unless an argument is traced.

    Args:
        tilt: The angle by which the central ray climbs towards higher slices.
        moves: For each view, how far the object has moved along the axis and across the beam.
    """
    given = angles, spacing, source_origin, source_detector, offset, tilt, moves
    xp: Any = np if tree.is_concrete(given) else jnp
    if (source_origin is None) != (source_detector is None):
        raise ValueError("A cone needs both source_origin and source_detector.")
    angles, offset = xp.asarray(angles), xp.asarray(offset)
    if angles.ndim != 1:
        raise ValueError(f"angles must be a vector, but has shape {angles.shape}.")
    height, width = xp.broadcast_to(xp.asarray(spacing), (2,))
    lift, shift = offset if offset.shape == (2,) else (0.0, offset)
    rise, slide = xp.broadcast_to(xp.asarray(moves), (len(angles), 2)).T[..., None]
    cos, sin, zero = xp.cos(angles), xp.sin(angles), xp.zeros(len(angles))
    across, level, axis = (
        xp.stack(one, axis=1)
        for one in ([cos, sin, zero], [-sin, cos, zero], [zero, zero, zero + 1])
    )
    ray = xp.cos(tilt) * level + xp.sin(tilt) * axis
    up = xp.cos(tilt) * axis - xp.sin(tilt) * level
    origin = -rise * axis - slide * across
    source, centre = ray, origin + lift * up + shift * across
    if source_origin is not None:
        source = origin - source_origin * ray
        centre = centre + (source_detector - source_origin) * ray
    return xp.concatenate([source, centre, width * across, height * up], axis=1)


def helix_vectors(
    angles: Any,
    spacing: Any,
    source_origin: Any = None,
    source_detector: Any = None,
    *,
    pitch: Any,
    offset: Any = 0.0,
) -> Any:
    """The vectors of a helix, whose middle is level with the volume's.

    The arguments are `ConeBeam`'s, and may be traced. Without distances the rays are parallel.

    Args:
        pitch: How far source and detector move towards higher slices as the angle grows by 2π.

    Example:
        >>> import numpy as np
        >>> helix_vectors([0, 2 * np.pi], 1.0, 50, 100, pitch=8)[:, 2].tolist()
        [-4.0, 4.0]
    """
    xp: Any = np if tree.is_concrete((angles, pitch)) else jnp
    turns = xp.asarray(angles) / (2 * np.pi)
    rise = pitch * ((turns.min() + turns.max()) / 2 - turns)
    moves = xp.stack([rise, 0 * rise], axis=-1)
    return orbit_vectors(
        angles, spacing, source_origin, source_detector, offset=offset, moves=moves
    )


def laminography_vectors(
    angles: Any,
    spacing: Any,
    source_origin: Any = None,
    source_detector: Any = None,
    *,
    tilt: Any,
    offset: Any = 0.0,
) -> Any:
    """The vectors of a scan whose axis, z, is tilted towards the beam.

    The arguments are `ConeBeam`'s, and may be traced. Without distances the rays are parallel.

    Args:
        tilt: The angle, in radians, by which the central ray climbs towards higher slices. It is 0
            in ordinary tomography.

    Example:
        >>> import numpy as np
        >>> laminography_vectors([0.0], 1.0, tilt=np.pi / 6)[0, :3].round(2).tolist()
        [0.0, 0.87, 0.5]
    """
    return orbit_vectors(angles, spacing, source_origin, source_detector, offset=offset, tilt=tilt)


def pitches(vectors: Any, parallel: bool) -> Any:
    """For each view, the (row, bin) steps as they appear at the origin."""
    xp = vectors.__array_namespace__()
    source, centre, across, up = (vectors[:, n : n + 3] for n in range(0, 12, 3))
    steps = xp.stack([xp.linalg.norm(one, axis=1) for one in (up, across)], axis=1)
    if parallel:
        return steps
    normal = xp.cross(across, up)
    return steps * xp.abs((source * normal).sum(1) / ((source - centre) * normal).sum(1))[:, None]


def share_in_view(vectors: Any, rows: int, parallel: bool) -> Any:
    """About the share of the views that see a voxel, which on a helix is below 1."""
    xp, seen = vectors.__array_namespace__(), rows * pitches(vectors, parallel)[:, 0].mean()
    return seen / xp.maximum(seen, xp.ptp(vectors[:, 5]))
