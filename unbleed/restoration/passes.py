"""Fit one side's parameters on a sample of patches, and apply them to the page in tiles."""

from typing import NamedTuple

import cv2
import numpy as np

from unbleed.custom_steps.sheet.fields import FieldEvidence, KnotGrid
from unbleed.custom_steps.sheet.ghost_shape import GhostShape, best_shape, widest_reach
from unbleed.custom_steps.sheet.mean_field import (
    SideFit,
    first_guess,
    improve,
    knot_grid,
    solve_fields,
)
from unbleed.custom_steps.sheet.pixels import Pixels
from unbleed.models.sheet.spec import SPAN, STRENGTH, TONE, SheetSpec, SideData, Y
from unbleed.restoration.side import Side, cut, in_threads
from unbleed.scans.alignment import Warp
from unbleed.scans.paper import Box, blur, ink_threshold

SAMPLE_PIXELS = 400_000
FEWEST_PATCHES = 10


class Tile(NamedTuple):
    """The posterior on a tile and the margin that hides its edges from the labels."""

    box: Box
    outer: Box
    pixels: Pixels
    probability: np.ndarray


class SideModel:
    """The sheet model of `side`, given the marks of the `other` that `warp` lays behind it."""

    fit: SideFit
    shape: GhostShape
    patches: list[Box]

    def __init__(self, side: Side, other: Side, warp: Warp, spec: SheetSpec) -> None:
        self.side, self.other, self.warp, self.spec = side, other, warp, spec
        self.grid = KnotGrid(1, *side.cells())
        self.values: np.ndarray | None = None  # of the whole page's fields

    def guess_marks(self) -> None:
        """To start with, a mark belongs to the side on which it is darker."""
        side = self.side
        floor = 0.3 * ink_threshold(side.density[::4, ::4])

        def guess(tile: Box) -> None:
            box = tile.clipped(side.shape)
            outer = box.grown(2)
            behind = cv2.dilate(self.warp.pull(self.other.density, outer), np.ones((5, 5), "u1"))
            density = side.density[box.slices]
            own = density > np.maximum(0.8 * behind[box.within(outer)], floor)
            side.marks[box.slices] = density * own * side.paper.on_page(box)

        in_threads(guess, side.tiles())

    def start(self) -> None:
        self.patches = self._choose_patches()
        behind = self.marks_behind(self.patches, 0)
        marked = behind[behind > ink_threshold(behind)]
        self.shape = GhostShape(float(marked.mean()) if marked.size else 1.0)
        if self.spec.blurred_ghost:
            self.shape = self.shape._replace(width=self.side.cell / 5)
        self.fit = first_guess(self.data(self.patches), self.spec)

    def _choose_patches(self) -> list[Box]:
        """Patches spread evenly over the ink of both sides."""
        side, size = self.side, SPAN * self.side.cell
        rows, columns = (count // SPAN for count in side.cells())
        corners = np.indices((rows, columns)).reshape(2, -1).T * size
        boxes = [Box(int(y), int(x), int(y) + size, int(x) + size) for y, x in corners]
        count = max(SAMPLE_PIXELS // size**2, FEWEST_PATCHES)
        if len(boxes) <= count:
            return boxes
        spots = (np.indices((SPAN, SPAN)).reshape(2, -1).T + 0.5) * side.cell
        points = (corners[:, None] + spots).reshape(-1, 2)[:, ::-1]
        shares = np.full(len(boxes), 1e-9)
        for marks, places in ((side.marks, points), (self.other.marks, self.warp(points))):
            inside = ((places >= 0) & (places < marks.shape[::-1])).all(1)
            inside &= (points < side.shape[::-1]).all(1)
            x, y = (places * inside[:, None]).astype(int).T
            # Capped, so that a picture counts for no more than text.
            inked = ((marks[y, x] > 0) & inside).reshape(len(boxes), -1).mean(1).clip(0, 0.15)
            shares += inked**2 / max((inked**2).sum(), 1e-9)
        picks = np.searchsorted(shares.cumsum(), (np.arange(count) + 0.5) / count * shares.sum())
        return [boxes[pick] for pick in np.unique(picks)]

    def marks_behind(self, boxes: list[Box], margin: int) -> np.ndarray:
        return np.stack([self.warp.pull(self.other.marks, box.grown(margin)) for box in boxes])

    def data(self, boxes: list[Box]) -> SideData:
        side, reach = self.side, self.shape.reach + 8
        inner = boxes[0].within(boxes[0].grown(reach))
        seen = np.stack([side.paper.on_page(box) for box in boxes])
        behind = self.shape(self.marks_behind(boxes, reach))
        doubt = np.sqrt(np.stack([blur(b * b, Y["doubt"]) for b in behind])[:, *inner]) * seen
        behind = behind[:, *inner] * seen
        density = np.stack([cut(side.density, box) for box in boxes])
        return SideData(density, behind, seen, doubt, side.cell)

    def parameters(self) -> dict[str, float]:
        shades, shape = self.fit.shades, self.shape
        named = {
            "ghost_strength": max(self.fit.strength, 0),
            "ghost_width": shape.width,
            "halo_width": shape.halo_width,
            "halo_share": shape.halo_share,
            "scatter": shades.scatter,
            "ink_level": shades.ink_level,
            "noise": shades.noise,
            "stroke_width": self.side.paper.stroke,
        }
        return {name: float(value) for name, value in named.items()}

    def sample_pixels(self) -> Pixels:
        data = self.data(self.patches)
        return Pixels(data, knot_grid(data).expand(self.fit.values), self.fit.shades, self.spec)

    def fit_sample(self, sweeps: int, *, reshape: bool, least_scatter: float) -> None:
        """Improve the parameters, and first the ghost's shape if asked."""
        data = self.data(self.patches)
        if reshape:
            if self.values is None:
                self.fit = improve(data, self.fit, self.spec, 2, least_scatter)
            knots = knot_grid(data).expand(self.fit.values)
            sh = self.fit.shades
            sh = sh._replace(
                noise=np.hypot(
                    sh.noise, Y["tol"] * self.fit.strength * np.quantile(data.behind, 0.99)
                ),
                scatter=sh.scatter * Y["tols"],
            )
            pixels = Pixels(data, knots, sh, self.spec)
            weights = pixels.weights(pixels.class_probability())
            marks = self.marks_behind(self.patches, widest_reach(data.cell))
            self.shape = best_shape(self.shape, marks, weights, data.cell, self.spec)
            data = self.data(self.patches)
        self.fit = improve(data, self.fit, self.spec, sweeps, least_scatter)

    def infer(self, tile: Box, knots: np.ndarray) -> Tile:
        cell, shades = self.side.cell, self.fit.shades
        outer = tile.grown(cell).clipped([count * cell for count in self.side.cells()])
        if self.values is None:
            # No field is known yet, so their spread adds to that of each pixel.
            spread = (self.fit.field_sd**2).sum(1) * 4 / 9
            shades = shades._replace(
                noise=np.sqrt(shades.noise**2 + spread[TONE]),
                scatter=np.sqrt(shades.scatter**2 + spread[STRENGTH]),
            )
        top, left, bottom, right = (edge // cell for edge in outer)
        near = knots[:, :, top : bottom + 1, left : right + 1]
        pixels = Pixels(self.data([outer]), near, shades, self.spec)
        return Tile(tile, outer, pixels, pixels.class_probability())

    def knots(self) -> np.ndarray:
        return self.grid.expand(self._page_values())

    def _page_values(self) -> np.ndarray:
        if self.values is not None:
            return self.values
        values = np.zeros((2, self.grid.size))
        values[:, -1] = self.fit.values[:, -1]
        return values

    def sweep_page(self) -> None:
        """Update the labels and marks tile by tile, then the fields over the whole page."""
        side, cell, knots = self.side, self.side.cell, self.knots()
        sums = np.zeros((1, 5, 3, 3, *side.cells()), np.float32)

        def sweep(box: Box) -> None:
            _, outer, pixels, probability = self.infer(box, knots)
            weights = pixels.weights(probability)
            cells, outer_cells = (Box(*(edge // cell for edge in b)) for b in (box, outer))
            sums[..., *cells.slices] = pixels.cell_sums(weights)[..., *cells.within(outer_cells)]
            marks, _ = pixels.layers(probability)
            inside = box.clipped(side.shape)
            side.marks[inside.slices] = (marks * pixels.data.seen)[0][inside.within(outer)]

        in_threads(sweep, side.tiles())
        self.values = solve_fields(FieldEvidence(sums), self.fit.field_sd, self._page_values())
