"""What each pixel expects of its ghost before its label is inferred, a tile at a time."""

from typing import NamedTuple

import numpy as np

from unbleed.models.sheet.tuning import TUNING
from unbleed.restoration.em.side import Side
from unbleed.restoration.regions import background
from unbleed.scans.grids import Box
from unbleed.scans.planes import (
    blurred,
    dilated,
    dot,
    falloff,
    gradient,
    grey,
    mixed,
    per_plane,
    ramp,
)

Array = np.ndarray
REACH = 6  # strokes: of the filters here, and in the E-step


class Prior(NamedTuple):
    background: Array  # (channel, y, x), with what goes through the leaf
    variance: Array  # of the background
    expected: Array  # (channel, y, x): the ghost on bare paper
    shows: Array  # the share of the cast ghost that this is
    on_marks: Array  # the share of this that a mark is expected to carry
    nearby: Array  # the grey ghost round the pixel, with which its scatter grows
    bound: Array  # the darkest that the grey ghost can be


def prior_on(side: Side, box: Box) -> Prior:
    planes = side.darkness, side.level, side.through, side.expected, side.usual, side.paint
    darkness, level, through, expected, usual, paint = (
        np.ascontiguousarray(p[..., *box.slices]) for p in planes
    )
    plain, slope, whole = grey(expected), gradient(grey(level)), level + through
    variance = TUNING.edge_shift**2 * dot(slope, slope) + np.square(
        TUNING.through_sd * grey(through)
    )
    shows = _shown_share(side, darkness - whole, expected, variance)
    if side.spec.spare_pictures and not side.scale.additive and paint.any():
        shows = np.minimum(shows, background.exposure(grey(darkness), plain, paint, side.stroke))
    on_marks = 1 - (1 - TUNING.excess_on_marks) * np.maximum(1 - usual / (plain + 1e-9), 0)
    nearby = dilated(plain, side.stroke / 4)
    bound = side.parameters.bound * dilated(usual, side.stroke / 3)
    return Prior(whole, variance, expected * shows, shows, on_marks, nearby, bound)


def _shown_share(side: Side, excess: Array, expected: Array, variance: Array) -> Array:
    """A ghost that is missing from the paper round a mark is missing from the mark too.

    The share is 1 - Σ e² s / Σ e² w within a stroke, where e is the `expected` ghost, s the share
    of it by which the `excess` darkness falls short, and w how bare the pixel is. A lone speck
    behind may be dirt, so its ghost counts as missing wherever no bare paper shows it.
    """
    noise, scatter = (per_plane(p) for p in side.parameters[:2])
    excess, expected = (mixed(side.axes.from_channels, p) for p in (excess, expected))
    ghost, slack, stroke = expected[0], TUNING.clear * scatter + TUNING.shape_slack, side.stroke
    weighted = expected / (noise**2 + variance + np.square(slack * ghost))
    size = np.sqrt(dot(weighted, expected)) + 1e-6  # in standard deviations
    short = blurred(dot(weighted, expected - excess) / size, stroke / 4) - TUNING.least_shortfall
    bare = falloff(np.maximum(excess[0] - ghost, 0), TUNING.bare_within * ghost + 2 * noise[0])
    peak = dilated(ghost, stroke / 2) + 1e-6
    lone = 1 - ramp(blurred(ghost, 1.5 * stroke) / peak, *TUNING.speck)
    lone *= 1 - ramp(peak / side.dark_ghost, *TUNING.dot)
    untold = TUNING.untold * (1 - bare)
    missing, due = (
        blurred(ghost * ghost * each, stroke / 2)
        for each in (np.maximum(short, 0) / size + lone * untold, bare + untold)
    )
    return (1 - missing / (due + 1e-9)).clip(0, 1)
