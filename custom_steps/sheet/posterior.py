"""The mean field's answers on a box of one side: its ghost, its ink and how sure both are."""

from typing import NamedTuple

import cv2
import numpy as np

from unbleed.compiled import kernel
from unbleed.custom_steps.kernels.lane_math import at_least, minimum, tanh
from unbleed.custom_steps.kernels.lanes import WIDTH, floats, load_each, sqrt, store_each, where
from unbleed.custom_steps.kernels.pointwise import Planes, pointwise
from unbleed.custom_steps.sheet.masks import ink_limit, whole_ghost
from unbleed.custom_steps.sheet.pixels import Pixels, field_planes
from unbleed.custom_steps.sheet.side import Marks
from unbleed.custom_steps.sheet.side_fit import SideFit
from unbleed.models.sheet.tuning import STRENGTH
from unbleed.scans.grids import Box, cut

SHAPE_DOUBT = 0.06  # of a ghost, for its plugged-in warp, blur, response and cause
PAINT_DOUBT = 0.15  # of a ghost on paint, where nothing shows how strong it is
CAUSE_DOUBT = 1.0  # of the grain's ghost
_LOGISTIC = 0.851  # (1 + tanh) / 2 of this many standard deviations is the normal cdf, within 0.01


class Posterior(NamedTuple):
    """Planes are grey darkness (y, x), unless they say otherwise."""

    box: Box
    pixels: Pixels
    marked: np.ndarray  # as `Pixels.marked`
    ghost: np.ndarray  # (axis, y, x), without its haze
    ghost_sd: np.ndarray
    own: np.ndarray  # the side's marks, its wash and what goes through
    limit: np.ndarray  # see `ink_limit`
    ink_probability: np.ndarray


def posterior_on(fit: SideFit, marks: Marks, tile: Box) -> Posterior:
    """`tile` holds whole blocks of four cells. The result covers its margin too."""
    side, look, box = fit.side, fit.look, fit.with_margin(tile)
    pixels = fit.on_tile(tile, marks, ["probability", "departure", "variance"], box)
    patch, shares, marked = pixels.patch, pixels.shares, pixels.marked
    expected = pixels.fields[STRENGTH], patch.behind
    ghost = whole_ghost(*expected, shares.departure, patch.seen, look.noise, side.cell)
    wide = side.surveyed(side.levels.wide, box) * patch.seen
    own = cv2.max(shares.marks[0] + wide, 0.0)
    limit = ink_limit(own, look.ink[0], side.paper.stroke, fit.spec.edge, side.scale.additive)
    planes = marked, shares.marks[0], wide, limit, patch.unsure
    (inked,) = pointwise(_inked, 1, planes, look.noise[0], look.scatter[0])
    sd = _ghost_sd(fit, box, pixels, marked, ghost[0])
    return Posterior(box, pixels, marked, ghost, sd, own, limit, inked)


@kernel
def _inked(planes: Planes, out: Planes, noise: float, scatter: float) -> None:
    for at in range(0, out[0].size, WIDTH):
        n = out[0].size - at
        marked, marks, wide, limit, unsure = load_each(planes, at, n)
        # Given a mark, its darkness is as unsure as the grain and the ghost.
        blurry = sqrt(unsure * unsure * (scatter * scatter) + noise * noise)
        over = (marks / (marked + 1e-6) + wide - limit) / blurry
        chance = marked * (tanh(over * _LOGISTIC) + 1) * 0.5 + where(wide > limit, 1 - marked, 0.0)
        store_each(out, at, (minimum(at_least(chance, 0), floats(1)),), n)


def _ghost_sd(
    fit: SideFit, box: Box, pixels: Pixels, marked: np.ndarray, ghost: np.ndarray
) -> np.ndarray:
    side, patch, variance = fit.side, pixels.patch, pixels.shares.variance[0].copy()
    assert fit.strength_variance is not None
    knots = fit.strength_variance[:, :, *box.blocks(side.cell).with_ends]
    for unsure, part in zip(field_planes(knots, side.cell), patch.each[:, 0], strict=True):
        variance += np.multiply(unsure, np.square(part), out=unsure)
    if side.scale.additive:  # see `ScannedSide.exposure`
        variance += (cut(side.pixels, box).max(2) <= 0) * ghost**2 / 3
    strengths = pixels.fields[STRENGTH], pixels.on_marks
    planes = variance, ghost, *strengths, marked, patch.behind[0], patch.unsure, patch.area
    return pointwise(_with_doubts, 1, planes, CAUSE_DOUBT * fit.strength * fit.look.noise[0])[0]


@kernel
def _with_doubts(planes: Planes, out: Planes, of_cause: float) -> None:
    (known, ghost, on_paper, on_marks, marked, behind, unsure, area), (sd,) = planes, out
    for i in range(sd.size):
        share = area[i] ** 2 * np.float32(PAINT_DOUBT**2) + np.float32(SHAPE_DOUBT**2)
        variance = known[i] + ghost[i] ** 2 * share
        # The marks behind are known no better than the grain that they lie in.
        variance += of_cause**2 * np.float32(unsure[i] > np.float32(0.01))
        confined = (on_paper[i] - on_marks[i]) * behind[i]  # it may show on marks after all
        sd[i] = np.sqrt(variance + marked[i] * confined**2)
