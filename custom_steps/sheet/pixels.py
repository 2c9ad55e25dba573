"""What the sheet model says of each pixel of one side, once the rest is given."""

from itertools import combinations_with_replacement
from typing import NamedTuple, Self

import cv2
import numpy as np

from unbleed.custom_steps.sheet import kernels, knot_kernels
from unbleed.models.sheet import tuning
from unbleed.models.sheet.classes import ClassTable, extra_coupling
from unbleed.models.sheet.ghost import as_one_ghost, blurred
from unbleed.models.sheet.spec import SheetSpec
from unbleed.models.sheet.tuning import INK, PAINT, PALE

LABEL_PASSES = 3  # each carries a pixel's influence one pixel farther


class Patch(NamedTuple):
    """Part of a side, or parts one above another, in whole cells. Planes are float32."""

    datum: np.ndarray  # (axis, y, x): darkness over the ground
    behind: np.ndarray  # (axis, y, x): the ghosts in their usual mix, the strongest at strength 1
    unsure: np.ndarray  # see `kernels.Given`
    rough: np.ndarray
    area: np.ndarray
    seen: np.ndarray  # 1 on the page; 0 where there is no observation
    parts: np.ndarray | None = None  # (ghost, axis, y, x): each at strength 1, if there are several

    @classmethod
    def stacked(cls, patches: list[Self]) -> Self:
        members = (planes for planes in zip(*patches, strict=True) if planes[0] is not None)
        return cls(*(np.concatenate(planes, axis=-2) for planes in members))

    @property
    def each(self) -> np.ndarray:
        """(ghost, axis, y, x), at strength 1."""
        return self.behind[None] if self.parts is None else self.parts


class Pixels(NamedTuple):
    """The posterior on a patch."""

    patch: Patch
    fields: np.ndarray  # (field, y, x): the tone, and the strength of the ghosts together
    strengths: np.ndarray  # (ghost, y, x)
    on_marks: np.ndarray  # the strength where the side has a mark
    residual: np.ndarray
    covered: np.ndarray  # 1 on paint, less on a stroke and its fringe, and 0 on bare paper
    probability: np.ndarray  # (class, y, x)
    shares: kernels.Shares

    @property
    def marked(self) -> np.ndarray:
        """The probability that the side has a mark of its own."""
        return sum(self.probability[k] for k in (PALE, INK, PAINT)) * self.patch.seen

    @property
    def expected_ghost(self) -> np.ndarray:
        return self.fields[tuning.STRENGTH] * self.patch.behind

    @property
    def expected_ghosts(self) -> np.ndarray:
        return self.strengths[:, None] * self.patch.each

    @property
    def evidence(self) -> np.ndarray:
        """For `FieldEvidence`. Several ghosts are weighed against each other in grey alone."""
        if self.patch.parts is None:
            return self.shares.evidence
        weight, weighted = self.shares.evidence[[0, 3]]
        causes = [np.float32(1), *self.patch.parts[:, 0]]
        pairs = combinations_with_replacement(causes, 2)
        return np.stack([*(weight * a * b for a, b in pairs), *(weighted * a for a in causes)])


def field_planes(knots: np.ndarray, cell: int) -> np.ndarray:
    """From the finest `knots` (field, patch, y, x), with the patches one above another."""
    fields, patches, rows, columns = knots.shape
    planes = np.empty((fields, patches, (rows - 1) * cell, (columns - 1) * cell), np.float32)
    knots = np.ascontiguousarray(knots, np.float32)
    for at in np.ndindex(fields, patches):
        knot_kernels.interpolate_knots(knots[at], cell, planes[at])
    return planes.reshape(fields, -1, planes.shape[3])


