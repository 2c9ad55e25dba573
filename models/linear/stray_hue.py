"""Dark marks of another hue than the ink's: a rubric, a blue word, a letter on a tint.

Hue varies so little on paper that such a pixel is far from every class, and heavy tails then leave
it to the commonest. So its hue is set aside, and its grey depth decides its label. With r the data
less the rough paper, and g their mean over the channels of each mixture,

    stray = (r - S g) · ramp(|blurred (r - S g)| / depth) · ramp(darkest g / depth)

S is the usual shade of a mark, and depth that of the darkest ink. Both are plugged in.
"""

from typing import NamedTuple

import numpy as np

from unbleed.models.linear.background import Background
from unbleed.models.linear.mixtures import Mixtures
from unbleed.scans.planes import blurred, ramp

_OFF_HUE = 0.04, 0.065  # under these, hue helps to tell bleed from ink
_DARK = 0.2, 0.28  # a paler mark has only its hue to be found by
_ROUNDS, _ROWS = 10, 64


class Stray(NamedTuple):
    pixels: np.ndarray  # flat positions
    values: np.ndarray  # (plane, pixel)


def usual_shades(data: Mixtures, background: Background) -> tuple[np.ndarray, float]:
    """S as (plane, mixture), by least squares that are reweighted against other hues, and depth."""
    relief = data.sample.reshape(len(data.flat), -1)
    relief = relief - background.at(background.rough_knots(data), data.sampled)
    grey = relief.reshape(data.count, data.channels, -1).mean(1)
    weight = np.ones(grey.shape[1])
    for _ in range(_ROUNDS):
        shades = np.linalg.lstsq((grey * weight).T, (relief * weight).T)[0].T
        squares = np.square(relief - shades @ grey).sum(0)
        weight = (1 + squares / (4 * np.median(squares) + 1e-12)) ** -0.5
    return shades, float(np.quantile(np.abs(grey), 0.99)) + 1e-6


def without_stray_hue(
    data: Mixtures, background: Background, shades: np.ndarray, depth: float
) -> tuple[Mixtures, Stray]:
    knots, width = np.float32(background.rough_knots(data)), data.shape[1]
    planes, found = data.with_gaps().copy(), []
    for top in range(0, data.shape[0], _ROWS):
        rows = slice(top, top + _ROWS)
        hue = data.planes[:, :, rows] - background.planes(knots, rows)
        grey = hue.mean(1)
        hue -= np.tensordot(np.float32(shades), grey, 1).reshape(hue.shape)
        dark = np.flatnonzero((grey.min(0) < -_DARK[0] * depth) & data.seen[rows])
        # The noise of dark pixels has a hue too, but not that of its neighbours.
        hue, shared = (
            each.reshape(data.count, data.channels, -1)[..., dark]
            for each in (hue, blurred(hue.reshape(-1, *grey.shape[1:]), 1))
        )
        hue *= ramp(np.sqrt(np.square(shared).mean(1, keepdims=True)) / depth, *_OFF_HUE)
        hue *= ramp(-grey.min(0).ravel()[dark] / depth, *_DARK)
        some = hue.any((0, 1))
        found.append((top * width + dark[some], hue[..., some].reshape(len(shades), -1)))
    stray = Stray(*(np.concatenate(each, -1) for each in zip(*found, strict=True)))
    planes.reshape(len(shades), -1)[:, stray.pixels] -= stray.values
    return Mixtures.from_gaps(planes), stray
