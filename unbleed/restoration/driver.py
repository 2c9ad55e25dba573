"""`restore`: check the options, read the scans, and restore the leaf that they show."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from unbleed.errors import ENGINES, InputError, one_of, removal_strength, warn, whole_number
from unbleed.models.sheet.region import SIDES
from unbleed.models.sheet.spec import SheetSpec
from unbleed.restoration.inputs import Image, Protect, read_leaf, read_masks
from unbleed.restoration.leaf import Fitting, restore_alone, restore_scans
from unbleed.restoration.region import Place
from unbleed.restoration.restored_side import RestoredSide
from unbleed.restoration.result import Restoration
from unbleed.restoration.subtraction.page import Removal
from unbleed.restoration.warnings import side_warnings
from unbleed.scans import Scan
from unbleed.scans.alignment import match_confidence
from unbleed.scans.gutters import HALVES, columns_of, find_gutter, half_of, lay_of


def restore(
    front: Image,
    back: Image | None = None,
    *,
    engine: Literal["mean-field", "gibbs"] = "mean-field",
    strength: float = 1.0,
    cautious: bool = False,
    protect: Protect = None,
    seed: int = 0,
    spec: SheetSpec | None = None,
    region: Place | None = None,
    draws: int = 500,
    chains: int = 4,
) -> Restoration:
    """Remove from each side of a leaf what shows through from the other.

    Parameters
    ----------
    front, back
        Paths, `Scan`s or arrays, as they were scanned: the back is not mirrored or aligned.
        `front` alone may be a TIFF or PDF of two pages. Of two openings in a row, the leaf
        between them is restored.
    engine
        The pages are always the mean field's. "gibbs" also samples the same model on a region,
        and returns that as the result's `fit`.
    strength
        The share of the estimated ghost to remove, from 0 to 2.
    cautious
        Remove only what is nearly certain to be ghost, and nothing from paint or pictures.
    protect
        A mask of the front, or a pair of masks (front's, back's). Nothing changes where a mask of
        bools is true, one of the integers 0 and 1 is 1, or any other image is black.
    seed
        Of the Gibbs engine; the mean field draws no random numbers.
    spec
        The parts and settings of the sheet model.
    region
        (left, top, width, height) of the front: what Gibbs samples and `model()` covers.
    draws, chains
        Of the Gibbs engine.

    Returns
    -------
    Restoration

    Warns
    -----
    UnbleedWarning
        For each of the result's `warnings`, such as that the scans don't match.

    Examples
    --------
    >>> from unbleed.models.sheet import simulate_sheet
    >>> sheet = simulate_sheet(0, (300, 400))
    >>> restore(sheet.front, sheet.back).status
    'restored'
    """
    one_of("engine", engine, ENGINES)
    whole_number("seed", seed, 0)
    removal_strength(strength)
    fitting = Fitting(
        engine=engine,
        seed=seed,
        spec=spec or SheetSpec(),
        region=region,
        draws=whole_number("draws", draws, 1),
        chains=whole_number("chains", chains, 1),
    )
    scans = read_leaf(front, back)
    masks, mask_files = read_masks(protect, scans)
    removals = [Removal(strength, bool(cautious), mask) for mask in masks]
    result = restore_leaf(scans, removals, fitting)
    for doubt in result.warnings:
        warn(doubt, stacklevel=2)
    return replace(result, _mask_files=tuple(mask_files))


def restore_leaf(
    scans: Sequence[Scan], removals: Sequence[Removal], fitting: Fitting
) -> Restoration:
    if halves := leaf_between(scans):
        return restore_between(scans, halves, removals, fitting)
    return restore_scans(scans, removals, fitting)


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
