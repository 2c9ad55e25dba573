"""A few patches of a fitted side, small enough to sample."""

from typing import NamedTuple

import numpy as np

from unbleed.custom_steps.sheet.mean_field import SideFit, improve, knot_grid
from unbleed.errors import InputError
from unbleed.models.sheet.spec import FIELDS, INK, LEVELS, SideProblem
from unbleed.restoration.patches import choose_patches, covering
from unbleed.restoration.side_model import SideModel
from unbleed.scans.grids import Box

PATCHES = 2  # when no region is chosen
LARGEST_REGION = 1_000_000  # pixels

type Region = tuple[int, int, int, int]


class Excerpt(NamedTuple):
    """The problem on `boxes`, and the mean field's answer to it."""

    boxes: list[Box]
    problem: SideProblem
    ink_probability: np.ndarray
    ghost: np.ndarray


def region_box(region: Region, shape: tuple[int, ...]) -> Box:
    """The box of a (left, top, width, height) `region` of the front, checked."""
    left, top, width, height = region
    box = Box(top, left, top + height, left + width)
    if min(width, height) < 1 or box != box.clipped(shape):
        size = f"{shape[1]} x {shape[0]}"
        raise InputError(f"the region {region} is empty or reaches past the front, which is {size}")
    if width * height > LARGEST_REGION:
        raise InputError(f"a region may hold {LARGEST_REGION:,} pixels, not {width * height:,}")
    return box


def excerpts(models: list[SideModel], region: Box | None) -> list[Excerpt]:
    """For each side: `region` of the front and what lies behind it, or else a sample."""
    front, back = models
    if region is None:
        return [_excerpt(m, choose_patches(m.side, m.other, m.warp, PATCHES)) for m in models]
    behind = region
    if front.warp:
        corners = front.warp(np.array([(x, y) for x in region[1::2] for y in region[::2]], float))
        (left, top), (right, bottom) = corners.min(0).astype(int), corners.max(0).astype(int)
        behind = Box(int(top), int(left), int(bottom) + 1, int(right) + 1)
    if min(behind.clipped(back.side.shape).shape) < 1:
        raise InputError("no part of the back lies behind the region; choose another")
    regions = zip(models, (region, behind.clipped(back.side.shape)), strict=True)
    return [_excerpt(model, covering(box, model.side.cell)) for model, box in regions]


def _excerpt(model: SideModel, boxes: list[Box]) -> Excerpt:
    data, spec = model.data(boxes), model.spec
    grid = knot_grid(data)
    values = np.zeros((2, grid.size))
    values[:, -1] = model.fit.values[:, -1]
    fit = SideFit(model.fit.shades, model.fit.field_sd, values)
    fit = improve(data, improve(data, fit, spec, sweeps=2, leniency=0.2), spec, sweeps=4)
    pixels = fit.pixels(data, spec)
    probability = pixels.class_probability()

    scales = grid.scales(fit.field_sd)
    standard = np.divide(fit.values, scales, out=np.zeros_like(scales), where=scales > 0)
    knots = zip(LEVELS, *(grid.levels(flat) for flat in standard), strict=True)
    start = {f"{level}_knots": np.stack(pair) for level, *pair in knots}
    start["labels"] = probability.argmax(0).astype(np.int8)
    start |= dict(zip(FIELDS, fit.values[:, -1], strict=True))
    problem = SideProblem(data, pixels.strokes, fit.field_sd, spec, fit.shades, start)
    return Excerpt(boxes, problem, probability[INK], pixels.layers(probability)[1])
