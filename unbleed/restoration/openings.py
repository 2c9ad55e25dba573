"""`restore` on two openings in a row, which show one leaf between two other pages."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unbleed.errors import InputError
from unbleed.models.sheet.region import SIDES
from unbleed.restoration.leaf import Fitting, restore_alone, restore_scans
from unbleed.restoration.restored_side import RestoredSide
from unbleed.restoration.result import Restoration
from unbleed.restoration.subtraction.page import Removal
from unbleed.restoration.warnings import side_warnings
from unbleed.scans import Scan
from unbleed.scans.alignment import match_confidence
from unbleed.scans.gutters import find_gutter
from unbleed.scans.openings import HALVES, columns_of, half_of, lay_of


class Half(NamedTuple):
    name: str
    gutter: int

    @property
    def other(self) -> "Half":
        return self._replace(name=HALVES[self.name == "left"])

    @property
    def start(self) -> int:
        return columns_of(*self).start or 0


def leaf_between(scans: Sequence[Scan]) -> list[Half] | None:
    """The half of each scan that is a side of one leaf, if they are openings."""
    if not (first := find_gutter(scans[0]._image)) or not (second := find_gutter(scans[1]._image)):
        return None
    onward = [Half("right", first.x), Half("left", second.x)]
    backward = [half.other for half in onward]
    confidences = [match_confidence(*_cut(scans, halves)) for halves in (onward, backward)]
    lay = lay_of(confidences[0], confidences[1], [first, second])
    return onward if lay == "left-to-right" else backward if lay == "right-to-left" else None


def restore_between(
    scans: Sequence[Scan], halves: Sequence[Half], removals: Sequence[Removal], fitting: Fitting
) -> Restoration:
    """Both scans come back whole. Their other halves are unchanged."""
    inner = [
        each._replace(protect=None if each.protect is None else each.protect[:, columns_of(*half)])
        for each, half in zip(removals, halves, strict=True)
    ]
    pages = _cut(scans, halves)
    leaf = restore_scans(pages, inner, _within(fitting, halves[0], pages[0]))
    sides = [
        _whole(
            side, restore_alone(half_of(scan, *half.other), Removal(), fitting), half, scan, each
        )
        for side, half, scan, each in zip(
            (leaf.front, leaf.back), halves, scans, removals, strict=True
        )
    ]
    stale, said = (
        [text for name, side in zip(SIDES, both, strict=True) for text in side_warnings(name, side)]
        for both in ((leaf.front, leaf.back), sides)
    )
    note = (
        f"These are two-page openings. The {halves[0].name} half of the first and the "
        f"{halves[1].name} half of the second are one leaf. The other halves are unchanged, as "
        "their backs are not here; `unbleed book` restores every leaf of a folder of openings."
    )
    warnings = [note, *(text for text in leaf.warnings if text not in stale), *said]
    settings = fitting.settings(removals)
    return replace(leaf, front=sides[0], back=sides[1], warnings=warnings, settings=settings)


def _cut(scans: Sequence[Scan], halves: Sequence[Half]) -> list[Scan]:
    return [half_of(scan, *half) for scan, half in zip(scans, halves, strict=True)]


def _within(fitting: Fitting, half: Half, page: Scan) -> Fitting:
    if fitting.region is None:
        return fitting
    left, top, width, height = fitting.region
    if not half.start <= left <= half.start + page.pixels.shape[1] - width:
        where = f"the front is an opening, whose leaf lies {half.name} of x {half.gutter}"
        raise InputError(f"the region {fitting.region} is not on the leaf: {where}")
    return replace(fitting, region=(left - half.start, top, width, height))


def _whole(
    side: RestoredSide, beside: RestoredSide, half: Half, scan: Scan, removal: Removal
) -> RestoredSide:
    def joined(name: str) -> np.ndarray:
        return np.hstack(
            [getattr(each, name) for each in (side, beside)][:: -1 if half.start else 1]
        )

    moved = [replace(flag, box=(flag.box[0] + half.start, *flag.box[1:])) for flag in side.flags]
    return replace(
        side,
        scan=scan,
        pixels=joined("pixels"),
        ink_probability=joined("ink_probability"),
        flags=moved,
        _pixels_sd=joined("pixels_sd"),
        _pale=joined("pale_marks").copy,
        _leaf=np.hstack([side.on_leaf, beside.on_leaf & False][:: -1 if half.start else 1]).copy,
        _removal=removal,
    )
