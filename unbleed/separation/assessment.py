"""Can a separation be used? One plain answer, from how the images line up and from the verdict."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from unbleed.analysis.checks import Check, posterior_check
from unbleed.analysis.lineup import FEW, Lineup, lineup
from unbleed.inference.result import Result

_REPLICATES, _SIDE = 20, 240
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
    apart = {number: each for number, each in enumerate(lineups, 1) if not each.is_good}
    if apart:
        advice = (*_mirrorings(images, apart, mirrored), _RAW_SCANS)
        number, worst = min(apart.items(), key=lambda item: item[1].in_line)
        found = (
            f"images {number} and {number + 1} show the same strokes in the same place on "
            f"{worst.in_line:.0%} of the written area."
        )
        if all(each.in_line < FEW for each in lineups):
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


def _mirrorings(
    images: np.ndarray, apart: Collection[int], mirrored: Collection[int]
) -> Iterator[str]:
    """For the first pair that a flip would put right."""
    for number in apart:
        if lineup(images[number - 1], images[number][:, ::-1]).is_good:
            given = [each for each in (number + 1, number) if each in mirrored]
            change = f"leave out --mirror {given[0]}" if given else f"add --mirror {number + 1}"
            yield f"Images {number} and {number + 1} line up if one is flipped: {change}."
            return
