"""The E-step: what each pixel expects of its ghost, and then its class and ghost by mean field."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from unbleed.models.sheet.ghost import bounded, less_grain
from unbleed.models.sheet.likelihood import (
    Classes,
    classes_of,
    ghost_mean,
    ghost_variance,
    pixel_variance,
)
from unbleed.models.sheet.tuning import TUNING
from unbleed.restoration.em.side import Side
from unbleed.restoration.regions import background
from unbleed.scans.grids import Box
from unbleed.scans.planes import (
    blurred,
    dilated,
    dot,
    gradient,
    grey,
    mixed,
    neighbour_sums,
    per_plane,
    softmax,
)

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


TILE = 256  # pixels of a side, so that its planes stay in the processor's cache


class Posterior(NamedTuple):
    """Colours are along the side's axes."""

    probability: Array  # (class, y, x)
    excess: Array  # (axis, y, x): the darkness over the background
    expected: Array  # (axis, y, x)
    ghost: Array  # (channel, y, x): what is to be removed
    ghost_variance: Array  # grey
    fringe: Array  # the variance that a mark nearby adds to the background's
    odds: Array  # (class, y, x): the prior log odds
    precision: Array  # of the grey darkness, times the probability that the paper is bare


def tiles(shape: tuple[int, ...], margin: float, size: int = TILE) -> Iterator[tuple[Box, Box]]:
    """Each tile, and it with a margin in which its filters may go wrong."""
    for top in range(0, shape[0], size):
        for left in range(0, shape[1], size):
            tile = Box(top, left, top + size, left + size).clipped(shape)
            yield tile, tile.grown(8 * int(margin / 8 + 1)).clipped(shape)


def beside_mark(side: Side, fringe: Array) -> Array:
    """From 0 to 1, where the `fringe` of a mark outweighs the noise."""
    return fringe / (fringe + 4 * float(side.parameters.noise[0]) ** 2)


def background_variance(of_grey: Array, axes: int) -> Array:
    return of_grey * per_plane([1] + [TUNING.hue_share**2] * (axes - 1))


def infer(side: Side, darkness: Array, prior: Prior, stroke: float) -> Posterior:
    """Of a tile on which a stroke is so many pixels wide."""
    noise, to_axes = side.parameters.noise.astype(np.float32), side.axes.from_channels
    classes = Classes(*(per_plane(t) for t in classes_of(side.parameters, side.spec)))
    is_mark = (classes.sd[:, :1] > 0).astype(np.float32)
    excess, expected = mixed(to_axes, darkness - prior.background), mixed(to_axes, prior.expected)

    # What passes the bound is surely the side's own, and a mark fades out over the pixels round it.
    hues = excess[1:] - expected[1:]
    own = excess[0] + np.sqrt(dot(hues, hues)) - TUNING.clear * noise[0]
    slack = 2 * classes.scatter[0, 0] + TUNING.between_gains
    own -= np.minimum(prior.bound, expected[0] + TUNING.clear * slack * prior.nearby)
    fringe = blurred(np.maximum(own, 0), TUNING.fringe_width * stroke)
    fringe = np.square(TUNING.fringe_sd * side.spec.soft_strokes * fringe) + prior.writing
    beside = beside_mark(side, fringe)
    odds = per_plane(TUNING.class_odds) - TUNING.fringe_odds * (1 - is_mark[:, 0]) * beside

    # The likelihood of each class, as (class, axis, y, x), with the marks integrated out.
    mean = ghost_mean(1 + is_mark * (prior.on_marks - 1), classes.shift, expected)
    of_ghost = ghost_variance(classes.scatter, prior.nearby, classes.gain_sd, expected)
    of_background = background_variance(prior.variance + fringe, len(noise))
    variance = pixel_variance(np.hypot(noise[:, None, None], classes.sd), of_background, of_ghost)
    miss = excess - mean
    miss -= classes.mean
    pull = miss / variance
    deviance = np.einsum("kayx,kayx->kyx", miss, pull)
    for first in range(0, len(noise), 3):  # more factors could underflow
        deviance += np.log(variance[:, first : first + 3].prod(1))
    scores = odds - deviance / 2

    probability = softmax(scores + side.spec.beta * neighbour_sums(softmax(scores)))

    # Within a class, the ghost takes a share of the miss in proportion to its variance.
    mean += np.multiply(pull, of_ghost, out=pull)
    ghost = np.einsum("kyx,kayx->ayx", probability, mean)
    precision = 1 / variance[:, 0]
    squares = mean[:, 0] ** 2 + of_ghost[:, 0] * (1 - of_ghost[:, 0] * precision)
    unsure = np.maximum(dot(probability, squares) - ghost[0] ** 2, 0)

    ghost = less_grain(ghost, expected, stroke)
    ghost = mixed(side.axes.to_channels, bounded(ghost, prior.bound))
    # No channel ends much lighter than its background: at a pixel, or less still over a few.
    room, sd = darkness - prior.background, noise[0] + np.sqrt(prior.variance)
    ghost = np.minimum(ghost, np.minimum(room + TUNING.room[0] * sd, prior.expected + prior.bound))
    ghost -= np.maximum(blurred(ghost - room, stroke / 4) - TUNING.room[1] * sd, 0)
    ghost = np.maximum(ghost, 0)
    if side.scale.additive:  # a pixel clipped at black lost anything from none to all of its ghost
        ghost *= np.where(darkness >= 1, np.float32(0.5), 1)
    bare = dot(probability * (1 - is_mark[:, 0]), precision)
    return Posterior(probability, excess, expected, ghost, unsure, fringe, odds, bare)
