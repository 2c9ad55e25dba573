"""Take the fitted ghost out of the untouched scan."""

from typing import NamedTuple

import numpy as np

from unbleed.models.sheet.spec import INK
from unbleed.restoration.colour import ghost_colour
from unbleed.restoration.passes import SideModel
from unbleed.restoration.side import in_threads
from unbleed.scans.paper import BLACK, Box, enlarge


class Cleaned(NamedTuple):
    pixels: np.ndarray
    ink_probability: np.ndarray


def remove_ghost(model: SideModel, strength: float, protect: np.ndarray | None) -> Cleaned:
    side, knots, colour = model.side, model.knots(), ghost_colour(model)
    cleaned = Cleaned(np.empty_like(side.pixels), np.empty(side.shape, np.float32))

    def clean(tile: Box) -> None:
        _, outer, pixels, probability = model.infer(tile, knots)
        box = tile.clipped(side.shape)
        part = (0, *box.within(outer))
        ink = probability[INK].reshape(pixels.shape)[part] * pixels.data.seen[part]
        cleaned.ink_probability[box.slices] = ink
        ghost = np.maximum(pixels.layers(probability)[1][part], 0) * np.float32(strength)
        if protect is not None:
            ghost[protect[box.slices]] = 0
        gain = np.expm1(enlarge(colour, side.cell, box) * ghost[..., None])
        scanned = side.pixels[box.slices]
        gain *= scanned + np.float32(BLACK)
        np.minimum(scanned + gain, 1, out=cleaned.pixels[box.slices])

    in_threads(clean, side.tiles())
    return cleaned
