"""The leaf's outline: where the ghosts agree with the warp, grown to the paper's edge."""

from itertools import pairwise
from typing import NamedTuple

import cv2
import numpy as np

from unbleed.models.sheet.tuning import TUNING
from unbleed.restoration.registration import BOTH, Reduced
from unbleed.scans.alignment.features import scaling
from unbleed.scans.grids import Box
from unbleed.scans.planes import (
    block_means,
    blurred,
    centre_weight,
    dilated,
    dot,
    enlarged,
    falloff,
    gradient,
    grey,
    opened,
    whole,
)
from unbleed.threads import in_threads

Array = np.ndarray
# In pixels: wider than any stroke; over which a ghost is compared with its cause; along an edge.
_WINDOW, _CELL, _BAND = 31, 16, 8


class Outline(NamedTuple):
    inside: Array  # in blocks of `step` pixels
    step: int

    def on(self, box: Box, step: int = 1) -> Array:
        """1 where a `box` of blocks of `step` pixels lies wholly on the leaf, and else 0."""
        if self.inside.all():
            return np.ones(box.shape, np.float32)
        moved = np.array([[1, 0, box.left], [0, 1, box.top], [0, 0, 1]])
        to_own = np.linalg.inv(scaling(self.step, self.step)) @ scaling(step, step) @ moved
        share = cv2.warpAffine(
            self.inside.view(np.uint8) * 255,
            to_own[:2],
            box.shape[::-1],
            flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP,
            borderMode=cv2.BORDER_REPLICATE,
        )
        return (share == 255).astype(np.float32)


def find_outlines(small: Reduced) -> list[Outline]:
    """Of both sides. What is no leaf on one is none on the other."""
    darkness = [-np.log(planes + 0.02) for planes in small.planes]  # a black backdrop is all noise
    backgrounds = in_threads(_background, darkness)
    marks = [grey(darkness[s] - backgrounds[s]) for s in BOTH]
    if small.behind:
        each = in_threads(
            lambda s: _ghost_evidence(marks[s], small.behind[s](marks[1 - s]), backgrounds[s]), BOTH
        )
        evidence = [_of_both(each[s], small.behind[s](each[1 - s])) for s in BOTH]
    else:
        evidence = list(map(_central_writing, marks))
    found = in_threads(lambda s: _grown(blurred(backgrounds[s], 0.8), evidence[s]), BOTH)
    if small.behind:
        outside = [small.behind[s](1 - found[1 - s].astype(np.float32)) > 0.99 for s in BOTH]
        found = [_largest_piece(found[s] & ~outside[s]) for s in BOTH]
    return [Outline(found[s], small.steps[s]) for s in BOTH]


def _background(darkness: Array) -> Array:
    """A narrow band stays in it if it is darker than a line of writing, as a gap by the leaf is."""
    smooth = blurred(darkness, 0.8)
    return np.maximum(opened(smooth, _WINDOW), opened(smooth, _WINDOW / 2) - 0.15)


def _written(power: Array) -> Array:
    """From the squared gradient (2, y, x). It takes both components, so no straight edge counts."""
    return (power / (power + max(TUNING.writing_slope**2, power.min(0).max() / 20))).min(0)


def _ghost_evidence(marks: Array, behind: Array, background: Array) -> Array:
    """Planes of how well the `marks` follow the writing `behind`, its amount, and, loosely and
    closely, how like paper the `background` is."""
    here, there = gradient(blurred(marks, 0.8)), gradient(blurred(behind, 1.5))
    fainter = dot(here, here) < 0.6 * dot(there, there) + 1e-4
    cross, own, cause = (block_means(p * fainter, _CELL) for p in (here * there, here**2, there**2))
    # It must hold both ways, or any two pages' lines would match.
    written = _written(cause)
    correlation = blurred(cross / np.sqrt(own * cause + 1e-12), 1.5).min(0)
    shown, colour = written * correlation, block_means(background, _CELL)
    # A ruler lies on both scans, and so matches too; but it is not of the paper's colour.
    seeds = (np.maximum(shown, 0) ** 2 * centre_weight(shown.shape)).ravel() + 1e-20
    paper = np.quantile(
        colour.reshape(len(colour), -1), 0.5, 1, weights=seeds, method="inverted_cdf"
    )
    colour -= paper[:, None, None]
    hue, tone = np.abs(colour - grey(colour)).max(0), grey(colour)
    like = falloff(hue + np.maximum(tone / 12, -tone / 4), TUNING.other_paper)  # it may be shaded
    paper = falloff(hue + np.abs(tone) / 4, 3 * TUNING.other_paper)
    return enlarged(np.stack([shown, written**2, paper, like**2]), _CELL, whole(marks))


def _of_both(here: Array, there: Array) -> Array:
    """Ghosts count where either side has the paper's colour: the other may have a picture."""
    shown, written = here[:2] + there[:2]
    return np.stack([shown * np.maximum(here[3], there[3]), written, here[2]])


