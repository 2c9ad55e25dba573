"""The tone curve T that takes the fit's scan to another scan, in each plane:

    x' = T(x) = offset + gain · x^gamma

The bare paper gives four curves, and the ink only chooses among them. A curve that was fitted to
the ink would make writing of the stains on a blank page, and fade that beside a black picture.
"""

from typing import NamedTuple, Self

import numpy as np

from unbleed.custom_steps.linear.states import StateLikelihood
from unbleed.errors import InputError
from unbleed.models.family import Point, pick_pixels
from unbleed.models.linear.mixtures import Mixtures
from unbleed.models.linear.problem import Problem
from unbleed.models.linear.scale import untied

_PIXELS = 8000
_ROWS, _RUN = 300, 8  # on which the grain is measured, and the pixels of a run
_BARE = 2.5  # times the sd of the calmest tenth of those runs
_MARK = 10  # times the median distance from the paper
_SLACK = 0.2  # the sd of the ink's depth, as a share. Heavy tails allow for that themselves
_MISFIT = 0.25  # nats for each mark, by which two parts of one scan can differ
LIGHT, OFFSET, CONTRAST, GAMMA = CURVES = range(4)  # from the most usual


class Exposure(NamedTuple):
    """Arrays (mixture, channel)."""

    gain: np.ndarray
    offset: np.ndarray
    gamma: np.ndarray

    @classmethod
    def same(cls, data: Mixtures) -> Self:
        zero = np.zeros(data.median.shape)
        return cls(zero + 1, zero, zero + 1)

    def undone(self, values: np.ndarray, problem: Problem) -> np.ndarray:
        """T⁻¹ of `values` (mixture, channel, ...), for the fitted `problem`."""
        shape = (3, *values.shape[:2], *[1] * (values.ndim - 2))
        gain, offset, gamma = np.array(self, values.dtype).reshape(shape)
        plain = (values - offset) / gain
        if problem.spec.density:
            np.maximum(plain, 0, out=plain)
        return plain if (gamma == 1).all() else np.copysign(np.abs(plain) ** (1 / gamma), plain)


