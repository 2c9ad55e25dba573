"""Find on a page the ghost of another page, which need not carry one in return."""

from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from unbleed.scans.alignment.features import GHOST, INK, Features, Picture
from unbleed.scans.alignment.flow import block_matches
from unbleed.scans.alignment.matching import Trial, bent_finely, best_trial, working_factors
from unbleed.scans.alignment.warp import Matches, Warp
from unbleed.scans.grids import Box, blur
from unbleed.scans.paper import absorbance, ink_threshold
from unbleed.scans.planes import local_mean

LEAST_SEARCH, SURE_SEARCH = 0.2, 0.4  # confidences; between them, the peak must be clear too
# How far the correlation at a warp must stand out from that at others nearby, in their standard
# deviations. Unrelated pages reach about 3.5.
CLEAR_PEAK = 4.5
REACH, SLACK = 32, 6  # pixels at the working size: of those others, and of the peak
WIDTHS = (0.8, 1.3, 2.0, 3.2)  # blurs that a ghost is tried at
STIFFNESSES = (100.0, 5.0, 0.3)  # of a correction to the warp
STEPS = 3
ALONG = 25  # pixels
BLANK = 0.5  # a page's ink threshold, over that of the page that it faces
SHARED_INK, SHARED_OVER = 0.6, 25  # a correlation of the two inks, and over how many pixels


class Found(NamedTuple):
    """`warp` leads from the page's pixels to the source's. The rest is rough."""

    warp: Warp
    strength: float
    width: float  # of the blur, in the page's pixels


def find_ghost(
    page: np.ndarray, source: np.ndarray, *, mirrored: bool, guess: Warp | None = None
) -> Found | None:
    """Where the ink of `source` shows on `page`, if it does.

    Both are (y, x, channel). A `guess` that is right finds a ghost too faint to be searched for.
    """
    columns = source.shape[1]
    flip = np.eye(3) if mirrored else np.array([[-1, 0, columns - 1], [0, 1, 0], [0, 0, 1.0]])
    # On a blank page, the ink that was set off is the darkest there is, and so passes for ink.
    here = Picture(page, shows=(INK, GHOST) if mirrored and _is_blank(page, source) else (GHOST,))
    there = Picture(source if mirrored else np.ascontiguousarray(source[:, ::-1]), shows=(INK,))
    found = guess and _near_guess(here, there, guess.then(flip))
    if not found:
        best = best_trial(here, there)
        if not best or best.confidence < LEAST_SEARCH:
            return None
        found = bent_finely(here, there, best)
        # Unmirrored, print that both pages bear would match too.
        is_sure = mirrored and best.confidence >= SURE_SEARCH
        if not is_sure and _View(found.front, found.back, found.warp).peak()[0] < CLEAR_PEAK:
            return None
    warp, strength, width = _polished(found.front, found.back, found.warp, mirrored)
    warp = warp.rescaled(found.front.to_page, found.back.to_page, page.shape).then(flip)
    return Found(warp, strength, width * found.front.to_page[0, 0])


def rough_strength(trial: Trial) -> float:
    """Of the ghosts that two scans which match cast on each other."""
    back = trial.warp.inverse(trial.back.density.shape)
    views = (trial.front, trial.back, trial.warp), (trial.back, trial.front, back)
    return max(_View(*each, set_off=True).ghost()[0] for each in views)


def _is_blank(page: np.ndarray, facing: np.ndarray) -> bool:
    densities = (absorbance(each[::3, ::3]) for each in (page, facing))
    own, other = (ink_threshold(each - np.median(each)) for each in densities)
    return own < BLANK * other


def _near_guess(here: Picture, there: Picture, guess: Warp) -> Trial | None:
    if not (factors := working_factors(here, there, guess.scale)):
        return None
    page, source = here.features(factors[0]), there.features(factors[1])
    to_page, to_source = np.linalg.inv([page.to_page, source.to_page])
    warp = guess.rescaled(to_page, to_source, page.planes.shape)
    height, shift = _View(page, source, warp).peak()
    if height < CLEAR_PEAK:
        return None
    return Trial(1.0, warp.moved(*warp.affine[:2, :2] @ shift), page, source)


