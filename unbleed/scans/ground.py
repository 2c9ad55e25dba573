"""How a side would look without its strokes, surveyed at a reduced size.

Images are darkness (y, x, channel), and widths are in the survey's pixels.
"""

from functools import reduce
from typing import NamedTuple

import cv2
import numpy as np

from unbleed.scans.grids import Box, blur, components, enlarge, shrink

WIDEST_STROKE = 6  # in usual strokes; anything wider belongs to the ground
NARROWEST_THROUGH = 2.2  # in usual strokes; where strokes cross, both sides are dark too
PAPER_REACH = 2.5  # in usual strokes: over which the paper's level is averaged
PALEST_PAINT = 0.25
PAINT_GAP, PAINT_REACH = 3.0, 6.0  # in usual strokes
DARKEST_AT_RISK = 1.1  # darker paint could not be taken for ghost
AS_DARK = 0.7  # of the paint nearby
DEEP_HOLE = 1.2
FAINTEST_THROUGH = 0.08
TWIN_REACH, TWIN_LIKENESS, FAINTEST_TWIN = 1.0, (0.6, 0.8), 0.004
THROUGH_BALANCE = (0.3, 0.5)  # the paler side's share of the darker, from no mark to a sure one


class Ground(NamedTuple):
    """The ground is the sum of the first three. Only the wash casts a ghost."""

    paper: np.ndarray  # lighting, and stains that don't show on the other side
    wash: np.ndarray  # what lies under the detail of a picture or a tint
    through: np.ndarray  # blots, holes and rust, which are alike on both sides
    area: np.ndarray  # (y, x): 1 on a picture, a tint or a patch of paint
    exposure: np.ndarray  # (y, x): the share of a ghost that the paint lets show
    haze: np.ndarray  # the part of the paper's level that is the far tail of the ghost
    darkness: np.ndarray  # (y, x): of the whole ground, over the cleanest paper near it


def opened(image: np.ndarray, window: float, shape: int = cv2.MORPH_RECT) -> np.ndarray:
    """Without what is darker than its surroundings and narrower than `window`."""
    element = cv2.getStructuringElement(shape, (round(window) | 1,) * 2)
    return cv2.morphologyEx(image, cv2.MORPH_OPEN, element).reshape(image.shape)


def closed(mask: np.ndarray, reach: float) -> np.ndarray:
    """With the gaps filled that are narrower than twice `reach`."""
    margin = round(reach) + 1
    square = np.ones((2 * margin - 1,) * 2, np.uint8)
    wider = cv2.morphologyEx(np.pad(mask, margin).view(np.uint8), cv2.MORPH_CLOSE, square)
    return wider[margin:-margin, margin:-margin] > 0


def grey(image: np.ndarray) -> np.ndarray:
    return image @ np.full(image.shape[2], 1 / image.shape[2], np.float32)


def darkest(image: np.ndarray) -> np.ndarray:
    return reduce(np.maximum, np.moveaxis(image, 2, 0))


def slopes(plane: np.ndarray) -> np.ndarray:
    """The gradient, as complex numbers."""
    x, y = (cv2.Sobel(plane, -1, *axis, ksize=1, scale=0.5) for axis in ((1, 0), (0, 1)))
    return x + np.complex64(1j) * y


def without_strokes(image: np.ndarray, stroke: float) -> tuple[np.ndarray, np.ndarray]:
    """The ground, with sharp edges and through the middle of the grain, and where it is bare."""
    ground = opened(blur(image, 0.7), max(WIDEST_STROKE * stroke, 13))
    excess = image - ground
    height = grey(excess)
    sample = height[::3, ::3]
    low, middle = np.quantile(sample[sample <= np.quantile(sample, 0.6)], [0.16, 0.5])
    bare = (height < middle + 3 * (middle - low) + 0.005).astype(np.float32)
    return ground + bridged(excess, bare, PAPER_REACH * stroke), bare