def cell_sums(evidence: np.ndarray, cell: int, patches: int = 1) -> np.ndarray:
    """What `FieldEvidence` is made from."""
    rows, columns = (size // cell for size in evidence.shape[1:])
    sums = np.empty((len(evidence), 3, 3, rows, columns), np.float32)
    knot_kernels.sum_cells(evidence, cell, sums)
    return np.moveaxis(sums.reshape(-1, 3, 3, patches, rows // patches, columns), 3, 0)


def infer(
    patch: Patch, fields: np.ndarray, table: ClassTable, stroke: float, spec: SheetSpec
) -> Pixels:
    """`fields` are the tone, and then the strength of each ghost."""
    strengths = fields[tuning.STRENGTH :]
    if patch.parts is not None:
        strengths = np.maximum(strengths, 0)
        strength, behind = as_one_ghost(patch.parts, strengths, patch.behind, table.strength)
        patch, fields = patch._replace(behind=behind), np.stack([fields[tuning.TONE], strength])
    residual = patch.datum - fields[tuning.STRENGTH] * patch.behind
    residual[0] -= fields[tuning.TONE]
    covered = patch.area
    if spec.soft_strokes:
        fringe = _near_strokes(residual, patch, table, stroke)
        covered = np.maximum(covered, fringe * np.float32(tuning.FRINGE_COVER))
    on_marks = _strength_on_marks(patch, fields, covered, table, stroke)
    excess = fields[tuning.STRENGTH] - on_marks
    planes = residual, patch.behind, patch.unsure, excess, patch.rough, covered, patch.seen
    given, table = (
        kernels.Given(*map(_flat, planes)),
        ClassTable._make(np.asarray(each, np.float32) for each in table),
    )
    scores = np.empty((len(tuning.CLASSES), *patch.seen.shape), np.float32)
    odds = np.array([tuning.CLASS_ODDS, tuning.COVERED_ODDS], np.float32)
    kernels.score_classes(given, table, odds, _flat(scores))
    probability = label_probability(scores, spec)
    counts = residual.shape[:1], residual.shape[:1], (), (5,)
    shares = kernels.Shares(*(np.empty((*n, *patch.seen.shape), np.float32) for n in counts))
    flat = kernels.Shares(*map(_flat, shares))
    kernels.share_residual(given, table, _flat(probability), _flat(fields), flat)
    return Pixels(patch, fields, strengths, on_marks, residual, covered, probability, shares)


def _strength_on_marks(
    patch: Patch, fields: np.ndarray, covered: np.ndarray, table: ClassTable, stroke: float
) -> np.ndarray:
    """Marks don't tell of the ghost on them, so they take the least that the paper round allows."""
    field, behind, grain = fields[tuning.STRENGTH], patch.behind[0], table.noise[0].item()
    excess = np.maximum(field - np.float32(table.strength), 0)
    strength = field - np.float32(tuning.CONFINED) * excess
    room, expected = patch.datum[0] - fields[tuning.TONE], strength * behind
    weight = behind * (covered < tuning.BARE)
    missing, due = (
        blurred(plane, tuning.MISSING_REACH * stroke)
        for plane in (
            weight * np.maximum(expected - room - tuning.PAPER_SLACK * grain, 0),
            (weight + tuning.UNTOLD * behind) * expected,
        )
    )
    strength *= 1 - np.minimum(missing / (np.maximum(due, 0) + np.float32(1e-9)), 1)
    # No ghost is darker than the pixel. On paint the ground is too rough for that, so there the
    # pixel's darkness counts from the cleanest paper, with which the roughness grows.
    over_cleanest = np.sqrt(patch.rough) / np.float32(tuning.ROUGHNESS)
    room += tuning.MARK_SLACK * grain + over_cleanest * patch.area
    return np.minimum(strength, np.maximum(room, 0) / (np.maximum(behind, 0) + np.float32(1e-6)))


def _near_strokes(
    residual: np.ndarray, patch: Patch, table: ClassTable, stroke: float
) -> np.ndarray:
    """Where lines lie on lines, the ghost would otherwise learn to explain their fringes."""
    own = residual[0] + np.sqrt(np.square(residual[1:]).sum(0))  # red ink is pale in grey
    surely_own = own - np.float32(2 * table.scatter[INK, 0]) * patch.unsure
    inked = surely_own > tuning.SURE_INK * min(table.marks[INK, 0], tuning.FULL_INK)
    # A ghost that is stronger than expected is still no sharper than its kind.
    width = max(tuning.DETAIL * stroke, 1)
    detail, behind = (plane - blurred(plane, width) for plane in (residual[0], patch.behind[0]))
    sharpest = cv2.dilate(np.abs(behind), np.ones((5, 5), np.uint8))
    ghostly = np.float32(tuning.SHARPEST_GHOST * table.strength) * sharpest
    grain = np.sqrt(patch.rough + table.noise[0].item() ** 2)
    inked |= detail > ghostly + tuning.CLEAR_DETAIL * grain
    size = 2 * min(max(round(tuning.FRINGE * stroke), 1), tuning.WIDEST_FRINGE) + 1
    return cv2.dilate(
        inked.view(np.uint8), cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (size, size))
    )


def label_probability(scores: np.ndarray, spec: SheetSpec) -> np.ndarray:
    """The mean field of the labels, from each class's own `scores` (class, y, x)."""
    classes, rows, columns = scores.shape
    coupling = np.float32(spec.beta * np.eye(classes) + extra_coupling(spec))
    old, new = (np.zeros((classes, rows + 2, columns + 2), np.float32) for _ in range(2))
    for _ in range(LABEL_PASSES):
        kernels.relax_labels(scores, coupling, old, new)
        old, new = new, old
    return np.ascontiguousarray(old[:, 1:-1, 1:-1])


def _flat(planes: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(planes).reshape(*planes.shape[:-2], -1)