def _central_writing(marks: Array) -> Array:
    """What stands for the evidence of a page that has no back."""
    written = _written(block_means(gradient(blurred(marks, 1.2)) ** 2, _CELL))
    middle = centre_weight(written.shape)
    return enlarged(
        np.stack([written**2 * middle, 0 * middle, middle**0]).astype(np.float32),
        _CELL,
        whole(marks),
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
        view, seen = (np.moveaxis(p, 1 + axis, 2)[..., ::way] for p in (background, evidence))
        start = ends[axis][1] if way > 0 else shape[axis] - 1 - ends[axis][1]
        edges.append((*_edge_scores(view, seen, bool(axis)), start, 1 - axis))
    spans = [(first, last) for first, _, last in ends]
    for _ in range(2):  # first beside the ghosts alone, and then along all of the leaf
        bottom, top, right, left = (
            start
            + 1
            + _best_path(scores[:, start + 1 :], costs[start + 1 :], shape[along], *spans[along])
            for scores, costs, start, along in edges
        )
        spans = [
            (rows - np.median(top), np.median(bottom)),
            (columns - np.median(left), np.median(right)),
        ]
    y, x = np.ogrid[:rows, :columns]
    return (rows - top <= y) & (y < bottom) & (columns - left[:, None] <= x) & (x < right[:, None])


def _edge_scores(background: Array, evidence: Array, sideways: bool) -> tuple[Array, Array]:
    """For each band of rows, the score of each column as the first that is past the leaf, and the
    cost of all that it takes in."""
    _, rows, columns = background.shape
    size = columns, rows // _BAND
    bands = [
        cv2.resize(np.ascontiguousarray(p), size, interpolation=cv2.INTER_AREA)
        for p in (*background, evidence[2])
    ]
    wider = np.pad(bands[:-1], ((0, 0), (0, 0), (4, 4)), "edge")
    step = np.abs(wider[..., 7:] - wider[..., :-7]).max(0) + 1e-9
    slope = np.abs(np.diff(wider[..., 3:-3], axis=2)).max(0)
    least = max(
        TUNING.edge_step, TUNING.clear * np.quantile(step[:, columns // 4 : -columns // 4], 0.75)
    )
    written = np.append(dilated(evidence[1].mean(0)[None], _CELL / 2)[0], 0)
    written /= written.max() + 1e-9
    least = least + TUNING.haze_step * written  # the haze of writing ends in a step too
    scores = (slope >= cv2.dilate(slope, np.ones((1, 5), np.uint8))) / (1 + (least / step) ** 2)
    scores = np.minimum(scores, TUNING.clear_edge)
    # A picture's outer edge has the paper beyond it, and the leaf's has it within.
    paper = np.pad(bands[-1], ((0, 0), (_CELL, _CELL + 1)), "edge")
    scores -= np.maximum(paper[:, 2 * _CELL :] - paper[:, : -2 * _CELL], 0)
    scores[:, -1] = TUNING.no_edge
    shown, due = np.pad(evidence[:2].sum(1, float), ((0, 0), (0, 1)))[:, ::-1].cumsum(1)
    # Where little ghost is seen at all, its absence says little.
    total = max(shown[-1], TUNING.least_evidence * due[-1], 1e-9)
    strip = due * max(shown[-1], 0) / (total * due[-1] + 1e-9)
    strip *= sideways * (np.arange(columns + 1) < TUNING.widest_strip * columns)
    in_gap = falloff(written[::-1], 0.4)
    strip = np.minimum(TUNING.cut_strip * strip, 1) * in_gap
    # A cell's evidence reaches past the ghosts in it.
    lost = np.pad(np.maximum.accumulate(shown / total), (2 * _CELL, 0))[: -2 * _CELL]
    paper = evidence[2].mean(0)
    taken_in = TUNING.outwards + TUNING.not_paper * (1 - paper / (paper.max() + 1e-9))
    cutting = strip - TUNING.cut_ghost * np.maximum(lost - TUNING.stray, 0)
    return scores + cutting[::-1], np.append(0, taken_in.cumsum()) / columns


def _best_path(scores: Array, costs: Array, rows: int, first: float, last: float) -> Array:
    """A column for each row, by the Viterbi algorithm. Rows `first` to `last` count."""
    centres = (np.arange(len(scores)) + 0.5) * rows / len(scores)
    counts = (first - _BAND < centres) & (centres < max(first, last) + _BAND)
    totals, bend = (scores - costs) * counts[:, None], TUNING.bend * np.arange(len(costs))
    for before, total in pairwise(totals):
        from_right = np.maximum.accumulate((before - bend)[::-1])[::-1] + bend
        total += np.maximum(np.maximum.accumulate(before + bend) - bend, from_right)
    path = np.full(len(totals), totals[-1].argmax())
    for band in reversed(range(len(totals) - 1)):
        path[band] = (totals[band] - 1.000001 * np.abs(bend - bend[path[band + 1]])).argmax()
    # The leaf's edge runs along most of it. A shorter one is a picture's, or a stain's.
    border, score = path == len(costs) - 1, scores[np.arange(len(path)), path]
    score -= TUNING.bend * np.abs(np.diff(path, append=path[-1]))
    found, broken = (np.mean(each[counts]) for each in (np.where(border, 0, score), score < 0.25))
    if found < 0.85 * TUNING.no_edge or broken > TUNING.broken_edge:
        path[:] = len(costs) - 1
    return np.rint(np.interp(np.arange(rows), centres, path))
