"""How pale a source's palest strokes are, which sets its edges for `edges="learn"`.

The likelihood can't tell a pale stroke from the blurred rim of a dark one, and would count both as
ink. Along the middle of a stroke there is no rim, so the ink's depth is measured there.
"""

import cv2
import numpy as np

from unbleed.custom_steps.linear.states import StateLaws, residuals_at
from unbleed.models.family import Point
from unbleed.models.linear.problem import Problem
from unbleed.models.linear.spec import ModelSpec

_PALEST = 0.12  # the share of the strokes whose mean depth is the cover
_COVERS = 0.3, 0.7  # under the first are stains and ghosts; over the second is the ink's own spread
_FEWEST, _SPECK = 100, 8  # pixels


def with_learnt_edges(problem: Problem, point: Point) -> ModelSpec:
    """The cover is the depth of the palest strokes, and the chance is the share of strokes at under
    half depth. `point` is a fit with its labels."""
    spec, labels = problem.spec, point["labels"]
    if not any(fields.any() for fields in labels):
        return spec
    inks = [np.bincount(field[field > 0], minlength=2).argmax() for field in labels]
    middles = np.array([_middles(field == ink) for field, ink in zip(labels, inks, strict=True)])
    middles &= problem.data.seen & (labels > 0)  # a blank source's commonest ink is its paper
    laws, anywhere = StateLaws(problem, point), middles.any(0)
    # Generalised least squares for r = Σ_j c_j (A μ_j), with the paper's covariance.
    alone = problem.states.at(np.diag(inks), np.zeros((len(inks),) * 2, int))
    shades = (laws.mean[:, alone] - laws.mean[:, :1]).mT
    white, bare = laws.whiten[:, 0], residuals_at(problem, point, anywhere)
    design, data = (np.vstack(white @ each) for each in (shades, bare - laws.mean[:, :1].mT))
    covers, chances = list(spec.edge_covers), [spec.edge_chance]
    for source, depths in enumerate(np.linalg.pinv(design, 1e-6) @ data):
        plane = np.zeros(anywhere.shape, np.float32)
        plane[anywhere] = depths * middles[source][anywhere]
        deepest = cv2.dilate(plane, np.ones((3, 3), np.uint8))  # or a serif would be a pale stroke
        if (depth := np.sort(deepest[middles[source]])).size >= _FEWEST:
            covers[source] = np.clip(depth[: int(_PALEST * depth.size)].mean(), *_COVERS)
            chances.append(np.mean(depth < 0.5))
    return spec.replace(
        edge_cover=[round(float(each), 2) for each in covers], edges=round(np.mean(chances), 3)
    )


def _middles(ink: np.ndarray) -> np.ndarray:
    """The medial axis: where the distance to the paper is about as great as any next to it."""
    _, pieces, stats, _ = cv2.connectedComponentsWithStats(ink.view(np.uint8))
    ink = ink & (stats[:, 4] > _SPECK)[np.asarray(pieces, np.intp)]
    distance = cv2.distanceTransform(ink.view(np.uint8), cv2.DIST_L2, 3)
    return ink & (distance >= cv2.dilate(distance, np.ones((3, 3), np.uint8)) - 0.5)
