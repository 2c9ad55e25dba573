"""Can a separation be used? One plain answer, from how the images line up and from the verdict."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import cv2
import numpy as np

from unbleed.analysis.checks import Check, posterior_check
from unbleed.inference.result import Result

# Whether two mixtures show the same strokes at the same pixels.
#
# A fit can't tell: it takes a misplaced ghost for ink, and then predicts the page as well as ever.

_LONGEST_EDGE = 1600  # pixels; larger images are shrunk, so that a tile holds a few words
_TILE, _REACH = 160, 24  # pixels: a tile's side, and the largest shift that is tried
_FINE, _COARSE = 0.8, 3.0  # blurs whose difference keeps strokes, and drops light and stains
_AT_THE_PEAK = 0.75  # of the best correlation at any shift
_CLEAR = 3.0, 5.5  # times the correlations' spread: with no shift, and at any one of them all
_BLANK = 0.3  # of the contrast of a well-written tile


class Lineup(NamedTuple):
    """Shares of the written tiles whose strokes agree as they lie, and only when shifted."""

    in_line: float
    shifted: float


def lineup(first: np.ndarray, second: np.ndarray) -> Lineup:
    """Of two images (y, x, channel) of one size."""
    tiles = np.stack([_tiles(_strokes(image)) for image in (first, second)])
    contrast = tiles.std((2, 3)).max(0)
    tiles = tiles[:, contrast >= _BLANK * np.quantile(contrast, 0.75)]
    in_line, shifted = np.mean([_agreement(*pair) for pair in tiles.swapaxes(0, 1)], axis=0)
    return Lineup(float(in_line), float(shifted))


def _strokes(image: np.ndarray) -> np.ndarray:
    grey: np.ndarray = image.mean(2, dtype=np.float32)
    grey = np.nan_to_num(grey, nan=float(np.nanmean(grey)))
    if (step := math.ceil(max(grey.shape) / _LONGEST_EDGE)) > 1:
        size = [max(edge // step, 1) for edge in grey.shape[::-1]]
        grey = cv2.resize(grey, size, interpolation=cv2.INTER_AREA)
    return cv2.GaussianBlur(grey, (0, 0), _FINE) - cv2.GaussianBlur(grey, (0, 0), _COARSE)


def _tiles(image: np.ndarray) -> np.ndarray:
    rows, columns = (max(round(edge / _TILE), 1) for edge in image.shape)
    height, width = image.shape[0] // rows, image.shape[1] // columns
    grid = image[: rows * height, : columns * width].reshape(rows, height, columns, width)
    return grid.swapaxes(1, 2).reshape(-1, height, width)


def _agreement(first: np.ndarray, second: np.ndarray) -> tuple[bool, bool]:
    """Whether the correlation has a clear peak with no shift, and whether it has one elsewhere."""
    cross = np.fft.rfft2(first) * np.fft.rfft2(second).conj()
    # Half whitened, or lines of text and the page's edges would agree on any two pages.
    cross /= np.sqrt(np.abs(cross)) + 1e-12
    surface = np.abs(np.fft.irfft2(cross, first.shape))
    rows, columns = (np.arange(-_REACH, _REACH + 1) % edge for edge in first.shape)
    near = surface[np.ix_(rows, columns)]
    spread, peak = np.sqrt(np.mean(near**2)), near.max()
    if surface[0, 0] >= _AT_THE_PEAK * peak:
        return bool(surface[0, 0] > _CLEAR[0] * spread), False
    return False, bool(peak > _CLEAR[1] * spread)


_REPLICATES, _SIDE = 20, 240
_FEW, _MOST = 0.25, 0.5  # shares of the written tiles
_LOOK = "Compare the labels with the images: paper may have been taken for ink, or ink missed."
_RAW_SCANS = (
    "For raw scans of a leaf's two sides, use unbleed restore, which aligns them itself. "
    "This command needs images of one page that agree to within a pixel."
)


@dataclass(frozen=True, eq=False)
class Assessment:
    """`lineups` are those of each image with the next."""

    outcome: Literal["separated", "doubtful", "not separated"]
    message: str
    advice: tuple[str, ...]
    check: Check
    lineups: tuple[Lineup, ...]

    def __str__(self) -> str:
        return f"{self.outcome.capitalize()}: {self.message}"

    def to_dict(self) -> dict[str, Any]:
        return {
            "outcome": self.outcome,
            "message": self.message,
            "advice": self.advice,
            "predictive_check": self.check.table.to_dict("index"),
            "lineups": [each._asdict() for each in self.lineups],
        }


def assess(result: Result, mirrored: Collection[int] = ()) -> Assessment:
    """`mirrored` are the images, from 1, that were flipped before the fit."""
    images = result.mixtures.values
    check = posterior_check(result, replicates=_REPLICATES, side=_SIDE)
    lineups = tuple(lineup(*pair) for pair in pairwise(images))
    apart = {number: each for number, each in enumerate(lineups, 1) if not _is_in_line(each)}
    if apart:
        advice = (*_mirrorings(images, apart, mirrored), _RAW_SCANS)
        number, worst = min(apart.items(), key=lambda item: item[1].in_line)
        found = (
            f"images {number} and {number + 1} show the same strokes in the same place on "
            f"{worst.in_line:.0%} of the written area."
        )
        if all(each.in_line < _FEW for each in lineups):
            message = (
                f"{found} They are not aligned, or not of one page, or nothing shows through. "
                "Don't use these results."
            )
            return Assessment("not separated", message, advice, check, lineups)
        message = f"{found} Elsewhere they may be out of line, and the results there wrong."
        return Assessment("doubtful", message, advice, check, lineups)
    start = "the images line up, " if lineups else "there is only one image, "
    if (found_wrong := result.verdict.adequacy) and found_wrong.flaws:
        message = f"{start}but {found_wrong.findings}."
        return Assessment("doubtful", message, (_LOOK, *found_wrong.advice), check, lineups)
    if check.passed:
        message = f"{start}and the predictive check finds no difference between data and model."
    else:
        message = f"{start}and the predictive check finds no more misfit than real paper gives."
    return Assessment("separated", message, (), check, lineups)


def _is_in_line(found: Lineup) -> bool:
    return found.in_line >= _MOST and found.shifted < _FEW


def _mirrorings(
    images: np.ndarray, apart: Collection[int], mirrored: Collection[int]
) -> Iterator[str]:
    """For the first pair that a flip would put right."""
    for number in apart:
        if _is_in_line(lineup(images[number - 1], images[number][:, ::-1])):
            given = [each for each in (number + 1, number) if each in mirrored]
            change = f"leave out --mirror {given[0]}" if given else f"add --mirror {number + 1}"
            yield f"Images {number} and {number + 1} line up if one is flipped: {change}."
            return
