"""What is wider than writing: the background, and the pictures and marks through the leaf in it.

Images are darkness (channel, y, x).
"""

from functools import reduce

import cv2
import numpy as np

from unbleed.models.sheet.tuning import TUNING
from unbleed.scans.planes import (
    block_means,
    blurred,
    dilated,
    dot,
    each,
    enlarged,
    gradient,
    grey,
    opened,
    ramp,
    whole,
)

Array = np.ndarray
_DEPTHS = np.geomspace(0.05, 1.3, 10)  # over the cleanest paper: the outlines that are tried
_OUTLINE = 20  # blocks of a piece's own outline that weigh as much as its whole one


def without_strokes(darkness: Array, stroke: float) -> Array:
    """It keeps the edges of what is wide, and lies at the foot of the noise."""
    return opened(blurred(darkness, 0.7), max(TUNING.widest_stroke * stroke, 13))


def blots(darkness: Array, stroke: float) -> Array:
    """The background, with what is only somewhat wider than a stroke."""
    return opened(darkness, TUNING.blot_width * stroke + 1)


def pale_spots(marks: Array, ink: float, stroke: float) -> Array:
    """From 0 to 1, where grey `marks` are wider than a stroke and far paler than the `ink`.

    Those are foxing, rust and stains, which lie on one side or go through, and cast no ghost.
    """
    peak, depth = dilated(marks, stroke / 3) + 1e-6, opened(marks, TUNING.spot_width * stroke + 1)
    slope = gradient(depth)
    rim = dilated(np.sqrt(dot(slope, slope)), 2 * stroke) / (dilated(depth, 2 * stroke) + 1e-6)
    pale = 1 - ramp(peak / ink, *TUNING.pale)
    return dilated(
        ramp(depth / peak, 0.4, 0.65) * pale * (1 - ramp(rim * stroke, *TUNING.softest_rim)), 1
    )


def cleanest(background: Array, leaf: Array) -> Array:
    """(channel, 1, 1)"""
    sample = background[:, ::5, ::5][:, (leaf[::5, ::5] > 0.5) | (leaf[::5, ::5].max() <= 0.5)]
    return np.quantile(sample, 0.05, axis=1).astype(np.float32)[:, None, None]


def balance(here: Array, there: Array) -> Array:
    """From 0 to 1, where grey `blots` are about as deep on both sides, as a hole or a spot is."""
    here, there = dilated(here, 1).clip(0), dilated(there, 1).clip(0)
    paler, darker = np.minimum(here, there), np.maximum(here, there) + 1e-6
    # Dark paint often lies on paint, so a dark blot must be more alike than a pale one.
    alike = paler / darker - TUNING.dark_balance * ramp(darker, *TUNING.paint)
    return ramp(alike, *TUNING.balance) * ramp(paler, *TUNING.faintest_blot)


def likeness(here: Array, there: Array, backed: Array, width: float) -> Array:
    """From 0 to 1, where the grey marks `here` have the edges of those `there`, and are no darker.

    They then go through the leaf, or are what is left of a ghost. It rises with the correlation of
    the gradients over about `width`, where the side is `backed` by the other's scan.
    """
    seen = -dilated(-backed, 2) > 0.99
    first, second = gradient(here) * seen, gradient(there) * seen
    common, own, other = (
        blurred(dot(*pair), width) for pair in ((first, second), (first, first), (second, second))
    )
    power = np.where(own < other, np.sqrt(own * other), (own + other) / 2)
    return ramp(common / (power + TUNING.faintest_slope**2 / 2), *TUNING.likeness)