def grain_of(data: Mixtures) -> np.ndarray:
    """The sd within short runs of pixels, in those that are calmest and so are bare paper."""
    rows = np.flatnonzero(data.seen.any(1))
    rows = rows[:: -(-rows.size // _ROWS)]
    values = data.planes[:, :, rows][..., data.seen[rows]]
    run = min(_RUN, values.shape[-1])
    runs = values[..., : values.shape[-1] // run * run].reshape(*values.shape[:2], -1, run)
    sds = runs.std(-1, dtype=float, ddof=1)
    return sds.mean(-1, where=sds <= _BARE * np.quantile(sds, 0.1, -1, keepdims=True))


def exposure_of(
    data: Mixtures, paper: np.ndarray | None, old: Problem, point: Point
) -> Exposure | None:
    """Of `data`, against the `old` data to which `point` was fitted, or None if it is the same.

    `paper` is their rough background, if the model has one.
    """
    pixels = _Pixels(data, paper, old, point)
    cost = data.median.size * np.log(pixels.values.shape[-1])  # of a curve, by Schwarz's criterion

    def score(kinds: np.ndarray, level: np.ndarray) -> float:
        # A curve that is steeper than a change of light would lose strokes, if it were wrong.
        light = pixels.curve(0 * kinds, level).gain
        steep = (np.where(kinds[:, None] == OFFSET, 1, pixels.grain) / light).max(1)
        misfit = (
            pixels.marks * np.where(steep > 1, np.maximum(steep - 1, 1), _MISFIT) * (kinds != LIGHT)
        )
        margin = cost * np.minimum(kinds, CONTRAST) + misfit
        return pixels.fit(pixels.curve(kinds, level), level).log_likelihood - margin.mean()

    # First all mixtures take one kind of curve, and then each its own.
    alike = np.array(CURVES)[:, None].repeat(data.count, 1)
    kinds, level = max(((k, at) for at in pixels.levels for k in alike), key=lambda x: score(*x))
    level = pixels.settled(kinds, level) if paper is None else level
    for own in np.eye(data.count, dtype=bool):
        kinds = max(np.where(own, alike, kinds), key=lambda each: score(each, level))
    best = pixels.fit(exposure := pixels.curve(kinds, level), level)

    for rival in (pixels.fit(pixels.curve(each, level), level) for each in alike):
        both = (rival.inks > 0) & (best.inks > 0)
        swapped = (rival.inks != best.inks)[both].sum() > max(both.sum() / 2, _RUN**2)
        if swapped and abs(best.log_likelihood - rival.log_likelihood) < 2 * cost + pixels.marks:
            raise InputError(
                "x may hold one of the fit's inks, or another of them at a different contrast; "
                "fit it itself, or give as_is=True if it was scanned as the fit's images were"
            )
    if paper is not None:  # whose level is free, so that no change of light can be ruled out
        return exposure
    same = pixels.fit(Exposure.same(data), pixels.usual, grain=1)
    return exposure if best.log_likelihood - cost > same.log_likelihood else None


class _Fitted(NamedTuple):
    log_likelihood: float
    inks: np.ndarray  # (pixel, source): the likeliest class, from 1, or 0 for paper and strays
    shift: np.ndarray  # of the paper's level, by one step of EM


class _Pixels:
    """A sample of pixels, taken as independent, with free shares π of the joint classes and strays:

        p(x') = Σ_z π_z p(T⁻¹ x' | z) |dT⁻¹ / dx'| + π_stray Uniform(x')

    Whatever T is, the scatter about a class's mean is scaled to the new scan's grain. So only the
    ink tells the curves apart, and its amount plays no part.
    """

    def __init__(
        self, data: Mixtures, paper: np.ndarray | None, old: Problem, point: Point
    ) -> None:
        self.old, self.likelihood, self.planes = old, StateLikelihood(old, point), old.groups.data
        self.shape, mean, states = data.median.shape, self.likelihood.mean, old.states
        bare = np.square(mean).sum((0, 2)).argmin()  # the state nearest the median
        self.depth = mean - mean[:, [bare]]  # (group, state, plane)
        self.classes = np.append(states.joint, states.joint.max() + 1)  # strays come last
        inks = (states.labels + 1) * (states.labels != states.labels[bare])
        self.inks = np.vstack([inks, 0 * inks[0]])

        relief = data.planes - (data.median[..., None, None] if paper is None else paper)
        gap = np.abs(relief.mean((0, 1)))
        is_mark = data.seen & (gap > _MARK * np.median(gap.flat[data.sampled]))
        # Marks are added, or a page with one word would have no ink to choose by.
        picked = np.union1d(pick_pixels(data.seen, _PIXELS), pick_pixels(is_mark, _PIXELS // 8))
        self.marks = is_mark.flat[picked].sum()
        self.values, relief = (
            each.reshape(*self.shape, -1)[..., picked].astype(float)
            for each in (data.planes, relief)
        )
        self.uneven = self.values - relief - data.median[..., None]

        before = untied(old.given, old.sizes.step, old.sizes.clipped)
        now, then = grain_of(data), grain_of(before)
        self.grain = np.divide(now, then, np.ones(self.shape), where=now * then > 0)
        self.step = np.maximum(now, 1e-3 * data.sd)[..., None]
        self.usual, self.levels = before.median.astype(float), [data.median.astype(float)]
        if paper is None:
            self.usual = old.scale.back(self._by_plane(mean[:, bare] + old.centre))
            light, old_light = (np.quantile(each.sample, 0.9, -1) for each in (data, before))
            self.levels.append(light - self.grain * (old_light - self.usual))  # if half is ink
        self.is_light = (self.usual > before.sd).all()  # paper near 0 is no amount of light
        self.per_unit = old.scale.slope(old.scale.forth(self.usual))  # of the sources' scale
        deepest = self._by_plane(np.abs(self.depth).max(1)) * self.per_unit
        self.uniform = -np.log(np.ptp(self.values, axis=-1) + deepest + 4 * data.sd).sum()

    def _by_plane(self, grouped: np.ndarray) -> np.ndarray:
        """From (group, plane) to (mixture, channel)."""
        return grouped.ravel()[self.planes.argsort(None)].reshape(self.shape)

    def curve(self, kinds: np.ndarray, level: np.ndarray) -> Exposure:
        """That takes the usual paper to this `level`, with a kind for each mixture.

        The slope of the last two kinds is the one that scales the grain as was found.
        """
        one = np.ones(self.shape)
        gains, gamma = [one, one, self.grain, self.grain], one
        if self.is_light and (level > 0).all():
            gains[LIGHT] = level / self.usual
            power = (self.grain / gains[LIGHT]).clip(1 / 4, 4)
            gains[GAMMA], gamma = level / self.usual**power, np.where(kinds == GAMMA, power.T, 1).T
        gain = np.choose(kinds[:, None], gains)
        return Exposure(gain, level - gain * self.usual**gamma, gamma)

    def settled(self, kinds: np.ndarray, level: np.ndarray) -> np.ndarray:
        """The paper's level, by EM."""
        for _ in range(30):
            shift = self.fit(self.curve(kinds, level), level, slack=0).shift
            level = level + shift
            if (np.abs(shift) < self.step[..., 0] / 200).all():
                break
        return level

    def fit(
        self, exposure: Exposure, level: np.ndarray, grain: float = 0, slack: float = _SLACK
    ) -> _Fitted:
        """By EM for the shares."""
        residuals, density, slope = self._density(exposure, level, grain or self.grain, slack)
        chance = np.exp(density - (top := density.max(0)))  # (state, pixel)
        shares = np.ones(len(chance))
        for _ in range(15):
            shares *= chance @ (1 / (shares @ chance)) / len(top)
            shares = np.bincount(self.classes, shares)[self.classes] + 1e-9
        chance *= shares[:, None] / (total := shares @ chance)
        # Any weights of the states would do. These leave the level to the paper.
        weights = (chance * shares[:, None])[:-1] + 1e-300
        shift = self._by_plane(np.einsum("gqip,qp->gi", residuals, weights / weights.sum()))
        return _Fitted((top + np.log(total)).sum(), self.inks[chance.argmax(0)], shift / slope)

    def _density(
        self, exposure: Exposure, level: np.ndarray, grain: np.ndarray | float, slack: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The residuals; the log density (state, pixel); and the slope of T⁻¹ at the paper."""
        likelihood, old, at = self.likelihood, self.old, level[..., None]

        def undone(values: np.ndarray) -> np.ndarray:
            return old.scale.forth(exposure.undone(values, old))

        def slope(values: np.ndarray) -> np.ndarray:
            return (undone(values + self.step) - undone(values - self.step)) / 2 / self.step + 1e-30

        relief = (undone(self.values) - undone(at + self.uneven)).reshape(level.size, -1)
        residuals = relief[self.planes][:, None] - self.depth[..., None]
        scaled = 1 / (self.per_unit * slope(at)[..., 0] * grain)
        whiten = likelihood.whiten[:, likelihood.kind] * scaled.ravel()[self.planes][:, None, None]
        white = whiten @ residuals
        depth = (0 if old.spec.tails else slack) * whiten @ self.depth[..., None]
        wider = 1 + np.square(depth).sum((0, 2))  # the variance along the depth
        distance = np.square(white).sum((0, 2)) - np.square((white * depth).sum((0, 2))) / wider
        density = old.tails.log_density(distance, level.size) + likelihood.constant
        density += np.log(slope(self.values) * scaled[..., None]).sum((0, 1)) - np.log(wider) / 2
        strays = np.full(distance.shape[1], self.uniform)
        return residuals, np.vstack([density, strays]), slope(at)[..., 0]
