"""What `--align` does for real scans, with jitter added or with their prior moved.

python -m benchmarks.alignment tooth tooth.h5
python -m benchmarks.alignment prior htc2022_ta_full.mat htc2022_ta_full_recon_fbp_seg.mat
"""

import argparse
import dataclasses
from pathlib import Path

import numpy as np
import scipy.ndimage

from benchmarks.cone_beam import distance
from benchmarks.helsinki import matthews, read_segmentation
from jaxsplit import ct

MOST_ERROR, MOST_DISTANCE, MOST_LOSS = 0.1, 0.05, 0.002


def tooth(path: Path) -> bool:
    """Shifts of up to 3 bins. They have no part that would only move the object or the axis."""
    clean = ct.load_scan(path, slices=0)
    basis = np.stack([np.ones_like(clean.angles), np.cos(clean.angles), np.sin(clean.angles)], 1)

    def jitter_in(shifts: np.ndarray) -> np.ndarray:
        return shifts - basis @ np.linalg.lstsq(basis, shifts)[0]

    shifts = jitter_in(np.random.default_rng(0).uniform(-3, 3, len(clean.angles)))
    pairs = zip(clean.sinogram, shifts, strict=True)
    views = np.stack([scipy.ndimage.shift(view, by, mode="nearest") for view, by in pairs])
    image = ct.reconstruct(clean).image
    aligned = ct.reconstruct(dataclasses.replace(clean, sinogram=views), align=True)
    error = np.std(jitter_in(aligned.shifts[:, 1]) - shifts)
    away = distance(aligned.image, image)
    print(
        f"The shifts are found to {error:.3f} bins, and the image is {away:.1%} from the clean one"
    )
    unasked = distance(ct.reconstruct(clean, align=True).image, image)
    print(f"Aligning the clean scan changes its image by {unasked:.1%}")
    return error <= MOST_ERROR and max(away, unasked) <= MOST_DISTANCE


def prior(path: Path, segmentation: Path) -> bool:
    """A prior from 120 views for 15 others, turned by 3° and moved by 4 pixels."""
    truth, image = read_segmentation(segmentation), ct.reconstruct(path, views=120).image
    moved = scipy.ndimage.shift(scipy.ndimage.rotate(image, 3, reshape=False), (2.4, 3.2))
    scan = ct.load_scan(path, views=15, keep_arc=np.deg2rad([1, 359]))
    scores = []
    for name, options in [
        ("in place", {"prior": image}),
        ("moved, with align", {"prior": moved, "align": True}),
    ]:
        result = ct.reconstruct(scan, **options)
        scores.append(matthews(result.image, truth))
        print(f"The prior {name}: Matthews {scores[-1]:.4f}", *result.remarks[1:], flush=True)
    return scores[1] >= scores[0] - MOST_LOSS


def main() -> int:
    """Print the figures, and fail if one misses its target."""
    parts = {"tooth": tooth, "prior": prior}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=[*parts])
    parser.add_argument("files", type=Path, nargs="+")
    args = parser.parse_args()
    return int(not parts[args.part](*args.files))


if __name__ == "__main__":
    raise SystemExit(main())
