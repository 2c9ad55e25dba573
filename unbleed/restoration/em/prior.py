"""What each pixel expects of its ghost before its label is inferred, a tile at a time."""

from typing import NamedTuple

import numpy as np

from unbleed.models.sheet.tuning import TUNING
from unbleed.restoration.em.side import Side
from unbleed.restoration.regions import background
from unbleed.scans.grids import Box
from unbleed.scans.planes import dilated, dot, gradient, grey

Array = np.ndarray
REACH = 6  # strokes: of the filters here, and in the E-step


class Prior(NamedTuple):
    background: Array  # (channel, y, x), with what goes through the leaf
    variance: Array  # of the background
    writing: Array  # see `Side`
    expected: Array  # (channel, y, x): the ghost on bare paper
    gain: Array  # this over the cast ghost
    on_marks: Array  # the share of this that a mark is expected to carry
    nearby: Array  # the grey ghost round the pixel, with which its scatter grows
    bound: Array  # the darkest that the grey ghost can be


def edge_variance(level: Array, through: Array) -> Array:
    """Of the background: its edges may be misplaced, and what goes through may be misjudged."""
    slope = gradient(level)
    return TUNING.edge_shift**2 * dot(slope, slope) + np.square(TUNING.through_sd * through)


def prior_on(side: Side, box: Box) -> Prior:
    planes = side.level, side.through, side.expected, side.usual, side.paint, side.picture
    level, through, expected, usual, paint, picture, gain, gain_sd = (
        p[..., *box.slices] for p in (*planes, side.gain, side.gain_sd)
    )
    # Where the gain is unsure, less is taken from what is the side's own.
    plain, doubt = grey(expected), np.minimum(TUNING.caution * gain_sd / (gain + 1e-3), 1)
    gain = gain * (1 - doubt * picture)
    if side.spec.spare_pictures and not side.scale.additive and paint.any():
        darkness = grey(side.darkness[:, *box.slices])
        gain *= background.exposure(darkness, plain, paint, side.stroke)
    nearby = dilated(plain * np.maximum(gain, 1), side.stroke / 4)
    return Prior(
        level + through,
        edge_variance(grey(level), grey(through)),
        side.writing[box.slices],
        expected * gain,
        gain,
        1 - doubt * (1 - picture),
        nearby,
        np.maximum(
            side.parameters.bound * dilated(usual, side.stroke / 3), TUNING.over_gain * nearby
        ),
    )
