"""Steps 4 to 8: each parameter from its conditional, given the sources and the labels."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unbleed.custom_steps.base import Update, slice_draw
from unbleed.custom_steps.linear.base import LinearStep
from unbleed.models.family import Point
from unbleed.models.lattice import agreement
from unbleed.models.linear.graph_match import LinearMatch
from unbleed.models.linear.parameter import Parameter
from unbleed.models.normaliser import potts_normaliser
from unbleed.models.priors import Gamma, Normal, Prior, Terms


class Quadratic(NamedTuple):
    """The log density `slope @ d - d @ precision @ d / 2` of a change `d`."""

    slope: np.ndarray
    precision: np.ndarray

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        noise = np.linalg.cholesky(self.precision) @ rng.standard_normal(self.slope.size)
        return np.linalg.solve(self.precision, self.slope + noise)

    def logp(self, change: np.ndarray) -> float:
        """Normalised, but for a power of 2 pi."""
        deviation = change - np.linalg.solve(self.precision, self.slope)
        return (
            float(np.linalg.slogdet(self.precision)[1] - deviation @ self.precision @ deviation) / 2
        )


def free_entries(mixing: Parameter) -> np.ndarray:
    """Ones where each entry of each group's matrix is each free entry: (group, entry, free)."""
    return (mixing.index_map.reshape(len(mixing.index_map), -1, 1) == mixing.free).astype(float)


def regression(weights: np.ndarray, crossed: np.ndarray, scatter: np.ndarray) -> Quadratic:
    """For each group, the likelihood of a change to a matrix, flattened by rows.

    `weights` is the inverse noise, `crossed` the sum of residual times source, and `scatter`
    that of source times source.
    """
    slope = (weights @ crossed).reshape(len(weights), -1)
    precision = weights[:, :, None, :, None] * scatter[:, None, :, None, :]
    return Quadratic(slope, precision.reshape(*slope.shape, -1))


def _has_gamma_prior(linear: LinearMatch) -> bool:
    return isinstance(linear.problem["mixing"].prior, Gamma)


class MixingStep(LinearStep):
    """Step 4. Draw the free entries of A in one block: a regression of the mixtures on the sources.

        vec(A) ~ Normal with precision R⁻¹ ⊗ Σ_r s s' and linear term vec(R⁻¹ Σ_r x s')

    vec stacks rows, and a normal prior adds its own terms. Under the flat prior, a draw past its
    bounds is rejected.

    References
    ----------
    Su and Mohammad-Djafari (2007), section 3.2, "Sampling A".
    """

    name = "mixing"
    roles = ("mixing",)

    @classmethod
    def applies(cls, linear: LinearMatch) -> bool:
        return super().applies(linear) and not _has_gamma_prior(linear)

    @cached_property
    def selection(self) -> np.ndarray:
        return free_entries(self.problem["mixing"])

    @cached_property
    def terms(self) -> Terms:
        prior = self.problem["mixing"].prior
        assert prior is not None
        return prior.terms()

    def conditional(self, point: Point) -> Quadratic:
        """Of a change from the current value: the likelihood, and the prior's quadratic terms."""
        mixing, noise = (self.problem[role].grouped(point) for role in ("mixing", "noise"))
        gram, width, chosen = self.moments(point).gram_at(mixing), noise.shape[1], self.selection
        each = regression(
            np.linalg.inv(noise), gram[:, :width, width:-1], gram[:, width:-1, width:-1]
        )
        slope = (each.slope[:, None] @ chosen).sum((0, 1))
        precision = (chosen.mT @ each.precision @ chosen).sum(0)
        value, terms = point["mixing_free"], self.terms
        slope += terms.linear + 2 * terms.square * value
        return Quadratic(slope, precision - 2 * terms.square * np.eye(value.size))

    def update(self, point: Point) -> Update:
        drawn = point["mixing_free"] + self.conditional(point).draw(self.rng)
        inside = self.terms.low < drawn.min() and drawn.max() < self.terms.high
        return {"mixing_free": drawn} if inside else {}


class PositiveMixingStep(MixingStep):
    """Slice-sample each entry under its gamma prior. A block of normal proposals would never be
    accepted when the data ask for a negative weight."""

    name = "positive_mixing"

    @classmethod
    def applies(cls, linear: LinearMatch) -> bool:
        return linear.problem.movable("mixing") and _has_gamma_prior(linear)

    def update(self, point: Point) -> Update:
        (slope, precision), value = self.conditional(point), point["mixing_free"].copy()
        for entry, old in enumerate(value.tolist()):
            pull, weight = float(slope[entry]), float(precision[entry, entry])

            def logp(new: float, old: float = old, pull: float = pull, w: float = weight) -> float:
                if new <= 0:
                    return -math.inf
                return (new - old) * (pull - w * (new - old) / 2) + self.terms.log * math.log(new)

            value[entry] = slice_draw(self.rng, logp, old, 2 / math.sqrt(weight))
            slope -= precision[entry] * (value[entry] - old)
        return {"mixing_free": value}


