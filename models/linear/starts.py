"""Rough starting values, from a sample of the pixels.

The mixtures are whitened and then rotated until each component falls into its classes as cleanly
as it can. Unlike a contrast such as skewness, that works for sparse ink and for even classes alike.
"""

import warnings
from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import linear_sum_assignment

from unbleed.errors import UnbleedWarning
from unbleed.models.family import Point
from unbleed.models.linear.background import KNOTS, Background
from unbleed.models.linear.ghost_blur import blur_weights, without_halo
from unbleed.models.linear.mixtures import Mixtures
from unbleed.models.linear.problem import Matrices, PriorScales, Problem, require_enough_mixtures
from unbleed.models.linear.scale import is_clipped, rounding_step, scale_for, white_of
from unbleed.models.linear.spec import ModelSpec
from unbleed.models.linear.stray_hue import usual_shades, without_stray_hue
from unbleed.models.priors import given_or

_ROTATIONS_A_SOURCE, _PASSES = 2, 12
_MORE_FOR_BANDS = 6  # times as many, since no rotation is nearly right to begin with
# Shares of the pixels, at either end, that a guess ignores. The second is for pale writing beside
# something black, such as a ruler or a blot, which the first takes for the only ink.
_OUTLIERS = 0.002, 0.05
_BLANK, _MARK = 7, 10  # times the median distance from the paper
_FEWEST_MARKS, _MARKED = 20, 0.05  # pixels, and the share of a sample that they are given
_SAME_INK = 0.5  # the intersection over union of two guesses that lead to one mode
_LEAST_OWN = 1e-3  # of a plane's variance; grey that is stored as colour has none of its own

type Start = tuple[Problem, dict[str, np.ndarray]]


class Guess(NamedTuple):
    anchors: tuple[int, ...]
    mixing: np.ndarray  # (mixture, source), for all channels
    labels: np.ndarray  # (source, pixel of the sample), light to dark
    sample: np.ndarray  # (mixture, channel, pixel), less any background
    knots: np.ndarray | None
    pixels: np.ndarray | None = None  # the sample's flat positions, if not the data's own


def _quantise(values: np.ndarray, classes: int, passes: int) -> tuple[np.ndarray, np.ndarray]:
    """One-dimensional k-means: each value's class, from the lowest, and that class's centre."""
    ordered = np.sort(values)
    running = np.concatenate([[0], np.cumsum(ordered)])
    outliers = ordered.size // 100
    centres = np.linspace(ordered[outliers], ordered[-1 - outliers], classes)
    for _ in range(passes):
        cuts = (centres[1:] + centres[:-1]) / 2
        ends = np.concatenate([[0], np.searchsorted(ordered, cuts), [ordered.size]])
        counts = ends[1:] - ends[:-1]
        sums = running[ends[1:]] - running[ends[:-1]]
        centres = np.where(counts > 0, sums / np.maximum(counts, 1), centres)
    labels = (values >= cuts[:, None]).sum(0)
    return labels, centres[labels]


def _rotate_into_classes(
    white: np.ndarray, rotation: np.ndarray, classes: int
) -> tuple[float, np.ndarray]:
    """Alternate k-means and Procrustes. Return the log variance left in classes, and the turn."""
    for _ in range(_PASSES):
        components = rotation @ white
        centres = np.array([_quantise(row, classes, 3)[1] for row in components])
        left, _, right = np.linalg.svd(centres @ white.T)
        rotation, before = left @ right, rotation
        if np.abs(rotation - before).max() < 3e-3:
            break
    return float(np.log((components - centres).var(1) + 1e-6).sum()), rotation


