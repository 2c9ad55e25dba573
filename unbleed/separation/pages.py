"""Each source of a separation as a page: what its anchor mixture would show, were the others blank.

The posterior mean shrinks marks that have no class along with the noise. So where each image has a
source of its own and a background, as on a leaf, the page is the scan y less a ghost:

    page = y - (1 + e) g
    g = the blur of Σ_k A_jk [A⁻¹ (y - background)]_k, on the ink of each other source k

The gain e is a local regression on bare paper. It follows a ghost from stroke to stroke, and can't
follow a line that crosses it.
"""

import numpy as np

from unbleed.analysis.fit import mean_values
from unbleed.inference.linear.family import LinearFamily
from unbleed.inference.result import Result
from unbleed.models.linear.ghost_blur import halo
from unbleed.models.linear.mixing import mix
from unbleed.models.linear.problem import Problem
from unbleed.scans.derived import row_bands
from unbleed.scans.planes import blurred, dilated

_RIM = 2  # pixels round the labels that are still ink
_WINDOW, _LEAST_WINDOW = 1.5, 5  # of the gain: in strokes of the ghost, and in pixels
_ROUNDS, _OWN_MARK = 3, 3  # reweightings, and the sds of darkness at which a pixel weighs half
_LIGHTEST = 1.5  # sds over the paper, past which nothing is lightened


def page_of(result: Result, source: int) -> np.ndarray:
    """(y, x, channel), on the scale of the scans."""
    family, anchors = result._family("a page"), result.spec.anchors
    assert isinstance(family, LinearFamily)
    is_leaf = result.spec.background and len(result.mixtures) == len(anchors)
    page = (_without_ghost if is_leaf else _posterior_mean)(result, family.problem, source)
    for rows in row_bands(page):
        page[rows] = family.problem.scale.back(page[rows])
    return page


def _posterior_mean(result: Result, problem: Problem, source: int) -> np.ndarray:
    """The paper's brightness is shared out among the sources, so one alone is too dark."""
    values, anchor = mean_values(result), result.spec.anchors[source]
    commonest = result.label_probability.values.sum((2, 3)).argmax(1)
    others = values["class_mean"][np.arange(len(commonest)), commonest]
    others[source] = 0
    page = result.sources.values[source].copy()
    page += mix(values["mixing"], others[..., None, None])[anchor, :, 0, 0]
    if problem.background:
        page += result.fields.background.values[anchor]
    return page


def _without_ghost(result: Result, problem: Problem, source: int) -> np.ndarray:
    anchor, labels = result.spec.anchors[source], result.labels.values
    near_ink = dilated((labels > 0).view(np.uint8), _RIM)
    ghost = _ghost(result, problem, source, near_ink)
    page = problem.scale.forth(problem.given.planes[anchor]).copy()
    papers = np.moveaxis(result.fields.background.values[anchor], 2, 0)
    left, bare = page.mean(0) - papers.mean(0) - ghost.mean(0), near_ink[source] == 0
    bare &= problem.data.seen
    sd = 1.48 * float(np.median(np.abs(left[bare][::7]))) + 1e-6 if bare.any() else 1.0
    window = max(_WINDOW * _stroke_width(np.delete(labels, source, 0).any(0)), _LEAST_WINDOW)
    ghost *= 1 + _gain(left, ghost.mean(0), bare, sd, window)
    for plane, paper, own in zip(page, papers, ghost, strict=True):
        plane[:] = np.minimum(plane - own, np.maximum(plane, paper + _LIGHTEST * sd))
    return np.moveaxis(page, 0, 2)


def _ghost(result: Result, problem: Problem, source: int, near_ink: np.ndarray) -> np.ndarray:
    """g, as (channel, y, x)."""
    mixing, anchor = mean_values(result)["mixing"], result.spec.anchors[source]
    data, background = problem.data.planes, result.fields.background.values
    count, channels = data.shape[:2]
    if stray := problem.stray:  # a red word casts a red ghost
        data = data.copy()
        data.reshape(count * channels, -1)[:, stray.pixels] += stray.values
    units = np.eye(count * channels).reshape(count, channels, 1, -1)
    matrix = np.float32(mix(mixing, units)).reshape(count * channels, -1)  # over all planes
    unmix, own = np.linalg.pinv(matrix, 1e-3), matrix.reshape(count, channels, -1)[anchor]
    casts = blurred(near_ink.astype(np.float32), 1)
    casts[source] = 0
    ghost, cause = np.empty((2, *data.shape[1:]), np.float32)
    for rows in row_bands(background[0]):
        mixed = data[:, :, rows] - np.moveaxis(background[:, rows], 3, 1)
        sources = np.tensordot(unmix, mixed.reshape(-1, *mixed.shape[2:]), 1).reshape(mixed.shape)
        sources *= casts[:, None, rows]
        ghost[:, rows] = np.tensordot(own, sources.reshape(-1, *mixed.shape[2:]), 1)
        cause[:, rows] = sources.sum(0)
    if (blur := problem.sizes.blur) is not None:
        for plane, behind in zip(ghost, cause, strict=True):
            plane += halo(behind, blur[anchor])
    return ghost


def _gain(
    left: np.ndarray, ghost: np.ndarray, bare: np.ndarray, sd: float, window: float
) -> np.ndarray:
    """e, from what is `left` at e = 0. What is darker than the fit may be a mark, and loses
    weight."""
    gain = np.zeros_like(left)
    for _ in range(_ROUNDS):
        darker = np.minimum(left - gain * ghost, 0) / (_OWN_MARK * sd)
        weighted = ghost * bare / (1 + darker**2)
        gain = blurred(weighted * left, window) / (blurred(weighted * ghost, window) + sd**2 / 2)
    return gain.clip(-1, 1)


def _stroke_width(ink: np.ndarray) -> float:
    """Twice the area over the length of the outline, which has 4 / π steps to a pixel."""
    steps = sum(np.count_nonzero(np.diff(ink, axis=axis)) for axis in (0, 1))
    return 8 / np.pi * np.count_nonzero(ink) / (steps + 1)
