"""Fit one side's parameters on a sample of patches, and apply them to the page in tiles."""

from typing import NamedTuple

import cv2
import numpy as np

from unbleed.compiled import in_threads
from unbleed.custom_steps.sheet.fields import FieldEvidence, KnotGrid
from unbleed.custom_steps.sheet.ghost_shape import GhostShape, best_shape, widest_reach
from unbleed.custom_steps.sheet.mean_field import FIELD_STEPS, first_guess, improve
from unbleed.custom_steps.sheet.pixels import FULL_INK, Pixels
from unbleed.models.sheet.spec import PAPER, SPAN, STRENGTH, TONE, SheetSpec, SideData
from unbleed.restoration.colour import colour_sums, ghost_colour
from unbleed.restoration.patches import choose_patches
from unbleed.restoration.side import Side, cut
from unbleed.scans.alignment import Warp
from unbleed.scans.grids import Box, enlarge, shrink
from unbleed.scans.paper import ink_threshold

SAMPLE_PIXELS = 200_000
FEWEST_PATCHES = 12
TILE_MARGIN = 2  # cells; more than the strokes' window and the label passes reach together
_NEIGHBOURS = np.ones((3, 3), np.uint8)


class CellMeans(NamedTuple):
    """The page's posterior, averaged over each cell."""

    weight: np.ndarray  # precision of `tone`
    tone: np.ndarray  # absorbance that is left once the marks and the ghost are taken out
    smooth_tone: np.ndarray  # the paper level plus the tone field
    bare: np.ndarray  # share of bare paper
    ghost: np.ndarray
    marks: np.ndarray


