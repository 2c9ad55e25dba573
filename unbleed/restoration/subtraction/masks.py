"""Which of a side's own marks are ink and which are pale, and whether it has any writing."""

import cv2
import numpy as np

from unbleed.models.sheet.tuning import TUNING
from unbleed.restoration.em.pale_writing import as_ink, ridge_power
from unbleed.restoration.em.side import Side
from unbleed.scans.planes import (
    block_means,
    blurred,
    dilated,
    enlarged,
    grey,
    hessian,
    opened,
    per_plane,
    ramp,
    whole,
)

Array = np.ndarray
_OUT_OF_REACH = 0.999  # a contrast


def wide_ink(side: Side) -> Array:
    """The grey darkness of what is in the background and yet belongs in the mask.

    That is bold letters, holes and the dark parts of pictures. It is far below zero on a dark
    backdrop, whose noise is no ink.
    """
    step, level = max(int(2 * side.stroke), 1), grey(side.level) + grey(side.through)
    depth = level - enlarged(opened(block_means(level, step), 15), step, whole(level))
    dark = TUNING.of_ink * min(float(side.parameters.ink[0]), 1.3)
    paper = float(np.median(level[::5, ::5][side.leaf[::5, ::5] == side.leaf[::5, ::5].max()]))
    return np.where(
        side.leaf, depth * ramp(depth, 0.8 * dark, 1.2 * dark), -9 * ramp(level - paper, 0.4, 0.6)
    )


def own_darkness(side: Side, marks: Array, ghost: Array, levels: Array) -> Array:
    """Grey, but a mark of another colour than the side's ink counts by its darkest channel.

    A pale one counts only if it is a line, but then several times over. So seals and gold are ink,
    and foxing is not. On noisy paper it is smoothed.
    """
    own, stroke, ink = grey(marks), side.stroke * side.step, float(side.parameters.ink[0])
    if len(marks) > 1:
        profile = per_plane(side.axes.to_channels @ side.parameters.ink / ink)
        smooth = blurred(marks, max(stroke / 2, 1))  # as JPEG has blurred the hue
        hue = np.ptp(smooth - grey(smooth) * profile, axis=0)
        hue -= TUNING.hue_clear * float(side.parameters.noise[1:].max())
        hue -= dilated(ghost, stroke / 2) / 5  # what is left of a ghost may have any colour
        coloured = ramp(hue / (grey(smooth).clip(0) + 0.03), *TUNING.coloured)
        deepest = (marks / np.maximum(profile, 1)).max(0)
        dark = ramp(dilated(own, stroke / 2) / levels, *TUNING.pale)
        width = max(stroke / 3, 1)
        line = _line_likeness(deepest, width)
        line = (1 - dark) * np.maximum(line, _bold_line_likeness(deepest, round(3 * width)))
        more = dark * (deepest - own) + line * (TUNING.of_colour * deepest - own)
        own = np.maximum(own, np.minimum(own + coloured * more, ink))
    noise = side.parameters.noise[0] * side.step**0.5 / ink
    return blurred(own, min(TUNING.mask_blur[0] * noise, TUNING.mask_blur[1], stroke / 3.5))


def _line_likeness(marks: Array, width: float) -> Array:
    """From 0 to 1, by how much more the `marks` curve across than along: σ² (-λ₁ - |λ₂|)."""
    smooth, (xx, yy, xy) = blurred(marks, width), width**2 * hessian(marks, width)
    mean, half = (xx + yy) / 2, np.sqrt(np.square((xx - yy) / 2) + xy * xy)
    ridge, depth = dilated(np.stack([2 * np.minimum(half, -mean), smooth]), width)
    return ramp(ridge / (depth.clip(0) + TUNING.writing_slope), *TUNING.line)


def _bold_line_likeness(marks: Array, step: int) -> Array:
    """From 0 to 1, on ridges some `step` pixels wide that keep their direction, as a stamp's do."""
    aligned, total = ridge_power(hessian(block_means(marks, step), 0.9), 2)
    return enlarged(ramp(aligned / (total + 1e-4), *TUNING.bold_line), step, whole(marks))