def rough_guesses(data: Mixtures, spec: ModelSpec) -> Iterator[Guess]:
    """The usual one comes after any for a page that is nearly blank. With heavy tails another
    follows, if it takes other pixels for ink."""
    require_enough_mixtures(data, spec)
    knots = None
    if spec.background:
        background = Background(data.shape, spec.background)
        knots = background.rough_knots(data)
        data = background.levelled(data, knots)
        if (pixels := _with_sparse_marks(data)) is not None:
            sample = data.flat[:, pixels].reshape(data.count, data.channels, 1, -1)
            yield _guess(Mixtures.from_gaps(sample), spec, knots)._replace(pixels=pixels)
    # Clipped, or under heavy tails a few pixels would decide the whitening.
    yield (first := _guess(_clipped(data, _OUTLIERS[0]) if spec.tails else data, spec, knots))
    if spec.tails and np.ptp((clipped := _clipped(data, _OUTLIERS[1])).sample, axis=-1).all():
        second = _guess(clipped, spec, knots)
        ink, other = first.labels > 0, second.labels[:, None] > 0
        shared = (ink & other).sum(2) / np.maximum((ink | other).sum(2), 1)
        if shared.max(1).min() < _SAME_INK:
            yield second


def _with_sparse_marks(data: Mixtures) -> np.ndarray | None:
    """For levelled `data` with too few marks to show in their sample: one that holds enough."""
    gap = np.abs(data.sample.mean(1))
    usual, rare = np.quantile(gap, (0.5, 0.99), -1)
    if (rare > _BLANK * usual).any():
        return None
    far = (np.abs(data.planes.mean(1)) > _MARK * usual[:, None, None]).any(0) & data.seen
    marks = np.flatnonzero(far[1:] & far[:-1])  # lone pixels are noise
    if marks.size < _FEWEST_MARKS:
        return None
    count = int(_MARKED * data.sampled.size)
    picks = marks[np.linspace(0, marks.size - 1, count).astype(int)]
    return np.append(data.sampled[count:], picks)


def _clipped(data: Mixtures, share: float) -> Mixtures:
    """Their sample alone, cut off at that `share` from either end."""
    limits = np.quantile(data.sample, (share, 1 - share), -1).astype(np.float32)[..., None, None]
    return Mixtures.from_gaps(data.sample[:, :, None].astype(np.float32).clip(*limits))


def _guess(data: Mixtures, spec: ModelSpec, knots: np.ndarray | None) -> Guess:
    sources, grey = spec.sources, data.sample.mean(1)
    scale = data.sd.mean(1, keepdims=True)
    standard = (grey - grey.mean(1, keepdims=True)) / scale
    power, axes = np.linalg.eigh(standard @ standard.T / standard.shape[1])
    if power[-sources] < 1e-8 * power[-1]:
        message = f"the mixtures vary in fewer than {sources} ways, so some sources are arbitrary"
        warnings.warn(message, UnbleedWarning, stacklevel=6)
    power, axes = np.maximum(power[-sources:], 1e-9), axes[:, -sources:]
    white = (axes / np.sqrt(power)).T @ standard

    # Symmetric whitening comes first: it is nearly right for the two sides of a leaf.
    rng = np.random.default_rng(0)
    turns = [axes if sources == data.count else np.eye(sources)]
    effort = 1 if sources == data.count else _MORE_FOR_BANDS
    for _ in range(effort * _ROTATIONS_A_SOURCE * (sources - 1)):
        turns.append(np.linalg.qr(rng.standard_normal((sources, sources)))[0])
    most = max(*spec.class_counts, 2)
    tried = [_rotate_into_classes(white, turn, most) for turn in turns]
    rotation = min(tried, key=lambda result: result[0])[1]

    loadings = axes * np.sqrt(power) @ rotation.T
    rows = np.arange(data.count) if spec.anchors is None else np.array(spec.anchors)
    anchors, order = choose_anchors(loadings, rows)
    mixing = (loadings * scale)[:, order]
    weights = mixing[anchors, np.arange(sources)]
    weights = np.where(weights == 0, 1, weights)
    darkness = -np.sign(weights)[:, None] * (rotation @ white)[order]
    labels = [_quantise(row, k, 10)[0] for row, k in zip(darkness, spec.class_counts, strict=True)]
    if spec.background or spec.edges:
        labels = [commonest_first(row) for row in labels]
    return Guess(tuple(anchors.tolist()), mixing / weights, np.array(labels), data.sample, knots)


