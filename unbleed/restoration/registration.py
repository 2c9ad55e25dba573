"""Stage 1: the two sides as positives, and the warps between them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import cv2
import numpy as np

from unbleed.scans import Scan
from unbleed.scans.alignment import Alignment, Warp, align
from unbleed.scans.alignment.features import scaling
from unbleed.scans.derived import Derived, Image
from unbleed.scans.grids import Box, shrink
from unbleed.scans.paper import are_negatives, inverted
from unbleed.scans.planes import as_planes, sampled
from unbleed.threads import in_threads

BOTH = (0, 1)


def reduced(image: Image, step: int, function: Callable[..., np.ndarray]) -> np.ndarray:
    return as_planes(shrink(Derived(function, image), step))


class Overlay:
    """Lays the planes of another page behind those of this one, which have `shape`."""

    def __init__(self, warp: Warp, shape: tuple[int, ...]) -> None:
        box = Box(0, 0, *shape)
        places, around = warp.places(box)
        self.warp = warp
        self.places = cv2.resize(places.astype(np.float32), around.shape[::-1])[box.within(around)]

    def __call__(self, planes: np.ndarray) -> np.ndarray:
        return sampled(planes, self.places)


class Reduced(NamedTuple):
    """Both sides as planes (channel, y, x) of means over `steps` pixels."""

    planes: list[np.ndarray]
    steps: Sequence[int]
    behind: list[Overlay]  # none if the sides don't match


class Pair(NamedTuple):
    images: list[Image]
    negative: bool  # if so, the images are the scans inverted
    alignment: Alignment
    warps: list[Warp]  # from each side's pixels to the other's; none if they don't match

    @classmethod
    def of(cls, scans: Sequence[Scan]) -> Self:
        images = [scan._image for scan in scans]
        if negative := are_negatives(images):
            images = list(map(inverted, images))
        alignment = align(*scans)
        warp = alignment.warp
        return cls(
            images, negative, alignment, [warp, warp.inverse(images[1].shape)] if warp else []
        )

    def reduced(
        self, steps: Sequence[int], function: Callable[..., np.ndarray] = np.asarray
    ) -> Reduced:
        """The means are of a `function` of the pixels. A ghost adds to those of darkness."""
        planes = in_threads(lambda s: reduced(self.images[s], steps[s], function), BOTH)
        to_blocks = [np.linalg.inv(scaling(step, step)) for step in steps]
        behind = [
            Overlay(warp.rescaled(to_blocks[s], to_blocks[1 - s], shape), shape)
            for s, warp in enumerate(self.warps)
            for shape in [planes[s].shape[1:]]
        ]
        return Reduced(planes, steps, behind)
