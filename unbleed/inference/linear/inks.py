"""What a first fit says of the inks: how many there are, and how pale their palest strokes."""

from itertools import permutations

import cv2
import numpy as np
from scipy.linalg import null_space
from scipy.special import chdtri

from unbleed.custom_steps.linear.states import StateLikelihood, residuals_at
from unbleed.models.family import Point
from unbleed.models.linear.background import KNOTS
from unbleed.models.linear.problem import Problem
from unbleed.models.linear.spec import MAX_SOURCES, ModelSpec
from unbleed.models.linear.starts import grey_mixing

# Whether a fit has a source for each ink and no more, and a start for a model with one more.
#
# Under heavy tails, a little writing in another ink costs less as outliers of the paper than as a
# class, and no search by the bound would find it. But it lies far from the paper, in connected
# strokes. Much of it widens the noise instead, or joins another ink's class; but no mix of the
# sources gives its shade.

_FAR = 6  # times the paper's median Mahalanobis distance
_THIN = 20  # a piece's rim squared, over its area: about 10 for a spot, and 30 or more for a letter
_ALIKE = 0.8  # the cosine between two pixels of one ink
# Of the darkest ink's contrast: between bands, and on a leaf, whose blurred ghost strays further.
_OF_INK = 0.035, 0.2
_MUCH = 0.005  # of the page
_GRAIN = 4  # the Mahalanobis distance from the paper within which a class is its grain
_FOUND = 0.7  # of the pixels that were unmixable
_BESIDE = 0.97  # of one ink, within three pixels of another
# Correlations of two inks: that are apart, and of a rim, as a term and a factor on its contrast.
_UNRELATED, _ALONG = 0.25, (0.3, 0.5)
_WORD = 200  # pixels
_MOST_HIDDEN = 30  # times as much of it as is seen may lie near other writing


