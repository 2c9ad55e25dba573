"""One leaf, alone or in its book: the four stages in turn."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from unbleed.models.sheet.ghost import GhostShape
from unbleed.models.sheet.region import PARAMETERS, SIDES
from unbleed.models.sheet.spec import SheetSpec
from unbleed.models.sheet.tuning import TUNING
from unbleed.restoration.em.fit import run_round
from unbleed.restoration.em.side import Side
from unbleed.restoration.em.start import first_sides
from unbleed.restoration.facing import kinship, share_grain
from unbleed.restoration.neighbours import Neighbour, add_neighbours
from unbleed.restoration.region import Place, RegionModel, busy_box, region_box, region_models
from unbleed.restoration.regions.outline import Outline
from unbleed.restoration.registration import Pair
from unbleed.restoration.restored_side import FoundGhost, RestoredSide, is_ink
from unbleed.restoration.result import Restoration
from unbleed.restoration.subtraction.masks import pale_mask
from unbleed.restoration.subtraction.page import FullSize, Removal, page_of
from unbleed.restoration.warnings import (
    FACING,
    NEGATIVE,
    UNDECIDED,
    alignment_warnings,
    side_warnings,
)
from unbleed.scans import Scan
from unbleed.scans.alignment import Alignment
from unbleed.scans.derived import Derived, Image, deferred
from unbleed.scans.grids import Box
from unbleed.scans.paper import inverted
from unbleed.scans.planes import enlarged
from unbleed.threads import in_threads

# Its matrices are small, and idle BLAS threads spin on the cores that the tiles need.
_on_one_blas_thread = threadpool_limits.wrap(limits=1, user_api="blas")
_NO_BACK = Scan.from_array([[1.0]])


@dataclass(frozen=True, kw_only=True)
class Fitting:
    """The options of `restore` that both sides share."""

    engine: str = "mean-field"
    seed: int = 0
    spec: SheetSpec = field(default_factory=SheetSpec)
    region: Place | None = None
    draws: int = 500
    chains: int = 4

    def settings(self, removals: Sequence[Removal]) -> dict[str, Any]:
        front, protected = removals[0], [each.protect is not None for each in removals]
        stated = {"engine": self.engine, "strength": front.strength, "seed": self.seed}
        stated |= {"cautious": front.cautious, "protected": protected, "model": asdict(self.spec)}
        if self.engine == "gibbs":
            stated |= {"region": self.region, "draws": self.draws, "chains": self.chains}
        return stated


@_on_one_blas_thread
def restore_scans(
    scans: Sequence[Scan],
    removals: Sequence[Removal],
    fitting: Fitting,
    neighbours: Sequence[Neighbour] = (),
    placed: bool = False,
) -> Restoration:
    """Its warnings are only listed. If `placed`, a book's other pages say that this is a leaf."""
    box = region_box(fitting.region, scans[0]._image.shape) if fitting.region else None
    pair, fits, marks, busy = _first_fit(Pair.of(scans), fitting.spec, neighbours)
    alignment, box = pair.alignment, box or busy
    faced = any(ghost.kind == "facing" for side in fits for ghost in side.ghosts)
    kin = kinship(fits, alignment.confidence) if pair.warps and not faced else "leaf"
    facing, undecided = kin == "facing", kin == "undecided" and not placed
    if any(side.ghosts for side in fits):
        if marks:
            run_round(fits, marks, 1, refit=False)
        large = fits[0].leaf.size > TUNING.usual_grid[0]  # its last round would gain nothing
        for number in range(1 if marks else 2, TUNING.rounds - large):
            run_round(fits, marks, number)
    fulls = in_threads(lambda pair: FullSize(*pair), [fits, fits[::-1]])
    parts = region_models(fulls, pair.warps, box)
    sources = [*scans, *(neighbour.scan for neighbour in neighbours)]
    del fits, marks  # so that a side's planes are freed once its page is made
    sides = [
        _restored_side(fulls.pop(0), sources, s, parts[s], removals[s], pair.negative, facing)
        for s in range(2)
    ]

    changed = any(side._removed_ghosts for side in sides)
    messages = [*scans[0].warnings, *scans[1].warnings, *[NEGATIVE] * pair.negative]
    messages += [UNDECIDED] * undecided
    messages += [FACING] if facing else alignment_warnings(alignment, changed, scans)
    for name, side in zip(SIDES, sides, strict=True):
        messages += side_warnings(name, side)
    sampled = None
    if fitting.engine == "gibbs" and alignment.warp:
        from unbleed.restoration.sampling import sample_leaf

        sampled = sample_leaf(
            parts[0], draws=fitting.draws, chains=fitting.chains, seed=fitting.seed
        )
        if not sampled.fit.verdict.converged:
            messages.append(str(sampled.fit.verdict))
    status: Any = "partial" if facing else "restored" if alignment.warp else "no-match"
    if undecided:
        status = "undecided"
    if alignment.warp and not any(side.changed for side in sides):
        status = "unchanged"
    return Restoration(
        status=status,
        confidence=alignment.confidence,
        front=sides[0],
        back=sides[1],
        warnings=messages,
        alignment=alignment.warp.pose() if alignment.warp else None,
        settings=fitting.settings(removals),
        fit=sampled and sampled.fit,
        _diagnostics=sampled and sampled.diagnostics,
    )


