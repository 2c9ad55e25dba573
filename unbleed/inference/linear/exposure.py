"""How the exposure of another scan differs from that of the scan which a fit was made of.

    x' = offset + gain (A s + e + e'),    e' ~ Normal(0, extra_noise)

Each of the three has one value for each plane. They are estimated from a sample of the pixels, and
are then taken as known.

They come from the bare paper, and the ink only chooses among them. A gain that was fitted to the
ink would make writing of the stains on a blank page, and fade the writing beside a black picture.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from scipy.special import logsumexp

from unbleed.custom_steps.linear.states import StateLikelihood
from unbleed.models.family import Point, pick_pixels
from unbleed.models.linear.mixtures import Mixtures
from unbleed.models.linear.problem import Problem

_PIXELS, _MOST_VALUES = 20_000, 4_000_000  # the second is of pixels times states times planes
_TRIAL_ROUNDS, _MOST_ROUNDS, _LEAST_GAIN = 6, 100, 0.02  # of EM; the last is in nats
_ROWS, _RUN = 300, 24  # on which the grain is measured, and the pixels that are averaged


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
    values, same = _sample(new), Exposure.same(new.data)
    trials = (_Mixture(new, point, values, *guess) for guess in _guesses(new, values, old))
    best = max(trials, key=lambda each: each.fit(_TRIAL_ROUNDS))
    unchanged = _Mixture(new, point, values, same, "offset" if new.background else None)
    # Schwarz's criterion, so that an image of the same exposure is left as it is.
    cost = same.gain.size * np.log(values.shape[-1])
    if best.fit(_MOST_ROUNDS) - cost <= unchanged.fit(_MOST_ROUNDS):
        return same
    # A background finds the paper's level itself.
    return best.exposure._replace(offset=same.offset) if new.background else best.exposure


def _sample(problem: Problem) -> np.ndarray:
    """Values (mixture, channel, pixel), less any background."""
    data, states = problem.data, len(problem.states.joint)
    pixels = pick_pixels(data.seen, min(_PIXELS, _MOST_VALUES // states // len(data.flat) + 100))
    values = data.flat[:, pixels].astype(float)
    if background := problem.background:
        values -= background.at(background.rough_knots(data), pixels)
    return values.reshape(data.count, data.channels, -1)


def _guesses(new: Problem, values: np.ndarray, old: Problem) -> Iterator[tuple[Exposure, str]]:
    """Three ways to take the paper to the paper: by more or less light; by an offset; and by a
    change of contrast, which scales the grain too. With each, what is to be refined."""
    fitted, grain, usual_grain = _sample(old), _grain(new.data), _grain(old.data)
    one = np.ones_like(grain)
    contrast = np.divide(grain, usual_grain, one.copy(), where=grain * usual_grain > 0)
    for share in (0.5, 0.9):  # the second is for pages that are half ink
        paper, usual = (np.quantile(each, share, -1) for each in (values, fitted))
        gains = [(one, "offset"), (contrast, "offset")]
        if new.background and not new.spec.density:
            gains.append((_light(new.data.median, old.data.median, old.data.sd), "offset"))
        elif not new.spec.density:
            gains.insert(0, (_light(paper, usual, old.data.sd), "gain"))
        for gain, free in gains:
            extra_noise = np.maximum((grain / gain) ** 2 - usual_grain**2, 0)
            yield Exposure(gain, paper - gain * usual, extra_noise), free


def _light(paper: np.ndarray, usual: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Their ratio, unless the paper is too near 0 for the data to be amounts of light."""
    return paper / usual if (paper > 0).all() and (usual > sd).all() else np.ones_like(sd)


def _grain(data: Mixtures) -> np.ndarray:
    """The sd of white noise that would give the same steps from pixel to pixel, in the runs of
    pixels that have least of them, and so are bare paper."""
    rows = np.flatnonzero(data.seen.any(1))
    rows = rows[:: -(-rows.size // _ROWS)]
    steps = np.abs(np.diff(data.planes[:, :, rows][..., data.seen[rows]]))
    run = min(_RUN, steps.shape[-1])
    runs = steps[..., : steps.shape[-1] // run * run].reshape(*steps.shape[:2], -1, run)
    return np.quantile(runs.mean(-1, dtype=float), 0.25, -1) * np.pi**0.5 / 2


class _Mixture:
    """The pixels, taken as independent, with free shares π of the joint classes and of strays:

        p(x') = Σ_z π_z p((x' - offset) / gain | z) / Π gain + π_stray Uniform(x')

    EM fits the shares, and the gain or the offset if one is `free`.
    """

    def __init__(
        self, problem: Problem, point: Point, values: np.ndarray, guess: Exposure, free: str | None
    ) -> None:
        self.problem, self.values, self.exposure, self.free = problem, values, guess, free
        self.likelihood = StateLikelihood(problem, guess.noisier(problem, point))
        self.classes = np.append(joint := problem.states.joint, joint.max() + 1)  # of each state
        self.shares = np.full(self.classes[-1] + 1, 1 / (self.classes[-1] + 1))
        self.uniform = -np.log(np.maximum(np.ptp(values, axis=-1), 4 * problem.data.sd)).sum()

    def fit(self, rounds: int) -> float:
        """Return the log-likelihood."""
        found = -np.inf
        for _ in range(rounds):
            found, before = self._round(), found
            if abs(found - before) < _LEAST_GAIN:
                break
        return found

    def _round(self) -> float:
        problem, likelihood, (gain, offset, _) = self.problem, self.likelihood, self.exposure
        undone, planes = (self.values - offset[..., None]) / gain[..., None], problem.groups.data
        mean = likelihood.mean + problem.centre[:, None]  # (group, state, plane)
        residuals = undone.reshape(gain.size, -1)[planes][:, None] - mean[..., None]
        distance = np.square(likelihood.whiten[:, likelihood.kind] @ residuals).sum((0, 2))
        density = likelihood.constant + problem.tails.log_density(distance, gain.size)
        density = np.vstack([density - np.log(gain).sum(), 0 * distance[:1] + self.uniform])
        density += np.log(self.shares)[self.classes, None]
        total = logsumexp(density, 0)
        chance = np.exp(density - total)  # (state, pixel)
        self.shares = np.bincount(self.classes, chance.mean(1)) + 1e-9
        # Any weights of the states would do. These leave the level to the paper, if it is common.
        weight = chance[:-1] * self.shares[self.classes[:-1], None] + 1e-300
        shift, level = np.empty((2, *gain.shape))
        shift.flat[planes] = np.einsum("gqip,qp->gi", residuals, weight) / weight.sum()
        level.flat[planes] = np.einsum("gqi,q->gi", mean, weight.sum(1)) / weight.sum()
        if self.free == "gain":
            self.exposure = self.exposure._replace(gain=gain * (1 + shift / level).clip(0.5, 2))
        elif self.free == "offset":
            self.exposure = self.exposure._replace(offset=offset + gain * shift)
        return float(total.sum())
