"""The gain e: how much of the cast ghost shows, from one stroke to the next.

It is near 1 on most paper, 0 behind dirt that casts no ghost, and up to 3 where ink has bled
through. No local step leads from one of these to another, so each of `TUNING.gains` is scored:

    q(e) ∝ π(e) exp(n times the mean nearby of log p(x | e))
    p(x | e) = StudentT(r; σ² + v + (s e b̂)²) (the fit of the hue) + λ [r > 0]

r is the darkness that the ghost leaves, less any wide tone, and λ the density of the side's own
marks. Marks only darken, so one pixel that is too light refutes a gain. The prior π is the leaf's
own: a gain that its bare paper does not often show is allowed nowhere.
"""

from typing import NamedTuple

import numpy as np

from unbleed.models.sheet.tuning import TUNING
from unbleed.restoration.em.labels import beside_mark, edge_variance, tiles
from unbleed.restoration.em.parameters import SAMPLE
from unbleed.restoration.em.side import Side
from unbleed.scans.grids import Box
from unbleed.scans.planes import (
    block_means,
    blurred,
    dilated,
    dot,
    enlarged,
    falloff,
    grey,
    mixed,
    opened,
    per_plane,
    ramp,
    softmax,
    whole,
)

Array = np.ndarray
_REACH = 5  # strokes: of the filters here
_SAMPLED_TILES = 12  # at least, from which the prior is learnt
_UNLIKELY = 12  # log odds
_T_PEAK = 0.37  # the density at 0 of Student's t with 3 degrees of freedom


class _Tile(NamedTuple):
    """Grey planes of a tile."""

    excess: Array  # the darkness over the background
    ghost: Array  # at a gain of 1
    nearby: Array  # its greatest value round the pixel
    variance: Array  # of the paper and its background
    hue_fit: Array  # from 0 to 1
    telling: Array  # the weight of a pixel's evidence
    of_ink: Array  # see `Side`
    own: Array  # the excess past the greatest gain
    tint: Array  # at a gain of 1 or less
    stroke: float
    marks: Array  # λ

    def miss(self, gain: Array | float) -> Array:
        """r. A tint in front of a flat ghost would pass for any gain, so it is taken off."""
        tint = self.tint
        if np.max(gain) > 1:
            tint = _tint(self.excess - np.maximum(gain, 1) * self.ghost, self.stroke)
        return self.excess - gain * self.ghost - tint

    def densities(self, miss: Array, variance: Array) -> tuple[Array, Array]:
        """Of that `miss`, if the pixel is bare and if it is marked."""
        tail = 1 / np.square(1 + miss * miss / (3 * variance))
        bare = _T_PEAK * tail * self.hue_fit / np.sqrt(variance)
        return bare, self.marks * np.maximum(tail, miss > 0)

    def summed(self, planes: Array, step: int = 1) -> Array:
        """Over the independent pixels in a window, for each block of `step`."""
        width = TUNING.gain_width
        sums = blurred(block_means(planes * self.telling, step), width * self.stroke / step)
        return sums * (2 * np.pi * width**2 * TUNING.gain_information)


def _tint(darkness: Array, stroke: float) -> Array:
    return np.maximum(opened(darkness, TUNING.tint * stroke), 0)


