"""The settings that are left open, derived from the scan."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np

import jaxsplit as js
from jaxsplit.ct.projection.geometry import angular_cells
from jaxsplit.ct.projection.orbits import share_in_view
from jaxsplit.ct.reconstruct import devices, iteration
from jaxsplit.ct.reconstruct.grid import Grid, end_overhang, path_overhang, with_margins
from jaxsplit.ct.reconstruct.model import Data, Model, image_of
from jaxsplit.ct.reconstruct.prior import Prior
from jaxsplit.ct.reconstruct.rings import has_rings, without_shared_detail
from jaxsplit.ct.reconstruct.settings import Settings
from jaxsplit.ct.reconstruct.source import Source
from jaxsplit.ct.reconstruct.weight import FOLD, default_weight, held_out_weight
from jaxsplit.ct.scans.scan import Scan
from jaxsplit.ct.scans.shadow import overhang

# A change of 1% is about the least that shows in an image.
SETTLE = 0.01
# Several times what the slowest scans over a half turn take.
MAX_STEPS = 1000
# What a limited arc does not see is filled in by total variation alone, which takes long.
LIMITED_ARC_MAX_STEPS = 2000


def from_header(settings: Settings, source: Source) -> Settings:
    """Make the choices that need no readings."""
    slices, views, _ = source.shape
    if settings.weight == "auto" and views < FOLD:
        raise ValueError(f"`weight=auto` needs at least {FOLD} views, so that some can be held out")
    if settings.weight == "auto" and source.vectors is not None:
        raise ValueError("`weight=auto` searches on one slice, which needs a circular scan.")
    if settings.end_margin and not source.cone:
        raise ValueError("`end_margin=` is for a cone beam; other slices need none.")
    is_limited = len(angular_cells(source.angles, np.pi)[1]) > 0
    couple = bool(settings.couple) and slices > 1 and not source.cone
    return dataclasses.replace(settings, couple=couple).filled(
        settle=SETTLE if settings.tol is None else None,
        max_steps=LIMITED_ARC_MAX_STEPS if is_limited else MAX_STEPS,
    )


def from_samples(
    settings: Settings, samples: Scan, cone: Scan | None
) -> tuple[Settings, list[str]]:
    """Make the choices that a few slices tell, with a remark on each that a user should know."""
    remarks, wants_margins = [], settings.margin != 0
    sides, ends = path_overhang(cone) if cone and cone.vectors is not None else (0, None)
    if settings.margin is None and (margin := max(sides, overhang(samples))):
        settings = settings.filled(margin=margin)
        remarks.append(
            f"The object reaches beyond the image, so {margin} more pixels on each side are "
            "solved for and cut off; `size=` with `pixel_size=` shows more."
        )
    ends = end_overhang(cone) if cone and ends is None else ends
    if wants_margins and settings.end_margin is None and ends:
        settings = settings.filled(end_margin=ends)
        remarks.append(
            f"The object is longer than the volume, so {ends} more slices at each end are solved "
            "for and cut off."
        )
    if settings.rings is None and settings.weight != 0 and has_rings(samples):
        settings = settings.filled(rings=True)
        remarks.append(
            "Some detector pixels are off in every view, which makes rings, so their offsets are "
            "fitted with the image; `rings=False` leaves them."
        )
    if samples.counts is not None:
        settings = settings.filled(weighting=True)
    elif settings.weighting:
        raise ValueError("`weighting=` needs counts, but the readings are line integrals.")
    if settings.weight is None:
        if settings.rings:
            samples = dataclasses.replace(samples, sinogram=without_shared_detail(samples.sinogram))
        share = 1.0
        if cone and cone.vectors is not None:
            share = share_in_view(cone.vectors, cone.sinogram.shape[1], not cone.source_origin)
        settings = settings.filled(weight=default_weight(samples, share))
    return settings, remarks


def with_searched_weight(settings: Settings, source: Source, prior: Prior | None) -> Settings:
    """Take the weight that best predicts held-out views of the middle slice."""
    middle = source.samples[len(source.samples) // 2 :][:1]
    # A cone's row is searched as a fan, through about this slice of the volume.
    slices = Grid.of(source, settings).slices
    index = source.slices.index(middle[0]) * slices // len(source.slices)
    scan = with_margins(source.read(middle), settings)
    alone = dataclasses.replace(settings, margin=0, couple=False)
    fitter = functools.partial(_fitter, alone, prior.read(index)[None] if prior else None)
    (weight,) = devices.in_background(lambda: held_out_weight(scan, fitter))
    return dataclasses.replace(settings, weight=weight)


def with_prior_weight(settings: Settings) -> Settings:
    """By default, the prior-image term weighs as much as total variation."""
    return settings if settings.prior is None else settings.filled(prior_weight=settings.weight)


def _fitter(
    settings: Settings, prior: np.ndarray | None, scan: Scan
) -> Callable[[float, js.State | None], tuple[jax.Array, js.State]]:
    model = Model.of(settings, scan)
    data = Data.of(scan, settings, not scan.valid.all(), prior)

    def fit(weight: float, state: js.State | None) -> tuple[jax.Array, js.State]:
        trial = with_prior_weight(dataclasses.replace(settings, weight=weight))
        weighted = model.weighted(weight, trial.prior_weight)
        block = iteration.begin(weighted, data, state)
        while block.is_running(trial):
            block = iteration.advance(weighted, block, trial)
        return image_of(block.state.x)[0], block.state

    return fit
