"""The leaf's outline: where the ghosts agree with the warp, grown to the paper's edge."""

from itertools import pairwise
from typing import NamedTuple

import cv2
import numpy as np

from unbleed.models.sheet.tuning import TUNING
from unbleed.restoration.registration import BOTH, Reduced
from unbleed.scans.alignment.features import scaling
from unbleed.scans.grids import Box
from unbleed.scans.planes import block_means, blurred, dot, enlarged, gradient, grey, opened, whole
from unbleed.threads import in_threads

Array = np.ndarray
# In pixels: wider than any stroke; over which a ghost is compared with its cause; along an edge.
_WINDOW, _CELL, _BAND = 19, 16, 8


class Outline(NamedTuple):
    inside: Array  # in blocks of `step` pixels
    step: int

    def on(self, box: Box, step: int = 1) -> Array:
        """1 where a `box` of blocks of `step` pixels lies wholly on the leaf, and else 0."""
        if self.inside.all():
            return np.ones(box.shape, np.float32)
        moved = np.array([[1, 0, box.left], [0, 1, box.top], [0, 0, 1]])
        to_own = np.linalg.inv(scaling(self.step, self.step)) @ scaling(step, step) @ moved
        options = {
            "flags": cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP,
            "borderMode": cv2.BORDER_REPLICATE,
        }
        share = cv2.warpAffine(
            self.inside.view(np.uint8) * 255, to_own[:2], box.shape[::-1], **options
        )
        return (share == 255).astype(np.float32)


def find_outlines(small: Reduced) -> list[Outline]:
    """Of both sides. What is no leaf on one is none on the other."""
    darkness = [-np.log(planes + 0.02) for planes in small.planes]  # a black backdrop is all noise
    backgrounds = in_threads(lambda planes: opened(blurred(planes, 0.8), _WINDOW), darkness)
    marks = [grey(darkness[s] - backgrounds[s]) for s in BOTH]
    if small.behind:
        each = in_threads(lambda s: _ghost_evidence(marks[s], small.behind[s](marks[1 - s])), BOTH)
        evidence = [each[s] + small.behind[s](each[1 - s]) for s in BOTH]
    else:
        evidence = list(map(_central_writing, marks))
    found = in_threads(lambda s: _grown(blurred(backgrounds[s], 0.8), evidence[s]), BOTH)
    if small.behind:
        outside = [small.behind[s](1 - found[1 - s].astype(np.float32)) > 0.99 for s in BOTH]
        found = [_largest_piece(found[s] & ~outside[s]) for s in BOTH]
    return [Outline(found[s], small.steps[s]) for s in BOTH]


def _written(power: Array) -> Array:
    """From the squared gradient (2, y, x). It takes both components, so no straight edge counts."""
    return (power / (power + TUNING.writing_slope**2)).min(0)


def _ghost_evidence(marks: Array, behind: Array) -> Array:
    """(2, y, x): how well the `marks` follow the writing `behind`, and how much of that there is."""
    here, there = gradient(blurred(marks, 0.8)), gradient(blurred(behind, 1.5))
    fainter = dot(here, here) < 0.6 * dot(there, there) + 1e-4
    cross, own, cause = (block_means(p * fainter, _CELL) for p in (here * there, here**2, there**2))
    written, correlation = _written(cause), grey(cross / np.sqrt(own * cause + 1e-12))
    return enlarged(np.stack([written * correlation, written**2]), _CELL, whole(marks))


def _central_writing(marks: Array) -> Array:
    """What stands for the `_ghost_evidence` of a page that has no back."""
    written = _written(block_means(gradient(blurred(marks, 1.2)) ** 2, _CELL))
    middle = np.outer(*(np.hanning(size + 2)[1:-1] ** 2 for size in written.shape))
    return enlarged(
        np.stack([written**2 * middle, 0 * middle]).astype(np.float32), _CELL, whole(marks)
    )


def _largest_piece(mask: Array) -> Array:
    count, pieces, stats, _ = cv2.connectedComponentsWithStats(mask.view(np.uint8), connectivity=4)
    return pieces == 1 + stats[1:, cv2.CC_STAT_AREA].argmax() if count > 1 else mask