def commonest_first(labels: np.ndarray) -> np.ndarray:
    paper = np.bincount(labels.ravel()).argmax()
    return np.where(labels == paper, 0, labels + (labels < paper))


def initialise(given: Mixtures, spec: ModelSpec) -> Start:
    """The problem, with anchors and priors settled by a rough guess, and a point to start from."""
    return next(initialisations(given, spec))


def initialisations(given: Mixtures, spec: ModelSpec) -> Iterator[Start]:
    """As `initialise`, for each of the `rough_guesses`."""
    white = white_of(given)
    data = scale_for(spec, white).of(given)
    blur = blur_weights(data) if spec.ghost_blur else None
    data, known = without_halo(data, blur), PriorScales(np.empty(0), white, blur=blur)
    if spec.stray_hue and spec.background and data.channels > 1:
        background = Background(data.shape, spec.background)
        shades, depth = usual_shades(data, background)
        data = without_stray_hue(data, background, shades, depth)[0]
        known = known._replace(shades=shades, depth=depth)
    for guess in rough_guesses(data, spec):
        yield _from_guess(given, data, spec, guess, known)


def _from_guess(
    given: Mixtures,
    data: Mixtures,
    spec: ModelSpec,
    guess: Guess,
    known: PriorScales,
) -> Start:
    """Of `known`, only what was measured before the `guess` is kept."""
    kept = {name: getattr(known, name) for name in ("blur", "shades", "depth")}
    sizes = _sizes(data, spec, guess, known.white)._replace(
        step=rounding_step(given, spec), clipped=is_clipped(given, spec), **kept
    )
    problem = Problem(given, spec.replace(anchors=guess.anchors), sizes)
    return problem, rough_point(problem, guess)


def grey_mixing(problem: Problem, point: Point) -> np.ndarray:
    """(mixture, source), averaged over the channels."""
    data, groups = problem.data, problem.groups
    planes = np.zeros((groups.data.size, groups.sources.size))
    planes[groups.data[..., None], groups.sources[:, None]] = problem["mixing"].grouped(point)
    return planes.reshape(data.count, data.channels, problem.spec.sources, -1).sum(3).mean(1)


def reanchored(problem: Problem, point: Point, labels: np.ndarray) -> Start | None:
    """Posed again from a fit, if that has left a source which hardly shows in its anchor."""
    data, spec, groups = problem.data, problem.spec, problem.groups
    assert spec.anchors is not None
    fitted, mixing = problem.matrices(point), grey_mixing(problem, point)
    anchors = better_anchors(mixing / data.sd.mean(1, keepdims=True), spec.anchors)
    if anchors is None:
        return None
    weights = mixing[anchors, range(spec.sources)]
    guess = guess_for(problem, labels)._replace(anchors=anchors, mixing=mixing / weights)
    initialised, rough = _from_guess(problem.given, data, spec, guess, problem.sizes)
    gain = weights.repeat(data.channels)[groups.sources][..., None]
    rescaled = fitted._replace(
        mixing=fitted.mixing / gain.mT,
        mean=fitted.mean * gain,
        covariance=fitted.covariance * (gain * gain.mT)[..., None],
    )
    return initialised, inside_support(initialised, rough | initialised.point(rescaled))


