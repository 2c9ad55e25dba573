"""The far tail of a ghost, which light scattered in the paper spreads over whole lines.

It is too smooth to be told from the paper's level pixel by pixel, so its share is fitted on the
survey of the whole page.
"""

import numpy as np
from scipy import optimize

from unbleed.models.sheet.tuning import HAZE_WIDTHS
from unbleed.scans.filters import grey
from unbleed.scans.grids import Box, blur, enlarge, shrink

TREND = 16.0  # what varies more slowly than this many strokes is lighting or a stain
LARGEST = 0.6  # each blur's share of the ghost
SAMPLE = 50_000
ROUNDS = 3  # of reweighting, so that stains don't lead


def haze_of(
    ghost: np.ndarray, clean: np.ndarray, marks: np.ndarray, bare: np.ndarray, stroke: float
) -> np.ndarray:
    """Regress the `bare` parts of the grey `clean` side on blurs of its `ghost` (y, x, channel)."""
    step, whole = max(int(stroke), 1), Box(0, 0, *clean.shape)
    widths, weight = np.multiply(HAZE_WIDTHS, stroke / step), shrink(bare, step)
    if weight.sum() < 100:
        return np.zeros_like(ghost)
    tails = [blur(shrink(ghost, step), width) for width in widths]
    # The side's own marks have a haze too, which must not be blamed on the ghost.
    own = [blur(shrink(marks, step), width) for width in (0.5, *widths)]
    planes = shrink(clean * bare, step) / (weight + np.float32(1e-6)), *map(grey, tails), *own
    total, every = _trend(weight, stroke / step) + 1e-6, np.s_[:: weight.size // SAMPLE + 1]
    level, *causes = (
        (p - _trend(p * weight, stroke / step) / total).ravel()[every] for p in planes
    )
    design, weight, miss = np.array(causes, float).T, weight.ravel()[every], level
    for _ in range(ROUNDS):
        usual = np.sqrt(np.median(miss[weight >= weight.mean()] ** 2)) + 1e-6
        weighted = design.T * (weight / (1 + (miss / (4 * usual)) ** 2))
        root = np.linalg.cholesky(weighted @ design + 1e-3 * np.eye(len(causes)))
        target = np.linalg.solve(root, weighted @ level)
        limits = [LARGEST] * len(tails) + [np.inf] * len(own)
        shares = optimize.lsq_linear(root.T, target, (0, limits), method="bvls").x
        miss = level - design @ shares
    haze = sum(np.float32(share) * tail for share, tail in zip(shares, tails, strict=False))
    return enlarge(np.asarray(haze), step, whole)


def _trend(plane: np.ndarray, stroke: float) -> np.ndarray:
    return enlarge(blur(shrink(plane, 4), TREND * stroke / 4), 4, Box(0, 0, *plane.shape))
