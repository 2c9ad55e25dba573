"""Read, align, level, fit, apply."""

import warnings
from dataclasses import asdict
from typing import Any, Literal

import numpy as np

from unbleed.errors import InputError, UnbleedWarning
from unbleed.models.sheet.spec import SheetSpec
from unbleed.restoration.blank import is_blank
from unbleed.restoration.inputs import Image, Protect, read_leaf, read_masks
from unbleed.restoration.leaf import fit_leaf
from unbleed.restoration.passes import SideModel
from unbleed.restoration.removal import remove_ghost
from unbleed.restoration.result import Restoration, RestoredSide
from unbleed.restoration.side import Side, in_threads
from unbleed.scans import Scan
from unbleed.scans.alignment import MATCH_THRESHOLD, Alignment, align

ENGINES = ("mean-field", "gibbs")
STRONGEST = 2.0
SURE_MATCH = 0.4


def restore(
    front: Image,
    back: Image | None = None,
    *,
    engine: Literal["mean-field", "gibbs"] = "mean-field",
    strength: float = 1.0,
    protect: Protect = None,
    seed: int = 0,
    spec: SheetSpec | None = None,
) -> Restoration:
    """Remove from each side of a leaf what shows through from the other."""
    if engine not in ENGINES:
        raise InputError(f"engine must be {' or '.join(ENGINES)}, not {engine!r}")
    if not 0 <= strength <= STRONGEST:
        raise InputError(f"strength must be from 0 to {STRONGEST:g}, not {strength}")
    spec = spec or SheetSpec()
    scans = read_leaf(front, back)
    masks, mask_files = read_masks(protect, scans)
    alignment = align(*scans)
    sides = in_threads(lambda scan: Side(scan.pixels), scans)
    models = fit_leaf(sides[0], sides[1], alignment.warp, spec)
    restored = [
        _restored_side(scan, model, strength, mask)
        for scan, model, mask in zip(scans, models, masks, strict=True)
    ]
    doubts = _warnings(alignment)
    for doubt in doubts:
        warnings.warn(doubt, UnbleedWarning, stacklevel=2)
    settings: dict[str, Any] = {"engine": engine, "strength": strength, "seed": seed}
    settings |= {"protected": [mask is not None for mask in masks], "model": asdict(spec)}
    return Restoration(
        status="restored" if alignment.warp else "no-match",
        confidence=alignment.confidence,
        front=restored[0],
        back=restored[1],
        warnings=doubts,
        alignment=alignment.warp.pose() if alignment.warp else None,
        settings=settings,
        _mask_files=tuple(mask_files),
    )


def _restored_side(
    scan: Scan, model: SideModel, strength: float, protect: np.ndarray | None
) -> RestoredSide:
    pixels, ink_probability = remove_ghost(model, strength, protect)
    blank = is_blank(ink_probability > 0.5)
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
