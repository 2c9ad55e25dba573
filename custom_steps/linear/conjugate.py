"""Conjugate steps for the noise, the class means and the class variances, and for no data."""

import numpy as np

from unbleed.custom_steps.base import Update
from unbleed.custom_steps.linear.base import LinearStep
from unbleed.models.family import Point
from unbleed.models.linear.reading import LinearReading
from unbleed.models.priors import Normal, Prior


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
    """Inverse gamma for each plane, or inverse Wishart for each channel, given the residuals."""

    name = "noise"
    roles = ("noise",)

    def conditional(self, point: Point) -> Prior:
        noise, data = self.problem["noise"], self.problem.data
        width, pixels = noise.spread.shape[1], data.seen.size - data.missing.size
        gram = self.moments(point).gram_at(self.problem["mixing"].grouped(point))
        return updated_variance(noise.prior, pixels, noise.collect(gram[:, :width, :width]))


class ClassMeanStep(ConjugateStep):
    """Normal, given the sources in each class. An empty class follows its prior."""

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
    """Inverse gamma, given the sources in each class, or in all classes if they are tied."""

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
    def variables(cls, linear: LinearReading) -> list[str]:
        return [str(variable.name) for variable in linear.orphans]

    @classmethod
    def applies(cls, linear: LinearReading) -> bool:
        return bool(linear.orphans)

    def update(self, point: Point) -> Update:
        return {
            each.variable: each.variable_prior.draw(self.rng, each.variable_shape)
            for each in self.linear.declared.parameters.values()
            if each.prior and each.variable in self.dtypes
        }
