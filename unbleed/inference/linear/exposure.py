"""How the exposure of another scan differs from that of the scan which a fit was made of.

    x' = offset + gain (A s + e + e'),    e' ~ Normal(0, extra_noise)

Each of the three has one value for each plane. They are estimated from a sample of the pixels, and
are then taken as known.

They come from the bare paper, and the ink only chooses among them. A gain that was fitted to the
ink would make writing of the stains on a blank page, and fade the writing beside a black picture.
"""

from collections.abc import Iterator
from typing import Literal, NamedTuple, Self

import numpy as np
from scipy.special import logsumexp

from unbleed.custom_steps.linear.states import StateLikelihood
from unbleed.errors import InputError
from unbleed.models.family import Point, pick_pixels
from unbleed.models.linear.mixtures import Mixtures
from unbleed.models.linear.problem import Problem

_PIXELS, _MOST_VALUES = 20_000, 4_000_000  # the second is of pixels times states times planes
_TRIAL_ROUNDS, _MOST_ROUNDS, _LEAST_GAIN = 6, 100, 0.02  # of EM; the last is in nats
_ROWS, _RUN = 300, 8  # on which the grain is measured, and the pixels that are averaged
_SLACK = 0.2  # the sd of a guessed gain. Heavy tails allow for that themselves
_BARE = 2.5  # times the steps of the calmest tenth of those runs
_MARK = 10  # times the median distance from the paper
_CLIPPED = 0.05, 0.25  # shares of a plane: that count as none, and as too much

type Free = Literal["gain", "offset"] | None


class Exposure(NamedTuple):
    """Arrays (mixture, channel), on the scale on which sources mix."""

    gain: np.ndarray
    offset: np.ndarray
    extra_noise: np.ndarray

    @classmethod
    def same(cls, data: Mixtures) -> Self:
        zero = np.zeros(data.planes.shape[:2])
        return cls(zero + 1, zero, zero)

    def undone(self, data: Mixtures) -> Mixtures:
        """The `data` as they would be at the fit's exposure."""
        gain, offset = np.array([self.gain, self.offset], np.float32)[..., None, None]
        return Mixtures.from_gaps((data.with_gaps() - offset) / gain)

    def noisier(self, problem: Problem, point: Point) -> Point:
        """`point`, with the extra noise added to R."""
        noise, extra = problem["noise"], self.extra_noise.ravel()[problem.groups.data]
        added = noise.average(extra[..., None] * np.eye(extra.shape[1]))
        return {**point, noise.name: point[noise.name] + added}


def exposure_of(new: Problem, old: Problem, point: Point) -> Exposure:
    """Of the `new` data, whose parameters are held at the `point` that was fitted to the `old`."""
    _require_unclipped(new.given, old.given)
    same, fitted = Exposure.same(new.data), _sample(old)
    pixels = _Pixels(StateLikelihood(new, point), _sample(new), np.median(fitted, -1))
    grain, usual_grain = _grain(new.data), _grain(old.data)
    grain = np.divide(grain, usual_grain, same.gain.copy(), where=grain * usual_grain > 0)
    # By Schwarz's criterion, each guess must beat the one before it, and all an unchanged exposure.
    cost, slack = grain.size * np.log(pixels.values.shape[-1]), 0 if new.spec.tails else _SLACK

    def score(guess: _Guess) -> float:
        return pixels.fit(guess.exposure, grain, None, _TRIAL_ROUNDS, slack)[0] - guess.rank * cost

    guess = max(_guesses(new, old, pixels, fitted, grain), key=score)
    best, (gain, offset, _) = pixels.fit(guess.exposure, grain, guess.free)
    if best - cost <= pixels.fit(same, same.gain, "offset" if new.background else None)[0]:
        return same
    extra_noise = usual_grain**2 * np.maximum((grain / gain) ** 2 - 1, 0)
    # A background finds the paper's level itself.
    return Exposure(gain, same.offset if new.background else offset, extra_noise)


def _require_unclipped(new: Mixtures, old: Mixtures) -> None:
    """Paper that is past white hides how far the ink lies below it."""
    usual, share = ((each.sample == each.extremes[1].max()).mean(-1) for each in (old, new))
    if (share := (share * (usual < _CLIPPED[0])).max(1)).max() > _CLIPPED[1]:
        raise InputError(
            f"{share.max():.0%} of mixture {share.argmax() + 1} is clipped at white, unlike the "
            "fit's, so its pale strokes would be lost; fit it itself, or mask a white surround"
        )