def update_gain(side: Side) -> None:
    """And the bound. The prior is learnt from some tiles; elsewhere only its gains are scored."""
    gains = np.array([gain for gain in TUNING.gains if gain <= _greatest(side)], np.float32)
    boxes, scored, samples = list(tiles(side.leaf.shape, _REACH * side.stroke)), {}, []
    for _, outer in boxes[:: max(len(boxes) // _SAMPLED_TILES - 1, 1) | 1]:
        tile = _tile(side, outer)
        scored[outer] = _scores(side, tile, gains)
        told = block_means(tile.ghost * tile.telling * tile.of_ink, 2)
        samples.append(scored[outer][:, told > TUNING.telling_ghost * side.dark_ghost])
    prior = _learnt_prior(gains, np.hstack(samples))
    greatest = gains[np.searchsorted(prior.cumsum(), 1 - TUNING.bound_share)]
    side.parameters = side.parameters._replace(bound=TUNING.over_gain * max(float(greatest), 1))

    allowed = (prior > 0) | (gains == 0)
    gains, prior = gains[allowed], prior[allowed]
    for box, outer in boxes:
        tile = _tile(side, outer)
        score = scored.pop(outer)[allowed] if outer in scored else _scores(side, tile, gains)
        score[0] += np.log(prior[0] + block_means(_odds_of_dirt(side, tile), 2) + 1e-30)
        score[1:] += per_plane(np.log(prior[1:]))
        moments = mixed(np.stack([gains, gains**2]), softmax(score))
        mean, square = enlarged(moments, 2, whole(tile.ghost))
        gain = _refined(side, tile, mean)
        may_rise = tile.of_ink * (1 - _among_pale_marks(side, tile, outer))
        gain = np.minimum(gain, 1 + (gain - 1).clip(0) * may_rise)
        found = np.stack([gain, np.sqrt(np.maximum(square - mean**2, 0))])
        side.gain[box.slices], side.gain_sd[box.slices] = found[:, *box.within(outer)]


def _greatest(side: Side) -> float:
    """The gain at which a stroke's ghost would be nearly as dark as the side's own ink."""
    most = TUNING.darkest_bleed * float(side.parameters.ink[0]) / side.dark_ghost
    return float(np.clip(most, min(gain for gain in TUNING.gains if gain > 1), TUNING.gains[-1]))


def _tile(side: Side, box: Box) -> _Tile:
    stroke, noise = side.stroke, per_plane(side.parameters.noise)
    darkness, level, through, expected = (
        p[:, *box.slices] for p in (side.darkness, side.level, side.through, side.expected)
    )
    excess, ghost = (
        mixed(side.axes.from_channels, p) for p in (darkness - level - through, expected)
    )
    # The hue is judged at the gain that would explain all of the grey.
    hue = excess[1:] - ghost[1:] * (excess[0] / (ghost[0] + 1e-6)).clip(0, TUNING.gains[-1])
    unlike = dot(hue, hue / (noise[1:] ** 2 + np.square(TUNING.hue_slack * excess[0])))
    nearby = dilated(ghost[0], stroke / 4)
    own = excess[0] - TUNING.clear * noise[0] - _greatest(side) * nearby
    fringe = TUNING.fringe_sd * blurred(np.maximum(own, 0), TUNING.fringe_width * stroke)
    written = TUNING.pale_density * beside_mark(side, side.writing[box.slices])
    return _Tile(
        excess=excess[0],
        ghost=ghost[0],
        nearby=nearby,
        variance=edge_variance(grey(level), grey(through)) + noise[0] ** 2 + fringe**2,
        hue_fit=1 / np.square(1 + unlike / 6),
        telling=side.telling(box),
        of_ink=side.of_ink[box.slices],
        own=own,
        tint=_tint(excess[0] - ghost[0], stroke),
        stroke=stroke,
        marks=TUNING.marked_share / float(side.parameters.ink[0]) + written / noise[0],
    )


def _scores(side: Side, tile: _Tile, gains: Array) -> Array:
    """The log likelihood of each of the `gains`, in blocks of 2."""
    scatter = float(np.hypot(side.parameters.scatter[0], TUNING.between_gains))
    of_ghost, scores = np.square(scatter * tile.nearby), []
    for gain in gains.tolist():
        variance = tile.variance + max(gain, TUNING.gains[1]) ** 2 * of_ghost
        scores.append(tile.summed(np.log(np.add(*tile.densities(tile.miss(gain), variance))), 2))
    # No gain may add as much darkness as a stroke of the side's own ink would.
    added = per_plane(gains - 1) * block_means(tile.nearby, 2) / float(side.parameters.ink[0])
    return np.stack(scores) - _UNLIKELY * ramp(added, *TUNING.most_added)


def _learnt_prior(gains: Array, scores: Array) -> Array:
    """π, by EM on the `scores` (gain, place), less the share that chance gives a high gain."""
    scores = scores[:, :: 4 * scores.shape[1] // SAMPLE + 1].astype(float)
    prior, held = np.exp(-2 * np.abs(np.log(gains + 0.1))), np.where(gains == 1, 5, 1e-3)
    for _ in range(10):
        prior = softmax(scores + np.log(prior)[:, None]).sum(1) + held
    prior = np.maximum(prior / prior.sum() - TUNING.bound_share / 2 * (gains > 1), 0)
    return prior / prior.sum()


def _among_pale_marks(side: Side, tile: _Tile, box: Box) -> Array:
    """From 0 to 1, near pencil, rules or foxing that no ghost covers. More may lie under one."""
    stroke = tile.stroke
    seen = falloff(tile.nearby, TUNING.telling_ghost / 2 * side.dark_ghost)
    seen *= 1 - dilated(side.inked[box.slices], stroke)
    marked = ramp(blurred(tile.own, stroke / 4), *TUNING.faintest_mark)
    pale, paper = blurred(np.stack([seen * marked, seen]), TUNING.pale_reach * stroke)
    return ramp(pale / (paper + 0.05), *TUNING.pale_share)


def _odds_of_dirt(side: Side, tile: _Tile) -> Array:
    """That the mark behind casts no ghost. They are high for a pale, lone speck."""
    peak = dilated(tile.ghost, tile.stroke / 2) + 1e-6
    lone = 1 - ramp(blurred(tile.ghost, 1.5 * tile.stroke) / peak, *TUNING.speck)
    lone *= 1 - ramp(peak / side.dark_ghost, *TUNING.dot)
    odds = TUNING.dirt[0] + TUNING.dirt[1] * (1 - tile.of_ink) + lone / (1.05 - lone)
    return odds * tile.telling


def _refined(side: Side, tile: _Tile, gain: Array) -> Array:
    """For the values between those scored: weighted least squares, with an intercept for stains."""
    scatter = float(np.hypot(side.parameters.scatter[0], TUNING.between_gains / 2))
    miss, ghost = tile.miss(gain), gain * tile.ghost
    variance = tile.variance + np.square(scatter * gain * tile.nearby)
    bare, marked = tile.densities(miss, variance)
    weight = bare / (bare + marked * (miss > 0) + 1e-20) / (variance + miss * miss / 3)
    on_ghost = weight * ghost
    total, mean_ghost, mean_miss, pull, power = tile.summed(
        np.stack([weight, on_ghost, weight * miss, on_ghost * miss, on_ghost * ghost])
    )
    share = mean_ghost / (total + TUNING.stain_sd**-2)
    pull, power = pull - share * mean_miss, power - share * mean_ghost
    return gain * np.maximum(1 + pull / (power + TUNING.gain_sd**-2), 0)
