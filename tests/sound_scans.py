"""Seeded scans from a perfect detector, of the objects that most resemble a detector's faults.

`python -m tests.sound_scans 100` reconstructs so many, by default and with every correction off.
"""

import sys
import tempfile
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np

from jaxsplit import ct
from jaxsplit.ct.scans.reader import ScanReader

RUN = 11
OFF = {"rings": False, "weighting": False, "air": False, "tilt": 0, "margin": 0, "end_margin": 0}


class Body(NamedTuple):
    """An elliptic cylinder, or with a `height` an ellipsoid. Lengths are in pixels."""

    value: float
    a: float
    b: float | None = None
    x: float = 0
    y: float = 0
    turn: float = 0
    z: float = 0
    height: float = np.inf
    lean: float = 0

    def scaled(self, x, y, z):
        """Vectors in the frame in which it is the unit ball."""
        cos, sin, x = np.cos(self.turn), np.sin(self.turn), x - self.lean * z
        return (
            (x * cos + y * sin) / self.a,
            (y * cos - x * sin) / (self.b or self.a),
            z / self.height,
        )


def tube(value, radius, wall):
    return [Body(value, radius), Body(-value, radius - wall)]


def grains(random, radius, count, value=1.0):
    """Ellipsoids that add to what lies within a radius."""
    bodies = []
    for _ in range(count):
        a, b, height = random.uniform(0.04, 0.25, 3) * radius
        place = random.uniform(0, radius - max(a, b)) * np.exp(2j * np.pi * random.random())
        shape = a, b, place.real, place.imag, random.uniform(0, np.pi), random.normal(), height + 3
        bodies.append(Body(value * random.uniform(0.3, 2), *shape))
    return bodies


def cable(random, radius):
    radii = radius * np.r_[1, np.sort(random.uniform(0.05, 0.95, random.integers(2, 8)))[::-1]]
    steps = np.diff(random.uniform(0, 2, len(radii)) ** 2 + 0.1, prepend=0)
    return list(map(Body, steps, radii))


def plates(random, radius):
    """Parallel sheets, whose gaps are seen through in a view or two."""
    count, thickness = random.integers(1, 6), random.uniform(0.6, 2)
    places = (np.arange(count) - (count - 1) / 2) * (2 * thickness + random.uniform(0.7, 2))
    return [Body(1, 0.8 * radius, thickness, y=y) for y in places]


OBJECTS = {
    "rod": lambda r, R: [Body(1, R), *grains(r, R, r.integers(6))],
    "tube": lambda r, R: [*tube(3, R, r.uniform(1, 5)), *grains(r, 0.7 * R, r.integers(6))],
    "capillary": lambda r, R: tube(1, max(2.5, R * r.random()), r.uniform(0.3, 1.5)),
    "cable": cable,
    "wire": lambda r, R: [Body(r.uniform(0, 0.1), R), Body(1, r.uniform(0.4, 3))],
    "bore": lambda r, R: [Body(1, R), Body(-1, r.uniform(0.5, 4))],
    "plates": plates,
    "leaning rod": lambda r, R: [Body(1, 0.6 * R, lean=r.uniform(0.2, 0.8))],
    "bath": lambda r, R: [Body(0.3, R * r.uniform(2, 6)), *grains(r, 0.6 * R, 6)],
    "grains": lambda r, R: [Body(0.5, R, R * r.uniform(0.7, 1)), *grains(r, 0.7 * R, 12)],
}


class SoundScan(NamedTuple):
    """Counts as (views, rows, bins), with the keywords that read them, and the truth."""

    name: str
    counts: np.ndarray
    options: dict
    center: float
    bodies: list

    def load(self, **options):
        with tempfile.TemporaryDirectory() as folder:
            np.save(path := Path(folder, "scan.npy"), self.counts)
            return ct.load_scan(path, **self.options | options)

    def reconstruct(self, **options):
        with tempfile.TemporaryDirectory() as folder:
            np.save(path := Path(folder, "scan.npy"), self.counts)
            return ct.reconstruct(path, **self.options | options)

    def uncorrected(self):
        with mock.patch.object(ScanReader, "screens", ()):
            return self.reconstruct(**OFF)

    def error(self, image):
        """Relative to the object, averaged over each voxel."""
        shape = image.reshape(-1, *image.shape[-2:]).shape
        z, y, x = np.ix_(*((np.arange(4 * n) + 0.5) / 4 - n / 2 for n in shape))
        z = z if self.options.get("cone") else np.round(z + shape[0] / 2 - 0.5) - shape[0] / 2 + 0.5
        fine = sum(
            one.value * (sum(p**2 for p in one.scaled(x - one.x, -y - one.y, z - one.z)) < 1)
            for one in self.bodies
        )
        truth = fine.reshape(shape[0], 4, shape[1], 4, shape[2], 4).mean(axis=(1, 3, 5))
        return np.linalg.norm(image - truth) / np.linalg.norm(truth)