class ConjugateStep(LinearStep):
    """Draw one parameter from a conditional in its prior's family."""

    def conditional(self, point: Point) -> Prior:
        raise NotImplementedError

    def update(self, point: Point) -> Update:
        parameter = self.problem[self.roles[0]]
        return {parameter.variable: self.conditional(point).draw(self.rng, parameter.shape)}


def updated_variance(prior: Prior | None, count: np.ndarray | int, scatter: np.ndarray) -> Prior:
    assert prior is not None
    return prior.updated(count, scatter)


class NoiseStep(ConjugateStep):
    """Step 5. Draw the noise given the residuals e = x - A s at P pixels.

        R_ii ~ InverseGamma(a + P / 2, b + Σ_r e_i² / 2)
        R ~ InverseWishart(nu + P, Ψ + Σ_r e e')    if it is full

    The prior's `updated` adds the terms. The paper integrates A out here; we condition on it.

    References
    ----------
    Su and Mohammad-Djafari (2007), section 3.2, "Sampling R".
    """

    name = "noise"
    roles = ("noise",)

    def conditional(self, point: Point) -> Prior:
        noise, data = self.problem["noise"], self.problem.data
        width, pixels = noise.index_map.shape[1], data.seen.size - data.missing.size
        gram = self.moments(point).gram_at(self.problem["mixing"].grouped(point))
        return updated_variance(noise.prior, pixels, noise.collect(gram[:, :width, :width]))


class ClassMeanStep(ConjugateStep):
    """Step 6. Draw each class's mean, given the n sources in it. An empty class follows its prior.

        μ ~ N(m, w),  w = (n / v + 1 / v₀)⁻¹,  m = w (Σ s / v + μ₀ / v₀)

    References
    ----------
    Su and Mohammad-Djafari (2007), section 3.2, "Sampling (μ, σ²)", the first display.
    """

    name = "class_mean"
    roles = ("class_mean",)

    def conditional(self, point: Point) -> Prior:
        mean, variance = self.problem["class_mean"], self.problem["class_var"].grouped(point)
        assert isinstance(mean.prior, Normal)
        count, summed, _ = self.moments(point).class_sums(np.zeros(variance.shape))
        precision = mean.collect(count / variance) + 1 / mean.prior.sigma**2
        pull = mean.collect(summed / variance) + mean.prior.mu / mean.prior.sigma**2
        return Normal(pull / precision, precision**-0.5)


class ClassVarianceStep(ConjugateStep):
    """Step 7. Draw each class's variance, given the n sources in it. Tied classes are pooled.

        v ~ InverseGamma(a + n / 2, b + Σ (s - μ)² / 2)

    References
    ----------
    Su and Mohammad-Djafari (2007), section 3.2, "Sampling (μ, σ²)", the second display.
    """

    name = "class_var"
    roles = ("class_var",)

    def conditional(self, point: Point) -> Prior:
        variance, mean = self.problem["class_var"], self.problem["class_mean"].grouped(point)
        count, _, squares = self.moments(point).class_sums(mean)
        return updated_variance(variance.prior, variance.collect(count), variance.collect(squares))


class PriorStep(LinearStep):
    """Draw from their priors the parameters that `pm.do` has cut off from the data."""

    name = "prior"

    @classmethod
    def variables(cls, linear: LinearMatch) -> list[str]:
        return [str(variable.name) for variable in linear.orphans]

    @classmethod
    def applies(cls, linear: LinearMatch) -> bool:
        return bool(linear.orphans)

    def update(self, point: Point) -> Update:
        return {
            each.variable: each.variable_prior.draw(self.rng, each.variable_shape)
            for each in self.linear.declared.parameters.values()
            if each.prior and each.variable in self.dtypes
        }


class BetaStep(LinearStep):
    """Step 8. Slice-sample each inferred beta. The paper fixes it.

        p(β | z) ∝ exp(β S(z)) / Z(β)

    S counts the edges with equal labels. This is exact for the model's Z, which is an estimate.

    References
    ----------
    R. M. Neal (2003), Slice sampling, Annals of Statistics 31.
    """

    name = "beta"
    roles = ("beta",)

    def conditional(self, point: Point, source: int) -> Callable[[float], float]:
        spec, fields = self.problem.spec, len(self.problem.panels)
        agreed = int(agreement(point["labels"][..., source, :, :], spec.neighbours).sum())
        log_z = potts_normaliser(self.problem.lattice, spec.class_counts[source])

        def logp(beta: float) -> float:
            inside = 0 < beta < spec.priors.beta_max
            return beta * agreed - fields * log_z(beta) if inside else -math.inf

        return logp

    def update(self, point: Point) -> Update:
        parameter = self.problem["beta"]
        beta, width = parameter.value(point).copy(), 8 / np.sqrt(np.prod(self.problem.data.shape))
        for source in parameter.free:
            beta[source] = slice_draw(
                self.rng, self.conditional(point, source), beta[source], width
            )
        return parameter.entry(beta)
