"""The mean field of one side, given the marks of the others."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unbleed.custom_steps.sheet import ghost_shape, looks
from unbleed.custom_steps.sheet.fields import FieldEvidence, KnotGrid
from unbleed.custom_steps.sheet.patch import Patch
from unbleed.custom_steps.sheet.pixels import Pixels, cell_sums, field_planes, infer
from unbleed.custom_steps.sheet.side import Marks, ScannedSide, marks_behind
from unbleed.models.sheet import tuning
from unbleed.models.sheet.classes import ClassTable, Look, class_table
from unbleed.models.sheet.ghost import GhostShape
from unbleed.models.sheet.spec import SheetSpec
from unbleed.models.sheet.tuning import MARK_UNIT, SPAN, STRENGTH
from unbleed.scans.grids import Box, shrink
from unbleed.threads import in_threads

TILE_MARGIN = 2  # cells
FIELD_STEPS = 15  # of conjugate gradients in a sweep; each starts where the last stopped
SHAPE_SLACK = 0.15  # of the darkest ghost: the noise that is allowed while its shape is fitted
# The ground is measured with no more than this many times the usual ghost taken off. A darker one
# may be a mark that goes through the leaf.
USUAL_EXCESS = 1.4


@dataclass(frozen=True, eq=False)
class SideFit:
    side: ScannedSide
    spec: SheetSpec
    look: Look
    field_sd: np.ndarray  # (field, level)
    patches: list[Box]  # the sample
    sample: np.ndarray  # the fields' coefficients on it; see `KnotGrid`
    page: np.ndarray | None = None  # the same on the whole page
    strength_variance: np.ndarray | None = None  # of each ghost, at the page's finest knots

    @property
    def strengths(self) -> list[float]:
        """The usual one of each ghost."""
        return np.maximum(self.sample[STRENGTH:, -1], 0).tolist()

    @property
    def strength(self) -> float:
        return max(self.strengths)

    @property
    def table(self) -> ClassTable:
        return class_table(self.look, self.strength, self.spec)

    def page_values(self) -> np.ndarray:
        if self.page is not None:
            return self.page
        values = np.zeros((len(self.sample), KnotGrid(1, *self.side.cells).size))
        values[:, -1] = self.sample[:, -1]
        return values

    @cached_property
    def knots(self) -> np.ndarray:
        return KnotGrid(1, *self.side.cells).expand(self.page_values()).astype(np.float32)

    @cached_property
    def _slow_knots(self) -> np.ndarray:
        grid = KnotGrid(1, *self.side.cells)
        return grid.expand(self.page_values() * (np.arange(grid.size) >= grid.starts[-2]))

    def slow_fields(self, box: Box) -> np.ndarray:
        """The means and the widest level alone, on a `box` of whole cells."""
        cell = self.side.cell
        return field_planes(self._slow_knots[:, :, *box.blocks(cell).with_ends], cell)

    def on_sample(self, patch: Patch) -> Pixels:
        knots = KnotGrid(len(self.patches), SPAN, SPAN).expand(self.sample)
        return infer(
            patch,
            field_planes(knots, self.side.cell),
            self.table,
            self.side.paper.stroke,
            self.spec,
        )

    def with_margin(self, tile: Box) -> Box:
        """Wide enough to hide its edges."""
        cell = self.side.cell
        return tile.grown(TILE_MARGIN * cell).clipped(tuple(n * cell for n in self.side.cells))

    def on_tile(self, tile: Box, marks: Marks, wanted: Collection[str], covering: Box) -> Pixels:
        """The posterior `covering` the tile, or some of its margin too."""
        cell, fit, outer = self.side.cell, self, self.with_margin(tile)
        if self.page is None:
            # No field is known yet, so their spread adds to that of each pixel.
            tone, *strengths = np.linalg.norm(self.field_sd, axis=1) * 2 / 3
            fit = replace(self, look=self.look.widened(tone, max(strengths)))
        fields = field_planes(self.knots[:, :, *outer.blocks(cell).with_ends], cell)
        patch, inner = self.side.patch(outer, marks), covering.inside(outer)
        return infer(patch, fields, fit.table, self.side.paper.stroke, self.spec, wanted, inner)

    def ghost_parameters(self, marks: Marks) -> dict[str, dict[str, float]]:
        """Of each ghost, by its kind."""
        side, patch = self.side, self.side.patches(self.patches, marks)
        found = {}
        for ghost, shown in zip(side.ghosts, self.on_sample(patch).expected_ghosts, strict=False):
            # The fitted strength is relative to the response curve; this is in plain darkness.
            behind = [marks_behind(ghost, marks, box).mean(0) for box in self.patches]
            cause = MARK_UNIT * (np.concatenate(behind) * patch.seen).sum()
            found[ghost.kind] = _named(max(shown[0].sum(), 0) / (cause + 1), ghost.shape)
        return found

    def parameters(self, ghosts: dict[str, dict[str, float]]) -> dict[str, float]:
        """The back's of the `ghost_parameters`, and the side's own."""
        back = ghosts.get("back") or _named(0, GhostShape.none())
        return back | self.look.shades._asdict() | {"stroke_width": float(self.side.paper.stroke)}


def _named(strength: float, shape: GhostShape) -> dict[str, float]:
    names = "ghost_strength", "ghost_width", "halo_width", "halo_share"
    return dict(zip(names, (float(strength), *shape.core_and_halo()), strict=True))


class Swept(NamedTuple):
    fit: SideFit
    marks: np.ndarray
    ghost: np.ndarray  # at the survey's size, as it would be on bare paper


def _with_shares(fit: SideFit) -> SideFit:
    shares = (np.add(fit.strengths, 1e-6) / (fit.strength + 1e-6)).tolist()
    ghosts = (g._replace(share=share) for g, share in zip(fit.side.ghosts, shares, strict=False))
    return replace(fit, side=fit.side._replace(ghosts=tuple(ghosts)))


def with_better_look(fit: SideFit, marks: Marks, sweeps: int, leniency: float) -> SideFit:
    """Update the sample's labels, the parameters and the sample's fields in turn.

    `leniency` is the least scatter, as a share of the strength. While the fields are still far
    off, it keeps the ghost that they miss from being labelled as the side's own.
    """
    fit = _with_shares(fit)
    patch, spec = fit.side.patches(fit.patches, marks), fit.spec
    faint = looks.faint_writing(patch, fit.strength, fit.look.noise[0])
    palest_ink = min(faint or np.inf, tuning.PALEST_INK)
    # On a blank side the class of ink would otherwise settle on the ghost.
    least_ink = (
        0 if faint else min(2 * leniency * float(patch.behind[0].max()), tuning.FULL_INK / 2)
    )
    widest = tuning.WIDEST_SCATTER if fit.side.back and not faint else tuning.WARY_SCATTER

    def lenient(fit: SideFit) -> SideFit:
        least_scatter = min(leniency, widest) * fit.strength * spec.ghost_scatter
        most_scatter = max(widest * fit.strength, tuning.LEAST_SCATTER)
        return replace(fit, look=fit.look.within((least_scatter, most_scatter), least_ink))

    for _ in range(sweeps):
        fit = lenient(fit)
        pixels = fit.on_sample(patch)
        look = looks.better_look(fit.look, pixels, fit.table, spec, palest_ink)
        evidence = FieldEvidence(cell_sums(pixels.evidence, fit.side.cell, len(fit.patches)))
        field_sd = spec.field_sd(look.shades._replace(scatter=0), *fit.strengths)
        if faint:
            field_sd[STRENGTH:] *= tuning.WARY_FIELD
        elif not leniency:
            fitted = evidence.better_scales(fit.field_sd, fit.sample)[STRENGTH:]
            bounds = np.multiply.outer(tuning.FIELD_RANGE, field_sd[STRENGTH:])
            field_sd[STRENGTH:] = fitted.clip(*bounds)
        values = evidence.conditional_mean(field_sd, fit.sample, FIELD_STEPS)
        fit = replace(fit, look=look, field_sd=field_sd, sample=values)
    return lenient(fit)


def with_better_shapes(fit: SideFit, marks: Marks) -> SideFit:
    """Refit each ghost on the sample, given the others."""
    if not (side := fit.side).ghosts:
        return fit
    patch = side.patches(fit.patches, marks)
    # With the true noise, the rim that too sharp a ghost misses would pass for a pale mark.
    slack = SHAPE_SLACK * fit.strength * np.quantile(patch.behind[0, ::3, ::3], 0.99)
    patch = patch._replace(area=fit.on_sample(patch).covered)  # the slack would hide fine rules
    pixels = replace(fit, look=fit.look.widened(slack, 0)).on_sample(patch)
    ghosts = []
    for number, ghost in enumerate(side.ghosts):
        boxes = [box.grown(ghost_shape.margin_for(ghost.shape)) for box in fit.patches]
        behind = np.concatenate([marks_behind(ghost, marks, box) for box in boxes], axis=1)
        shape = ghost_shape.better_shape(ghost.shape, behind, pixels, number, side.axes, fit.spec)
        ghosts.append(ghost._replace(shape=shape))
    return replace(fit, side=side._replace(ghosts=tuple(ghosts)))


def swept(fit: SideFit, marks: Marks) -> Swept:
    """Update the labels and marks tile by tile, and then the fields over the whole page at once."""
    side, step = fit.side, fit.side.paper.step
    planes = len(fit.sample) * (len(fit.sample) + 3) // 2
    sums = np.zeros((1, planes, 3, 3, *side.cells), np.float32)
    own, ghost = np.empty(side.pixels.shape, np.uint16), np.zeros_like(side.levels.whole)

    def sweep(tile: Box) -> None:
        pixels, box = fit.on_tile(tile, marks, ["evidence"], tile), tile.clipped(side.shape)
        sums[..., *tile.blocks(side.cell).slices] = cell_sums(pixels.evidence, side.cell)
        side.store(pixels.shares.marks, box, own)
        blocks = tile.blocks(step).clipped(ghost.shape)
        strength = np.minimum(pixels.fields[STRENGTH], USUAL_EXCESS * fit.strength)
        small = np.stack([shrink(plane * strength, step) for plane in pixels.patch.behind])
        if min(blocks.shape) > 0:
            ghost[blocks.slices] = side.axes.image(small[:, : blocks.shape[0], : blocks.shape[1]])

    in_threads(sweep, side.tiles())
    evidence = FieldEvidence(sums)
    page = evidence.conditional_mean(fit.field_sd, fit.page_values(), FIELD_STEPS)
    fit = replace(fit, page=page, strength_variance=evidence.variance(fit.field_sd)[STRENGTH:])
    return Swept(fit, own, ghost / side.levels.exposure[..., None])
