"""Each side's ground, measured without its ghost, so that it improves as the fit does."""

import numpy as np

from unbleed.custom_steps.sheet.survey.areas import FAINTEST
from unbleed.custom_steps.sheet.survey.ground import (
    PAPER_REACH,
    WIDEST_STROKE,
    Ground,
    cleanest,
    without_strokes,
)
from unbleed.custom_steps.sheet.survey.haze import haze_of
from unbleed.custom_steps.sheet.survey.leaf import BOTH, Images, Survey
from unbleed.custom_steps.sheet.survey.paint import exposure_of, painted
from unbleed.custom_steps.sheet.survey.through import DEEP_HOLE, blotches, through_share
from unbleed.models.sheet.spec import SheetSpec
from unbleed.scans.filters import bridged, grey, opened
from unbleed.threads import in_threads

SLIGHT_GHOST = 0.015  # darkness
TINT, TINT_COVER = 0.4, 0.6  # a share of the ghost, and how covered the paper then counts


def grounds_of(survey: Survey, ghosts: Images, spec: SheetSpec) -> list[Ground]:
    """`ghosts` are as they would be on bare paper. Paint may hide them."""
    found = in_threads(lambda side: _ground(survey, side, ghosts[side], spec), BOTH)
    depths = [grey(ground.through) for ground in found]
    # A blot may be a stain on one side, and just too narrow for one on the other.
    whole = [depths[s] + found[s].darkness * survey.wide[s].stains for s in BOTH]

    def with_through(side: int) -> Ground:
        ground = found[side]
        share = through_share(whole[side], survey.behind(side, whole))
        # A picture's details and their ghosts are alike too often, so only holes count there.
        share *= ~survey.pictured[side] | (depths[side] > DEEP_HOLE)
        through = ground.through * share[..., None]
        return ground._replace(through=through, darkness=ground.darkness + depths[side] * share)

    return in_threads(with_through, BOTH)


def _ground(survey: Survey, side: int, ghost: np.ndarray, spec: SheetSpec) -> Ground:
    """With all that may go through the leaf taken to do so."""
    darkness, wide, pictured = survey.darkness[side], survey.wide[side], survey.pictured[side]
    page, stroke = survey.papers[side].page, survey.papers[side].stroke / survey.papers[side].step
    clean, shown = darkness - ghost, grey(ghost)

    # The paper: a mean of the bare pixels, which under a ghost are only as sure as the ghost.
    sharp, bare = without_strokes(clean, stroke)
    bare *= ~(wide.stains | pictured)
    weight = bare / (1 + np.square(np.square(shown / np.float32(SLIGHT_GHOST))))
    paper = bridged(clean, weight, PAPER_REACH * stroke)
    paper[wide.stains] = sharp[wide.stains]
    paper = np.maximum(paper, survey.least_paper[side])

    # What lies on it.
    wash = np.maximum(sharp - paper, 0) * wide.pictures[..., None]
    marks = clean - paper - wash
    broad = blotches(marks, stroke)
    through = np.maximum(broad, marks * survey.twins[side][..., None])
    over = np.maximum(grey(paper + wash - cleanest(paper, page)), 0)

    # Where it is covered. Under a picture's ghost, much more than that explains may be a tint.
    paint = wide.pictures | wide.dark | painted(broad, darkness - paper, shown, stroke)
    least_tint = np.maximum(TINT * opened(shown, WIDEST_STROKE * stroke), FAINTEST)
    tinted = pictured & (wide.stains | (grey(sharp - paper) > least_tint))
    area = np.maximum(paint, TINT_COVER * tinted, dtype=np.float32)

    exposure, haze = np.ones_like(shown), np.zeros_like(paper)
    if spec.spare_pictures:
        exposure = exposure_of(paint & (page > 0), grey(darkness), shown)
    if spec.haze:
        tail = haze_of(ghost, grey(clean), grey(clean - paper) * (1 - bare), weight * page, stroke)
        haze = bridged(tail, weight, PAPER_REACH * stroke)  # as the paper took it in
    return Ground(paper, wash, through, area, exposure, haze, over)
