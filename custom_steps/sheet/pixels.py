"""What the sheet model says of each pixel of one side, once the rest is given."""

from collections.abc import Collection
from itertools import combinations_with_replacement
from typing import NamedTuple

import cv2
import numpy as np

from unbleed.custom_steps.sheet import kernels, knot_kernels, strokes
from unbleed.custom_steps.sheet.patch import Patch
from unbleed.models.sheet import tuning
from unbleed.models.sheet.classes import ClassTable, extra_coupling
from unbleed.models.sheet.ghost import as_one_ghost
from unbleed.models.sheet.spec import SheetSpec
from unbleed.models.sheet.tuning import INK, PAINT, PALE
from unbleed.scans.grids import Box

_ODDS = np.array([tuning.CLASS_ODDS, tuning.COVERED_ODDS], np.float32)
EVERYTHING = kernels.Shares._fields


class Pixels(NamedTuple):
    """The posterior on a patch."""

    patch: Patch
    fields: np.ndarray  # (field, y, x): the tone, and the strength of the ghosts together
    strengths: np.ndarray  # (ghost, y, x)
    on_marks: np.ndarray  # the strength where the side has a mark
    residual: np.ndarray
    covered: np.ndarray  # 1 on paint, less on a stroke and its fringe, and 0 on bare paper
    shares: kernels.Shares

    @property
    def probability(self) -> np.ndarray:
        """(class, y, x)"""
        return self.shares.probability

    @property
    def marked(self) -> np.ndarray:
        """The probability that the side has a mark of its own."""
        marked = self.probability[PALE] + self.probability[INK]
        marked += self.probability[PAINT]
        return np.multiply(marked, self.patch.seen, out=marked)

    @property
    def expected_ghosts(self) -> np.ndarray:
        return self.strengths[:, None] * self.patch.each

    @property
    def evidence(self) -> np.ndarray:
        """For `FieldEvidence`. Several ghosts are weighed against each other in grey alone."""
        if self.patch.parts is None:
            return self.shares.evidence
        causes, count = self.patch.parts[:, 0], 1 + len(self.patch.parts)
        weight, weighted = self.shares.evidence[0], self.shares.evidence[3]
        pairs = count * (count + 1) // 2
        planes = np.empty((pairs + count, *weight.shape), np.float32)
        for first, plane in ((0, weight), (pairs, weighted)):
            planes[first] = plane
            np.multiply(plane, causes, out=planes[first + 1 : first + count])
        for at, (a, b) in enumerate(combinations_with_replacement(range(count - 1), 2), count):
            np.multiply(planes[1 + a], causes[b], out=planes[at])
        return planes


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
    patch: Patch,
    fields: np.ndarray,
    table: ClassTable,
    stroke: float,
    spec: SheetSpec,
    wanted: Collection[str] = EVERYTHING,
    inner: Box | None = None,
) -> Pixels:
    """`fields` are the tone, and then the strength of each ghost.

    The result has the marks and the other `wanted` shares, on the `inner` part of the patch.
    """
    strengths = fields[tuning.STRENGTH :]
    if patch.parts is not None:
        strengths = np.maximum(strengths, 0)
        strength, behind = as_one_ghost(patch.parts, strengths, patch.behind, table.strength)
        patch, fields = patch._replace(behind=behind), np.stack([fields[tuning.TONE], strength])
    residual, covered = strokes.residual_of(patch, fields), patch.area
    if spec.soft_strokes:
        fringe = strokes.near_strokes(residual, patch, table, stroke)
        covered = cv2.max(covered, fringe * np.float32(tuning.FRINGE_COVER))
    on_marks = strokes.strength_on_marks(patch, fields, covered, table, stroke)
    planes = (
        residual,
        patch.behind,
        fields,
        on_marks,
        patch.unsure,
        patch.rough,
        covered,
        patch.seen,
    )
    given = kernels.Given(*map(np.ascontiguousarray, planes))
    box = inner or Box(0, 0, *covered.shape)
    counts = len(tuning.CLASSES), len(residual), len(residual), 1, 5
    shares = kernels.Shares._make(
        np.empty((count * (name in {"marks", *wanted}), *box.shape), np.float32)
        for name, count in zip(EVERYTHING, counts, strict=True)
    )
    coupling = np.float32(spec.beta * np.eye(len(tuning.CLASSES)) + extra_coupling(spec))
    kernels.label_and_share(given, _laws(table), _ODDS, coupling, box.top, box.left, shares)
    within = Patch._make(None if each is None else each[..., *box.slices] for each in patch)
    others = fields, strengths, on_marks, residual, covered
    fields, strengths, on_marks, residual, covered = (each[..., *box.slices] for each in others)
    return Pixels(within, fields, strengths, on_marks, residual, covered, shares)


def _laws(table: ClassTable) -> np.ndarray:
    """As the kernel takes them."""
    by_class = table.shift[:, None], table.swing[:, None]
    entries = table.marks, table.spread, table.scatter, *by_class, table.noise**2 + table.spread**2
    return np.ascontiguousarray(np.transpose(np.broadcast_arrays(*entries)), np.float32)
