"""A leaf's ghost is blurred, which no mixing of single pixels can match.

With G_k Gaussian blurs, the ghost on one side is Σ_k c_k G_k y', where y' is the other side. Taking
off the halo Σ_k c_k (G_k y' - y') leaves it sharp, for the mixing to explain. The c are plugged in.
"""

import numpy as np
from scipy.optimize import nnls

from unbleed.models.linear.mixtures import Mixtures
from unbleed.scans.planes import block_means, blurred, dilated, falloff, local_mean

_WIDTHS = (0, 1, 2, 4, 8)  # pixels
_WINDOW, _LIGHTING, _ROUNDS = 384, 20, 6  # pixels of a side, pixels, and reweightings
_STRONGEST = 0.9  # past this, the other side is itself the ghost


def blur_weights(data: Mixtures) -> np.ndarray | None:
    """The c, as (mixture, width), from the busiest window of two mixtures that are not tiny."""
    if data.count != 2 or min(data.shape) < 2 * _LIGHTING:
        return None
    step = _WINDOW // 3
    grey = block_means(data.planes[:, 0], 4).sum(0)
    detail = blurred(block_means(np.abs(grey - blurred(grey, 2)), step // 4), 1)
    middle = (np.array(np.unravel_index(detail.argmax(), detail.shape)) - 1) * step
    top, left = np.minimum(middle, np.subtract(data.shape, _WINDOW)).clip(0)
    window = np.s_[..., top : top + _WINDOW, left : left + _WINDOW]
    sides, seen = data.planes[window].mean(1), data.seen[window]
    return np.array([_regression(sides[own], sides[1 - own], seen) for own in (0, 1)])


def _regression(side: np.ndarray, other: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Non-negative least squares on the bare paper: what is darker than the fit loses weight."""
    planes = np.stack([*(blurred(other, width) for width in _WIDTHS), side])
    weight = seen.astype(np.float32)
    for _ in range(_ROUNDS):
        centred = (planes - local_mean(planes, weight, _LIGHTING)).reshape(len(planes), -1)
        sums = ((centred * weight.ravel()) @ centred.T).astype(float)
        root = np.linalg.cholesky(sums + (1e-6 * sums.trace() + 1e-20) * np.eye(len(sums))).T
        weights = nnls(root[:, :-1], root[:, -1])[0]
        deviation = blurred(
            (centred[-1] - np.float32(weights) @ centred[:-1]).reshape(side.shape), 0.8
        )
        usual, light = np.quantile(deviation, (0.6, 0.9))
        weight = seen * falloff(dilated(usual - deviation, 1).clip(0), 2 * (light - usual) + 1e-9)
        weight = weight.astype(np.float32)
    return weights * (weights.sum() < _STRONGEST)


def without_halo(data: Mixtures, weights: np.ndarray | None) -> Mixtures:
    if weights is None:
        return data
    planes = data.with_gaps().copy()
    for side, other, own in zip(planes, data.planes[::-1], weights, strict=True):
        for plane, behind in zip(side, other, strict=True):
            plane -= halo(behind, own)
    return Mixtures.from_gaps(planes)


def halo(behind: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σ_k c_k (G_k y' - y'), for one plane."""
    found = -float(weights.sum()) * behind
    for width, weight in zip(_WIDTHS, weights.tolist(), strict=True):
        if weight:
            found += weight * blurred(behind, width)
    return found