def restore_alone(
    scan: Scan, removal: Removal, fitting: Fitting, neighbours: Sequence[Neighbour] = ()
) -> RestoredSide:
    """A page without its back. It gets its mask, and loses any ghost of its `neighbours`."""
    plain = Fitting(spec=fitting.spec)
    return restore_scans([scan, _NO_BACK], [removal, Removal()], plain, neighbours).front


@_on_one_blas_thread
def ghosts_from(
    scans: Sequence[Scan], neighbours: Sequence[Neighbour]
) -> list[list[tuple[str, str]]]:
    """On each side, the kind and the source's name of each ghost that `restore_scans` would fit."""
    both = [*scans, _NO_BACK][:2]
    sides = _first_fit(Pair.of(both), SheetSpec(), neighbours)[1]
    sources = [*both, *(neighbour.scan for neighbour in neighbours)]
    return [
        [(ghost.kind, sources[ghost.source].name) for ghost in side.ghosts]
        for side in sides[: len(scans)]
    ]


@_on_one_blas_thread
def are_one_sheet(scans: Sequence[Scan]) -> bool:
    pair, sides, _, _ = _first_fit(Pair.of(scans), SheetSpec(), ())
    return bool(pair.warps) and share_grain(*sides)


def _first_fit(
    pair: Pair, spec: SheetSpec, neighbours: Sequence[Neighbour]
) -> tuple[Pair, list[Side], list[np.ndarray], Box]:
    """Two rounds of the sides alone. With the neighbours' marks if any of their ghosts then shows,
    and a region for Gibbs."""
    sides = first_sides(pair, spec)
    box = busy_box(sides)
    for number in range(2):
        run_round(sides, [], number, refit=number > 0)
    shares = [side.back.share for side in sides if side.back]
    if shares and max(shares) < TUNING.faintest_ghost:  # what matched was a ruler or a backdrop
        return _first_fit(pair._replace(alignment=Alignment(0.0), warps=[]), spec, neighbours)
    images = [
        inverted(each.scan._image) if pair.negative else each.scan._image for each in neighbours
    ]
    marks = add_neighbours(sides, images, neighbours) if neighbours else []
    found = any(ghost.kind != "back" for side in sides for ghost in side.ghosts)
    return pair, sides, marks if found else [], box


def _restored_side(
    full: FullSize,
    sources: Sequence[Scan],
    number: int,
    model: RegionModel,
    removal: Removal,
    negative: bool,
    facing: bool,
) -> RestoredSide:
    """If the scans are `facing` pages, the pixels are the same but the ghost is called set-off."""
    side, scan, page = full.side, sources[number], page_of(full, removal, negative)
    if facing and "back" in removal.ghosts:
        removal = removal._replace(ghosts=(*removal.ghosts, "facing"))
    shares = [None] * len(side.ghosts) if page.shares is None else page.shares
    ghosts = [
        FoundGhost(
            "facing" if facing and ghost.kind == "back" else ghost.kind,
            source.name,
            _figures(ghost.share, ghost.shape, side.step),
            share,
            source.sha256,
        )
        for ghost, share in zip(side.ghosts, shares, strict=True)
        for source in [sources[ghost.source]]
    ]
    parameters = dict(ghosts[0].parameters if side.back else _figures(0, GhostShape.none(), 1))
    parameters |= {
        name: float(value)
        for name, value in zip(PARAMETERS, model.region.estimates[number], strict=True)
    }
    return RestoredSide(
        scan=scan,
        # A caller may change pixels that are an array, so nothing is derived from those.
        pixels=deferred(page.pixels)
        if isinstance(scan._image, Derived)
        else np.asarray(page.pixels),
        ink_probability=deferred(page.ink_probability),
        blank=page.blank,
        ghost_strength=parameters["ghost_strength"],
        parameters=parameters | {"stroke_width": float(full.stroke)},
        flags=page.flags,
        ghost_left=page.ghost_left,
        ink_change=page.ink_change,
        _pixels_sd=deferred(page.pixels_sd),
        _pale=partial(_pale_marks, page.marked, side.step, page.ink_probability, full.stroke),
        _leaf=partial(_on_leaf, side.outline, side.image.shape[:2]),
        _negative=negative,
        _problem=model,
        _ghosts=ghosts,
        _removal=removal,
    )


def _figures(strength: float, shape: GhostShape, step: int) -> dict[str, float]:
    width, halo_width, halo_share = shape.core_and_halo()
    widths = {"ghost_width": width * step, "halo_width": halo_width * step}
    return {"ghost_strength": float(strength), **widths, "halo_share": halo_share}


def _pale_marks(marked: np.ndarray, step: int, probability: Image, stroke: float) -> np.ndarray:
    large = enlarged(marked.view(np.uint8) * 255, step, Box(0, 0, *probability.shape)) > 127
    return pale_mask(large, is_ink(probability), stroke)


def _on_leaf(outline: Outline, shape: tuple[int, ...]) -> np.ndarray:
    return outline.on(Box(0, 0, *shape)) > 0
