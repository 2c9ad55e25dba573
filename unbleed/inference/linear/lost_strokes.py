"""Whether parameters that were learnt elsewhere lose the writing of an image.

Paler ink, glare or a bent curve of tones turn strokes into paper, and heavy tails hide that from
any check of the residuals. A quick fit of the image itself shows it.
"""

import cv2
import numpy as np

from unbleed.errors import InputError, UnbleedWarning, ignoring
from unbleed.inference.linear.family import LinearFamily
from unbleed.inference.linear.inks import spare_sources
from unbleed.inference.linear.mean_field import MeanField
from unbleed.models.family import Window
from unbleed.models.linear.background import KNOTS
from unbleed.models.linear.mixtures import Mixtures
from unbleed.models.linear.starts import initialise

_SIDE, _ITERATIONS = 600, 30  # of the window that is fitted
_CLEAR = 6  # times the median distance from the paper
_FEWEST, _MOST_LOST = 50, 0.02  # pixels, and a share of one source's ink


def require_strokes_kept(held: MeanField, scanned: Mixtures) -> None:
    """By the labels that `held` gives to the images, which are here as they were `scanned`."""
    problem, seen = held.problem, scanned.seen
    paper = problem.data.median[..., None, None]
    if problem.background:
        paper = problem.background.planes(np.float32(held.point[KNOTS]))
    gap = np.abs((problem.data.planes - paper).mean(1))
    usual = np.median(gap.reshape(len(gap), -1)[:, scanned.sampled], 1)
    marks = seen & (gap > _CLEAR * usual[:, None, None]).any(0)
    found = _inked(held.estimate()["labels"]).any(0).view(np.uint8)
    missed = marks & (cv2.dilate(found, np.ones((3, 3), np.uint8)) == 0)
    if np.count_nonzero(missed[window := _round_most_of(marks)]) < _FEWEST:
        return
    with ignoring(category=UnbleedWarning):
        start = initialise(Mixtures.from_gaps(scanned.with_gaps()[window]), problem.spec)
    own = LinearFamily(*start).modes({}, _ITERATIONS)[0]
    spare = spare_sources(own.state.problem, own.state.estimate())
    for ink in np.delete(_inked(own.labels), spare, 0) & seen[window]:
        if (lost := ink & missed[window]).sum() > max(_FEWEST, _MOST_LOST * ink.sum()):
            y, x = np.argwhere(lost)[lost.sum() // 2] + [each.start for each in window[1:]]
            raise InputError(
                f"x has marks that this fit would take for paper, as near x {x}, y {y}: their ink "
                "or its scan is unlike the fit's; fit x itself, or give as_is=True to go on"
            )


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
