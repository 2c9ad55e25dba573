"""Two scans that match may be facing pages. Each then also shows its own back, and more clearly."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import cv2
import numpy as np

from unbleed.models.sheet.tuning import TUNING
from unbleed.restoration.em.side import Side
from unbleed.scans.planes import blurred, dilated, each, grey

Array = np.ndarray
type Kinship = Literal["leaf", "facing", "undecided"]
_FINEST = 3.1  # pixels: finer detail is mostly the ringing of the side's own strokes


class Detail(NamedTuple):
    """Of a side's bare paper, at the size of a letter. Sizes are 70th percentiles of darkness."""

    left: Array  # what the other scan's ghost leaves among the lines
    unexplained: float  # its size, less the grain
    off_ghost: float  # its size where no ink behind could bleed, over its size anywhere
    explained: float
    grain: float  # the size of what is left in the margins
    sparseness: float  # the 97th percentile of `left` over its median


def kinship(sides: Sequence[Side], confidence: float) -> Kinship:
    """A leaf, unless their ghost is a mere haze, or has a rival and their papers differ."""
    ghosts, weak = [(s.back, s.stroke) for s in sides if s.back], confidence < TUNING.sure_leaf
    blur = np.mean([ghost.shape.core_and_halo()[0] / stroke for ghost, stroke in ghosts])
    share, (rivals, is_writing) = np.mean([ghost.share for ghost, _ in ghosts]), _rivals(sides)
    least = TUNING.faint_ghost[1] if share < TUNING.faint_ghost[0] else TUNING.rival_ghost[0]
    hazy = weak and blur > TUNING.mere_haze
    rivalled = np.sqrt(np.mean(np.square(rivals))) > least and (is_writing or weak)
    if not hazy and (not rivalled or share_grain(*sides)):
        return "leaf"
    facing = is_writing and min(rivals) > TUNING.rival_ghost[1] and share < TUNING.usual_set_off
    return "facing" if facing else "undecided"


def share_grain(side: Side, other: Side) -> bool:
    """A sheet's fibres show on both of its faces, and a bump on one is a dent on the other.

    The measure is the correlation of the signs of the bare paper's finest detail, less the same at
    a shift, which rules and stains keep. It must pass `one_sheet` by two standard errors.
    """
    assert side.back
    planes = [grey(other.darkness), other.inked, other.plain()]
    darkness, inked, plain = side.back.overlay(np.stack(planes))
    covered = (np.maximum(side.inked, inked) > 0.5).view(np.uint8)
    off_leaf = (np.minimum(side.plain(), plain) < 0.9).view(np.uint8)
    bare = (dilated(covered, max(side.stroke, 2) + 2) | dilated(off_leaf, 7)) == 0
    here, there = (np.sign(p - blurred(p, 1)) for p in (grey(side.darkness), darkness))
    shifted = sum(np.roll(there, shift, axis) for shift in (-3, 3) for axis in (0, 1)) / 4
    count = bare.sum() + 1
    correlation, margin = (here * (there - shifted))[bare].sum() / count, 2 / np.sqrt(count)
    return not TUNING.one_sheet[0] - margin < correlation < TUNING.one_sheet[1] + margin


def _rivals(sides: Sequence[Side]) -> tuple[list[float], bool]:
    """On each side, the detail that neither scan explains, over the other scan's ghost; and whether
    that covers the pages as writing would."""
    if not ((first := _detail(sides[0])) and (second := _detail(sides[1]))):
        return [0, 0], False
    unexplained, off_ghost, _, _, sparseness = np.mean([first[1:], second[1:]], 0)
    of_grain, least = TUNING.least_unexplained
    if off_ghost < TUNING.mere_bleed or _likeness(first.left, second.left) > TUNING.same_form:
        return [0, 0], False
    least = max(least, of_grain * min(first.grain, second.grain))
    is_writing = unexplained > least and sparseness < TUNING.sparse_detail
    return [side.unexplained / side.explained for side in (first, second)], is_writing


def _likeness(first: Array, second: Array) -> float:
    """The correlation at the best shift."""
    rows, columns = np.minimum(first.shape, second.shape)
    first, second = first[:rows, :columns], second[:rows, :columns]
    product = np.fft.irfft2(np.fft.rfft2(first) * np.fft.rfft2(second).conj()).max()
    return float(product / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-20))


def _detail(side: Side) -> Detail | None:
    stroke, usual = max(side.stroke, _FINEST), grey(side.expected)
    bare = side.telling() * (1 - dilated((side.inked > 0.5).view(np.uint8), stroke / 2)) > 0.5
    darkness, writing = side.residual() + usual * side.gain, blurred(side.inked, 8 * stroke)
    dense = np.quantile(writing, 0.9)
    among, margins = bare & (writing > 0.4 * dense), bare & (writing < dense / 10)
    if among.sum() < 50:
        return None
    if margins.sum() < 500:
        around = blurred(darkness, 3 * stroke)
        margins = bare & (around <= np.quantile(around[bare], 0.1))
    shown, ghost = _letters(np.stack([darkness, usual]), bare, stroke)
    slope = shown[among] @ ghost[among] / (ghost[among] @ ghost[among] + 1e-20)
    ghost, clear = slope * ghost, bare & (usual <= np.median(usual[among]))
    left, beside = shown - ghost, _letters(darkness - slope * usual, clear, stroke)
    middle, size, extreme = np.quantile(np.abs(left[among]), [0.5, 0.7, 0.97]) + 1e-9
    parts = ghost[among], left[margins], beside[among & clear]
    explained, grain, off_ghost = (np.quantile(np.abs(part), 0.7) for part in parts)
    unexplained = np.sqrt(max(size**2 - grain**2, 0))
    left = left.clip(-2 * size, 2 * size) * among  # or one stamp on both would pass for a form
    return Detail(left, unexplained, off_ghost / size, explained + 1e-9, grain, extreme / middle)


def _letters(planes: Array, where: Array, stroke: float) -> Array:
    """Detail of a letter's size, from the pixels `where`.

    The mean of each row and column nearby is taken off, as any two pages' lines can coincide.
    """
    weight = where.astype(np.float32)

    def mean(values: Array, across: float, down: float) -> Array:
        def blur(plane: Array) -> Array:
            return cv2.GaussianBlur(plane, (0, 0), sigmaX=across, sigmaY=down)

        return each(blur, values * weight) / (blur(weight) + 1e-6)

    planes = mean(planes, 0.7 * stroke, 0.7 * stroke)
    planes -= mean(planes, 4 * stroke, 0.3)
    return planes - mean(planes, 0.3, 4 * stroke)
