"""Dark marks of another hue than the ink's: a rubric, a blue word, a letter on a tint.

Hue varies so little on paper that such a pixel is far from every class, and heavy tails then leave
it to the commonest. So it is given the ink's shade, at the depth of its darkest channel. With r the
data less the rough paper, and g their mean over the channels of each mixture,

    h = r - S g,    g' = g + min h,    stray = (r - S g') · ramp(|h| / depth) · ramp(-g' / depth)

S is the usual shade of a mark, and depth that of the darkest ink. Both are plugged in.
"""

from typing import NamedTuple

import numpy as np

from unbleed.models.linear.background import Background
from unbleed.models.linear.mixtures import Mixtures
from unbleed.scans.planes import blurred, ramp

_OFF_HUE = 0.04, 0.065  # under these, hue helps to tell bleed from ink
_DARK = 0.28, 0.36  # a paler mark has only its hue to be found by
_ROUNDS, _ROWS = 10, 64


class Stray(NamedTuple):
    pixels: np.ndarray  # flat positions
    values: np.ndarray  # (plane, pixel)


def usual_shades(data: Mixtures, background: Background) -> tuple[np.ndarray, float]:
    """S as (plane, mixture), and the depth.

    The reweighted least squares start from grey, as black ink shows its ghost in every channel.
    """
    relief = data.sample.reshape(len(data.flat), -1)
    relief = relief - background.at(background.rough_knots(data), data.sampled)
    grey = relief.reshape(data.count, data.channels, -1).mean(1)
    shades, depth = np.eye(data.count).repeat(data.channels, 0), np.quantile(np.abs(grey), 0.99)
    for _ in range(_ROUNDS):
        off_hue = np.square(relief - shades @ grey).mean(0) / (_OFF_HUE[0] * depth + 1e-9) ** 2
        weight = 1 / (1 + off_hue**2)
        shades = np.linalg.lstsq((grey * weight).T, (relief * weight).T)[0].T
    return shades, float(depth) + 1e-6


def without_stray_hue(
    data: Mixtures, background: Background, shades: np.ndarray, depth: float
) -> tuple[Mixtures, Stray]:
    knots, shades = background.rough_knots(data).astype(np.float32), shades.astype(np.float32)
    planes, found = data.with_gaps().copy(), []
    for top in range(0, data.shape[0], _ROWS):
        rows = slice(top, top + _ROWS)
        hue = data.planes[:, :, rows] - background.planes(knots, rows)
        grey = hue.mean(1)
        hue -= np.tensordot(shades, grey, 1).reshape(hue.shape)
        # The noise of dark pixels has a hue too, but not that of its neighbours.
        shared = blurred(hue.reshape(-1, *grey.shape[1:]), 1).reshape(hue.shape)
        # One weight for all mixtures, so that a ghost keeps the shade of the mark that casts it.
        weight = ramp(np.sqrt(np.square(shared).mean(1).max(0)) / depth, *_OFF_HUE)
        weight *= ramp(-(grey + hue.min(1)).min(0) / depth, *_DARK) * data.seen[rows]
        hue = hue[:, :, at := weight > 0]
        values = (hue.reshape(len(shades), -1) - shades @ hue.min(1)) * weight[at]
        found.append((top * data.shape[1] + np.flatnonzero(at), values))
    stray = Stray(*(np.concatenate(each, -1) for each in zip(*found, strict=True)))
    planes.reshape(len(shades), -1)[:, stray.pixels] -= stray.values
    return Mixtures.from_gaps(planes), stray
