"""Take the fitted ghost out of the untouched scan."""

from typing import NamedTuple

import cv2
import numpy as np

from unbleed.compiled import in_threads
from unbleed.models.sheet.spec import INK
from unbleed.restoration.haze import haze
from unbleed.restoration.pictures import picture_share
from unbleed.restoration.side_model import SideModel
from unbleed.scans.grids import Box, enlarge
from unbleed.scans.paper import BLACK

BRIGHTEST = 2.5  # how far above the paper's tone a pixel may be lifted, in units of the noise


class Cleaned(NamedTuple):
    pixels: np.ndarray
    ink_probability: np.ndarray


def remove_ghost(model: SideModel, strength: float, protect: np.ndarray | None) -> Cleaned:
    side, spec, knots = model.side, model.spec, model.knots()
    cleaned = Cleaned(np.empty_like(side.pixels), np.empty(side.shape, np.float32))
    warp = model.warp
    if warp:
        spared = picture_share(model.cells) * spec.spare_pictures
        veil = haze(model.cells, spared) * spec.haze
        factors = model.colour * (strength * (1 - spared))[..., None]

    def clean(tile: Box) -> None:
        outer, pixels = model.tile_pixels(tile, knots)
        probability, box = pixels.class_probability(), tile.clipped(side.shape)
        part = (0, *box.within(outer))
        seen, scanned = pixels.data.seen[part], side.pixels[box.slices]
        cleaned.ink_probability[box.slices] = probability[INK][part] * seen
        if warp is None:
            cleaned.pixels[box.slices] = scanned
            return
        # A stamp or a pencil line may cast no ghost at all; its place must not turn bright.
        room = pixels.data.density[part] - pixels.tone[part] + BRIGHTEST * pixels.shades.noise
        ghost = np.maximum(np.minimum(pixels.layers(probability)[1][part], room), 0)
        ghost += enlarge(veil, side.cell, box)
        ghost *= seen * warp.overlap(model.other.shape, box)
        ghost *= 1 - enlarge(side.paper.edges, side.paper.step, box)
        if protect is not None:
            ghost[protect[box.slices]] = 0
        gain = cv2.merge([ghost] * scanned.shape[2]).reshape(scanned.shape)
        gain *= enlarge(factors, side.cell, box)
        # As a change, so that a pixel with no ghost keeps its exact value.
        np.exp(gain, out=gain)
        gain -= 1
        gain *= scanned + np.float32(BLACK)
        gain += scanned
        np.minimum(gain, 1, out=cleaned.pixels[box.slices])

    in_threads(clean, side.tiles())
    return cleaned
