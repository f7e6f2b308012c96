"""What the commands' pictures have in common."""

from pathlib import Path
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxsplit._core.files import atomic_write


def new_figure(width: float, height: float) -> Any:
    """A figure that needs no display and leaves pyplot's state alone."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=100, layout="constrained")


def show_image(axes: Any, image: ArrayLike, title: str) -> None:
    """Draw an image with the phantom's range of 0 to 1 as black to white."""
    axes.imshow(np.asarray(image), cmap="gray", vmin=0, vmax=1)
    axes.set_title(title)
    axes.set_axis_off()


def save(figure: Any, path: Path) -> None:
    """Write a figure in the format of the path's suffix."""
    with atomic_write(path) as partial:
        figure.savefig(partial)
