"""The ghosts that the next pages of a book cast on a leaf.

The page that a side faces has set ink off on it. The page that its back faces lay beneath it when
it was scanned. Their marks are measured once, and then taken as given.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import cv2
import numpy as np

from unbleed.compiled import in_threads
from unbleed.custom_steps.sheet.side import ScannedSide
from unbleed.custom_steps.sheet.survey.ground import without_strokes
from unbleed.models.sheet.colour import Scale
from unbleed.models.sheet.tuning import FRINGE, MARK_UNIT, PALEST_INK
from unbleed.scans import Scan
from unbleed.scans.alignment import Warp
from unbleed.scans.alignment.one_way import find_ghost
from unbleed.scans.filters import grey
from unbleed.scans.grids import Box, blur, enlarge, shrink
from unbleed.scans.paper import absorbance, ink_threshold, measure_paper
from unbleed.scans.raster import row_bands

FAINTEST_INK = 0.8  # of the darkness that best splits ink from paper; paler marks may be ghosts


class Neighbour(NamedTuple):
    """A page beside a leaf. `may_cast` has the kinds of ghost to look for on each side."""

    scan: Scan
    may_cast: Mapping[int, Sequence[str]]


class Sighting(NamedTuple):
    """`warp` leads from the pixels of a `side` to those of the `neighbour` with that number."""

    side: int
    kind: str
    neighbour: int
    warp: Warp


def ink_of(pixels: np.ndarray, scale: Scale) -> np.ndarray:
    """A page's strokes with their fringes, as `ScannedSide.stored` has marks."""
    paper, (rows, columns, _) = measure_paper(pixels), pixels.shape
    ground, _ = without_strokes(
        scale.darkness(shrink(pixels, paper.step)), paper.stroke / paper.step
    )
    paper = paper._replace(page=paper.page * (paper.edges < 0.5))
    marks, depth = np.empty(pixels.shape, np.uint16), np.empty((rows, columns), np.float32)
    for band in row_bands(depth):
        box = Box(band.start, 0, min(band.stop, rows), columns)
        over = scale.darkness(pixels[band]) - enlarge(ground, paper.step, box)
        depth[band] = over.max(2) * paper.on_page(box)
        marks[band] = (over * np.float32(1 / MARK_UNIT)).clip(0, 65535)
    inked = depth > max(FAINTEST_INK * ink_threshold(depth[::3, ::3]), PALEST_INK)
    reach = 2 * max(round(FRINGE * paper.stroke), 1) + 1
    near = cv2.dilate(
        inked.view(np.uint8), cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (reach,) * 2)
    )
    marks[near == 0] = 0
    return marks


def sightings(
    sides: Sequence[ScannedSide],
    ghosts: Sequence[np.ndarray],
    neighbours: Sequence[Neighbour],
    inks: Sequence[np.ndarray],
) -> list[Sighting]:
    """At most one of each kind on a side. `ghosts` are those of the back, at the survey's size."""
    wanted = [
        (side, kind, number)
        for number, neighbour in enumerate(neighbours)
        for side, kinds in neighbour.may_cast.items()
        for kind in kinds
        if inks[number].any()
    ]
    pages = {side: _without(sides[side], ghosts[side]) for side in {each[0] for each in wanted}}
    sources = [grey(ink) * np.float32(MARK_UNIT) for ink in inks]
    seen: dict[tuple[int, int], Sighting] = {}  # by side and neighbour

    def look(job: tuple[int, str]) -> None:
        (side, kind), back = job, sides[job[0]].back
        for number in (n for *each, n in wanted if tuple(each) == job and (side, n) not in seen):
            behind = seen.get((back.source, number)) if back and kind == "beneath" else None
            guess = back.warp.followed_by(behind.warp) if back and behind else None
            page, source = (np.exp(-each)[..., None] for each in (pages[side], sources[number]))
            if found := find_ghost(page, source, mirrored=kind == "facing", guess=guess):
                seen[side, number] = Sighting(side, kind, number, found.warp)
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
    return absorbance(side.scale.without(grey(side.pixels), shown)[..., None])