class SideModel:
    """The sheet model of `side`, given the marks of the `other` that `warp` lays behind it.

    Without a warp nothing lies behind, and only the labels are of use.
    """

    cells: CellMeans
    colour: np.ndarray  # see `ghost_colour`

    def __init__(self, side: Side, other: Side, warp: Warp | None, spec: SheetSpec) -> None:
        self.side, self.other, self.warp, self.spec = side, other, warp, spec
        self.grid = KnotGrid(1, *side.cells())
        self.values: np.ndarray | None = None  # of the whole page's fields
        count = max(SAMPLE_PIXELS // (SPAN * side.cell) ** 2, FEWEST_PATCHES)
        self.patches = choose_patches(side, other, warp, count)

        behind = np.stack([self._marks_behind(box) for box in self.patches])
        inked = behind[behind > ink_threshold(behind)]
        unit = min(float(inked.mean()), FULL_INK) if inked.size else 1.0
        self.shape = GhostShape(unit, width=side.cell / 5 * (spec.blurred_ghost and bool(warp)))
        marked = [cv2.dilate(cut(side.marks, box), _NEIGHBOURS) > 0 for box in self.patches]
        self.fit = first_guess(self.data(self.patches), np.stack(marked), spec)

    def _marks_behind(self, box: Box) -> np.ndarray:
        return self.warp.pull(self.other.marks, box) if self.warp else np.zeros(box.shape, "f4")

    def data(self, boxes: list[Box]) -> SideData:
        side = self.side
        planes = np.empty((4, len(boxes), *boxes[0].shape), np.float32)
        for box, density, behind, doubt, seen in zip(boxes, *planes, strict=True):
            outer = box.grown(self.shape.reach + 4)
            ghost = self.shape(self._marks_behind(outer))
            density[...], seen[...] = cut(side.density, box), side.paper.on_page(box)
            np.multiply(ghost[box.within(outer)], seen, out=behind)
            np.multiply(cv2.dilate(ghost, _NEIGHBOURS)[box.within(outer)], seen, out=doubt)
        return SideData(planes[0], planes[1], planes[2], planes[3], side.cell)

    def sample_pixels(self) -> Pixels:
        return self.fit.pixels(self.data(self.patches), self.spec)

    def fit_sample(self, sweeps: int, leniency: float) -> None:
        data = self.data(self.patches)
        self.fit = improve(data, self.fit, self.spec, sweeps=sweeps, leniency=leniency)

    def fit_shape(self) -> None:
        """Choose the ghost's blur and response again, on the sample."""
        if self.warp is None:
            return
        data, shades = self.data(self.patches), self.fit.shades
        # With the true noise, the rim that too sharp a ghost misses would pass for a pale mark.
        slack = 0.15 * self.fit.strength * np.quantile(data.behind[:, ::3, ::3], 0.99)
        tolerant = shades._replace(noise=float(np.hypot(shades.noise, slack)))
        pixels = self.fit._replace(shades=tolerant).pixels(data, self.spec)
        weights = pixels.weights(pixels.class_probability())
        margin = widest_reach(data.cell)
        marks = np.stack([self._marks_behind(box.grown(margin)) for box in self.patches])
        self.shape = best_shape(self.shape, marks, weights, data.cell, self.spec)

    def knots(self) -> np.ndarray:
        return self.grid.expand(self._page_values()).astype(np.float32)

    def _page_values(self) -> np.ndarray:
        if self.values is not None:
            return self.values
        values = np.zeros((2, self.grid.size))
        values[:, -1] = self.fit.values[:, -1]
        return values

    def tile_pixels(self, tile: Box, knots: np.ndarray) -> tuple[Box, Pixels]:
        """`tile` with the margin that hides its edges, and the model there."""
        cell, shades = self.side.cell, self.fit.shades
        outer = tile.grown(TILE_MARGIN * cell).clipped(tuple(n * cell for n in self.side.cells()))
        if self.values is None:
            # No field is known yet, so their spread adds to that of each pixel.
            spread = np.linalg.norm(self.fit.field_sd, axis=1) * 2 / 3
            shades = shades._replace(
                noise=np.hypot(shades.noise, spread[TONE]),
                scatter=np.hypot(shades.scatter, spread[STRENGTH]),
            )
        top, left, bottom, right = outer.blocks(cell)
        near = knots[:, :, top : bottom + 1, left : right + 1]
        return outer, Pixels(self.data([outer]), near, shades, self.spec)

    def sweep_page(self, *, last: bool) -> None:
        """Update the labels and marks tile by tile, then the fields over the whole page at once.

        The `last` sweep also leaves its `cells` and `colour`.
        """
        side, cell, knots = self.side, self.side.cell, self.knots()
        sums = np.zeros((1, 5, 3, 3, *side.cells()), np.float32)
        means = np.zeros((len(CellMeans._fields), *side.cells()), np.float32)
        tints = np.zeros((3 + 2 * side.pixels.shape[2], *side.cells()), np.float32)

        def sweep(tile: Box) -> None:
            outer, pixels = self.tile_pixels(tile, knots)
            probability = pixels.class_probability()
            weights, (marks, ghost) = pixels.weights(probability), pixels.layers(probability)
            cells, box = tile.blocks(cell), tile.clipped(side.shape)
            inner = cells.within(outer.blocks(cell))
            sums[..., *cells.slices] = pixels.cell_sums(weights)[..., *inner]
            side.marks[box.slices] = marks[0][box.within(outer)]
            if last:
                level = enlarge(side.paper.level, side.paper.step, outer)
                tone = weights[1] + weights[0] * (level - ghost)
                planes = weights[0], tone, level + pixels.tone, probability[PAPER], ghost, marks
                for mean, plane in zip(means, planes, strict=True):
                    mean[cells.slices] = shrink(plane[0], cell)[inner]
                bare, part = probability[PAPER] * pixels.data.seen, (0, *tile.within(outer))
                scanned = cut(side.pixels, tile)
                tints[:, *cells.slices] = colour_sums(scanned, ghost[part], bare[part], cell)

        in_threads(sweep, side.tiles())
        evidence = FieldEvidence(sums)
        self.values = evidence.conditional_mean(self.fit.field_sd, self._page_values(), FIELD_STEPS)
        if last:
            self.cells, self.colour = (
                CellMeans(*means),
                ghost_colour(tints * self.spec.ghost_colour),
            )
            self.cells.tone[...] /= self.cells.weight + 1e-9

    def parameters(self) -> dict[str, float]:
        # The fitted strength is relative to the response curve; this is in plain density.
        ghost = self.sample_pixels().ghost.sum()
        behind = sum(
            (self._marks_behind(b) * self.side.paper.on_page(b)).sum() for b in self.patches
        )
        named = {
            "ghost_strength": max(ghost, 0) / (behind + 1),
            "ghost_width": self.shape.width,
            "halo_width": self.shape.halo_width,
            "halo_share": self.shape.halo_share,
            **self.fit.shades._asdict(),
            "stroke_width": self.side.paper.stroke,
        }
        return {name: float(value) for name, value in named.items()}
