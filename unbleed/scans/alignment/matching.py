"""Whether two scans are one leaf, and how the back lies behind the front."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from unbleed.scans.alignment.features import Features, Picture, planes_of
from unbleed.scans.alignment.flow import polish
from unbleed.scans.alignment.search import TileShifts, candidate_poses, match_tiles
from unbleed.scans.alignment.warp import Matches, Warp, transform
from unbleed.scans.grids import Box, blur
from unbleed.scans.paper import are_negatives, ink_threshold, inverted, stroke_width
from unbleed.scans.scan import Scan
from unbleed.threads import in_threads

MATCH_THRESHOLD = 0.2
OTHER_LAY_THRESHOLD = 0.3  # for a back that was mirrored or turned, as each is one more chance
# Two scans are copies if the second share of their ink differs by less than the first.
COPY, ROUGH_COPY = (0.15, 0.8), (0.4, 0.4)
# A mark is on both scans if the paler has this share of the darker's density, and at least that.
ALIKE, PALEST_PRINT = 0.6, 0.06
LEFT_OF_A_FORM = 0.12  # the share of its evidence that outlasts the removal of such marks
WORK_EDGE = 1100  # longer edge at which the sides are matched
THINNEST_STROKE, ZOOM = 3.1, 1.8  # with thinner strokes, the warp is refined this much larger
COARSEST, FINER = 5.5, 2.0  # a scan reduced by more than the first is refined at the second
SMALLEST_EDGE = 96  # under this there are too few tiles to tell a match from chance
CHANCE_MARGIN = 0.5  # how far an unrelated tile's best peak usually leads the next
HALF_CONFIDENCE = 24.0  # the evidence that gives a confidence of one half
BLOCK = 24  # spacing of the bend, at the working size
MOST_BLOCKS = 4000


@dataclass(frozen=True)
class Alignment:
    """`warp` takes the front's pixels to the back's; it is None if the scans don't match."""

    confidence: float
    warp: Warp | None = None


class Trial(NamedTuple):
    confidence: float
    warp: Warp
    front: Features
    back: Features


def align(front: Scan, back: Scan) -> Alignment:
    """Align two scans of any size. The back may be upside down, on its side or mirrored already.

    Returns
    -------
    Alignment
        Its `warp` leads from the front's pixels to the back's, and is None if they don't match.

    Examples
    --------
    >>> from unbleed.models.sheet import simulate_sheet
    >>> sheet = simulate_sheet(0, (300, 400), upside_down=True)
    >>> found = align(Scan.from_array(sheet.front), Scan.from_array(sheet.back))
    >>> found.warp.pose()["upside_down"]
    True
    """
    here, there = pictures_of(front, back)
    best = best_trial(here, there)
    if best and best.confidence >= MATCH_THRESHOLD:
        return _refined(here, there, best)
    for pixels, to_back in _other_lays(np.asarray(there.pixels)):
        laid = there._replace(pixels=np.ascontiguousarray(pixels))
        trial = best_trial(here, laid)
        # Unmirrored, two scans of one page would match too, and so would two copies of a form.
        if (
            trial
            and trial.confidence >= OTHER_LAY_THRESHOLD
            and not _is_a_copy(trial.front.density, trial.back.density, trial.warp, *ROUGH_COPY)
        ):
            found = _refined(here, laid, trial)
            return Alignment(found.confidence, found.warp and found.warp.then(to_back))
    return Alignment(best.confidence if best else 0.0)


def pictures_of(*scans: Scan) -> list[Picture]:
    images = [scan._image for scan in scans]
    positives = map(inverted, images) if are_negatives(images) else images
    return [
        Picture(image, scan.dpi[0] if scan.dpi else None)
        for image, scan in zip(positives, scans, strict=True)
    ]


