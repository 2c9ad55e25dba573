"""The rounds of the fit. In each, a side is updated given the other pages' marks as they were."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from unbleed.models.sheet.likelihood import INK, PALE
from unbleed.models.sheet.tuning import TUNING
from unbleed.restoration.em import parameters
from unbleed.restoration.em.gain import update_gain
from unbleed.restoration.em.ghost_shape import better_shape, cast
from unbleed.restoration.em.labels import REACH, Prior, beside_mark, infer, prior_on, tiles
from unbleed.restoration.em.pale_writing import writing_variance
from unbleed.restoration.em.side import Side
from unbleed.restoration.regions import background
from unbleed.restoration.registration import BOTH
from unbleed.scans.planes import (
    block_means,
    blurred,
    dilated,
    enlarged,
    falloff,
    grey,
    local_mean,
    opened,
    ramp,
    whole,
)
from unbleed.threads import in_threads

Array = np.ndarray


def run_round(
    sides: Sequence[Side], neighbours: Sequence[Array], number: int, refit: bool = True
) -> None:
    """`neighbours` are the next pages' marks. A new ghost needs an E-step before a `refit`."""
    if number % 2 == 0 and sides[0].back:
        _update_regions(sides, with_pictures=number == 0)
    marks = [*in_threads(_casting_marks, sides), *neighbours]
    # While the strength is far off, a wide scatter keeps the ghost that it misses from being marks.
    least_scatter = TUNING.first_scatter / 2**number * (number < 2)

    def update(side: Side) -> None:
        if refit:
            miss = side.residual()
            _update_ghosts(
                side,
                marks,
                side.telling() * _bare_weight(side, miss, TUNING.shape_slack * side.dark_ghost),
            )
            _update_level(side, miss)
        else:  # the level was measured with the ghosts of pictures on it
            side.level += background.without_strokes(side.expected, side.stroke)
            _update_ghosts(side, marks, None)
            side.level -= background.without_strokes(side.expected, side.stroke)
            side.parameters = parameters.within_limits(side, side.parameters)
        if number and side.ghosts and side.spec.varying_strength:
            update_gain(side)
        if number:  # after the gain, or a blotch would pass for writing
            side.writing = writing_variance(side)
        side.paint = background.paint(side.darkness, side.ghost, side.level, side.leaf, side.stroke)
        side.panel = opened(side.paint, TUNING.panel_width * side.stroke)
        side.parameters = parameters.better_parameters(side, _update_labels(side), least_scatter)

    in_threads(update, sides)


def _update_regions(sides: Sequence[Side], with_pictures: bool) -> None:
    """Where the sides are alike, and so have marks that go through the leaf, and their pictures."""

    def planes(side: Side) -> list[Array]:
        clean = grey(side.darkness) - np.minimum(grey(side.ghost), side.usual)
        return [blurred(clean, 0.8), background.blots(clean, side.stroke) - grey(side.level)]

    def update(s: int) -> None:
        side, other, (fine, blots) = sides[s], sides[1 - s], both[s]
        assert side.back and other.back
        behind = side.back.overlay
        backed = behind(np.ones_like(other.leaf))
        edge_correlation = background.likeness(fine, behind(both[1 - s][0]), backed, side.stroke)
        blot = background.balance(blots, behind(both[1 - s][1]))
        if with_pictures:
            noise = float(other.parameters.noise[0])
            side.ruled = background.ruled(behind(other.own()), noise, side.stroke)
            leaves, strength = (side.leaf, behind(other.leaf)), other.back.mean
            side.picture = background.pictures(
                side.level, behind(other.level), leaves, blot, strength, side.stroke
            )
        # A picture's details and their ghosts are alike too often, unless as a blot too.
        plain = np.maximum(1 - side.picture, edge_correlation * dilated(blot, side.stroke))
        side.edge_correlation, side.blot = edge_correlation * plain, blot * plain

    both = in_threads(planes, sides)
    in_threads(update, BOTH)


def wash(side: Side) -> Array:
    """The part of the background that casts a ghost: pictures, less the spots that go through."""
    paper = local_mean(side.level, (1 - side.picture) * side.leaf, 4 * side.stroke, 1e-4)
    spots = side.level - opened(side.level, TUNING.widest_stroke * side.stroke)
    spots *= dilated(side.blot, side.stroke)
    return side.picture * np.maximum(side.level - spots - paper, 0)


def _casting_marks(side: Side) -> Array:
    """All of a side that casts a ghost. On the way, it measures what goes through the leaf.

    What is left of a ghost must cast none, or it would erase the strokes that it came from.
    """
    own, noise = np.maximum(side.own(), 0), float(side.parameters.noise[0])
    nearby = dilated(side.usual, side.stroke / 3)
    doubt = (TUNING.least_cause[0] * noise) ** 2 + np.square(TUNING.least_cause[1] * nearby)
    weight = (1 - side.edge_correlation) * own**2 / (own**2 + doubt)
    weight *= 1 - background.pale_spots(own, float(side.parameters.ink[0]), side.stroke)
    usual, marks = side.usual_share(), np.empty_like(side.darkness)
    for c, (darkness, ghost, level) in enumerate(
        zip(side.darkness, side.ghost, side.level, strict=True)
    ):
        side.through[c] = side.blot * np.maximum(
            background.blots(darkness - ghost * usual, side.stroke) - level, 0
        )
        marks[c] = np.maximum((darkness - ghost - level) * weight - side.through[c], 0)
    if side.picture.any():
        marks += wash(side)
    marks *= side.leaf
    side.casting = grey(marks)
    return marks