def bridged(image: np.ndarray, known: np.ndarray, width: float) -> np.ndarray:
    """Means over about `width` pixels of those that are `known`; wider ones where few are."""
    step = max(int(width / 1.5), 1)
    sums = shrink(np.dstack([image * known[..., None], known]), step)
    pyramid = [blur(sums, 1.5)]
    while min(pyramid[-1].shape[:2]) > 2:
        pyramid.append(cv2.pyrDown(pyramid[-1]))
    whole = sums.mean((0, 1))
    means = np.broadcast_to(whole[:-1] / (whole[-1] + 1e-9), (1, 1, image.shape[2])).copy()
    for level in reversed(pyramid):
        wider = cv2.resize(means, level.shape[1::-1]).reshape(*level.shape[:2], -1)
        means = (level[..., :-1] + 0.03 * wider) / (level[..., -1:] + 0.03)
    return enlarge(means.astype(np.float32), step, Box(0, 0, *known.shape))


def cleanest(ground: np.ndarray, on_page: np.ndarray) -> np.ndarray:
    """The level of the cleanest paper within a third of the page."""
    step = max(max(ground.shape[:2]) // 100, 1)
    small, inside = shrink(ground, step), shrink(on_page, step) > 0.5
    # The middle, as the leaf may lie on something whiter than itself.
    middle = tuple(slice(size // 6, size - size // 6) for size in inside.shape)
    sample = small[middle][inside[middle] | ~inside[middle].any()]
    usual = np.quantile(sample, 0.1, axis=0)
    level = opened(small, max(small.shape[:2]) / 2.5).clip(usual, usual + 0.25)
    return enlarge(blur(level.astype(np.float32), 3), step, Box(0, 0, *on_page.shape))


def blotches(marks: np.ndarray, stroke: float) -> np.ndarray:
    """Of the `marks` over the ground, those that are wider than a stroke."""
    wide = opened(marks, max(NARROWEST_THROUGH * stroke + 1, 5), cv2.MORPH_ELLIPSE)
    rim = cv2.dilate(wide, cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3)))
    return np.maximum(np.minimum(rim.reshape(marks.shape), marks), 0)


def painted(
    blotches: np.ndarray, marks: np.ndarray, ghost: np.ndarray, stroke: float
) -> np.ndarray:
    """Where `blotches` are too dark to be the grey `ghost`, and all that may be the rest of those.

    That is the gaps within them, and the `marks`, ghost and all, that join them and are as dark.
    """
    depth = darkest(blotches)
    own = (
        opened(
            (depth > np.maximum(3 * ghost, PALEST_PAINT)).view(np.uint8),
            2 * stroke,
            cv2.MORPH_ELLIPSE,
        )
        > 0
    )
    if not own.any():
        return own
    window = (2 * round(PAINT_REACH * stroke) + 1,) * 2
    total, count = (cv2.blur(plane.astype(np.float32), window) for plane in (depth * own, own))
    alike = (
        (count > 1e-4)
        & (total < DARKEST_AT_RISK * count)
        & (darkest(marks) * count > AS_DARK * total)
    )
    pieces_count, pieces = components(alike | own)
    return (
        closed(own, PAINT_GAP * stroke / 2)
        | (np.bincount(pieces[own], minlength=pieces_count) > 0)[pieces]
    )


def twinned(own: np.ndarray, behind: np.ndarray, stroke: float) -> np.ndarray:
    """From 0 to 1, where two grey sides have the same outlines, as round a small hole or a tear."""
    there = slopes(behind)
    here, there = slopes(own) * np.isfinite(there), np.nan_to_num(there)
    common, whole = (
        blur(plane, TWIN_REACH * stroke)
        for plane in (2 * (here * there.conj()).real, np.abs(here) ** 2 + np.abs(there) ** 2)
    )
    low, high = TWIN_LIKENESS
    return ((common / (whole + np.float32(FAINTEST_TWIN**2)) - low) / (high - low)).clip(0, 1)


def through_share(own: np.ndarray, behind: np.ndarray) -> np.ndarray:
    """How much of a side's grey `blotches` goes through, given those that lie `behind`."""
    near = np.ones((3, 3), np.uint8)
    here, there = cv2.dilate(own, near), cv2.dilate(behind, near)
    paler, darker = np.minimum(here, there), np.maximum(here, there) + np.float32(1e-6)
    low, high = THROUGH_BALANCE
    alike = ((paler / darker - low) / (high - low)).clip(0, 1)
    return alike * (2 * paler / FAINTEST_THROUGH - 1).clip(0, 1)