def ink_levels(side: Side, other: Side) -> Array:
    """The darkness of the ink round each pixel: the side's usual, or that of a paler hand there.

    That is the mean depth of the strokes nearby, if they cover as much paper as writing does.
    """
    usual, stroke = float(side.parameters.ink[0]), side.stroke
    own, reach = blurred(side.own(), stroke / 4), TUNING.hand_reach * stroke
    depth, narrow = dilated(own, stroke), own - opened(own, TUNING.blot_width * stroke + 1)
    noise = max(float(side.parameters.noise[0]), TUNING.hand_noise)
    strokes = ramp(narrow / noise, *TUNING.hand_clear) * (narrow > depth / 2)
    strokes *= ramp(np.sqrt(side.writing) / TUNING.faintest_writing, 1, 2)
    strokes *= as_ink(side, depth) < 1
    if side.back:  # past the edge of the other scan, its ghost is still there
        strokes *= -dilated(-side.back.overlay(np.ones_like(other.leaf)), 4 * stroke)
    total, cover = blurred(np.stack([strokes * depth, strokes]), reach)
    paler = np.maximum(usual - total / (cover + 1e-6), 0) * ramp(cover, 0, 0.005)
    return usual - paler * ramp(dilated(cover, reach), *TUNING.hand_cover)


def ink_limit(side: Side, own: Array, ink: Array, ghost_sd: Array, stroke: float) -> Array:
    """The darkness past which a pixel is ink, given those of the side's `own` marks and `ink`.

    In contrast, it is `edge` of the greatest of these: the contrast within a stroke, a share of
    that within a letter, and a share of the ink's. So a hairline counts, and a fringe doesn't.
    The page keeps doubtful ghost, so a pixel must stand clear of that, and its letter well clear.
    """

    def contrast_of(darkness: Array) -> Array:
        darkness = np.maximum(darkness, 0)
        return darkness if side.scale.additive else 1 - np.exp(-darkness)

    edge = side.spec.edge
    doubt = np.minimum(TUNING.letter_clear * ghost_sd, ink / 4)  # a faded hand must still pass
    usual, contrast, sure = contrast_of(ink), contrast_of(own), contrast_of(own - doubt)
    letter = dilated(blurred(sure, stroke / 4), 1.5 * stroke)
    least = np.maximum(TUNING.of_letter * letter, TUNING.of_ink * usual)
    is_hairline = opened(contrast, stroke / 2) < contrast / 2  # judged without the stroke it joins
    limit = edge * np.maximum(dilated(contrast, 0.4 * stroke) * ~is_hairline, least)
    limit[letter < edge * usual] = _OUT_OF_REACH
    return ghost_sd + (limit if side.scale.additive else -np.log(1 - limit))


def marked(side: Side) -> Array:
    clear = blurred(side.own(), 0.7) > TUNING.clear * float(side.parameters.noise[0])
    return clear & (side.marked > 0.5)


def pale_mask(marked: Array, ink: Array, stroke: float) -> Array:
    """Pencil, stamps and the like: what is `marked` but is no ink, no fringe of it and no speck."""
    clear = marked > dilated(ink.view(np.uint8), TUNING.fringe_width * stroke + 0.5)
    _, pieces, stats, _ = cv2.connectedComponentsWithStats(clear.view(np.uint8))
    clear[clear] = (stats[:, 2:4].max(1) >= 2 * stroke)[np.asarray(pieces[clear], np.intp)]
    return (marked > ink) & dilated(clear.view(np.uint8), stroke).view(bool)


def is_blank(side: Side, ink: Array) -> bool:
    """True if there is no pale writing, and the `ink` holds only specks, stains and edges."""
    written = np.count_nonzero(side.writing > TUNING.faintest_writing**2) / side.stroke**2
    if written > TUNING.shortest_note or np.count_nonzero(ink) > TUNING.most_dirt * ink.size:
        return False
    count, pieces, stats, centres = cv2.connectedComponentsWithStats(ink.view(np.uint8))
    corner, extent, area = stats[1:, :2], stats[1:, 2:4], stats[1:, 4]
    size = np.array(ink.shape[::-1])
    at_border = ((corner == 0) | (corner + extent == size)).any(1)
    in_margin = np.abs(centres[1:] / size - 0.5) > 0.35
    along_edge = (in_margin & (extent > 6 * extent[:, ::-1])[:, ::-1]).any(1)
    along_edge |= (extent > size / 2).all(1) & (area < 0.05 * extent.prod(1))
    speck = max(20, 2e-6 * ink.size)  # pixels
    rise = cv2.morphologyEx(
        side.own(), cv2.MORPH_GRADIENT, np.ones((round(side.stroke) + 1,) * 2, np.uint8)
    )
    y, x = (
        np.minimum(at // side.step, n - 1)
        for at, n in zip(np.nonzero(ink), rise.shape, strict=True)
    )
    sharp = np.bincount(pieces[ink], rise[y, x] > TUNING.sharp_rim, count)[1:] > 0.2 * area
    writing = (area > speck) & sharp & ~at_border & ~along_edge
    return bool(area[writing].sum() < max(3 * speck, 2e-5 * ink.size))