def line_integrals(bodies, angles, rows, bins, center, source=None):
    """In closed form, as (views, rows, bins), with the detector at the axis and 4 rays to a bin."""
    u = (np.arange(4 * bins) + 0.5) / 4 - 0.5 - center
    v = np.arange(rows)[:, None] - (rows - 1) / 2
    cos, sin = np.cos(angles)[:, None, None], np.sin(angles)[:, None, None]
    spread = 1 / source if source else 0
    ray = -sin + spread * u * cos, cos + spread * u * sin, spread * v
    total = np.zeros((len(angles), rows, 4 * bins))
    for body in bodies:
        p, d = body.scaled(u * cos - body.x, u * sin - body.y, v - body.z), body.scaled(*ray)
        pp, pd, dd = (sum(map(np.multiply, *pair)) for pair in ((p, p), (p, d), (d, d)))
        total += 2 * body.value * np.sqrt(np.maximum(pd**2 - dd * (pp - 1), 0)) / dd
    total *= np.sqrt(sum(part**2 for part in ray))
    return total.reshape(len(angles), rows, bins, 4).mean(axis=3)


def draw(seed):
    """Seeds share a scanner in runs, which spares compilation. So its axis is given."""
    scanner, random = seed // RUN, np.random.default_rng(seed // RUN)
    beam = ["parallel", "fan", "cone"][scanner % 3]
    turn = ["half", "full", "offset"][(scanner + scanner // 3) % 3]
    rows = 8 if beam == "cone" else 1
    bins = random.choice([40, 49] if rows > 1 else [64, 97, 128])
    views = 40 if rows > 1 else random.choice([40, 90])
    shift, distance = (scanner > 0) * random.uniform(-3, 3), random.uniform(5, 10)
    shift += (turn == "offset") * random.choice([-1, 1]) * random.uniform(0.2, 0.35) * bins
    kind, random = list(OBJECTS)[seed % len(OBJECTS)], np.random.default_rng([seed, 1])
    reach = bins / 2 + (abs(shift) if turn == "offset" else -abs(shift))
    away = random.choice([0, 0, random.uniform(0, 1.5), random.uniform(0, 0.3) * reach])
    place = away * np.exp(2j * np.pi * random.random())
    bodies = OBJECTS[kind](random, random.uniform(0.5, 0.93) * (reach - away))
    bodies = [one._replace(x=one.x + place.real, y=one.y + place.imag) for one in bodies]

    source = None if beam == "parallel" else distance * reach
    arc = 2 * np.pi if turn != "half" else np.pi + (bins / source if source else 0)
    angles, center = np.linspace(0, arc, views, endpoint=False), (bins - 1) / 2 + shift
    lines = line_integrals(bodies, angles, rows, bins, center, source)
    scale, photons = random.uniform(0.3, 3) / lines.max(), round(10 ** random.uniform(3, 5))
    options = {"arc": arc, "flat": photons, "center": center, "layout": "views,slices,bins"}
    if source:
        options |= {"source_origin": source, "source_detector": source, "cone": beam == "cone"}
    name = f"{kind} {away:.1f} off the axis, {beam}, {turn}, {lines.shape}, {photons} photons"
    bodies = [one._replace(value=scale * one.value) for one in bodies]
    counts = random.poisson(photons * np.exp(-scale * lines))
    return SoundScan(name, counts, options, center, bodies)


def main(count, first=0):
    """Print each scan's errors, and fail if a default is over a tenth worse."""
    worst = 0
    for seed in range(first, first + count):
        scan = draw(seed)
        default, plain = (scan.error(one.image) for one in (scan.reconstruct(), scan.uncorrected()))
        print(
            f"{seed:3} {default:.4f} / {plain:.4f} = {default / plain:.3f}  {scan.name}", flush=True
        )
        worst = max(worst, default / plain)
    print(f"At worst, the default's error is {worst:.3f} of that with every correction off.")
    return int(worst > 1.1)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
