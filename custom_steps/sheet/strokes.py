"""What is settled before a patch's labels: its strokes' fringes, and the ghost that marks carry."""

import cv2
import numpy as np

from unbleed.compiled import kernel
from unbleed.custom_steps.kernels.lanes import (
    WIDTH,
    floats,
    load_each,
    load_first,
    octets,
    sqrt,
    store_first,
)
from unbleed.custom_steps.kernels.pointwise import Planes, pointwise
from unbleed.custom_steps.sheet.blurring import blurred
from unbleed.custom_steps.sheet.patch import Patch
from unbleed.models.sheet import tuning
from unbleed.models.sheet.classes import ClassTable
from unbleed.models.sheet.tuning import INK

Array = np.ndarray
f4 = np.float32


def residual_of(patch: Patch, fields: Array) -> Array:
    """What the tone and the expected ghost leave of the datum."""
    residual = np.empty(patch.datum.shape, np.float32)
    _subtract(patch.datum, patch.behind, fields, residual)
    return residual


@kernel
def _subtract(datum: Array, behind: Array, fields: Array, residual: Array) -> None:
    tone, strength = fields[0].ravel(), fields[1].ravel()
    for axis in range(len(datum)):
        given, ghost, out = datum[axis].ravel(), behind[axis].ravel(), residual[axis].ravel()
        is_grey = f4(axis == 0)
        for i in range(out.size):
            out[i] = given[i] - strength[i] * ghost[i] - is_grey * tone[i]


def near_strokes(residual: Array, patch: Patch, table: ClassTable, stroke: float) -> Array:
    """Where lines lie on lines, the ghost would otherwise learn to explain their fringes."""
    width, behind = max(tuning.DETAIL * stroke, 1), patch.behind[0]
    sharpest = cv2.dilate(cv2.absdiff(behind, blurred(behind, width)), np.ones((5, 5), np.uint8))
    planes = blurred(residual[0], width), sharpest, patch.unsure, patch.rough
    sure_ink = tuning.SURE_INK * min(table.marks[INK, 0], tuning.FULL_INK)
    numbers = np.array([table.scatter[INK, 0], sure_ink, table.strength, table.noise[0]], float)
    inked = np.empty(behind.shape, np.int8)
    _find_strokes(residual, planes, numbers, inked)
    size = 2 * min(max(round(tuning.FRINGE * stroke), 1), tuning.WIDEST_FRINGE) + 1
    round_brush = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (size, size))
    return cv2.dilate(inked.view(np.uint8), round_brush)


@kernel
def _find_strokes(residual: Array, planes: Planes, numbers: Array, inked: Array) -> None:
    scatter, sure_ink, strength, noise = numbers
    for at in range(0, inked.size, WIDTH):
        n = inked.size - at
        smooth, sharpest, unsure, rough = load_each(planes, at, n)
        grey, hues = load_first(residual, at, n), floats(0)
        for here in range(at + inked.size, residual.size, inked.size):
            hues += load_first(residual, here, n) * load_first(residual, here, n)
        own = grey + sqrt(hues)  # red ink is pale in grey
        dark = own - unsure * (2 * scatter) > sure_ink
        # A ghost that is stronger than expected is still no sharper than its kind.
        ghostly = sharpest * (tuning.SHARPEST_GHOST * strength)
        sharp = grey - smooth > ghostly + sqrt(rough + noise * noise) * tuning.CLEAR_DETAIL
        store_first(inked, at, octets(dark | sharp), n)


def strength_on_marks(
    patch: Patch, fields: Array, covered: Array, table: ClassTable, stroke: float
) -> Array:
    """Marks don't tell of the ghost on them, so they take the least that the paper round allows."""
    planes, numbers = (*fields, patch.datum[0], patch.behind[0]), (table.strength, table.noise[0])
    on_paper = pointwise(_shortfall, 2, (*planes, covered), *numbers)
    near = (blurred(plane, tuning.MISSING_REACH * stroke) for plane in on_paper)
    return pointwise(_on_marks, 1, (*planes, *near, patch.rough, patch.area), *numbers)[0]


@kernel
def _shortfall(planes: Planes, out: Planes, usual: float, grain: float) -> None:
    """Of the ghost on bare paper: how much is missing, and how much was due."""
    (tone, field, datum, behind, covered), (missing, due) = planes, out
    for i in range(due.size):
        expected = (field[i] - max(field[i] - usual, f4(0)) * f4(tuning.CONFINED)) * behind[i]
        weight = behind[i] * f4(covered[i] < f4(tuning.BARE))
        short = expected - (datum[i] - tone[i]) - f4(tuning.PAPER_SLACK) * grain
        missing[i] = weight * max(short, f4(0))
        due[i] = (weight + behind[i] * f4(tuning.UNTOLD)) * expected


@kernel
def _on_marks(planes: Planes, out: Planes, usual: float, grain: float) -> None:
    (tone, field, datum, behind, missing, due, rough, area), (found,) = planes, out
    for i in range(found.size):
        strength = field[i] - max(field[i] - usual, f4(0)) * f4(tuning.CONFINED)
        strength *= max(f4(1) - missing[i] / (max(due[i], f4(0)) + f4(1e-9)), f4(0))
        # No ghost is darker than the pixel. On paint the ground is too rough for that, so there the
        # pixel's darkness counts from the cleanest paper, with which the roughness grows.
        over_cleanest = np.sqrt(rough[i]) * f4(1 / tuning.ROUGHNESS)
        room = datum[i] - tone[i] + f4(tuning.MARK_SLACK) * grain + over_cleanest * area[i]
        found[i] = min(strength, max(room, f4(0)) / (max(behind[i], f4(0)) + f4(1e-6)))