def _other_lays(back: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The back as it may have been meant, each with the map to its pixels as they are."""
    rows, columns = back.shape[:2]
    yield back[:, ::-1], np.array([[-1, 0, columns - 1], [0, 1, 0], [0, 0, 1.0]])
    yield back[::-1].swapaxes(0, 1), np.array([[0, 1, 0], [-1, 0, rows - 1], [0, 0, 1.0]])
    yield back.swapaxes(0, 1), np.array([[0, 1, 0], [1, 0, 0], [0, 0, 1.0]])


def _refined(front: Picture, back: Picture, best: Trial) -> Alignment:
    _, warp, here, there = bent_finely(front, back, best)
    warp = polish(warp, here.density, there.density)
    return Alignment(
        best.confidence, warp.rescaled(here.to_page, there.to_page, front.pixels.shape)
    )


def bent_finely(front: Picture, back: Picture, best: Trial) -> Trial:
    """Right to a pixel or two, at a size that shows the strokes."""
    here, there = best.front, best.back
    warp, factor = _bent(here, there, best.warp), here.to_page[0, 0]
    if factor > 1.2 and (factor > COARSEST or stroke_width(here.density) < THINNEST_STROKE):
        # At the working size the strokes run together, and the last step would go astray.
        zoom = max(ZOOM, factor / FINER)
        warp = warp.rescaled(here.to_page, there.to_page, front.pixels.shape)
        finer = [max(coarse.to_page[0, 0] / zoom, 1) for coarse in (here, there)]
        here, there = _features(front, back, finer)
        to_here, to_there = np.linalg.inv([here.to_page, there.to_page])
        warp = warp.rescaled(to_here, to_there, here.planes.shape)
        if factor > COARSEST:
            warp = _bent(here, there, warp)
    return Trial(best.confidence, warp, here, there)


def _bent(front: Features, back: Features, warp: Warp) -> Warp:
    """Follow ever smaller tiles with an ever looser bend."""
    block = max(BLOCK, round(math.sqrt(front.density.size / MOST_BLOCKS)))
    flat, size = Warp.flat(warp.affine, front.planes.shape, block), _tile_size(front)
    for tile, reach, stiffness, tolerances in (
        (size, 14, 1.0, (12, 6, 3)),
        (size * 3 // 4, 8, 0.3, (6, 3, 1.5)),
    ):
        tiles = _shifts(front, back, warp, tile, max(tile * 2 // 3, block), reach)
        warp = _follow(flat, warp, tiles, stiffness, tolerances)
    return warp


def match_confidence(front: Scan, back: Scan) -> float:
    """How surely two scans are one leaf, from 0 to 1; they match from `MATCH_THRESHOLD` up.

    It grows with the area over which a ghost is found, and is not a probability. Facing pages
    that carry each other's ink can match too, though as a rule less well than a leaf's two sides.

    Returns
    -------
    float
    """
    best = best_trial(*pictures_of(front, back))
    return best.confidence if best else 0.0


def working_factors(front: Picture, back: Picture, ratio: float) -> tuple[float, float] | None:
    """How much each is reduced, if the back is `ratio` times as fine. None if one is too small."""
    sizes = np.array([front.pixels.shape[:2], back.pixels.shape[:2]]) / [[1], [ratio]]
    # The longer edge sets the factor, unless the page is a narrow strip.
    edge = min(float(sizes.max()), math.sqrt(1.5 * sizes.prod(1).max()))
    factor = max(edge / WORK_EDGE, 1, 1 / ratio)
    return None if sizes.min() / factor < SMALLEST_EDGE else (factor, factor * ratio)


def best_trial(front: Picture, back: Picture) -> Trial | None:
    trials = []
    stated = back.dpi / front.dpi if front.dpi and back.dpi else None
    for ratio in _likely_scales(front.pixels.shape[:2], back.pixels.shape[:2], stated):
        if not (factors := working_factors(front, back, ratio)):
            continue
        sides = _features(front, back, factors)
        for pose in candidate_poses(*sides):
            trials.append(_try_pose(*sides, pose))
            if trials[-1].confidence > 0.6:
                return trials[-1]
    return max(trials, key=lambda trial: trial.confidence, default=None)


def _features(front: Picture, back: Picture, factors: Sequence[float]) -> tuple[Features, Features]:
    here, there = in_threads(lambda s: (front, back)[s].features(factors[s]), range(2))
    return here, there


def _likely_scales(
    front: tuple[int, ...], back: tuple[int, ...], stated: float | None
) -> Iterator[float]:
    """The stated scale first; but a DPI may be missing or wrong, and then the sizes may tell."""
    ratios = np.divide(back, front)
    same_shape = abs(np.log(ratios[0] / ratios[1])) < 0.1
    tried: list[float] = []
    for ratio in (stated, 1.0, float(np.sqrt(ratios.prod())) if same_shape else None):
        if ratio and all(abs(np.log(ratio / earlier)) > 0.04 for earlier in tried):
            tried.append(ratio)
            yield ratio


def _try_pose(front: Features, back: Features, pose: np.ndarray) -> Trial:
    """Count the tiles that find a clear peak where a stiff bend through the others puts it."""
    size = _tile_size(front)
    rigid = Warp.flat(pose, front.planes.shape, size)
    tiles = _shifts(front, back, rigid, size, size, 12)
    clear = tiles.margins > CHANCE_MARGIN
    if clear.sum() < 4:
        return Trial(0.0, rigid, front, back)
    found = rigid(tiles.centres + tiles.shifts)
    start = Warp.flat(
        _consensus(tiles.centres[clear], found[clear], pose), front.planes.shape, size
    )
    warp = _follow(start, rigid, tiles, 3.0, (6, 3, 2))
    agree = np.linalg.norm(warp(tiles.centres) - found, axis=1) < 2
    evidence = _evidence(tiles.margins[agree])
    if evidence > 0 and _is_a_copy(front.density, back.density, warp, *COPY):
        evidence = 0
    if evidence > 0:
        unshared = _unshared_evidence(front, back, warp) - LEFT_OF_A_FORM * evidence
        evidence = float(np.clip(2 * unshared, 0, evidence))
    return Trial(evidence / (evidence + HALF_CONFIDENCE), warp, front, back)


def _evidence(margins: np.ndarray) -> float:
    # Any three tiles agree with some affine map, so the three best count for nothing.
    return float(np.sort((margins - CHANCE_MARGIN).clip(0, 4))[:-3].sum())


def _unshared_evidence(front: Features, back: Features, warp: Warp) -> float:
    """Without the marks that are about as dark on both, such as a printed form.

    A ghost is paler than the mark that casts it, so a leaf keeps much of its evidence.
    """
    sides = [front.density, warp.pull(back.density, Box(0, 0, *front.density.shape))]
    papers = [np.median(side[::3, ::3]) for side in sides]
    marks = [blur(side, 0.7) - paper for side, paper in zip(sides, papers, strict=True)]
    alike = np.zeros(marks[0].shape, bool)
    # Any marks, and then rules both ways, which run on beneath the writing.
    for slack, line in (((5, 5), (1, 1)), ((3, 1), (1, 25)), ((1, 3), (25, 1))):
        here, there = (
            cv2.morphologyEx(cv2.dilate(each, np.ones(slack)), cv2.MORPH_OPEN, np.ones(line))
            for each in marks
        )
        alike |= np.minimum(here, there) > np.maximum(ALIKE * np.maximum(here, there), PALEST_PRINT)
    shared = cv2.dilate(alike.view(np.uint8), np.ones((3, 3), np.uint8)) > 0
    first, second = (
        planes_of(np.where(shared, paper, side), ink_threshold(side[::2, ::2]), shared)
        for side, paper in zip(sides, papers, strict=True)
    )
    size = _tile_size(front)
    tiles = match_tiles(first, second, size=size, stride=size, reach=12)
    return _evidence(tiles.margins[np.linalg.norm(tiles.shifts, axis=1) < 2])


def _consensus(here: np.ndarray, there: np.ndarray, pose: np.ndarray) -> np.ndarray:
    """Correct `pose` by the turn, scale and shift that most points agree on."""
    correction, _ = cv2.estimateAffinePartial2D(
        transform(pose, here), there, ransacReprojThreshold=4
    )
    return pose if correction is None else np.vstack([correction, [0, 0, 1]]) @ pose


def _is_a_copy(
    front: np.ndarray, back: np.ndarray, warp: Warp, tolerance: float, share: float
) -> bool:
    """Whether the ink is as dark on both sides: one page twice, and no ghost."""
    whole = Box(0, 0, *front.shape)
    here, there = blur(front, 1), blur(warp.pull(back, whole), 1)
    inked = (np.maximum(here, there) > ink_threshold(front)) & warp.overlap(back.shape, whole)
    alike = np.abs(here - there)[inked] < tolerance * here[inked]
    return bool(alike.sum() > share * alike.size)


def _tile_size(front: Features) -> int:
    return int(np.clip(np.sqrt(front.planes[..., 0].size) / 6, 32, 64))


def _shifts(
    front: Features, back: Features, warp: Warp, size: int, stride: int, reach: int
) -> TileShifts:
    behind = warp.pull(back.planes, Box(0, 0, *front.planes.shape[:2]))
    return match_tiles(front.planes, behind, size=size, stride=stride, reach=reach)


def _follow(
    start: Warp, guide: Warp, tiles: TileShifts, stiffness: float, tolerances: tuple[float, ...]
) -> Warp:
    """Bend `start` through shifts measured from `guide`, dropping ever nearer outliers."""
    found = guide(tiles.centres + tiles.shifts)
    trust = np.minimum(tiles.margins, 3) ** 2
    warp = guide if guide.bend.any() else start
    for tolerance in tolerances:
        miss = np.linalg.norm(warp(tiles.centres) - found, axis=1)
        weights = trust / (1 + (miss / tolerance) ** 4)
        if weights.sum() > 1e-6:
            matches = Matches(tiles.centres, found, weights[:, None, None] * np.eye(2))
            warp = start.fitted(matches, stiffness)
    return warp
