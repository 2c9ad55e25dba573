"""The colour of the ghost: a tint of its own, plus a share of the hue of the ink behind it."""

import cv2
import numpy as np

from unbleed.models.sheet.spec import PAPER, SPAN
from unbleed.restoration.side import Side, cut, in_threads
from unbleed.restoration.side_model import SideModel
from unbleed.scans.alignment import Warp
from unbleed.scans.paper import BLACK, Box, block_centres, blur, enlarge, shrink


def ghost_colour(model: SideModel) -> np.ndarray:
    """The ghost's density in each channel over its grey density, as (cell, cell, channel)."""
    side, cell = model.side, model.side.cell
    channels = side.pixels.shape[2]
    colour = np.ones((*side.cells(), channels), np.float32)
    if channels == 1 or model.warp is None or not model.spec.ghost_colour:
        return colour
    hue = _hue_behind(model, model.warp) if model.other.pixels.shape[2] == channels else 0 * colour
    pixels = model.sample_pixels()
    probability = pixels.class_probability()
    weight = probability[PAPER] * pixels.data.seen
    ghost = pixels.layers(probability)[1][..., None]

    def blocks(planes: np.ndarray) -> np.ndarray:
        split = planes[:, ::2, ::2].reshape(
            -1, SPAN // 4, 2 * cell, SPAN // 4, 2 * cell, planes.shape[3]
        )
        return split.swapaxes(2, 3).reshape(-1, 4 * cell**2, planes.shape[3])

    # The paper's own colour is left free in each block.
    weights = blocks(weight[..., None])
    chroma = _chroma(np.stack([cut(side.pixels, box) for box in model.patches]))
    carried = ghost * np.stack([enlarge(hue, cell, box) for box in model.patches])
    g, h, c = (
        (x - (x * weights).sum(1, keepdims=True) / (weights.sum(1, keepdims=True) + 1e-6))
        * np.sqrt(weights)
        for x in map(blocks, (ghost, carried, chroma))
    )
    power = (g * g).sum(dtype=float) + 1e-2
    along_h, along_c = ((g * x).sum((0, 1), dtype=float) / power for x in (h, c))
    h, c = h - g * along_h, c - g * along_c
    carry = np.clip((h * c).sum() / ((h * h).sum() + 1e-4 * power), 0, 1)
    return (1 + along_c + carry * (hue - along_h)).clip(0, channels).astype(np.float32)


def _chroma(pixels: np.ndarray) -> np.ndarray:
    absorbed = -np.log(pixels + np.float32(BLACK))
    channels = pixels.shape[-1]
    grey = sum(absorbed[..., channel] for channel in range(channels)) / np.float32(channels)
    return absorbed - grey[..., None]


def _hue_behind(model: SideModel, warp: Warp) -> np.ndarray:
    cell = model.side.cell
    centres = block_centres(model.side.cells(), cell)
    places = (warp(centres) + 0.5) / model.other.cell - 0.5
    places = places.reshape(*model.side.cells(), 2).astype(np.float32)
    planes = np.moveaxis(_ink_hue(model.other), 2, 0)
    options = {"interpolation": cv2.INTER_LINEAR, "borderMode": cv2.BORDER_REPLICATE}
    return np.dstack([cv2.remap(plane, places, None, **options) for plane in planes])  # type: ignore[call-overload]


def _ink_hue(side: Side) -> np.ndarray:
    """The slope of chroma against the density of the side's marks, round each cell."""
    channels, cell = side.pixels.shape[2], side.cell
    sums = np.zeros((2 + 2 * channels, *side.cells()), np.float32)

    def add_up(box: Box) -> None:
        rows, columns = (
            np.arange(box[i], box[i + 2], 2).clip(0, side.shape[i] - 1) for i in (0, 1)
        )
        part = box.clipped(side.shape).slices
        pixels, marks = (
            image[part].take(rows - box.top, 0).take(columns - box.left, 1)
            for image in (side.pixels, side.marks)
        )
        chroma = np.moveaxis(_chroma(pixels), 2, 0)
        cells = box.blocks(cell).slices
        for total, plane in zip(sums, (marks, marks**2, *chroma, *(chroma * marks)), strict=True):
            total[cells] = shrink(np.ascontiguousarray(plane), cell // 2)

    in_threads(add_up, side.tiles())
    marks, squares, *rest = (blur(plane, 0.8) for plane in sums)
    covariance = np.dstack(rest[channels:]) - marks[..., None] * np.dstack(rest[:channels])
    variance = np.maximum(squares - marks**2, 0)[..., None]
    usual = covariance.mean((0, 1)) / (variance.mean() + 1e-9)
    ridge = 0.1 * variance.mean() + 1e-9
    return (covariance + ridge * usual) / (variance + ridge)