class _View:
    """A page's bare paper, with the ink of a source laid over it."""

    def __init__(self, page: Features, source: Features, warp: Warp, set_off: bool = False) -> None:
        whole = Box(0, 0, *page.density.shape)
        self.ink = warp.pull(source.density, whole)
        darkest, of_source = (ink_threshold(each.density[::2, ::2]) for each in (page, source))
        blank = set_off and darkest < BLANK * of_source
        inked = (page.density > (BLANK * of_source if blank else darkest)).view(np.uint8)
        self.free = 1 - cv2.dilate(inked, np.ones((5, 5), np.uint8)).astype(np.float32)
        if not blank:
            # Where both pages bear the same print, the fringe of a stroke would pass for its ghost.
            self.free *= _likeness(page.density, self.ink) < SHARED_INK
        level = local_mean(page.density, self.free, 8, 0.03)
        self.density, self.shown = page.density, (page.density - level) * self.free

    def peak(self) -> tuple[float, np.ndarray]:
        """How far the best correlation within the slack stands out, and its shift (x, y)."""
        # Clean paper counts for more than that among other ghosts.
        power = blur(self.shown**2, 6) / (blur(self.free, 6) + np.float32(1e-3))
        grain = np.sqrt(power + 0.3 * np.median(power) + np.float32(1e-6))
        shown, ink = (
            np.tanh(self.shown / (2 * grain)) / grain,
            blur(self.ink, 1.5) - blur(self.ink, 5),
        )
        surface = cv2.matchTemplate(np.pad(ink, REACH), shown, cv2.TM_CCORR).astype(float)
        # What is constant along a row or a column of shifts comes from lines, not from letters.
        surface -= np.median(surface, 0)
        surface -= np.median(surface, 1, keepdims=True)
        # Lines on lines give each row of shifts its own spread.
        spread = 1.48 * np.maximum(np.median(np.abs(surface), 1), np.median(np.abs(surface)))
        near = np.s_[REACH - SLACK : REACH + SLACK + 1]
        y, x = np.unravel_index(surface[near, near].argmax(), (2 * SLACK + 1,) * 2)
        height = surface[near, near][y, x] / (spread[near].mean() + 1e-9)
        return float(height), np.array([x, y], float) - SLACK

    def ghost(self) -> tuple[float, float]:
        """The strength and the blur that explain most."""
        shown, fits = self._within_lines(self.density), []
        for width in WIDTHS:
            pattern = self._within_lines(blur(self.ink, width))
            cross, power = float(np.sum(pattern * shown)), float(np.sum(pattern**2)) + 1e-9
            fits.append((cross / power**0.5, max(cross / power, 0), width))
        return max(fits)[1:]

    def _within_lines(self, plane: np.ndarray) -> np.ndarray:
        """On the bare paper, less its mean along the row: any two pages' lines are much alike."""
        total, count = (cv2.blur(each, (ALONG, 1)) for each in (plane * self.free, self.free))
        return (plane - total / (count + np.float32(1e-4))) * self.free


def _likeness(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    def mean(plane: np.ndarray) -> np.ndarray:
        return cv2.blur(plane, (SHARED_OVER, SHARED_OVER))

    first, second = (plane - mean(plane) for plane in (first, second))
    return mean(first * second) / np.sqrt(np.abs(mean(first**2) * mean(second**2)) + 1e-5)


def _polished(page: Features, source: Features, warp: Warp, set_off: bool) -> Found:
    view = _View(page, source, warp, set_off)
    (_, width), whole = view.ghost(), Box(0, 0, *page.density.shape)
    for step in range(STEPS):
        pattern = blur(warp.pull(source.density, whole), max(width, 2 - step / 2))
        matches = block_matches(pattern, page.density, view.free, warp)
        if (corrected := _corrected(warp, matches)) is None:
            break
        warp = corrected
    return Found(warp, *_View(page, source, warp, set_off).ghost())


def _corrected(warp: Warp, matches: Matches) -> Warp | None:
    """With the bend that best predicts a third of the matches from the others, if any helps."""
    if len(matches.here) < 12:
        return None
    evidence = np.trace(matches.precision, axis1=1, axis2=2)[:, None, None]
    precision = matches.precision / (1 + evidence / np.quantile(evidence, 0.8))
    misses = Matches(matches.here, matches.here + matches.there - warp(matches.here), precision)
    still = replace(warp, affine=np.eye(3), bend=np.zeros_like(warp.bend))
    held_out = np.arange(len(evidence)) % 3 == 0
    used, tested = (Matches(*(part[rows] for part in misses)) for rows in (~held_out, held_out))
    losses = [tested.distance(still.fitted(used, stiffness)) for stiffness in STIFFNESSES]
    if min(losses) >= tested.distance(still):
        return None
    return replace(warp, bend=warp.bend + still.fitted(misses, STIFFNESSES[np.argmin(losses)]).bend)
