"""The ghosts that the next pages of a book cast on a leaf.

The page that a side faces has set ink off on it. The page that its back faces lay beneath it when
it was scanned. Their marks are measured once, and then taken as given.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import cv2
import numpy as np

from unbleed.custom_steps.sheet.side import ScannedSide
from unbleed.custom_steps.sheet.survey.ground import without_strokes
from unbleed.models.sheet.colour import Scale
from unbleed.models.sheet.tuning import FRINGE, MARK_UNIT, PALEST_INK
from unbleed.scans import Scan
from unbleed.scans.alignment import Warp
from unbleed.scans.alignment.flow import own_marks
from unbleed.scans.alignment.one_way import Found, find_ghost
from unbleed.scans.derived import Derived, Image, row_bands
from unbleed.scans.filters import darkest, grey
from unbleed.scans.grids import Box, blur, enlarge, shrink
from unbleed.scans.paper import absorbance, ink_threshold, measure_paper
from unbleed.threads import in_threads

FAINTEST_INK = 0.8  # of the darkness that best splits ink from paper; paler marks may be ghosts
DARKEST_SET_OFF = 0.65  # of the ink that it came from


class Neighbour(NamedTuple):
    """A page beside a leaf. `may_cast` has the kinds of ghost to look for on each side."""

    scan: Scan
    may_cast: Mapping[int, Sequence[str]]


class Sighting(NamedTuple):
    """On a `side`, of the `neighbour` with that number."""

    side: int
    kind: str
    neighbour: int
    found: Found


class Ink(NamedTuple):
    """A neighbour's strokes with their fringes, as `ScannedSide.store` has marks."""

    marks: np.ndarray
    faintest: float
    stroke: float

    @classmethod
    def of(cls, pixels: Image, scale: Scale) -> "Ink":
        paper, (rows, columns, _) = measure_paper(pixels), pixels.shape
        small = scale.darkness(shrink(pixels, paper.step))
        ground, _ = without_strokes(small, paper.stroke / paper.step)
        paper = paper._replace(page=paper.page * (paper.edges < 0.5))
        marks = np.empty(pixels.shape, np.uint16)
        for band in row_bands(marks[..., 0]):
            box = Box(band.start, 0, min(band.stop, rows), columns)
            over = scale.darkness(pixels[band]) - enlarge(ground, paper.step, box)
            marks[band] = (over * (paper.on_page(box) / MARK_UNIT)[..., None]).clip(0, 65535)
        split = ink_threshold(_depth(marks[::3, ::3]))
        whole = cls(marks, max(FAINTEST_INK * split, PALEST_INK), paper.stroke)
        return whole._only(_depth(marks) > whole.faintest)

    def without_set_off(self, own: np.ndarray, warp: Warp) -> "Ink":
        """Less what the `own` marks of the page that it faces left on it; `warp` leads from those.

        Its ghost would fall on the very strokes that it came from, and lighten them.
        """
        depth = _depth(self.marks)
        facing = warp.inverse(depth.shape).pull(_depth(own), Box(0, 0, *depth.shape))
        return self._only(own_marks(depth, facing, DARKEST_SET_OFF, self.faintest))

    def _only(self, inked: np.ndarray) -> "Ink":
        reach = (2 * max(round(FRINGE * self.stroke), 1) + 1,) * 2
        near = cv2.dilate(inked.view(np.uint8), cv2.getStructuringElement(cv2.MORPH_ELLIPSE, reach))
        return self._replace(marks=self.marks * near.astype(bool)[..., None])


def _depth(marks: np.ndarray) -> np.ndarray:
    return darkest(marks) * np.float32(MARK_UNIT)


def sightings(
    sides: Sequence[ScannedSide],
    ghosts: Sequence[np.ndarray],
    neighbours: Sequence[Neighbour],
    inks: Sequence[Ink],
) -> list[Sighting]:
    """At most one of each kind on a side. `ghosts` are those of the back, at the survey's size."""
    wanted = [
        (side, kind, number)
        for number, neighbour in enumerate(neighbours)
        for side, kinds in neighbour.may_cast.items()
        for kind in kinds
        if inks[number].marks.any()
    ]
    pages = {side: _without(sides[side], ghosts[side]) for side in {each[0] for each in wanted}}
    sources = [grey(ink.marks) * np.float32(MARK_UNIT) for ink in inks]
    seen: dict[tuple[int, int], Sighting] = {}  # by side and neighbour

    def look(job: tuple[int, str]) -> None:
        (side, kind), back = job, sides[job[0]].back
        for number in (n for *each, n in wanted if tuple(each) == job and (side, n) not in seen):
            behind = seen.get((back.source, number)) if back and kind == "beneath" else None
            guess = back.warp.followed_by(behind.found.warp) if back and behind else None
            page, source = (np.exp(-each)[..., None] for each in (pages[side], sources[number]))
            if found := find_ghost(page, source, mirrored=kind == "facing", guess=guess):
                seen[side, number] = Sighting(side, kind, number, found)
                cast = found.warp.pull(sources[number], Box(0, 0, *sides[side].shape))
                pages[side] -= np.float32(found.strength) * blur(cast, found.width)
                return

    # The facing ghosts first: they hide the fainter ones, and lead to them.
    for kind in ("facing", "beneath"):
        in_threads(look, [(side, kind) for side in pages])
    return sorted(seen.values(), key=lambda each: (each.side, each.kind != "facing"))


def _without(side: ScannedSide, ghost: np.ndarray) -> np.ndarray:
    """The side's grey density, less a `ghost`."""
    shown = side.surveyed(grey(ghost), Box(0, 0, *side.shape))
    return absorbance(side.scale.without(np.asarray(Derived(grey, side.pixels)), shown)[..., None])
