"""A first look at a ghost, from how one side's edges follow the other's. It needs no labels."""

from typing import NamedTuple, Self

import cv2
import numpy as np

from unbleed.models.sheet.colour import Scale
from unbleed.scans.filters import grey, slopes
from unbleed.scans.grids import blur
from unbleed.scans.paper import BLACK

STRENGTHS = np.geomspace(0.01, 0.8, 40)
SAMPLE = 20_000
DARK_GROUND = 0.6  # of white
LOCAL_STRENGTHS = (0.75, 0.87, 1.0, 1.15, 1.3)  # under dark ground, as shares of the paper's
CLEARLY_ADDITIVE = 1.02  # how many times better that law must fit there
FEWEST_ON_DARK = 300
STRONGEST_ADDITIVE = 0.2  # a stronger ghost could not be subtracted from ink


class Opening(NamedTuple):
    multiplied: float = 0.0  # the ghost's strength in density
    subtracted: float = 0.0  # and in light
    fits: tuple[float, float] = (0.0, 0.0)  # how many pixels of dark ground agree with each law

    def strength(self, scale: Scale) -> float:
        return self.subtracted if scale.additive else self.multiplied


def opening_of(own: np.ndarray, behind: np.ndarray, stroke: float) -> Opening:
    """From a side's pixels (y, x, channel) and those `behind` them, NaN where there are none."""
    if own.shape != behind.shape:
        own, behind = grey(own)[..., None], grey(behind)[..., None]
    edges = _Edges.of(grey(own), grey(behind))
    darkness = blur(-np.log(grey(behind) + np.float32(BLACK)), 1.5)
    cause = slopes(darkness).ravel()
    bare = _sample(_steepest(cause) & edges.unclipped & (edges.level > 0.55 * edges.white))
    if not len(bare):
        return Opening()
    multiplied = robust_slope(edges.here[bare], -cause[bare] * edges.level[bare])
    subtracted = robust_slope(edges.here[bare], edges.light[bare])
    if subtracted > STRONGEST_ADDITIVE:
        return Opening(multiplied, subtracted)
    return Opening(multiplied, subtracted, _fits_on_dark(own, behind, subtracted, stroke))


def is_additive(openings: list[Opening]) -> bool:
    multiplied, subtracted = np.sum([each.fits for each in openings], axis=0)
    faint = max(each.subtracted for each in openings) <= STRONGEST_ADDITIVE
    return bool(faint and subtracted > max(CLEARLY_ADDITIVE * multiplied, FEWEST_ON_DARK))


class _Edges(NamedTuple):
    """Of one plane and that behind it, flat."""

    level: np.ndarray
    here: np.ndarray
    light: np.ndarray  # the slopes behind, as soft as a ghost's
    unclipped: np.ndarray
    white: float

    @classmethod
    def of(cls, own: np.ndarray, behind: np.ndarray) -> Self:
        level, unclipped = blur(own, 0.7), cv2.erode(own, np.ones((3, 3), np.uint8)) > BLACK / 2
        planes = level, slopes(level), slopes(blur(behind, 1.5)), unclipped
        level, here, light, unclipped = (plane.ravel() for plane in planes)
        return cls(level, here, light, unclipped, float(np.quantile(own[::3, ::3], 0.9)) + BLACK)


def _fits_on_dark(
    own: np.ndarray, behind: np.ndarray, strength: float, stroke: float
) -> tuple[float, float]:
    """The laws agree on paper, so they are judged where a channel is dark, away from its edges."""
    window, found = np.ones((2 * round(stroke) + 3,) * 2, np.uint8), []
    for plane, backing in zip(cv2.split(own), cv2.split(behind), strict=True):
        dark = cv2.dilate(plane, window).ravel() < DARK_GROUND * np.quantile(plane[::3, ::3], 0.9)
        if dark.any():
            edges = _Edges.of(plane, backing)
            at = _sample(dark & edges.unclipped & _steepest(edges.light))
            found.append(
                (edges.here[at], strength * edges.light[at], edges.level[at] / edges.white)
            )
    if not found:
        return 0.0, 0.0
    here, expected, level = map(np.concatenate, zip(*found, strict=True))

    def fit(ghost: np.ndarray) -> float:
        scale = np.abs(expected) / 2
        return max(float(_closeness(here - k * ghost, scale).sum()) for k in LOCAL_STRENGTHS)

    return fit(expected * level), fit(expected)


def _steepest(rises: np.ndarray) -> np.ndarray:
    size = np.nan_to_num(np.abs(rises))
    return size > max(np.quantile(size[::7], 0.8), 1e-3)


def _sample(chosen: np.ndarray) -> np.ndarray:
    at = np.flatnonzero(chosen)
    return at[:: len(at) // SAMPLE + 1]


def _closeness(miss: np.ndarray, scale: float | np.ndarray) -> np.ndarray:
    return 1 / (1 + (np.abs(miss) / scale) ** 2)


def robust_slope(effect: np.ndarray, cause: np.ndarray, among: np.ndarray = STRENGTHS) -> float:
    """The slope that most pixels agree on."""
    scale = 0.5 * float(np.quantile(np.abs(effect), 0.3)) + 1e-4
    fits = [_closeness(effect - np.float32(each) * cause, scale).sum() for each in among]
    return float(among[np.argmax(fits)])
