"""Read, align, level, fit, apply."""

from dataclasses import asdict
from typing import Any, Literal

from threadpoolctl import threadpool_limits

from unbleed.custom_steps.sheet.doubts import flags_of
from unbleed.custom_steps.sheet.excerpt import Excerpt
from unbleed.custom_steps.sheet.mean_field import LeafFit, fit_leaf
from unbleed.custom_steps.sheet.page import Removal, page_of
from unbleed.errors import InputError, warn
from unbleed.models.sheet.region import SIDES
from unbleed.models.sheet.spec import SheetSpec
from unbleed.options import ENGINES, one_of, whole_number
from unbleed.restoration.blank import is_blank
from unbleed.restoration.inputs import Image, Protect, read_leaf, read_masks
from unbleed.restoration.region import Place, excerpts, region_box
from unbleed.restoration.restored_side import RestoredSide
from unbleed.restoration.result import Restoration
from unbleed.scans import Scan
from unbleed.scans.alignment import MATCH_THRESHOLD, Alignment, align

STRONGEST = 2.0
SURE_MATCH = 0.4


# Its matrices are small, and idle BLAS threads spin on the cores that the tiles need.
@threadpool_limits.wrap(limits=1, user_api="blas")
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
        `front` alone may be a TIFF or PDF of two pages.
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
    check_options(engine, strength, seed)
    draws, chains = whole_number("draws", draws, 1), whole_number("chains", chains, 1)
    spec = spec or SheetSpec()
    scans = read_leaf(front, back)
    masks, mask_files = read_masks(protect, scans)
    box = region_box(region, scans[0].pixels.shape) if region else None

    alignment = align(*scans)
    leaf = fit_leaf([scan.pixels for scan in scans], alignment.warp, spec)
    parts = excerpts(leaf, box)
    removals = [Removal(strength, cautious, mask) for mask in masks]
    sides = [_restored_side(leaf, s, scans[s], parts[s], removals[s]) for s in range(2)]
    del leaf

    doubts = [*scans[0].warnings, *scans[1].warnings, *_warnings(alignment), *_flag_warnings(sides)]
    sampled = None
    for name, mask in zip(SIDES, masks, strict=True):
        if mask is not None and mask.all():
            doubts.append(f"The {name}'s mask protects every pixel, so that side is unchanged.")
    settings: dict[str, Any] = {"engine": engine, "strength": strength, "seed": seed}
    settings |= {"cautious": bool(cautious)}
    settings |= {"protected": [mask is not None for mask in masks], "model": asdict(spec)}
    if engine == "gibbs":
        settings |= {"region": region, "draws": draws, "chains": chains}
    if engine == "gibbs" and alignment.warp:
        from unbleed.restoration.sampling import sample_leaf

        sampled = sample_leaf(parts[0], draws=draws, chains=chains, seed=seed)
        if not sampled.fit.verdict.converged:
            doubts.append(str(sampled.fit.verdict))
    for doubt in doubts:
        warn(doubt, stacklevel=3)
    return Restoration(
        status="restored" if alignment.warp else "no-match",
        confidence=alignment.confidence,
        front=sides[0],
        back=sides[1],
        warnings=doubts,
        alignment=alignment.warp.pose() if alignment.warp else None,
        settings=settings,
        trace=sampled and sampled.trace,
        fit=sampled and sampled.fit,
        _diagnostics=sampled and sampled.diagnostics,
        _mask_files=tuple(mask_files),
    )


def check_options(engine: str, strength: float, seed: int) -> None:
    """Those that a book shares."""
    one_of("engine", engine, ENGINES)
    whole_number("seed", seed, 0)
    if not 0 <= strength <= STRONGEST:
        raise InputError(f"strength must be from 0 to {STRONGEST:g}, not {strength}")


def _restored_side(
    leaf: LeafFit, number: int, scan: Scan, excerpt: Excerpt, removal: Removal
) -> RestoredSide:
    page, fit = page_of(leaf, number, removal), leaf.sides[number]
    blank = is_blank(page.ink_probability > 0.5, leaf.marks[number], fit.side.cell // 2 + 1)
    if blank:
        page.ink_probability.fill(0)
    parameters = fit.parameters(leaf.marks)
    return RestoredSide(
        scan=scan,
        pixels=page.pixels,
        ink_probability=page.ink_probability,
        blank=blank,
        ghost_strength=parameters["ghost_strength"],
        parameters=parameters,
        flags=flags_of(page.risks, fit.side.cell, fit.side.shape),
        _pixels_sd=page.pixels_sd,
        _pale=page.pale,
        _problem=excerpt,
        _removal=removal,
    )


def _flag_warnings(sides: list[RestoredSide]) -> list[str]:
    found = []
    for name, side in zip(SIDES, sides, strict=True):
        if count := len(side.flags):
            left, top, width, height = side.flags[0].box
            places = "one place" if count == 1 else f"{count} places"
            found.append(
                f"The {name}'s own marks may have been lightened in {places}. Look first at "
                f"x {left}, y {top}, {width} x {height} pixels: {side.flags[0].reason}. "
                "A cautious run removes less."
            )
    return found


def _warnings(alignment: Alignment) -> list[str]:
    if alignment.warp is None:
        return [
            "No ghost of either side was found on the other "
            f"(confidence {alignment.confidence:.2f}; {MATCH_THRESHOLD} is needed), so both are "
            "unchanged. They may not be one leaf, or nothing may show through."
        ]
    pose, found = alignment.warp.pose(), []
    lays = {"mirrored_already": "was mirrored already", "on_its_side": "lay on its side"}
    if odd := [words for key, words in lays.items() if pose[key]]:
        found.append(f"The back {' and '.join(odd)}. It was restored, and left as it lay.")
    if alignment.confidence < SURE_MATCH:
        found += [
            f"The ghost was found in few places (confidence {alignment.confidence:.2f}), "
            "so check the result."
        ]
    return found
