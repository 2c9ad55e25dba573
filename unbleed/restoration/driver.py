"""`restore`: check the options, read the scans, and restore the leaf that they show."""

from dataclasses import replace
from typing import Literal

from unbleed.errors import warn
from unbleed.models.sheet.spec import SheetSpec
from unbleed.options import ENGINES, one_of, removal_strength, whole_number
from unbleed.restoration.inputs import Image, Protect, read_leaf, read_masks
from unbleed.restoration.leaf import Fitting, restore_scans
from unbleed.restoration.openings import leaf_between, restore_between
from unbleed.restoration.region import Place
from unbleed.restoration.result import Restoration
from unbleed.restoration.subtraction.page import Removal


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
    if halves := leaf_between(scans):
        result = restore_between(scans, halves, removals, fitting)
    else:
        result = restore_scans(scans, removals, fitting)
    for doubt in result.warnings:
        warn(doubt, stacklevel=2)
    return replace(result, _mask_files=tuple(mask_files))
