"""How a side would look without its strokes."""

from typing import NamedTuple

import numpy as np

from unbleed.scans.filters import bridged, grey, opened
from unbleed.scans.grids import Box, blur, enlarge, shrink

WIDEST_STROKE = 6  # in usual strokes; anything wider belongs to the ground
PAPER_REACH = 2.5  # in usual strokes: over which the paper's level is averaged
PLATE = 0.1  # darkness by which a side's cleanest middle passes the other's, if it is all picture
UNLIKE_PAPER = 0.4  # that darkness, plus the span of the middle's deciles; paper stays below it


class Ground(NamedTuple):
    """The ground is the sum of the first three. Only the wash casts a ghost."""

    paper: np.ndarray  # lighting, and stains that don't show on the other side
    wash: np.ndarray  # what lies under the detail of a picture or a tint
    through: np.ndarray  # blots, holes and rust, which are alike on both sides
    area: np.ndarray  # (y, x): 1 on a picture, a tint or a patch of paint
    exposure: np.ndarray  # (y, x): the share of a ghost that the paint lets show
    haze: np.ndarray  # the part of the paper's level that is the far tail of the ghost
    darkness: np.ndarray  # (y, x): of the whole ground, over the cleanest paper near it


def without_strokes(image: np.ndarray, stroke: float) -> tuple[np.ndarray, np.ndarray]:
    """The ground, with sharp edges and through the middle of the grain, and where it is bare."""
    ground = opened(blur(image, 0.7), max(WIDEST_STROKE * stroke, 13))
    excess = image - ground
    height = grey(excess)
    sample = height[::3, ::3]
    low, middle = np.quantile(sample[sample <= np.quantile(sample, 0.6)], [0.16, 0.5])
    bare = (height < middle + 3 * (middle - low) + 0.005).astype(np.float32)
    return ground + bridged(excess, bare, PAPER_REACH * stroke), bare


def cleanest(ground: np.ndarray, on_page: np.ndarray) -> np.ndarray:
    """The level of the cleanest paper within a third of the page."""
    step = max(max(ground.shape[:2]) // 100, 1)
    small, inside = shrink(ground, step), shrink(on_page, step) > 0.5
    # The middle, as the leaf may lie on something whiter than itself.
    middle = _middle(inside)
    sample = small[middle][inside[middle] | ~inside[middle].any()]
    usual = np.quantile(sample, 0.1, axis=0)
    level = opened(small, max(small.shape[:2]) / 2.5).clip(usual, usual + 0.25)
    return enlarge(blur(level.astype(np.float32), 3), step, Box(0, 0, *on_page.shape))


def paper_of_plate(own: np.ndarray, other: np.ndarray, ground: np.ndarray) -> np.ndarray:
    """Of the two sides' `cleanest` levels, the side's `own`, unless a plate leaves only margins."""
    here, there = (float(np.median(grey(level[::8, ::8]))) for level in (own, other))
    sample = ground[::4, ::4].reshape(-1, ground.shape[2])
    depth = sample.mean(1)
    # Whatever is much lighter than the other side's paper is what the leaf lay on.
    margins = (depth > there - 2 * PLATE) & (depth < there + PLATE / 2)
    spread = np.ptp(np.quantile(grey(ground[_middle(ground)][::4, ::4]), [0.1, 0.9]))
    if here < there + PLATE or here - there + spread < UNLIKE_PAPER or margins.mean() < 0.02:
        return own
    lightest = margins & (depth <= np.quantile(depth[margins], 0.3))
    return np.minimum(own, sample[lightest].mean(0))


def _middle(image: np.ndarray) -> tuple[slice, ...]:
    return tuple(slice(size // 6, size - size // 6) for size in image.shape[:2])
