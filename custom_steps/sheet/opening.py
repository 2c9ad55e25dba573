"""A first look at a ghost, from how one side's edges follow the other's. It needs no labels."""

from typing import NamedTuple

import cv2
import numpy as np

from unbleed.models.sheet.colour import Scale
from unbleed.scans.grids import blur, components
from unbleed.scans.ground import slopes
from unbleed.scans.paper import BLACK

STRENGTHS = np.geomspace(0.01, 0.8, 40)
EXPOSURES = np.linspace(0.05, 1, 20)
SURELY_EXPOSED = 0.8  # the estimate runs low, as the paint's own edges are in the way
SMALLEST_PIECE = 5000  # pixels
SAMPLE = 20_000
CLEARLY_ADDITIVE = 0.15  # how much better that law must fit on dark ground, for each pixel
FEWEST_ON_DARK = 300
STRONGEST_ADDITIVE = 0.2  # a stronger ghost could not be subtracted from ink


class Opening(NamedTuple):
    multiplied: float  # the ghost's strength in density
    subtracted: float  # and in light
    additive_lead: float  # the evidence for the second law
    on_dark: int  # the pixels that gave it

    def strength(self, scale: Scale) -> float:
        return self.subtracted if scale.additive else self.multiplied


def first_look(own: np.ndarray, behind: np.ndarray, stroke: float) -> Opening:
    """From a side's grey pixels and those `behind` them, NaN where there are none."""
    white = np.quantile(own[::3, ::3], 0.9) + BLACK
    level, darkness = blur(own, 0.7), -np.log(behind + np.float32(BLACK))
    here, cause, light = (
        slopes(p).ravel() for p in (level, blur(darkness, 1.5), blur(behind, 1.5))
    )
    strong, level = np.nan_to_num(np.abs(cause)), level.ravel()
    unclipped = cv2.erode(own, np.ones((3, 3), np.uint8)).ravel() > BLACK / 2
    usable = (strong > max(np.quantile(strong[::7], 0.8), 1e-3)) & unclipped
    bare = np.flatnonzero(usable & (level > 0.55 * white))
    if not len(bare := bare[:: len(bare) // SAMPLE + 1]):
        return Opening(0.0, 0.0, 0.0, 0)
    multiplied, _ = _robust_slope(here[bare], -cause[bare] * level[bare])
    subtracted, scale = _robust_slope(here[bare], light[bare])
    # The laws agree on paper, so they are judged on dark ground, away from its own edges.
    window = np.ones((2 * round(stroke) + 3,) * 2, np.uint8)
    dark = usable & (cv2.dilate(own, window).ravel() < 0.7 * white)
    expected = subtracted * light[dark]
    fits = [_closeness(here[dark] - e, scale) for e in (expected, expected * level[dark] / white)]
    lead = float(fits[0].sum() - fits[1].sum())
    return Opening(multiplied, subtracted, lead, int(np.maximum(*fits).sum()))


def is_additive(openings: list[Opening]) -> bool:
    on_dark = sum(each.on_dark for each in openings)
    lead = sum(each.additive_lead for each in openings)
    faint = max(each.subtracted for each in openings) < STRONGEST_ADDITIVE
    return faint and on_dark >= FEWEST_ON_DARK and lead > CLEARLY_ADDITIVE * on_dark


def exposure_of(area: np.ndarray, darkness: np.ndarray, ghost: np.ndarray) -> np.ndarray:
    """The share of the `ghost` that shows on each piece of a painted `area`: paint may be opaque.

    Pieces that are too small to tell are judged together.
    """
    exposure, (count, pieces) = np.ones_like(ghost), components(area)
    at = np.flatnonzero(cv2.erode(area.view(np.uint8), np.ones((3, 3), np.uint8)))
    if len(at) < FEWEST_ON_DARK:
        return exposure
    effect, cause = (slopes(blur(plane, 0.7)).ravel()[at] for plane in (darkness, ghost))
    large = np.bincount(pieces.ravel()[at], minlength=count) >= SMALLEST_PIECE
    groups, shares = np.arange(count) * large, np.ones(count, np.float32)
    for group in np.unique(groups).tolist():
        if len(own := np.flatnonzero(groups[pieces.ravel()[at]] == group)) >= FEWEST_ON_DARK:
            own = own[np.abs(cause[own]) >= np.quantile(np.abs(cause[own]), 0.7)]
            own = own[:: len(own) // SAMPLE + 1]
            share, _ = _robust_slope(effect[own], cause[own], EXPOSURES)
            shares[groups == group] = min(share / SURELY_EXPOSED, 1)
    exposure[area] = shares[pieces[area]]
    return exposure


def _closeness(miss: np.ndarray, scale: float | np.ndarray) -> np.ndarray:
    return 1 / (1 + (np.abs(miss) / scale) ** 2)


def _robust_slope(
    effect: np.ndarray, cause: np.ndarray, among: np.ndarray = STRENGTHS
) -> tuple[float, float]:
    """The slope that most pixels agree on, and how closely they do."""
    scale = 0.5 * float(np.quantile(np.abs(effect), 0.3)) + 1e-4
    fits = [_closeness(effect - np.float32(each) * cause, scale).sum() for each in among]
    return float(among[np.argmax(fits)]), scale
