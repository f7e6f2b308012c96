"""Balls seen along any path, in closed form. Lengths are in voxels."""

import numpy as np


def scanner(angles, source=None, tilt=0.0, rise=0.0, slide=0.0):
    """Vectors written out by hand, with a detector of unit pixels at the axis."""
    rows = []
    for angle, up, aside in zip(*np.broadcast_arrays(angles, rise, slide), strict=True):
        cos, sin = np.cos(angle), np.sin(angle)
        across = np.array([cos, sin, 0])
        ray = np.array([-sin * np.cos(tilt), cos * np.cos(tilt), np.sin(tilt)])
        centre = -aside * across - [0, 0, up]
        first = centre - source * ray if source else ray
        rows.append([*first, *centre, *across, *np.cross(across, ray)])
    return np.array(rows)


def squared_misses(vectors, detector, parallel, place, xp=np):
    """From a point to each ray."""
    first, centre, across, up = (vectors[:, None, None, n : n + 3] for n in range(0, 12, 3))
    v, u = (np.arange(count) - (count - 1) / 2 for count in detector)
    points = centre + v[:, None, None] * up + u[:, None] * across
    rays = first + 0 * points if parallel else points - first
    return (xp.cross(points - np.array(place), rays) ** 2).sum(-1) / (rays**2).sum(-1)


def chords(balls, vectors, detector, parallel=False):
    """Through rows of (x, y, z, radius, value)."""
    misses = (squared_misses(vectors, detector, parallel, ball[:3]) for ball in balls)
    return sum(
        2 * value * np.sqrt(np.maximum(radius**2 - miss, 0))
        for miss, (*_, radius, value) in zip(misses, balls, strict=True)
    )


def readings(balls, vectors, detector, parallel=False):
    """Averaged over each pixel, with noise."""
    rows, bins = detector
    fine = chords(balls, vectors / np.repeat([1, 3], 6), (3 * rows, 3 * bins), parallel)
    return np.random.default_rng(0).normal(fine.reshape(-1, rows, 3, bins, 3).mean((2, 4)), 0.005)


def distances(shape, place):
    """From a point to each voxel."""
    z, y, x = np.ix_(*(np.arange(size) - (size - 1) / 2 for size in shape))
    return np.sqrt((x - place[0]) ** 2 + (-y - place[1]) ** 2 + (z - place[2]) ** 2)


def volume(balls, shape):
    return sum(v * np.clip(r + 0.5 - distances(shape, place), 0, 1) for *place, r, v in balls)


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)
