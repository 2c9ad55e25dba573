"""Shifts of a fraction of a pixel, from how each side's ink misses its ghost (Lucas-Kanade)."""

from collections.abc import Sequence
from functools import partial

import cv2
import numpy as np

from unbleed.scans.alignment.warp import Matches, Warp
from unbleed.scans.grids import Box, block_centres, blur
from unbleed.scans.paper import ink_threshold
from unbleed.threads import in_threads

BLOCK = 24
STEPS = ((2.5, 3.0), (1.8, 1.0), (1.3, 0.3), (1.3, 0.3))  # the ink's blur, and the stiffness
LOOSENING = 5  # what the stiffness is divided by whenever the leaf proves more bent

type Planes = Sequence[np.ndarray]


def darkest_ghost(density: np.ndarray, behind: np.ndarray) -> float:
    """A share of the density `behind` that few ghosts exceed, from pixels back to back."""
    backed = behind > ink_threshold(behind)
    # A low quantile: where lines lie on lines, most backed pixels have ink of their own.
    usual = np.quantile(density[backed] / behind[backed], 0.25) if backed.any() else 0
    return float(np.clip(2.2 * usual + 0.15, 0.2, 0.8))


def own_marks(density: np.ndarray, behind: np.ndarray, share: float, floor: float) -> np.ndarray:
    """Where a mark is too dark to be the ghost of anything near it `behind`."""
    nearby = cv2.dilate(behind, np.ones((5, 5), np.uint8))
    return density > np.maximum(share * nearby, floor)


def polish(warp: Warp, front: np.ndarray, back: np.ndarray) -> Warp:
    """Refine a `warp` that is right to a pixel or two, given each side's density."""
    densities = front, back
    thresholds = [ink_threshold(density[::2, ::2]) for density in densities]
    boxes = [Box(0, 0, *density.shape) for density in densities]

    def sorted_out(warps: Sequence[Warp], side: int) -> tuple[np.ndarray, np.ndarray]:
        """The side's own marks, and where it is free of them."""
        density, behind = densities[side], warps[side].pull(densities[1 - side], boxes[side])
        share = darkest_ghost(density[::3, ::3], behind[::3, ::3])
        own = own_marks(density, behind, share, 0.5 * thresholds[side])
        near = cv2.dilate(own.view(np.uint8), np.ones((3, 3), np.uint8))
        return density * own, (near == 0).astype(np.float32)

    def matched(
        warps: Sequence[Warp], marks: Planes, free: Planes, width: float, side: int
    ) -> Matches:
        pattern = blur(warps[side].pull(marks[1 - side], boxes[side]), width)
        return block_matches(pattern, densities[side], free[side], warps[side])

    slack = 1
    for step, (width, stiffness) in enumerate(STEPS):
        warps = warp, warp.inverse(back.shape)
        if step % 2 == 0:
            marks, free = zip(*in_threads(partial(sorted_out, warps), range(2)), strict=True)
        here, there = in_threads(partial(matched, warps, marks, free, width), range(2))
        matches = _pooled(warp, here, there)
        if len(matches.here) < 8:
            break
        if 0 < step < len(STEPS) - 1 and _is_too_stiff(warp, matches, stiffness / slack):
            slack *= LOOSENING
        warp = warp.fitted(matches, stiffness / slack)
    return warp


def block_matches(
    pattern: np.ndarray, density: np.ndarray, free: np.ndarray, warp: Warp
) -> Matches:
    """Regress each block's `free` pixels on a constant, the `pattern` and its two slopes."""
    rows, columns = (size // BLOCK for size in pattern.shape)
    slopes = [cv2.Sobel(pattern, -1, *axis, ksize=1, scale=0.5) for axis in ((1, 0), (0, 1))]
    gram, planes = (
        np.empty((rows, columns, 5, 5)),
        np.empty((5, BLOCK, columns * BLOCK), np.float32),
    )
    for row in range(rows):  # a row of blocks stays in the cache
        band = np.s_[row * BLOCK : (row + 1) * BLOCK, : columns * BLOCK]
        planes[0] = free[band]
        for number, plane in enumerate((pattern, *slopes, density), 1):
            np.multiply(plane[band], planes[0], out=planes[number])
        blocks = (
            planes.reshape(5, BLOCK, columns, BLOCK).transpose(2, 0, 1, 3).reshape(columns, 5, -1)
        )
        gram[row] = blocks @ blocks.copy().mT
    gram = gram.reshape(-1, 5, 5)
    count = gram[:, 0, 0]
    gram = gram[:, 1:, 1:] - gram[:, 1:, :1] * gram[:, :1, 1:] / (count[:, None, None] + 1e-9)

    power = gram[:, 0, 0] + 0.02 * gram[:, 0, 0].mean() + 1e-9
    strength = gram[:, 0, 3] / power
    kept = (strength > 0) & (count > BLOCK**2 / 8) & (gram[:, 1, 1] + gram[:, 2, 2] > 1e-6)
    if not kept.any():
        return Matches(np.empty((0, 2)), np.empty((0, 2)), np.empty((0, 2, 2)))
    gram, strength, count = gram[kept], strength[kept, None], count[kept]
    gram = gram[:, 1:, 1:] - gram[:, 1:, :1] * gram[:, :1, 1:] / power[kept, None, None]
    noise = gram[:, 2, 2] / count
    # A misfit may be the very shift we are after, so it only tells against a block when large.
    noise += np.median(noise) + 1e-8
    curvature = gram[:, :2, :2] + 0.01 * (gram[:, :1, :1] + gram[:, 1:2, 1:2]) * np.eye(2)
    shifts = (np.linalg.solve(curvature, gram[:, :2, 2:])[..., 0] / strength).clip(-3, 3)
    precision = curvature * (strength[:, 0] ** 2 / noise)[:, None, None]

    centres = block_centres((rows, columns), BLOCK)[kept]
    to_here = np.linalg.inv(warp.affine[:2, :2])
    return Matches(centres, warp(centres + shifts), to_here.T @ precision @ to_here)


def _is_too_stiff(warp: Warp, matches: Matches, stiffness: float) -> bool:
    """Whether a looser fit clearly predicts every fourth match better from the others."""
    held_out = np.arange(len(matches.here)) % 4 == 0
    used, tested = (Matches(*(part[rows] for part in matches)) for rows in (~held_out, held_out))
    loose, stiff = (tested.distance(warp.fitted(used, stiffness / by)) for by in (LOOSENING, 1))
    return loose < 0.93 * stiff


def _pooled(warp: Warp, front: Matches, back: Matches) -> Matches:
    """The matches found on both sides, as seen from the front."""
    to_front = np.linalg.inv(warp.affine[:2, :2])
    turned = Matches(back.there, back.here, to_front.T @ back.precision @ to_front)
    here, there, precision = (np.concatenate(pair) for pair in zip(front, turned, strict=True))
    if not len(here):
        return front
    # The darkest ghosts have often soaked sideways; they must not outvote the rest.
    evidence = np.trace(precision, axis1=1, axis2=2)[:, None, None]
    return Matches(here, there, precision / (1 + evidence / np.quantile(evidence, 0.8)))