def _grown(background: Array, evidence: Array) -> Array:
    """From the middle of the `evidence` out to an edge in each of the four directions."""
    rows, columns = shape = background.shape[1:]
    if min(shape) < _WINDOW:
        return np.ones(shape, bool)
    seeds = np.maximum(evidence[0], 0) ** 2 + 1e-20
    masses = [seeds.sum(1 - axis, float).cumsum() for axis in range(2)]
    ends = [np.searchsorted(mass / mass[-1], [0.1, 0.5, 0.9]).tolist() for mass in masses]
    edges = []
    for axis, way in ((0, 1), (0, -1), (1, 1), (1, -1)):  # each is seen as a right edge
        views = (np.moveaxis(p, 1 + axis, 2)[..., ::way] for p in (background, evidence))
        start = ends[axis][1] if way > 0 else shape[axis] - 1 - ends[axis][1]
        edges.append((_edge_scores(*views, sideways=bool(axis)), start, 1 - axis))
    spans = [(first, last) for first, _, last in ends]
    for _ in range(2):  # first beside the ghosts alone, and then along all of the leaf
        bottom, top, right, left = (
            start + 1 + _best_path(scores[:, start + 1 :], shape[along], *spans[along])
            for scores, start, along in edges
        )
        spans = [
            (rows - np.median(top), np.median(bottom)),
            (columns - np.median(left), np.median(right)),
        ]
    y, x = np.ogrid[:rows, :columns]
    return (rows - top <= y) & (y < bottom) & (columns - left[:, None] <= x) & (x < right[:, None])


def _edge_scores(background: Array, evidence: Array, sideways: bool) -> Array:
    """For each band of rows, the score of each column as the first that is past the leaf."""
    _, rows, columns = background.shape
    size = columns, rows // _BAND
    bands = [
        cv2.resize(np.ascontiguousarray(p), size, interpolation=cv2.INTER_AREA) for p in background
    ]
    wider = np.pad(bands, ((0, 0), (0, 0), (4, 4)), "edge")
    step = np.abs(wider[..., 7:] - wider[..., :-7]).max(0)
    slope = np.abs(np.diff(wider[..., 3:-3], axis=2)).max(0)
    scores = (slope >= cv2.dilate(slope, np.ones((1, 5), np.uint8))) / (
        1 + (TUNING.edge_step / (step + 1e-9)) ** 2
    )
    scores[:, -1] = TUNING.no_edge
    profiles = np.pad(evidence.sum(1, float), ((0, 0), (0, 1)))[:, ::-1]
    shown, due = profiles.cumsum(1)
    # Where little ghost is seen at all, its absence says little.
    total = max(shown[-1], TUNING.least_evidence * due[-1], 1e-9)
    shown, due = shown / total, due * max(shown[-1], 0) / (total * due[-1] + 1e-9)
    beyond = sideways * TUNING.cut_strip * due - TUNING.cut_ghost * np.maximum.accumulate(shown)
    return scores + beyond[::-1] - TUNING.outwards * np.linspace(0, 1, columns + 1)


def _best_path(scores: Array, rows: int, first: float, last: float) -> Array:
    """By the Viterbi algorithm, a column for each of the `rows`. Those from `first` to `last` count."""
    centres = (np.arange(len(scores)) + 0.5) * rows / len(scores)
    counts = (first - _BAND < centres) & (centres < last + _BAND)
    totals, cost = scores * counts[:, None], TUNING.bend * np.arange(scores.shape[1])
    for before, total in pairwise(totals):
        from_right = np.maximum.accumulate((before - cost)[::-1])[::-1] + cost
        total += np.maximum(np.maximum.accumulate(before + cost) - cost, from_right)
    path = np.full(len(totals), totals[-1].argmax())
    for band in reversed(range(len(totals) - 1)):
        path[band] = (totals[band] - 1.000001 * np.abs(cost - cost[path[band + 1]])).argmax()
    # The leaf's edge runs along most of it. A shorter one is a picture's, or a stain's.
    if np.mean(path[counts] == len(cost) - 1) > 0.4:
        path[:] = len(cost) - 1
    return np.rint(np.interp(np.arange(rows), centres, path))
