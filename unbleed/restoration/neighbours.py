"""The ghosts that the next pages of a book cast on a leaf.

The page that a side faces has set ink off on it. The page that its back faces lay beneath it when
it was scanned. Their marks are measured once, and then taken as given.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from unbleed.models.sheet.tuning import TUNING
from unbleed.restoration.em.ghost_shape import first_shape
from unbleed.restoration.em.side import Ghost, Side
from unbleed.restoration.em.start import bare_level
from unbleed.restoration.registration import BOTH, Overlay, reduced
from unbleed.scans import Scan
from unbleed.scans.alignment import Warp
from unbleed.scans.alignment.flow import own_marks
from unbleed.scans.alignment.one_way import Found, find_ghost
from unbleed.scans.derived import Image
from unbleed.scans.paper import ink_threshold
from unbleed.scans.planes import blurred, dilated, grey
from unbleed.threads import in_threads

Array = np.ndarray


class Neighbour(NamedTuple):
    """A page beside a leaf. `may_cast` has the kinds of ghost to look for on each side."""

    scan: Scan
    may_cast: Mapping[int, Sequence[str]]


class Ink(NamedTuple):
    """A neighbour's strokes with their fringes. Paler marks may be ghosts."""

    marks: Array
    faintest: float
    stroke: float

    @classmethod
    def of(cls, image: Image, like: Side) -> Self:
        step = max(round(like.step * max(image.shape[:2]) / max(like.image.shape[:2])), 1)
        marks = reduced(image, step, like.scale.darkness)
        marks = np.maximum(marks - bare_level(marks, np.ones_like(marks[0]), like.stroke), 0)
        depth = marks.max(0)
        faintest = max(TUNING.neighbours_ink * ink_threshold(depth[::3, ::3]), TUNING.palest_ink)
        return cls(marks, faintest, like.stroke)._only(depth > faintest)

    def without_set_off(self, side: Side, warp: Warp) -> Self:
        """Less what the `side` that it faces left on it; `warp` leads from there.

        Its ghost would fall on the very strokes that it came from, and lighten them.
        """
        depth, own = self.marks.max(0), (side.darkness - side.ghost - side.level).max(0)
        facing = Overlay(warp.inverse(depth.shape), depth.shape)(own)
        return self._only(own_marks(depth, facing, TUNING.darkest_set_off, self.faintest))

    def _only(self, inked: Array) -> Self:
        near = dilated(inked.view(np.uint8), TUNING.fringe_width * self.stroke)
        return self._replace(marks=self.marks * near)


def add_neighbours(
    sides: Sequence[Side], images: Sequence[Image], neighbours: Sequence[Neighbour]
) -> list[Array]:
    """Give the sides each ghost that shows once the back's is off, and return the pages' marks."""
    inks = in_threads(lambda image: Ink.of(image, sides[0]), images)
    for (s, number), (kind, found) in _detections(sides, neighbours, inks).items():
        side, ink = sides[s], inks[number]
        if kind == "facing":
            inks[number] = ink.without_set_off(side, found.warp)
        shape = first_shape(side, side.parameters.ink[0], len(ink.marks), found.width)
        if kind == "facing" or not side.back:
            # A blur that hid its letters would explain any lines that lie on its own.
            shape = shape._replace(widths=np.minimum(shape.widths, 2 * found.width))
        overlay = Overlay(found.warp, side.leaf.shape)
        side.ghosts.append(Ghost(kind, len(BOTH) + number, overlay, shape, found.strength))
    return [ink.marks for ink in inks]


def _detections(
    sides: Sequence[Side], neighbours: Sequence[Neighbour], inks: Sequence[Ink]
) -> dict[tuple[int, int], tuple[str, Found]]:
    """By side and neighbour; at most one of each kind on a side."""
    sources, seen = [grey(ink.marks) for ink in inks], dict[tuple[int, int], tuple[str, Found]]()
    pages = [
        -np.log(
            side.scale.pixels(
                grey(np.where(side.leaf, side.darkness - side.expected, side.level))
            ).clip(1e-3)
        )
        for side in sides
    ]

    def look(s: int, kind: str) -> None:
        back = sides[s].back
        for number, neighbour in enumerate(neighbours):
            if (
                kind not in neighbour.may_cast.get(s, ())
                or (s, number) in seen
                or not sources[number].any()
            ):
                continue
            behind = seen.get((back.source, number)) if back and kind == "beneath" else None
            guess = back.overlay.warp.followed_by(behind[1].warp) if back and behind else None
            page, source = (np.exp(-each)[..., None] for each in (pages[s], sources[number]))
            if found := find_ghost(page, source, mirrored=kind == "facing", guess=guess):
                seen[s, number] = kind, found
                shown = Overlay(found.warp, pages[s].shape)(sources[number])
                pages[s] -= float(found.strength) * blurred(shown, found.width)
                return

    # The facing ghosts first: they hide the fainter ones, and lead to them.
    in_threads(lambda s: look(s, "facing"), BOTH)
    in_threads(lambda s: look(s, "beneath"), BOTH)
    return dict(sorted(seen.items(), key=lambda each: (each[0][0], each[1][0] != "facing")))
