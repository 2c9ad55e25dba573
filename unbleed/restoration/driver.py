"""Read, align, level, fit, apply."""

import warnings
from dataclasses import asdict
from typing import Any, Literal

import numpy as np
from threadpoolctl import threadpool_limits

from unbleed.compiled import in_threads
from unbleed.errors import InputError, UnbleedWarning
from unbleed.models.sheet.spec import SheetSpec
from unbleed.options import ENGINES, one_of, whole_number
from unbleed.restoration.blank import is_blank
from unbleed.restoration.inputs import Image, Protect, read_leaf, read_masks
from unbleed.restoration.leaf import fit_leaf
from unbleed.restoration.problem import Excerpt, Region, excerpts, region_box
from unbleed.restoration.removal import remove_ghost
from unbleed.restoration.restored_side import RestoredSide
from unbleed.restoration.result import Restoration
from unbleed.restoration.side import Side
from unbleed.restoration.side_model import SideModel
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
    protect: Protect = None,
    seed: int = 0,
    spec: SheetSpec | None = None,
    region: Region | None = None,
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
        The pages always come from the mean-field fit. "gibbs" also samples the same model on a
        few patches, and returns a trace with its diagnostics.
    strength
        The share of the estimated ghost to remove, from 0 to 2.
    protect
        A mask of the front, or a pair of masks (front's, back's). Nothing changes where a bool
        array is true, or any other image is black.
    seed
        Of the Gibbs engine; the mean field draws no random numbers.
    spec
        The parts and settings of the sheet model.
    region
        (left, top, width, height) of the front: sample there and behind it, not on chosen patches.
    draws, chains
        Of the Gibbs engine.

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
    first, second = in_threads(lambda scan: Side(scan.pixels), scans)
    models = fit_leaf(first, second, alignment.warp, spec)
    parts = excerpts(models, box)
    sides = [
        _restored_side(*job, strength) for job in zip(scans, models, parts, masks, strict=True)
    ]

    doubts, trace, diagnostics = _warnings(alignment), None, None
    settings: dict[str, Any] = {"engine": engine, "strength": strength, "seed": seed}
    settings |= {"protected": [mask is not None for mask in masks], "model": asdict(spec)}
    if engine == "gibbs":
        settings |= {"region": region, "draws": draws, "chains": chains}
    if engine == "gibbs" and alignment.warp:
        from unbleed.restoration.sampling import sample_leaf

        trace, diagnostics = sample_leaf(parts, draws=draws, chains=chains, seed=seed)
        if diagnostics["status"] != "converged":
            doubts.append(diagnostics["verdict"])
    for doubt in doubts:
        warnings.warn(doubt, UnbleedWarning, stacklevel=2)
    return Restoration(
        status="restored" if alignment.warp else "no-match",
        confidence=alignment.confidence,
        front=sides[0],
        back=sides[1],
        warnings=doubts,
        alignment=alignment.warp.pose() if alignment.warp else None,
        settings=settings,
        trace=trace,
        _diagnostics=diagnostics,
        _mask_files=tuple(mask_files),
    )


def check_options(engine: str, strength: float, seed: int) -> None:
    """Those that a book shares."""
    one_of("engine", engine, ENGINES)
    whole_number("seed", seed, 0)
    if not 0 <= strength <= STRONGEST:
        raise InputError(f"strength must be from 0 to {STRONGEST:g}, not {strength}")


def _restored_side(
    scan: Scan, model: SideModel, excerpt: Excerpt, protect: np.ndarray | None, strength: float
) -> RestoredSide:
    pixels, ink_probability = remove_ghost(model, strength, protect)
    blank = is_blank(ink_probability > 0.5, model.side.marks, model.side.cell // 2 + 1)
    if blank:
        ink_probability.fill(0)
    parameters = model.parameters()
    return RestoredSide(
        scan=scan,
        pixels=pixels,
        ink_probability=ink_probability,
        blank=blank,
        ghost_strength=parameters["ghost_strength"],
        parameters=parameters,
        _problem=excerpt.problem,
    )


def _warnings(alignment: Alignment) -> list[str]:
    if alignment.warp is None:
        return [
            "No ghost of either side was found on the other "
            f"(confidence {alignment.confidence:.2f}; {MATCH_THRESHOLD} is needed), so both are "
            "unchanged. They may not be one leaf, or nothing may show through."
        ]
    if alignment.confidence < SURE_MATCH:
        return [
            f"The ghost was found in few places (confidence {alignment.confidence:.2f}), "
            "so check the result."
        ]
    return []