def _sizes(data: Mixtures, spec: ModelSpec, guess: Guess, white: float) -> PriorScales:
    values = guess.sample.reshape(-1, guess.labels.shape[1])
    member = guess.labels[:, None] == np.arange(guess.labels.max() + 1)[:, None]
    design = member.reshape(-1, values.shape[1]).astype(float)
    left = values - values @ design.T @ np.linalg.pinv(design @ design.T, 1e-9) @ design
    within_variance = np.maximum(left.var(1).reshape(data.sd.shape), 1e-4 * data.sd**2)
    sizes, mixing = (
        PriorScales(within_variance, white),
        np.kron(guess.mixing, np.eye(data.channels)),
    )
    if spec.correlated_channels:
        noise = left @ left.T / left.shape[1] + np.diag(_LEAST_OWN * within_variance.ravel())
        information = mixing.T @ np.linalg.solve(noise, mixing)
        unmixed = np.linalg.inv(information + 1e-6 * np.diag(information.diagonal()))
        blocks = unmixed.reshape(spec.sources, data.channels, spec.sources, -1)
        classes = np.einsum("jcjd->jcd", blocks)
        sizes = sizes._replace(noise=noise, classes=(classes + classes.mT) / 2)
    if guess.knots is not None:
        sources, inked = _unmixed(guess), guess.labels[:, None] > 0
        ink = (sources * inked).sum(2) / np.maximum(inked.sum(2), 1)
        least = np.sqrt(within_variance[list(guess.anchors)])
        ink = np.where(np.abs(ink) > least, ink, -least)
        sizes = sizes._replace(paper=paper_prior(guess.knots, within_variance), ink=ink)
    return sizes


def paper_prior(knots: np.ndarray, within_variance: np.ndarray) -> np.ndarray:
    """The mean and sd of the background, from its rough `knots`."""
    return np.array([knots.mean((1, 2)), np.sqrt(knots.var((1, 2)) + within_variance)])


def _unmixed(guess: Guess) -> np.ndarray:
    return np.einsum("jm,mcp->jcp", np.linalg.pinv(guess.mixing, 1e-3), guess.sample)


def guess_for(problem: Problem, labels: np.ndarray | None = None) -> Guess:
    """For a problem that is posed already, and for `labels` ([channel,] source, y, x) if given."""
    guess = next(rough_guesses(problem.data, problem.spec))
    if labels is None:
        return guess
    fields = labels.reshape(-1, problem.spec.sources, problem.data.flat.shape[1])[0]
    guess = guess._replace(labels=fields[:, given_or(guess.pixels, problem.data.sampled)])
    return guess._replace(mixing=mixing_by_labels(guess))


def mixing_by_labels(guess: Guess) -> np.ndarray:
    """The main direction in which each source's classes differ, if they differ in its anchor."""
    member = guess.labels[:, None] == np.arange(guess.labels.max() + 1)[:, None]
    centred, mixing = member - member.mean(2, keepdims=True), guess.mixing.copy()
    design = centred.reshape(-1, centred.shape[2])
    effects = np.linalg.lstsq(design.T, guess.sample.mean(1).T, 1e-9)[0]
    for source, own in enumerate(effects.reshape(*member.shape[:2], -1)):
        shown = own.T @ centred[source]
        direction = np.linalg.eigh(shown @ shown.T)[1][:, -1]
        if shown.any() and abs(weight := direction[guess.anchors[source]]) > 0.01:
            mixing[:, source] = direction / weight
    return mixing


