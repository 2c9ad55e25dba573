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
from unbleed.scans.planes import blurred, dilated, grey, local_mean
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


def are_facing(sides: Sequence[Side]) -> bool:
    """Whether two scans that match are facing pages: each then shows its own back's ghost too."""
    if np.mean([side.back.share for side in sides if side.back]) > TUNING.usual_set_off:
        return False
    if (first := _unexplained_writing(sides[0])) is None:
        return False
    if (second := _unexplained_writing(sides[1])) is None:
        return False
    # Pale print that is the same on both is a form.
    size = np.minimum(first.shape, second.shape)
    first, second = (each[: size[0], : size[1]] for each in (first, second))
    likeness = np.fft.irfft2(np.fft.rfft2(first) * np.fft.rfft2(second).conj()).max()
    return likeness < TUNING.same_form * np.linalg.norm(first) * np.linalg.norm(second)


def _unexplained_writing(side: Side) -> Array | None:
    """The bare paper's detail, if what no scan explains there rivals the other scan's ghost."""
    stroke, usual = side.stroke, grey(side.expected)
    bare = side.telling() * (1 - dilated((side.inked > 0.5).view(np.uint8), stroke)) > 0.5
    if not bare.any():
        return None
    full, ghost = np.quantile(usual[bare], 0.97), usual * np.maximum(side.gain, 1)
    clear, backed = bare & (ghost < 0.25 * full), bare & (ghost > 0.6 * full)
    darkness = side.residual() + usual * side.gain
    near, around = (
        local_mean(darkness, where.astype(np.float32), width * stroke, 1e-3)
        for where, width in ((bare, 0.5), (clear, 4))
    )
    detail, writing = near - around, blurred(side.inked, 8 * stroke)
    dense = np.quantile(writing, 0.9)
    among, margins = detail[clear & (writing > 0.4 * dense)], detail[clear & (writing < dense / 10)]
    if min(among.size, backed.sum()) < 50:
        return None
    low, middle, high = np.quantile(among, [0.05, 0.5, 0.95])
    grain = np.ptp(np.quantile(margins, [0.5, 0.95])) if margins.size > 500 else middle - low
    unexplained = np.sqrt(max((high - middle) ** 2 - grain**2, 0))
    share, least = TUNING.unexplained_ghost
    if unexplained < max(share * detail[backed].mean(), least):
        return None
    return (near - blurred(near, 2 * stroke)) * clear * (writing > dense / 10)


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
