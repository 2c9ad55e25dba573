"""The mean field of a leaf: soft labels and mean marks, and the modes of all else.

The sides take turns, each in its own pixels and given the others' marks. A side's parameters are
fitted on a sample of patches and then applied to its page. Between rounds the ground is measured
again, on the sides less their ghosts.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from unbleed.compiled import in_threads
from unbleed.custom_steps.sheet.side import Levels, Marks, ScannedSide
from unbleed.custom_steps.sheet.side_fit import SideFit, swept, with_better_look, with_better_shapes
from unbleed.custom_steps.sheet.starting import first_fit, first_ghost, first_marks
from unbleed.custom_steps.sheet.survey.ground import Ground
from unbleed.custom_steps.sheet.survey.leaf import BOTH, Survey, survey_leaf
from unbleed.custom_steps.sheet.survey.measuring import grounds_of
from unbleed.models.sheet.spec import SheetSpec
from unbleed.scans.alignment import Warp

LENIENCIES = (0.4, 0.2, 0.0, 0.0)  # one for each round; see `with_better_look`
LARGE_LENIENCIES = (0.4, 0.1, 0.0)  # a round gains about half a decibel, and costs a fifth more
LARGE_PAGE = 4_000_000  # pixels
SWEEPS = 2  # over the sample, in a round


class LeafFit(NamedTuple):
    sides: list[SideFit]
    marks: Marks
    survey: Survey


def fit_leaf(scans: Sequence[np.ndarray], warp: Warp | None, spec: SheetSpec) -> LeafFit:
    """`warp` takes the front's pixels to the back's. Without one, only the labels are of use."""
    warps = [warp, warp.inverse(scans[1].shape)] if warp else []
    survey = survey_leaf(scans, warps)
    ghosts = list(survey.ghosts)
    grounds = grounds_of(survey, ghosts, replace(spec, spare_pictures=False, haze=False))
    sides = [
        ScannedSide(scans[s], survey.papers[s], survey.scale, survey.axes[s], Levels.of(grounds[s]))
        for s in BOTH
    ]
    marks = first_marks(sides, warps)

    def begun(s: int) -> SideFit:
        behind = (first_ghost(sides[s], 1 - s, warps[s], marks, spec),) if warps else ()
        fit = first_fit(
            sides[s]._replace(ghosts=behind), marks[s], marks, survey.strengths[s], spec
        )
        return with_better_look(fit, marks, SWEEPS, LENIENCIES[0])

    fits = in_threads(begun, BOTH)
    rounds = LARGE_LENIENCIES if scans[0][..., 0].size > LARGE_PAGE else LENIENCIES
    for number, leniency in enumerate(rounds if warps else rounds[-1:]):
        if number:
            grounds = grounds_of(survey, ghosts, spec)
        fits = in_threads(partial(_refitted, marks, leniency), zip(fits, grounds, strict=True))
        for s in BOTH:
            fits[s], marks[s], ghosts[s] = swept(fits[s], marks)
    return LeafFit(fits, marks, survey)


def _refitted(marks: Marks, leniency: float, job: tuple[SideFit, Ground]) -> SideFit:
    fit, ground = job
    fit = with_better_shapes(replace(fit, side=fit.side._replace(levels=Levels.of(ground))), marks)
    return with_better_look(fit, marks, SWEEPS, leniency)