def rough_point(problem: Problem, guess: Guess) -> dict[str, np.ndarray]:
    """Parameters that fit the guessed labels, with the spread split between class and noise."""
    data, groups, spec = problem.data, problem.groups, problem.spec
    most = max(spec.class_counts)
    sources, sizes = _unmixed(guess), problem.sizes
    member = (guess.labels[:, :, None] == np.arange(most)).astype(float)
    counts = member.sum(1)[:, None]
    mean = np.where(
        counts > 0, sources @ member / np.maximum(counts, 1), sources.min(-1, keepdims=True)
    )
    painted = mean @ member.mT
    left_over = guess.sample - np.einsum("mj,jcp->mcp", guess.mixing, painted)
    unexplained = guess.sample - np.einsum("mj,jcp->mcp", guess.mixing, sources)
    noise = (
        np.maximum((unexplained**2).mean(-1), left_over.var(-1) / 3) + sizes.within_variance / 100
    )
    variance = (sources - painted).var(-1) / 2 + sizes.within_variance[list(guess.anchors)] / 100

    mixing = np.kron(guess.mixing, np.eye(data.channels))
    noise, covariance = np.diag(noise.ravel()), np.diag(variance.ravel())
    if sizes.noise is not None and sizes.classes is not None:
        noise, covariance = sizes.noise * 2 / 3, block_diag(*sizes.classes) / 3
    planes = groups.sources
    point = problem.point(
        Matrices(
            groups.matrices(mixing, planes),
            groups.matrices(noise, groups.data),
            mean.reshape(-1, most)[planes],
            covariance[planes[..., None], planes[:, None], None].repeat(most, -1),
        )
    )
    point |= {} if guess.knots is None else {KNOTS: guess.knots}
    point |= problem["beta"].entry(np.full(spec.sources, 2 / spec.neighbours))
    return inside_support(problem, point | problem.sources.start(variance))


def nearest_labels(problem: Problem, point: Point) -> np.ndarray:
    """Each pixel's labels by unmixing it and taking the nearest class means."""
    matrices, groups = problem.matrices(point), problem.groups
    unmix = np.linalg.pinv(matrices.mixing, 1e-3).astype(np.float32)
    data = problem.data
    if problem.background:
        data = problem.background.levelled(data, point[KNOTS])
    sources = (unmix @ data.flat[groups.data])[:, :, None]
    owners, labels = groups.sources[0] // groups.channels, []
    for panel in problem.panels:
        for source, classes in enumerate(problem.spec.class_counts):
            own = (panel.groups, owners == source, slice(classes))
            deviation = sources[own] - matrices.mean[own][..., None].astype(np.float32)
            labels.append((deviation * deviation).sum((0, 1)).argmin(0).astype(np.int8))
    return np.reshape(labels, problem.label_shape)


def inside_support(problem: Problem, point: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Move the bounded parameters to just inside their priors' bounds."""
    point = dict(point)
    for role in filter(problem.movable, ("mixing", "beta")):
        name, prior = problem[role].variable, problem[role].prior
        assert prior is not None
        low, high = prior.terms().low, prior.terms().high
        margin = 1e-3 * min(high - low, 1)
        point[name] = np.clip(point[name], low + margin, high - margin)
    return point


_LEAST_VOLUME = 0.25  # that the anchors span, against the most that any mixtures do
_LEAST_SHOWING = 0.3  # of a source in its anchor, against the mixture that shows it best


def choose_anchors(loadings: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mixtures among `rows` in which the components are strongest, and the component of each.

    `loadings` (mixture, component) are in each mixture's standard deviations. Two bands that are
    nearly alike can't both serve: one source would explain both, and the other hardly show there.
    """

    def assigned(among: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        cost = -np.log(np.abs(loadings[among]) + 1e-9)
        chosen, order = linear_sum_assignment(cost)
        return cost[chosen, order].sum(), among[chosen], order

    choices = np.array(list(combinations(rows, loadings.shape[1])))
    volume = np.abs(np.linalg.det(loadings[choices]))
    distinct = choices[volume >= _LEAST_VOLUME * volume.max()]
    return min(map(assigned, distinct), key=lambda found: found[0])[1:]


def better_anchors(loadings: np.ndarray, anchors: tuple[int, ...]) -> tuple[int, ...] | None:
    """For the same sources in the same order, if one of them hardly shows in its anchor."""
    showing = np.abs(loadings) / np.abs(loadings).max(0)
    if showing[anchors, range(len(anchors))].min() >= _LEAST_SHOWING:
        return None
    rows, sources = choose_anchors(showing, np.arange(len(showing)))
    found = tuple(rows[np.argsort(sources)].tolist())
    return None if found == anchors else found
