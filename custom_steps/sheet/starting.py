"""Where the mean field of a leaf begins."""

from collections.abc import Sequence

import cv2
import numpy as np

from unbleed.custom_steps.sheet import ghost_shape, looks
from unbleed.custom_steps.sheet.fields import KnotGrid
from unbleed.custom_steps.sheet.patches import choose_patches
from unbleed.custom_steps.sheet.side import Ghost, Marks, ScannedSide
from unbleed.custom_steps.sheet.side_fit import SideFit
from unbleed.models.sheet.colour import as_image
from unbleed.models.sheet.spec import SheetSpec
from unbleed.models.sheet.tuning import FULL_INK, MARK_UNIT, SPAN, STRENGTH
from unbleed.scans.alignment import Warp
from unbleed.scans.alignment.flow import darkest_ghost, own_marks
from unbleed.scans.alignment.one_way import Found
from unbleed.scans.filters import grey
from unbleed.scans.grids import Box, blur, cut, shrink, values_at
from unbleed.scans.paper import ink_threshold
from unbleed.threads import in_threads

SAMPLE_PIXELS, FEWEST_PATCHES = 200_000, 8
FAINTEST_MARK = 0.3  # of the darkness that best splits ink from paper
SOFTEST = 2.0  # times the blur with which a neighbour's ghost was found


def first_marks(sides: Sequence[ScannedSide], warps: Sequence[Warp]) -> list[np.ndarray]:
    """Whatever is too dark to be a ghost."""
    greys = [np.empty(side.shape, np.float32) for side in sides]
    marks = [np.empty(side.pixels.shape, np.uint16) for side in sides]
    jobs = [(s, tile.clipped(side.shape)) for s, side in enumerate(sides) for tile in side.tiles()]

    def measure(job: tuple[int, Box]) -> None:
        s, box = job
        datum = sides[s].datum(box)
        greys[s][box.slices] = datum[0] * sides[s].paper.on_page(box)
        sides[s].store(datum, box, marks[s])

    def limits(s: int) -> tuple[float, float]:
        step = max(round(np.sqrt(greys[s].size / SAMPLE_PIXELS)), 1)
        sample, share = greys[s][::step, ::step], 0.0
        if warps:
            points = np.indices(sample.shape).reshape(2, -1)[::-1].T * step
            share = darkest_ghost(sample.ravel(), values_at(greys[1 - s], warps[s](points)))
        return share, FAINTEST_MARK * ink_threshold(sample)

    def keep_own(job: tuple[int, Box]) -> None:
        s, box = job
        outer = box.grown(2)
        behind = warps[s].pull(greys[1 - s], outer) if warps else np.zeros(outer.shape, np.float32)
        own = own_marks(cut(greys[s], outer), behind, *bounds[s])[box.within(outer)]
        if (wash := sides[s].levels.wash) is not None:
            own |= sides[s].surveyed(wash, box).any(2)
        marks[s][box.slices] *= as_image([own.astype(np.uint16)] * marks[s].shape[2])

    in_threads(measure, jobs)
    bounds = in_threads(limits, range(len(sides)))
    in_threads(keep_own, jobs)
    return marks


def first_ghost(
    side: ScannedSide, kind: str, source: int, warp: Warp, marks: Marks, spec: SheetSpec
) -> Ghost:
    behind = marks[source][::5, ::5].mean(2, np.float32) * np.float32(MARK_UNIT)
    inked = behind[behind > ink_threshold(behind)]
    unit = min(float(inked.mean()), FULL_INK) if inked.size else 1.0
    shape = ghost_shape.first_shape(unit, side.cell, side.axes, marks[source].shape[2], spec)
    return Ghost(source, warp, shape, kind)


def first_fit(
    side: ScannedSide, own: np.ndarray, marks: Marks, by_edges: float, spec: SheetSpec
) -> SideFit:
    """Rough parameters, given the side's `own` marks."""
    boxes = _sample_of(side, own, marks)
    inked = np.concatenate([cut(own, box).any(2) for box in boxes]).view(np.uint8)
    marked = cv2.dilate(inked, np.ones((3, 3), np.uint8)) > 0
    look, strength = looks.first_look(side.patches(boxes, marks), marked, by_edges, spec)
    values = np.zeros((2, KnotGrid(len(boxes), SPAN, SPAN).size))
    values[STRENGTH, -1] = strength
    return SideFit(side, spec, look, spec.field_sd(look.shades, strength), boxes, values)


def with_more_ghosts(
    fit: SideFit, more: Sequence[tuple[Ghost, Found]], own: np.ndarray, marks: Marks
) -> SideFit:
    """Each begins as it was found.

    A blur that hid its letters would explain any lines that lie on its own. So only the page
    beneath, which is soft by nature, may grow much softer, and only once the back is explained.
    """
    ghosts, strengths = list(fit.side.ghosts), fit.strengths[: len(fit.side.ghosts)]
    for ghost, found in more:
        widths = ghost.shape.widths
        if ghost.kind == "facing" or not fit.side.back:
            widths = np.minimum(widths, SOFTEST * found.width)
        nearest = np.abs(widths - found.width).argmin() * fit.spec.blurred_ghost
        shape = ghost.shape._replace(widths=widths, shares=np.eye(len(widths))[nearest])
        ghosts.append(ghost._replace(shape=shape))
        strengths.append(found.strength)
    side = fit.side._replace(ghosts=tuple(ghosts))
    boxes = _sample_of(side, own, marks)
    values = np.zeros((1 + len(strengths), KnotGrid(len(boxes), SPAN, SPAN).size))
    values[STRENGTH:, -1] = strengths
    field_sd = fit.spec.field_sd(fit.look.shades._replace(scatter=0), *strengths)
    return SideFit(side, fit.spec, fit.look, field_sd, boxes, values)


def as_found(side: ScannedSide, ghost: Ghost, found: Found, marks: Marks) -> np.ndarray:
    """A neighbour's ghost in grey, at the survey's size."""
    step, source = side.paper.step, grey(marks[ghost.source]) * np.float32(MARK_UNIT)
    small = shrink(ghost.warp.pull(source, Box(0, 0, *side.shape)), step)
    return np.float32(found.strength) * blur(small, found.width / step)[..., None]


def _sample_of(side: ScannedSide, own: np.ndarray, marks: Marks) -> list[Box]:
    size = SPAN * side.cell
    return choose_patches(side, own, marks, size, max(SAMPLE_PIXELS // size**2, FEWEST_PATCHES))