def pictures(
    here: Array,
    there: Array,
    leaves: tuple[Array, Array],
    through: Array,
    strength: float,
    stroke: float,
) -> Array:
    """From 0 to 1, where the background `here` casts a ghost on that `there`, within the `leaves`.

    A piece does if most of its outline shows about as strongly as the writing does. A stain shows
    far more or not at all, and uneven light has no outline. Pieces are tried from the deepest up.
    """
    step, box = max(round(stroke / 1.3), 2), whole(through)
    here, there, leaf, backed, through = (
        block_means(p, step) for p in (here, there, *leaves, through)
    )
    backed = cv2.erode(backed, np.ones((7, 7), np.uint8)) > 0.99
    depth = (here - cleanest(here, leaf)).max(0) * (leaf > 0.5)
    if len(here) != len(there):
        here, there = grey(here)[None], grey(there)[None]
    own, shown = (each(gradient, blurred(p, 1.5)).reshape(-1, *leaf.shape) for p in (here, there))
    power = dot(own, own) + 1e-12
    ratio, size = dot(own, shown) / power, dot(shown, shown) / power
    steep = power / (power + len(here) * TUNING.picture_slope**2)
    # An edge tells little where the other side has one of its own, across it or steeper.
    told = (1 - ramp(size, 1.5, 3) * steep**0.5) / (
        1 + steep * np.maximum(size - ratio**2, 0) / strength**2
    )
    least, most = np.multiply(TUNING.picture_strength, strength).clip(0, 0.65)
    shows = (
        told
        * steep
        * (1 - through)
        * ramp(ratio, least / 2, least)
        * ramp(-ratio, -1.2 * most, -0.8 * most)
    )
    found = np.zeros_like(depth)
    for least_depth in _DEPTHS[depth.max() > _DEPTHS][::-1]:
        deeper = (depth > least_depth).view(np.uint8)
        count, pieces = cv2.connectedComponents(deeper)
        rim = (deeper > cv2.erode(deeper, np.ones((3, 3), np.uint8))) & backed
        agree, total = (np.bincount(pieces[rim], p, count) for p in (shows[rim], told[rim] + 0.05))
        share = agree / (total + 8)
        if found.any():  # a stain that touches a picture is judged by its own outline
            new = 1 - dilated(found, 4)[rim]
            agree, total = (np.bincount(pieces[rim], new * p[rim], count) for p in (shows, told))
            share = np.minimum(share, (agree + _OUTLINE * share) / (total + _OUTLINE))
        weights = ramp(share, *TUNING.picture_outline).astype(np.float32)
        if weights.any():
            if least_depth < TUNING.palest_ink / 2:  # or paper on a lighter mount would be one
                weights *= 1 - ramp(np.bincount(pieces.ravel()) / leaf.sum(), *TUNING.most_of_leaf)
            np.maximum(found, weights[pieces], out=found)
    return enlarged(dilated(found, 2), step, box)


def ruled(marks: Array, noise: float, stroke: float) -> Array:
    """From 0 to 1, where grey `marks` are long, thin and straight. Those often lie back to back."""
    thick, length = dilated(marks, 1).clip(0), round(TUNING.rule_length * stroke)
    lines = (
        cv2.morphologyEx(thick, cv2.MORPH_OPEN, np.ones(n, np.uint8))
        for n in ((1, length), (length, 1))
    )
    thin = np.maximum(*lines) - opened(thick, 2 * stroke + 2)
    return dilated(
        ramp(thin / (thick + TUNING.writing_slope + TUNING.clear * noise), 0.2, 0.5), stroke / 2
    )


def paint(darkness: Array, ghost: Array, background: Array, leaf: Array, stroke: float) -> Array:
    """From 0 to 1, where a side without its `ghost` is dark over more than a stroke's width."""
    channels = zip(darkness, ghost, cleanest(background, leaf), strict=True)
    depth = blots(
        reduce(np.maximum, (own - shown - paper for own, shown, paper in channels)), stroke
    )
    return ramp(depth, *TUNING.paint)


def exposure(darkness: Array, ghost: Array, painted: Array, stroke: float) -> Array:
    """The share of a grey `ghost` that shows where the side is `painted`, as paint may be opaque.

    It is the slope of a local regression of the detail of the `darkness` on the ghost's, in which
    a pixel counts by how smooth the paint is round it.
    """
    effect, cause = (blurred(p, 0.7) - blurred(p, 0.7 + stroke / 3) for p in (darkness, ghost))
    opaque, clear = (blurred(miss * miss, stroke / 2) for miss in (effect, effect - cause))
    weight = painted**2 / (np.minimum(opaque, clear) + TUNING.faintest_slope**2 / 4)
    step = 8
    shown, due = (
        blurred(block_means(weight * p * cause, step), stroke / 3) + 0.01 for p in (effect, cause)
    )
    return 1 - dilated(painted, stroke / 2) * enlarged(
        ramp(-shown / due, -0.8, 0), step, whole(ghost)
    )