def _sample(problem: Problem) -> np.ndarray:
    """Values (mixture, channel, pixel), less any background."""
    data, states = problem.data, len(problem.states.joint)
    count = min(_PIXELS, _MOST_VALUES // states // len(data.flat) + 100)
    if background := problem.background:
        data = background.levelled(data, background.rough_knots(data))
    # A tenth more are marks, or a page with one word would have no ink to choose by.
    gap = np.abs(data.planes.mean((0, 1)) - data.median.mean())
    marks = pick_pixels(data.seen & (gap > _MARK * np.median(gap.flat[data.sampled])), count // 10)
    pixels = np.union1d(pick_pixels(data.seen, count), marks)
    return data.flat[:, pixels].astype(float).reshape(data.count, data.channels, -1)


class _Guess(NamedTuple):
    exposure: Exposure
    free: Free  # what EM is to refine
    rank: int  # from the most usual


def _guesses(
    new: Problem, old: Problem, pixels: "_Pixels", fitted: np.ndarray, grain: np.ndarray
) -> Iterator[_Guess]:
    """Three ways to take the paper to the paper: by more or less light; by an offset; and by a
    change of contrast, which scales the `grain` too."""
    of_paper = np.median(pixels.values, -1), pixels.by_plane(pixels.paper)
    if_half_ink = np.quantile(pixels.values, 0.9, -1), np.quantile(fitted, 0.9, -1)
    for paper, usual in (of_paper, if_half_ink):
        gains: list[tuple[np.ndarray, Free]] = [(np.ones_like(grain), "offset"), (grain, "offset")]
        light, before = (new.data.median, old.data.median) if new.background else (paper, usual)
        # Paper near 0 is no amount of light.
        if not new.spec.density and (light > 0).all() and (before > old.data.sd).all():
            gains.insert(0, (light / before, "offset" if new.background else "gain"))
        for rank, (gain, free) in enumerate(gains):
            yield _Guess(Exposure(gain, paper - gain * usual, 0 * gain), free, rank)


def _grain(data: Mixtures) -> np.ndarray:
    """The sd of white noise that would give the same steps from pixel to pixel, in the runs of
    pixels that have least of them, and so are bare paper."""
    rows = np.flatnonzero(data.seen.any(1))
    rows = rows[:: -(-rows.size // _ROWS)]
    steps = np.abs(np.diff(data.planes[:, :, rows][..., data.seen[rows]]))
    run = min(_RUN, steps.shape[-1])
    runs = steps[..., : steps.shape[-1] // run * run].reshape(*steps.shape[:2], -1, run)
    means = runs.mean(-1, dtype=float)
    bare = means <= _BARE * np.quantile(means, 0.1, -1, keepdims=True)
    return means.mean(-1, where=bare) * np.pi**0.5 / 2


class _Pixels:
    """The `values`, taken as independent, with free shares π of the joint classes and of strays:

        p(x') = Σ_z π_z p(offset + gain · mean_z + grain · ε | z) + π_stray Uniform(x')

    Here ε is the fit's scatter about a class's mean. Every guess has the same `grain`, so only the
    ink tells them apart. The paper is the state nearest to the fit's `median`.
    """

    def __init__(self, likelihood: StateLikelihood, values: np.ndarray, median: np.ndarray) -> None:
        self.likelihood, self.values, problem = likelihood, values, likelihood.problem
        self.planes = problem.groups.data
        self.mean = likelihood.mean + problem.centre[:, None]  # (group, state, plane)
        gaps = np.square(self.mean - median.ravel()[self.planes][:, None]).sum((0, 2))
        self.paper = self.mean[:, gaps.argmin()]
        self.classes = np.append(joint := problem.states.joint, joint.max() + 1)  # of each state
        span = np.ptp(values, axis=-1) + self.by_plane(np.ptp(self.mean, axis=1))
        self.uniform = -np.log(span + 4 * problem.data.sd).sum()

    def by_plane(self, grouped: np.ndarray) -> np.ndarray:
        """From (group, plane) to (mixture, channel)."""
        return grouped.ravel()[self.planes.argsort(None)].reshape(self.values.shape[:2])

    def fit(
        self,
        exposure: Exposure,
        grain: np.ndarray,
        free: Free,
        rounds: int = _MOST_ROUNDS,
        slack: float = 0,
    ) -> tuple[float, Exposure]:
        """EM for the shares and for what is `free`. Return the log-likelihood too."""
        (gain, offset, noise), found = exposure, -np.inf
        shares = np.full(self.classes[-1] + 1, 1 / (self.classes[-1] + 1))
        for _ in range(rounds):
            undone = ((self.values - offset[..., None]) / gain[..., None]).reshape(gain.size, -1)
            residuals = undone[self.planes][:, None] - self.mean[..., None]
            density = self._density(residuals, gain, grain, slack)
            density += np.log(shares)[self.classes, None]
            chance = np.exp(density - (total := logsumexp(density, 0)))  # (state, pixel)
            shares = np.bincount(self.classes, chance.mean(1)) + 1e-9
            # Any weights of the states would do. These leave the level to the paper.
            weights = (chance * shares[self.classes, None])[:-1] + 1e-300
            weights /= weights.sum()
            shift = self.by_plane(np.einsum("gqip,qp->gi", residuals, weights))
            if free == "gain":
                gain = gain * (1 + shift / self.by_plane(weights.sum(1) @ self.mean)).clip(0.5, 2)
            elif free == "offset":
                offset = offset + gain * shift
            found, before = float(total.sum()), found
            if abs(found - before) < _LEAST_GAIN:
                break
        return found, Exposure(gain, offset, noise)

    def _density(
        self, residuals: np.ndarray, gain: np.ndarray, grain: np.ndarray, slack: float
    ) -> np.ndarray:
        """Its logarithm, as (state or stray, pixel). The depth of each state under the paper has an
        sd of `slack` times itself."""
        likelihood, scaled = self.likelihood, (gain / grain).ravel()[self.planes]
        whiten = likelihood.whiten[:, likelihood.kind] * scaled[:, None, None]
        white = whiten @ residuals
        depth = slack * whiten @ (self.mean - self.paper[:, None])[..., None]
        wider = 1 + np.square(depth).sum((0, 2))  # the variance along the depth
        distance = np.square(white).sum((0, 2)) - np.square((white * depth).sum((0, 2))) / wider
        density = likelihood.problem.tails.log_density(distance, gain.size) + likelihood.constant
        density -= np.log(wider) / 2 + np.log(grain).sum()
        return np.vstack([density, np.full(distance.shape[1], self.uniform)])
