"""The mean field of a leaf: soft labels and mean marks, and the modes of all else.

The sides take turns, each in its own pixels and given the others' marks. A side's parameters are
fitted on a sample of patches and then applied to its page. Between rounds the ground is measured
again, on the sides less their ghosts. The ghosts of a book's next pages join after the first.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unbleed.custom_steps.sheet.neighbours import Ink, Neighbour, sightings
from unbleed.custom_steps.sheet.side import Levels, ScannedSide
from unbleed.custom_steps.sheet.side_fit import SideFit, swept, with_better_look, with_better_shapes
from unbleed.custom_steps.sheet.starting import (
    as_found,
    first_fit,
    first_ghost,
    first_marks,
    with_more_ghosts,
)
from unbleed.custom_steps.sheet.survey.leaf import BOTH, Survey, survey_leaf
from unbleed.custom_steps.sheet.survey.measuring import grounds_of
from unbleed.models.sheet.spec import SheetSpec
from unbleed.scans.alignment import Warp
from unbleed.scans.derived import Image
from unbleed.scans.filters import grey
from unbleed.threads import in_threads, use_threads

LENIENCIES = (0.4, 0.2, 0.0, 0.0)  # one for each round; see `with_better_look`
LARGE_LENIENCIES = (0.4, 0.1, 0.0)  # a round gains about half a decibel, and costs a fifth more
LARGE_PAGE = 4_000_000  # pixels
SWEEPS = 2  # over the sample, in a round
_LARGEST_AT_ONCE = 15_000_000  # values in a survey; past it the sides take turns, to spare memory


class LeafFit(NamedTuple):
    sides: list[SideFit]
    marks: list[np.ndarray]  # of the two sides, and then of the neighbours
    survey: Survey
    ghosts: list[np.ndarray]  # see `Swept`


def fit_leaf(
    scans: Sequence[Image],
    warp: Warp | None,
    spec: SheetSpec,
    neighbours: Sequence[Neighbour] = (),
) -> LeafFit:
    """`warp` takes the front's pixels to the back's, or is None if they don't match."""
    leaf = with_neighbours(first_round(scans, warp, spec), neighbours)
    if not any(fit.side.ghosts for fit in leaf.sides):
        return leaf
    large = math.prod(scans[0].shape[:2]) > LARGE_PAGE
    for leniency in (LARGE_LENIENCIES if large else LENIENCIES)[1:]:
        # Each step replaces `leaf`, which frees the planes of the last.
        leaf = _on_levels(leaf, [Levels.unmeasured()] * 2)
        leaf = _on_levels(leaf, _levels(leaf.survey, leaf.ghosts, spec))
        leaf = _refitted(leaf, leniency)
        for s in BOTH:
            leaf = _swept(leaf, s)
    return leaf


def first_round(scans: Sequence[Image], warp: Warp | None, spec: SheetSpec) -> LeafFit:
    """Of the two sides alone."""
    leaf = _refitted(_begun(scans, warp, spec), LENIENCIES[0 if warp else -1])
    for s in BOTH:
        leaf = _swept(leaf, s)
    return leaf


def _begun(scans: Sequence[Image], warp: Warp | None, spec: SheetSpec) -> LeafFit:
    warps = [warp, warp.inverse(scans[1].shape)] if warp else []
    survey = survey_leaf(scans, warps)
    ghosts = list(survey.ghosts)
    survey = survey._replace(ghosts=[grey(each)[..., None] for each in ghosts])  # all that is kept
    levels = _levels(survey, ghosts, replace(spec, spare_pictures=False, haze=False))
    sides = [
        ScannedSide(pixels, paper, survey.scale, axes, own, within)
        for pixels, paper, axes, own, within in zip(
            scans, survey.papers, survey.axes, levels, survey.within, strict=True
        )
    ]
    marks = first_marks(sides, warps)

    def begun(s: int) -> SideFit:
        behind = (first_ghost(sides[s], "back", 1 - s, warps[s], marks, spec),) if warps else ()
        fit = first_fit(
            sides[s]._replace(ghosts=behind), marks[s], marks, survey.strengths[s], spec
        )
        return with_better_look(fit, marks, SWEEPS, LENIENCIES[0])

    return LeafFit(in_threads(begun, BOTH), marks, survey, ghosts)


def with_neighbours(leaf: LeafFit, neighbours: Sequence[Neighbour]) -> LeafFit:
    """With each of their ghosts that shows once the back's is off."""
    inks = in_threads(lambda each: Ink.of(each.scan._image, leaf.survey.scale), neighbours)
    seen = sightings([fit.side for fit in leaf.sides], leaf.ghosts, neighbours, inks)
    for side, kind, number, found in seen:
        if kind == "facing":
            inks[number] = inks[number].without_set_off(leaf.marks[side], found.warp)
    marks = [*leaf.marks, *(ink.marks for ink in inks)]

    def haunted(s: int) -> tuple[SideFit, np.ndarray]:
        fit = leaf.sides[s]
        more = [
            (first_ghost(fit.side, kind, len(BOTH) + number, found.warp, marks, fit.spec), found)
            for side, kind, number, found in seen
            if side == s
        ]
        if not more:
            return fit, leaf.ghosts[s]
        # The ground must be measured without them at once, or it would keep their soft part.
        shown = sum(as_found(fit.side, *each, marks) for each in more)
        return with_more_ghosts(fit, more, marks[s], marks), leaf.ghosts[s] + shown

    fits, ghosts = zip(*in_threads(haunted, BOTH), strict=True)
    return LeafFit(list(fits), marks, leaf.survey, list(ghosts))


def _levels(survey: Survey, ghosts: Sequence[np.ndarray], spec: SheetSpec) -> list[Levels]:
    with use_threads(1 if ghosts[0].size > _LARGEST_AT_ONCE else None):
        return in_threads(Levels.of, grounds_of(survey, ghosts, spec))


def _on_levels(leaf: LeafFit, levels: Sequence[Levels]) -> LeafFit:
    pairs = zip(leaf.sides, levels, strict=True)
    return leaf._replace(sides=[replace(f, side=f.side._replace(levels=new)) for f, new in pairs])


def _refitted(leaf: LeafFit, leniency: float) -> LeafFit:
    def refitted(fit: SideFit) -> SideFit:
        return with_better_look(with_better_shapes(fit, leaf.marks), leaf.marks, SWEEPS, leniency)

    return leaf._replace(sides=in_threads(refitted, leaf.sides))


def _swept(leaf: LeafFit, side: int) -> LeafFit:
    fits, marks, ghosts = list(leaf.sides), list(leaf.marks), list(leaf.ghosts)
    fits[side], marks[side], ghosts[side] = swept(fits[side], marks)
    return LeafFit(fits, marks, leaf.survey, ghosts)
