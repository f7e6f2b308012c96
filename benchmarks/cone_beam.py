"""The cone beam's accuracy, against integrals through balls and RTK, and its speed against RTK's.

python -m benchmarks.cone_beam [--size 192] [--views 90] [--vectors]
"""

import argparse
import functools
import importlib.util
from typing import Any

import numpy as np

from benchmarks.projectors import best_time, ours
from jaxsplit import ct

SPEED_TARGET, ERROR_TARGET = 2.0, 0.015
HALF_ANGLE, MAGNIFICATION = np.deg2rad(13), 1.5
# (x, y, z, radius) as shares of the volume's side, and the density that each adds.
BALLS = [(0.0, 0.0, 0.0, 0.4, 1.0), (0.15, -0.1, 0.2, 0.1, 0.5), (-0.3, 0.2, -0.36, 0.1, 1.0)]


def build(size: int, views: int, offset: tuple[float, float] = (0, 0)) -> ct.ConeBeam:
    """A full turn, with a detector that is as large as the volume's shadow at the axis."""
    angles, far = np.linspace(0, 2 * np.pi, views, endpoint=False), size / 2 / np.tan(HALF_ANGLE)
    distances = far, MAGNIFICATION * far
    return ct.ConeBeam((size,) * 3, angles, (size, size), MAGNIFICATION, *distances, offset=offset)


def balls(A: ct.ConeBeam) -> tuple[np.ndarray, np.ndarray]:
    """The balls on the voxels, with partly filled ones at their edges, and their exact chords."""
    scan, size = A.geometry, A.geometry.shape[0]
    axis = np.arange(size) - (size - 1) / 2
    cos, sin = (turn(scan.angles)[:, None, None] for turn in (np.cos, np.sin))
    v, u = (axis * step + shift for step, shift in zip(scan.spacing, scan.offset, strict=True))
    far = scan.source_detector
    rays = np.stack(np.broadcast_arrays(u * cos - far * sin, u * sin + far * cos, v[:, None]), -1)
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    source = scan.source_origin * np.stack([sin, -cos, 0 * sin], axis=-1)
    volume, chords = np.zeros(scan.shape, np.float32), np.zeros(rays.shape[:-1])
    for *ball, density in BALLS:
        x, y, z, radius = size * np.array(ball)
        squares = (axis - x) ** 2 + (axis[:, None] + y) ** 2 + (axis[:, None, None] - z) ** 2
        volume += density * np.clip(radius + 0.5 - np.sqrt(squares), 0, 1)
        miss = np.linalg.norm(np.cross([x, y, z] - source, rays), axis=-1)
        chords += 2 * density * np.sqrt(np.maximum(radius**2 - miss**2, 0))
    return volume, chords


def by_rtk(A: ct.ConeBeam, name: str, array: np.ndarray) -> np.ndarray:
    """Apply one of RTK's filters. Its y is our z, and its z runs along our rows."""
    import itk

    scan, kind = A.geometry, itk.Image[itk.F, 3]
    orbit = itk.RTK.ThreeDCircularProjectionGeometry.New()
    for angle in np.rad2deg(scan.angles):
        orbit.AddProjection(scan.source_origin, scan.source_detector, angle, *scan.offset[::-1])

    def centred(values: np.ndarray, spacing: tuple[float, ...]) -> Any:
        image = itk.image_from_array(np.ascontiguousarray(values, np.float32))
        image.SetSpacing(spacing)
        image.SetOrigin(((1 - np.array(values.shape[::-1])) / 2 * spacing).tolist())
        return image

    forward = "Forward" in name
    volume = array if forward else np.zeros(scan.shape, np.float32)
    data = np.zeros(A.out_structure.shape, np.float32) if forward else array
    images = [
        centred(volume.swapaxes(0, 1), (scan.pixel_size,) * 3),
        centred(data, (*scan.spacing[::-1], 1.0)),
    ]
    projector = getattr(itk.RTK, f"{name}ProjectionImageFilter")[kind, kind].New()
    for position, image in enumerate(images[::-1] if forward else images):
        projector.SetInput(position, image)
    projector.SetGeometry(orbit)
    projector.Update()
    result = itk.array_from_image(projector.GetOutput())
    return result if forward else result.swapaxes(0, 1)


def distance(a: np.ndarray, b: np.ndarray) -> float:
    """The relative difference in norm."""
    return float(np.linalg.norm(a - b) / np.linalg.norm(b))


def accuracy(size: int, has_rtk: bool) -> bool:
    """Print the errors, in a geometry with both offsets."""
    A = build(size, 7, offset=(0.043 * size, -0.027 * size))
    volume, chords = balls(A)
    projections = ours(A)[0](volume)
    errors = {"exact chords": distance(projections, chords)}
    if has_rtk:
        errors["RTK's Joseph projector"] = distance(projections, by_rtk(A, "JosephForward", volume))
    for name, error in errors.items():
        print(f"differs from {name} by {error:.2%}")
    return max(errors.values()) <= ERROR_TARGET


def speed(size: int, views: int, rounds: int, has_rtk: bool, by_vectors: bool) -> bool:
    """Time `ConeBeam` beside RTK's fastest pair, or `VectorBeam` beside its matched one."""
    A = build(size, views)
    volume = np.random.default_rng(0).random(A.geometry.shape, np.float32)
    pair = ours(
        ct.VectorBeam(A.geometry.shape, A.geometry.detector, A.vectors) if by_vectors else A
    )
    arguments = volume, pair[0](volume)

    def timed(label: str, maps: Any) -> float:
        times = [best_time(*each, rounds) for each in zip(maps, arguments, strict=True)]
        forward, back = (1e9 * seconds / views / size**3 for seconds in times)
        print(f"{label:8} forward {forward:5.2f} ns, back {back:5.2f} ns for each voxel and view")
        return forward + back

    own = timed("jaxsplit", pair)
    if not has_rtk:
        print("RTK skipped: itk-rtk is not installed")
        return True
    names = "JosephForward", "JosephBack" if by_vectors else "Back"
    peer = timed("RTK", [functools.partial(by_rtk, A, name) for name in names])
    print(f"a pair is {peer / own:.1f}× as fast as RTK's")
    return peer / own >= (1 if by_vectors else SPEED_TARGET)


def main() -> int:
    """Print the errors and times, and fail if one misses its target."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=192)
    parser.add_argument("--views", type=int, default=90)
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--vectors", action="store_true", help="time VectorBeam instead")
    args = parser.parse_args()
    has_rtk = importlib.util.find_spec("itk") is not None
    accurate = args.vectors or accuracy(args.size, has_rtk)
    return int(not (speed(args.size, args.views, args.rounds, has_rtk, args.vectors) and accurate))


if __name__ == "__main__":
    raise SystemExit(main())
