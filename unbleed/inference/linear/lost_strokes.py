"""Whether parameters that were learnt elsewhere lose the writing of an image.

Paler ink, glare or a bent curve of tones turn strokes into paper, and heavy tails hide that from
any check of the residuals. A quick fit of the image itself shows it.
"""

import numpy as np

from unbleed.custom_steps.linear.states import StateLikelihood
from unbleed.errors import InputError, UnbleedWarning, ignoring
from unbleed.inference.linear.family import LinearFamily
from unbleed.inference.linear.inks import spare_sources
from unbleed.inference.linear.mean_field import MeanField
from unbleed.models.family import Point, Window
from unbleed.models.linear.mixtures import Mixtures
from unbleed.models.linear.problem import Problem
from unbleed.models.linear.starts import initialise
from unbleed.scans.planes import blurred, dilated

_SIDE, _ITERATIONS = 600, 30  # of the window that is fitted
_CLEAR = 4  # times the median distance from the paper
_FAINTEST = 0.05  # of the fit's darkest ink: a clean scan shows its JPEG blocks too
_FEWEST, _MOST_LOST = 50, 0.04  # pixels, and a share of one source's ink


def require_strokes_kept(held: MeanField, scanned: Mixtures) -> None:
    """By the labels that `held` gives to the images, which are here as they were `scanned`."""
    marks = _marks(held.problem, held.point)
    window = _round_most_of(marks)
    found = dilated(_inked(held.estimate()["labels"])[window].view(np.uint8), 1) > 0
    if np.count_nonzero(marks[window] & ~found.any(0)) < _FEWEST:
        return
    with ignoring(category=UnbleedWarning):
        start = initialise(Mixtures.from_gaps(scanned.with_gaps()[window]), held.problem.spec)
    own = LinearFamily(*start).modes({}, _ITERATIONS)[0]
    spare = spare_sources(own.state.problem, own.state.estimate())
    for ink in np.delete(_inked(own.labels), spare, 0) & marks[window]:
        lost = ink & ~found[(found & ink).sum((1, 2)).argmax()]
        if lost.sum() > max(_FEWEST, _MOST_LOST * ink.sum()):
            y, x = np.argwhere(lost)[lost.sum() // 2] + [each.start for each in window[1:]]
            raise InputError(
                f"this fit would miss {lost.sum() / ink.sum():.0%} of an ink in the new images, as "
                f"near column {x} of row {y}; it may have learnt from too small a part, or from "
                "another scan. Fit them themselves, or give as_is=True to go on"
            )


def _marks(problem: Problem, point: Point) -> np.ndarray:
    """True (y, x) where some mixture stands clear of its paper."""
    data, faintest = problem.data, _FAINTEST * np.ptp(StateLikelihood(problem, point).mean, 1).max()
    if background := problem.background:
        data = background.levelled(data, background.rough_knots(data))
    gap = np.abs(blurred((data.planes - data.median[..., None, None]).mean(1), 1))
    usual = np.median(gap.reshape(len(gap), -1)[:, data.sampled], 1)
    return data.seen & (gap > np.maximum(_CLEAR * usual, faintest)[:, None, None]).any(0)


def _round_most_of(marks: np.ndarray) -> Window:
    """A square about their median row and column."""
    counts = marks.sum(1).cumsum(), marks.sum(0).cumsum()
    middles = (np.searchsorted(each, each[-1] / 2) for each in counts)
    starts = np.maximum(np.minimum([*middles], np.array(marks.shape) - _SIDE // 2) - _SIDE // 2, 0)
    return ..., *(slice(start, start + _SIDE) for start in starts)


def _inked(labels: np.ndarray) -> np.ndarray:
    """As (field, y, x): where each field is not in its commonest class."""
    fields = labels.reshape(-1, *labels.shape[-2:])
    return np.array([field != np.bincount(field.ravel()).argmax() for field in fields])
