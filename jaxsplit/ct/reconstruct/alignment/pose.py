"""The rigid motion that makes a prior's projections match the scan."""

import jax
import numpy as np
import scipy

import jaxsplit as js
from jaxsplit.ct.reconstruct.alignment.coarse import Coarse
from jaxsplit.ct.reconstruct.grid import Grid
from jaxsplit.ct.reconstruct.prior import Prior, moved

# More views would not place it any better.
_VIEWS = 24
# In coarse bins: the further blurs under which it is fitted, each from the last.
_BLURS = (4, 1.5, 0)
# The turns about the axis that are tried as a start.
_TURNS = 36


def fit_pose(coarse: Coarse, prior: Prior, grid: Grid) -> np.ndarray:
    """As `Prior.move` takes it. It stays in the plane unless both scan and prior are volumes."""
    scan, image = coarse.scan, coarse.image(prior.read, grid)
    A, some = coarse.projector(_VIEWS)
    data = scan.sinogram[some]
    voxel = np.array(
        [coarse.voxel[0] * grid.slice_spacing / grid.pixel_size or 1, *coarse.voxel[1:] * 2]
    )
    free = np.arange(6) if coarse.is_volume and prior.is_volume else np.array([0, 4, 5])
    # In these units, each parameter moves the rim by about one coarse pixel.
    units = np.repeat([2 / scan.size, voxel[1]], 3)

    def pose_of(parameters: np.ndarray) -> np.ndarray:
        return np.bincount(free, parameters, 6) * units

    def misses(parameters: np.ndarray, blur: float) -> np.ndarray:
        volume = moved(image, pose_of(parameters), voxel, order=1).astype(np.float32)
        pair = np.stack([_project(A, volume), data]).astype(float)
        ours, theirs = scipy.ndimage.gaussian_filter(pair, blur, axes=(2, 3)).reshape(2, -1)
        # The two may differ in their energy, and so in their contrast.
        return (ours * (ours @ theirs) / (ours @ ours or 1) - theirs) / (np.abs(data).max() or 1)

    def fit(parameters: np.ndarray, blur: float) -> np.ndarray:
        def slopes(at: np.ndarray, blur: float) -> np.ndarray:
            steps = np.eye(len(at)) / 4
            return np.stack([2 * (misses(at + h, blur) - misses(at - h, blur)) for h in steps], 1)

        # What has changed since the prior leaves large misses, which must count for little.
        usual = np.mean(np.abs(misses(parameters, blur))) + 1e-9
        options = {"loss": "soft_l1", "f_scale": usual, "xtol": 1e-3, "ftol": 1e-4, "max_nfev": 10}
        return scipy.optimize.least_squares(misses, parameters, slopes, args=(blur,), **options).x

    start = fit(np.zeros(len(free)), _BLURS[0])
    mass = np.abs(image).sum(axis=0) + 1e-30
    centroid = complex(*np.subtract(scipy.ndimage.center_of_mass(mass), (scan.size - 1) / 2))

    def turned(angle: float) -> np.ndarray:
        """The start, turned further about the prior's centroid."""
        drift = centroid * np.exp(1j * start[0] * units[0]) * (1 - np.exp(1j * angle))
        return start + np.bincount([0, 4, 5], [angle / units[0], drift.real, drift.imag])[free]

    starts = map(turned, np.angle(np.exp(2j * np.pi * np.arange(_TURNS) / _TURNS)))
    best = min(starts, key=lambda one: np.abs(misses(one, _BLURS[1])).sum())
    for blur in _BLURS[1:]:
        best = fit(best, blur)
    return pose_of(best)


@jax.jit
def _project(A: js.Operator, x: jax.Array) -> jax.Array:
    return A(x)