def _bare_weight(side: Side, miss: Array, slack: Array | float) -> Array:
    """How far a pixel tells of the background. Unlike the labels, it allows for a soft stain."""
    noise = float(side.parameters.noise[0]) ** 2
    return side.unmarked * noise / (noise + side.fringe + slack**2 + miss**2 / 4)


def _update_ghosts(side: Side, marks: Sequence[Array], weight: Array | None) -> None:
    """Cast each in turn, and first refit it if there is a `weight` for the pixels."""
    side.usual, side.of_ink = np.zeros((2, *side.leaf.shape), np.float32)
    for ghost in side.ghosts:
        cause = ghost.overlay(marks[ghost.source])
        np.maximum(side.of_ink, _of_ink(cause, ghost.shape.unit, side.stroke), out=side.of_ink)
        if weight is not None:
            others = [side.through, *(each.expected for each in side.ghosts if each is not ghost)]
            local = parameters.strengths(side, ghost)[1]
            ghost.shape = better_shape(side, ghost.shape, cause, local, others, weight)
        total, ghost.expected = cause.mean(dtype=float), cast(ghost.shape, cause)
        ghost.expected *= side.leaf * ghost.overlay(np.ones_like(marks[ghost.source][0]))
        plain = grey(ghost.expected)
        if weight is not None:
            residual = grey(side.darkness) - sum(map(grey, others)) - local * plain
            parameters.update_strength(side, ghost, plain, residual)
        usual, local = parameters.strengths(side, ghost)
        ghost.expected *= local
        side.usual += usual * plain
        ghost.share = float(ghost.expected.mean(dtype=float) / (total + 1e-6))
    if side.ghosts:
        side.expected = reduce(np.add, (ghost.expected for ghost in side.ghosts))
    plain = grey(side.expected)
    side.dark_ghost = (
        float(np.quantile((plain - opened(plain, 4 * side.stroke))[::5, ::5], 0.98)) + 1e-6
    )


def _of_ink(marks: Array, ink: float, stroke: float) -> Array:
    """From 0 to 1, where most of the darkness of the `marks` nearby is that of `ink`."""
    depth = marks.max(0)
    inked = blurred(depth * ramp(depth / ink, *TUNING.inked), stroke / 2)
    return ramp(inked / blurred(depth + 1e-4, stroke / 2), *TUNING.bleeding)


def _update_level(side: Side, miss: Array) -> None:
    """The foot of the side, which keeps wide edges, plus a local mean of the bare paper over it."""
    stroke, plain = side.stroke, grey(side.expected)
    weight = _bare_weight(side, miss, TUNING.tone_slack * dilated(plain, stroke / 4))
    shown = np.maximum(side.gain, np.minimum(2 * side.gain, 1))  # a half may be a lighter tone
    planes = side.darkness, side.ghost, side.expected, side.through, side.level
    for darkness, ghost, expected, through, level in zip(*planes, strict=True):
        foot = background.without_strokes(darkness - np.minimum(ghost, expected), stroke)
        rest = darkness - through - expected * shown - foot
        level[...] = foot + local_mean(rest, weight, TUNING.tone_width * stroke)
    # It must not sink under a wide ghost that is expected but absent, and leave that in negative.
    step = max(int(2 * stroke), 1)
    wide = background.without_strokes(plain, stroke)
    seen = falloff(wide, TUNING.faintest_wash) * (1 - side.picture) * side.leaf
    paper = local_mean(block_means(side.level, step), block_means(seen, step), 2, 1e-4)
    least = enlarged(-dilated(-paper, TUNING.paper_reach / 2) - 0.01, step, whole(plain))
    np.maximum(side.level, np.minimum(least, side.level + side.expected), out=side.level)


def _update_labels(side: Side) -> list[Array]:
    """The E-step, tile by tile. It returns the sample for `better_parameters`."""
    samples, every = [], parameters.spacing(side)
    for tile, outer in tiles(side.leaf.shape, REACH * side.stroke):
        near = tile.grown(int(1.5 * side.stroke) + 3).clipped(side.leaf.shape)
        prior = prior_on(side, outer)
        prior = Prior(*(planes[..., *near.within(outer)] for planes in prior))
        found = infer(side, side.darkness[:, *near.slices], prior, side.stroke)
        leaf, (pale, ink) = side.leaf[near.slices], found.probability[[PALE, INK]]
        for plane, part in (
            (side.ghost, found.ghost),
            (side.precision, found.precision * leaf),
            (side.fringe, found.fringe),
            (side.ghost_variance, found.ghost_variance),
            (side.marked, np.maximum(pale + ink, beside_mark(side, prior.writing))),
            (side.inked, ink),
            (side.unmarked, (1 - ink - pale * beside_mark(side, found.fringe)) * leaf),
        ):
            plane[..., *tile.slices] = part[..., *tile.within(near)]
        inner = tile.within(near)
        lattice = tuple(
            slice(at.start + -edge % every, at.stop, every)
            for at, edge in zip(inner, tile, strict=False)
        )
        samples.append(parameters.sample_of(found, prior, side.telling(near), lattice))
    return samples