def on_bare_paper(problem: Problem, point: Point) -> np.ndarray:
    """True (y, x) on the commonest such ink, if there is a word of it. `point` has labels."""
    labels = point["labels"].reshape(-1, problem.spec.sources, *problem.data.shape)[0]
    paper = [np.bincount(field[::3, ::3].ravel()).argmax() for field in labels]
    inked = (labels != np.array(paper, np.int8)[:, None, None]).any(0).view(np.uint8)
    bare = (cv2.dilate(inked, np.ones((5, 5), np.uint8)) == 0) & problem.data.seen
    if not bare[::3, ::3].any():
        return np.zeros_like(bare)
    likelihood = StateLikelihood(problem, point)
    squares = likelihood.draw_states(np.random.default_rng(0), point, labels)[1]
    squares /= _FAR**2 * np.median(squares[::3, ::3][bare[::3, ::3]]) + 1e-30
    # Smoothed, or a soft stain would have a ragged rim.
    far = bare & (cv2.GaussianBlur(np.minimum(squares, 3, out=squares), (0, 0), 1) > 1)
    count, pieces, stats, _ = cv2.connectedComponentsWithStats(far.view(np.uint8), connectivity=4)
    # Where other writing cuts a stain into strips, that is no rim of theirs.
    inside = cv2.erode(
        (far | ~bare).view(np.uint8), cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3))
    )
    rim, area = np.bincount(pieces[far & (inside == 0)], minlength=count), stats[:, 4]
    far[far] = (rim**2 > _THIN * area)[pieces[far]]
    if np.count_nonzero(far) >= _WORD:
        white = (likelihood.whiten[:, 0] @ residuals_at(problem, point, far)).reshape(
            likelihood.planes, -1
        )
        white /= np.linalg.norm(white, axis=0) + 1e-30
        some = white[:, :: white.shape[1] // _WORD]
        far[far] = some[:, (some.T @ some > _ALIKE).sum(0).argmax()] @ white > _ALIKE
    return far & (np.count_nonzero(far) >= _WORD)


def unmixable(problem: Problem, point: Point) -> np.ndarray:
    """True where the grey data less the paper lie far from the span of the mixing matrix.

    That needs a mixture to spare, and counts only if it is much of the page.
    """
    data, mixing = problem.data, grey_mixing(problem, point)
    if data.count == problem.spec.sources or not data.seen[::3, ::3].any():
        return np.zeros(data.shape, bool)
    squares = np.zeros(data.shape, np.float32)
    for across in null_space(mixing.T).T.astype(np.float32):
        plane = np.einsum("m,mcyx->yx", across / data.channels, data.planes)
        if problem.background:
            knots = np.tensordot(across, point[KNOTS].mean(3), 1)[None, ..., None]
            plane -= problem.background.planes(np.float32(knots))[0, 0]
        plane -= np.median(plane[::3, ::3])
        squares += np.square(cv2.GaussianBlur(plane, (0, 0), 1))
    least = _OF_INK[data.count == 2] * _contrasts(problem, point).max()
    # Noise is chi-squared here, and with one mixture to spare its quantiles lie far apart.
    rare, usual = chdtri(data.count - problem.spec.sources, (1e-5, 0.7))
    noise = max(rare / usual, _FAR**2) * np.quantile(squares[::3, ::3][data.seen[::3, ::3]], 0.3)
    far = data.seen & (squares > max(least**2, noise))
    return far & (np.count_nonzero(far) >= max(_MUCH * far.size, _WORD))


def with_other_ink(
    problem: Problem, point: Point, ink: np.ndarray
) -> tuple[ModelSpec, dict[str, np.ndarray]] | None:
    """For a fit of `ModelSpec.real_paper()`: a spec with room for the `ink`, and its start.

    The ink gets a source if there is a mixture to spare, and else a class of the source whose
    anchor shows it best. None if it is lighter than the paper, as a hole is.
    """
    spec, values, data = problem.spec, problem.values(point), problem.data
    shade, anchors = np.empty((data.count, data.channels)), list(spec.anchors or ())
    shade.flat[problem.groups.data] = np.median(residuals_at(problem, point, ink), -1)
    if -shade.min() < shade.max():
        return None
    depth, mean = np.abs(shade).sum(1), values["class_mean"]
    start = {name: values[name] for name in (KNOTS, "mixing", "noise_cov")}
    if spec.sources < min(data.count, MAX_SOURCES):
        depth[anchors] = 0
        anchor = int(depth.argmax())
        mean = np.append(mean, np.zeros_like(mean[:1]), 0)
        mean[-1, 1] = shade[anchor]
        weights = shade * shade[anchor] / (shade[anchor] ** 2 + 1e-4)
        weights[anchor] = 1
        start["mixing"] = np.dstack([start["mixing"], weights.T])
        changes = {"sources": spec.sources + 1, "anchors": (*anchors, anchor)}
    else:
        source, classes = int(depth[anchors].argmax()), list(spec.class_counts)
        classes[source] += 1
        mean = np.pad(mean, ((0, 0), (0, max(classes) - mean.shape[1]), (0, 0)))
        mean[source, classes[source] - 1] = shade[anchors[source]]
        changes, start["class_cov"] = {"classes": tuple(classes)}, values["class_cov"]
    return spec.replace(**changes), start | {"class_mean": mean}


def stays_on(ink: np.ndarray, labels: np.ndarray, before: ModelSpec) -> bool:
    """Whether the new class has kept to the `ink`. A pale one can take up stains and ghosts."""
    new = (labels >= np.array([*before.class_counts, 1])[: len(labels), None, None]).any(0)
    return bool(new[ink].mean() > 0.5 and new.sum() < _MOST_HIDDEN * ink.sum())


def spare_sources(problem: Problem, point: Point) -> list[int]:
    """Those whose ink is no writing: the paper's grain, or the rim or depth of a darker ink."""
    if not problem.background:
        return []
    contrasts, inked = _contrasts(problem, point), point["labels"] > 0

    def is_rim(source: int, darker: int) -> bool:
        ratio, pair = contrasts[source] / contrasts[darker], inked[[source, darker]]
        if _correlation(pair) < _ALONG[0] + _ALONG[1] * ratio:
            return False
        return max(_share_beside(*pair), _share_beside(*pair[::-1])) > _BESIDE

    likelihood, states = StateLikelihood(problem, point), problem.states
    white = (likelihood.mean - likelihood.mean[:, :1]) @ likelihood.whiten[:, 0].mT
    distance, alone = np.sqrt(np.square(white).sum((0, 2))), (states.labels > 0).sum(1) == 1
    written = [j for j, each in enumerate(inked) if each.any() and not each.all()]
    return [
        j
        for j in written
        if distance[alone & (states.labels[:, j] > 0)].max() < _GRAIN
        or any(is_rim(j, k) for k in written if contrasts[j] < contrasts[k])
    ]


def has_writing(problem: Problem, point: Point) -> bool:
    inked = np.flatnonzero(point["labels"].any((-2, -1)))
    return not set(inked) <= set(spare_sources(problem, point))


def earns_its_source(problem: Problem, point: Point, ink: np.ndarray) -> bool:
    """Whether a fit with one more source labels the `ink` that was unmixable, and either leaves
    none or keeps each source's ink apart.

    Dense ink is not linear, and a source can take up part of that, with labels along another's.
    """
    inked = point["labels"] > 0
    if inked.sum((1, 2)).min() < _WORD or inked.all((1, 2)).any() or spare_sources(problem, point):
        return False
    if inked.any(0)[ink].mean() < _FOUND:
        return False
    if problem.data.count > problem.spec.sources and not unmixable(problem, point).any():
        return True
    beside = max(_share_beside(*pair) for pair in permutations(inked, 2))
    return beside < _BESIDE and _correlation(inked) < _UNRELATED


def _correlation(inked: np.ndarray) -> float:
    """The greatest between two sources."""
    return float(np.triu(np.corrcoef(inked.reshape(len(inked), -1)[:, ::3]), 1).max())


def _share_beside(ink: np.ndarray, other: np.ndarray) -> float:
    return float(cv2.dilate(other.view(np.uint8), np.ones((7, 7), np.uint8))[ink].mean())


def _contrasts(problem: Problem, point: Point) -> np.ndarray:
    """Of each source's ink: the length of the change that it makes to the grey mixtures."""
    depth = np.ptp(problem["class_mean"].value(point).mean(2), axis=1)
    return np.linalg.norm(grey_mixing(problem, point) * depth, axis=0)


# How pale a source's palest strokes are, which sets its edges for `edges="learn"`.
#
# The likelihood can't tell a pale stroke from the blurred rim of a dark one, and would count both
# as ink. Along the middle of a stroke there is no rim, so the ink's depth is measured there.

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
    likelihood, anywhere = StateLikelihood(problem, point), middles.any(0)
    # Generalised least squares for r = Σ_j c_j (A μ_j), with the paper's covariance.
    alone = problem.states.at(np.diag(inks), np.zeros((len(inks),) * 2, int))
    shades = (likelihood.mean[:, alone] - likelihood.mean[:, :1]).mT
    white, bare = likelihood.whiten[:, 0], residuals_at(problem, point, anywhere)
    design, data = (np.vstack(white @ each) for each in (shades, bare - likelihood.mean[:, :1].mT))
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
