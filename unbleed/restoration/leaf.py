"""One leaf, alone or in its book: align, fit, apply."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from unbleed.custom_steps.sheet.doubts import flags_of
from unbleed.custom_steps.sheet.excerpt import Excerpt
from unbleed.custom_steps.sheet.masks import pale_mask
from unbleed.custom_steps.sheet.mean_field import first_round, fit_leaf, with_neighbours
from unbleed.custom_steps.sheet.neighbours import Neighbour
from unbleed.custom_steps.sheet.page import Removal, page_of
from unbleed.custom_steps.sheet.side import Marks
from unbleed.custom_steps.sheet.side_fit import SideFit
from unbleed.models.sheet.region import SIDES
from unbleed.models.sheet.spec import SheetSpec
from unbleed.restoration.blank import is_blank, sharp_rims
from unbleed.restoration.region import Place, excerpts, region_box
from unbleed.restoration.restored_side import FoundGhost, RestoredSide, is_ink
from unbleed.restoration.result import Restoration
from unbleed.restoration.warnings import alignment_warnings, side_warnings
from unbleed.scans import Scan
from unbleed.scans.alignment import align
from unbleed.scans.derived import Derived, Image, deferred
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
) -> Restoration:
    """Its warnings are only listed."""
    box = region_box(fitting.region, scans[0]._image.shape) if fitting.region else None
    alignment = align(*scans)
    leaf = fit_leaf([scan._image for scan in scans], alignment.warp, fitting.spec, neighbours)
    parts = excerpts(leaf, box)
    sources = [*scans, *(neighbour.scan for neighbour in neighbours)]
    fits, marks, pictured = leaf.sides, leaf.marks, leaf.survey.pictured
    del leaf  # the rest of its survey is as large as a page
    rims = in_threads(lambda s: sharp_rims(marks[s], fits[s].side.cell // 2 + 1), range(2))
    sides = []
    for s in range(2):
        own = rims.pop(0), pictured[s]
        sides.append(_restored_side(fits.pop(0), s, marks, *own, sources, parts[s], removals[s]))
        marks[1 - s] = np.empty((0, 0, 0), np.uint16)  # only this side needed them
    marks.clear()

    changed = any(side._removed_ghosts for side in sides)
    doubts = [*scans[0].warnings, *scans[1].warnings, *alignment_warnings(alignment, changed)]
    for name, side in zip(SIDES, sides, strict=True):
        doubts += side_warnings(name, side)
    sampled = None
    if fitting.engine == "gibbs" and alignment.warp:
        from unbleed.restoration.sampling import sample_leaf

        sampled = sample_leaf(
            parts[0], draws=fitting.draws, chains=fitting.chains, seed=fitting.seed
        )
        if not sampled.fit.verdict.converged:
            doubts.append(str(sampled.fit.verdict))
    return Restoration(
        status="restored" if alignment.warp else "no-match",
        confidence=alignment.confidence,
        front=sides[0],
        back=sides[1],
        warnings=doubts,
        alignment=alignment.warp.pose() if alignment.warp else None,
        settings=fitting.settings(removals),
        trace=sampled and sampled.trace,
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
    begun = first_round([scan._image for scan in both], align(*both).warp, SheetSpec())
    sources = [*both, *(neighbour.scan for neighbour in neighbours)]
    sides = (fit.side for fit in with_neighbours(begun, neighbours).sides[: len(scans)])
    return [[(ghost.kind, sources[ghost.source].name) for ghost in side.ghosts] for side in sides]


def _restored_side(
    fit: SideFit,
    number: int,
    marks: Marks,
    rims: np.ndarray,
    pictured: np.ndarray,
    sources: Sequence[Scan],
    excerpt: Excerpt,
    removal: Removal,
) -> RestoredSide:
    page, scan = page_of(fit, marks, pictured, removal), sources[number]
    probability: Image = page.ink_probability
    if blank := is_blank(is_ink(probability), rims):
        probability = np.zeros(fit.side.shape, np.float32)
    fitted = fit.ghost_parameters(marks)
    shares = [None] * len(fitted) if page.shares is None else page.shares
    ghosts = [
        FoundGhost(ghost.kind, source.name, fitted[ghost.kind], share, source.sha256)
        for ghost, share in zip(fit.side.ghosts, shares, strict=True)
        for source in [sources[ghost.source]]
    ]
    parameters = fit.parameters(fitted)
    return RestoredSide(
        scan=scan,
        # A caller may change pixels that are an array, so nothing is derived from those.
        pixels=deferred(page.pixels)
        if isinstance(scan._image, Derived)
        else np.asarray(page.pixels),
        ink_probability=deferred(probability),
        blank=blank,
        ghost_strength=parameters["ghost_strength"],
        parameters=parameters,
        flags=flags_of(page.risks, fit.side.cell, fit.side.shape),
        _pixels_sd=deferred(page.pixels_sd),
        _pale=partial(_pale_marks, page.marked, page.ink_probability, fit.side.paper.stroke),
        _problem=excerpt,
        _ghosts=ghosts,
        _removal=removal,
    )


def _pale_marks(packed: np.ndarray, ink_probability: Image, stroke: float) -> np.ndarray:
    marked = np.unpackbits(packed, 1, ink_probability.shape[1]).view(bool)
    return pale_mask(marked, is_ink(ink_probability), stroke)
