"""Conjugate steps for the noise, the class means and the class variances."""

import numpy as np

from unbleed.custom_steps.base import ModelStep, Update
from unbleed.models.parameter import Point
from unbleed.models.priors import InverseGamma, InverseWishart, Normal, Prior


class ConjugateStep(ModelStep):
    """Draw one parameter from a conditional in its prior's family."""

    def conditional(self, point: Point) -> Prior:
        raise NotImplementedError

    def update(self, point: Point) -> Update:
        parameter = self.problem[self.roles[0]]
        return {parameter.variable: self.conditional(point).draw(self.rng, parameter.shape)}


def updated_variance(prior: Prior | None, count: np.ndarray | int, squares: np.ndarray) -> Prior:
    assert isinstance(prior, InverseGamma)
    return InverseGamma(prior.alpha + count / 2, prior.beta + np.maximum(squares, 0) / 2)


class NoiseStep(ConjugateStep):
    """Inverse gamma for each plane, or inverse Wishart for each channel, given the residuals."""

    name = "noise"
    roles = ("noise",)

    def conditional(self, point: Point) -> Prior:
        noise, pixels = self.problem["noise"], self.problem.data.flat.shape[1]
        width = noise.spread.shape[1]
        gram = self.moments(point).gram_at(self.problem["mixing"].grouped(point))
        scatter = noise.collect(gram[:, :width, :width])
        if isinstance(noise.prior, InverseWishart):
            scale = noise.prior.scale + (scatter + scatter.mT) / 2
            return InverseWishart(noise.prior.nu + pixels, scale)
        return updated_variance(noise.prior, pixels, scatter)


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
