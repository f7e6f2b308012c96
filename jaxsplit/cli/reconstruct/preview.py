"""The result beside filtered back-projection, with the convergence curve."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxsplit import ct
from jaxsplit.cli.figures import new_figure, save
from jaxsplit.ct.reconstruct.progress import error_name

# A thinner plane is stretched to this height over width.
_FLATTEST = 0.25


def draw_preview(path: Path, result: ct.Reconstruction, name: str) -> None:
    """Draw the middle slice, and for a cone beam the two upright planes through the axis too."""
    scan = result.scan
    ours = _planes(result.image if scan.cone else _shown(result))
    theirs = _planes(np.asarray(ct.fbp(scan.projector(), scan.sinogram)))
    shapes = np.array([len(plane) / plane.shape[1] for plane in ours.values()])
    heights = np.clip(shapes, _FLATTEST, 1)
    figure = new_figure(14.5, 3.6 * heights.sum() + 0.6 * len(ours))
    grid = figure.add_gridspec(len(ours), 3, height_ratios=heights)
    low, high = np.percentile(np.concatenate([one.ravel() for one in ours.values()]), [0.1, 99.9])
    panels, columns = (
        [],
        {"FDK" if scan.cone and scan.vectors is None else "FBP": theirs, "Result": ours},
    )
    for row, (across, up) in enumerate(ours):
        for column, (title, planes) in enumerate(columns.items()):
            plane, axes = planes[across, up], figure.add_subplot(grid[row, column])
            height, width = np.multiply(plane.shape, scan.pixel_size / 2)
            extent = -width, width, -height, height
            shown = axes.imshow(plane, "gray", vmin=low, vmax=high, extent=extent)
            axes.set_aspect(max(1, _FLATTEST / shapes[row]))
            axes.set(xlabel=f"{across} ({scan.unit})", ylabel=f"{up} ({scan.unit})")
            axes.set_title("" if row else title)
            panels.append(axes)
    figure.colorbar(shown, ax=panels[:2], label=f"attenuation per {scan.unit}")
    _draw_convergence(figure.add_subplot(grid[0, 2]), result)
    which = f", slice {result.shown} of the output" * (result.image.ndim == 3)
    figure.suptitle(f"{name}, {len(scan.angles)} views{which}", parse_math=False)
    save(figure, path)


def _shown(result: ct.Reconstruction) -> np.ndarray:
    return result.image if result.image.ndim == 2 else result.image[result.shown]


def _planes(image: np.ndarray) -> dict[tuple[str, str], np.ndarray]:
    """The middle planes by the axes that run across and up them. Detector row 0 is at the top."""
    if image.ndim == 2:
        return {("x", "y"): image}
    z, y, x = np.array(image.shape) // 2
    return {("x", "y"): image[z], ("x", "−z"): image[:, y], ("y", "−z"): image[:, ::-1, x]}


def _draw_convergence(axes: Any, result: ct.Reconstruction) -> None:
    settings = result.settings
    axes.semilogy(*result.curve[result.curve[:, 1] > 0].T, ".-")
    if limit := settings.tol or settings.settle:
        flag = "--tol" if settings.tol else "--settle"
        axes.axhline(limit, color="gray", linestyle="--", label=flag)
        axes.legend()
    axes.set(title="Convergence", xlabel="steps", ylabel=error_name(settings))
    axes.grid(alpha=0.3)
