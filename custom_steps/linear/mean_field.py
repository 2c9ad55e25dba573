"""Mean-field inference: independent pixels in the posterior, and one value for each parameter.

A pass over the labels alternates with Fisher scoring of the parameters, both with the sources
integrated out, and each raises one lower bound on the log posterior density.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from unbleed.custom_steps.linear.collapsed_posterior import CollapsedPosterior
from unbleed.custom_steps.linear.gaussian import PanelLikelihood, source_conditional
from unbleed.models.family import Point
from unbleed.models.linear.problem import Problem
from unbleed.models.linear.starts import nearest_labels
from unbleed.models.normaliser import fitted_coupling

_TOLERANCE = 2e-5  # gain of the bound for each pixel, in nats
_VALUES_AT_ONCE = 1 << 22


class Fields(NamedTuple):
    moments: dict[str, tuple[np.ndarray, np.ndarray]]  # the mean and sd of each
    probability: np.ndarray  # (panel, source, label, y, x)


class MeanField(ABC):
    """The state of a mean-field fit. It takes the sources as independent, whatever their law."""

    def __init__(self, problem: Problem, start: Point) -> None:
        self.problem, self.point = problem, dict(start)
        self.posterior = CollapsedPosterior(problem, in_logs=True)
        self.bounds: list[float] = []
        self.gram = np.empty(0)  # the sums of the last iteration

    @abstractmethod
    def iterate(self) -> None: ...

    @abstractmethod
    def probability(self) -> np.ndarray:
        """(panel, source, label, y, x)"""

    @abstractmethod
    def fields(self) -> Fields: ...

    @property
    def converged(self) -> bool:
        enough = max(_TOLERANCE * self.problem.data.flat.shape[1], 1e-3)
        return len(self.bounds) > 2 and abs(self.bounds[-1] - self.bounds[-2]) < enough

    def run(self, iterations: int, advance: Callable[[], None] = lambda: None) -> None:
        while len(self.bounds) < iterations and not self.converged:
            self.iterate()
            advance()

    def _couple(self, agreement: np.ndarray) -> float:
        """Set each inferred beta so that it expects this agreement. Return the Potts term."""
        problem, spec, fields = self.problem, self.problem.spec, len(self.problem.panels)
        beta, log_z = problem["beta"].value(self.point).copy(), 0.0
        for source in problem["beta"].free:
            lattice = (problem.data.shape, spec.class_counts[source], spec.neighbours)
            highest = 0.999 * spec.priors.beta_max
            beta[source], own = fitted_coupling(agreement[source] / fields, *lattice, highest)
            log_z += fields * own
        self.point |= problem["beta"].entry(beta)
        return float(beta @ agreement - log_z)

    def scattered(self, rng: np.random.Generator, widening: float) -> dict[str, np.ndarray]:
        """A draw from a normal about the fit, `widening` times as wide as the posterior given
        the labels. It may be outside the support."""
        table = self.posterior.table(self.point)
        root = self.posterior.covariance_root(table, self.gram)
        table[self.posterior.free] += widening * root @ rng.standard_normal(len(root))
        return self.posterior.point(table)


class PlainMeanField(MeanField):
    """For the paper's variants, whose scores are quadratic in data that stay as they are."""

    def __init__(self, problem: Problem, start: Point) -> None:
        super().__init__(problem, start)
        self.panels = [PanelLikelihood(problem, panel) for panel in problem.panels]
        first = paper_in_holes(problem, start)
        self.packed = [
            each.lattice.pack(held) for each, held in zip(self.panels, first, strict=True)
        ]

    def iterate(self) -> None:
        problem = self.problem
        matrices, beta = problem.matrices(self.point), problem["beta"].value(self.point)
        grams, entropy, agreement = [], 0.0, np.zeros(problem.spec.sources)
        for panel, packed in zip(self.panels, self.packed, strict=True):
            scores = panel.scores(matrices)
            sums = panel.lattice.relax(packed, scores, beta, panel.pairs)
            moments = sums.moments[:, [*range(scores.weights.shape[1] - 1), -1]]
            expected = ((scores.weights - scores.weights[0]) * moments).sum()
            entropy += sums.bound - expected - beta @ sums.agreement
            agreement += sums.agreement
            grams.append(panel.gram(sums.moments))
        self.gram = gram = np.concatenate(grams)
        table = self.posterior.climb(self.posterior.table(self.point), gram)
        self.point |= self.posterior.point(table)
        self.bounds.append(self.posterior.logp(table, gram)[0] + entropy + self._couple(agreement))

    def probability(self) -> np.ndarray:
        pairs = zip(self.panels, self.packed, strict=True)
        return np.array([panel.lattice.unpack(packed) for panel, packed in pairs]).clip(0, 1)

    def fields(self) -> Fields:
        """Each pixel's sources are a mixture of normals, one for each joint class."""
        problem, (height, width) = self.problem, self.problem.data.shape
        matrices, beta = problem.matrices(self.point), problem["beta"].value(self.point)
        offset, gain, covariance = (
            a.astype(np.float32) for a in source_conditional(problem, matrices)
        )
        variance = np.diagonal(covariance, axis1=-2, axis2=-1)
        mean = np.empty((problem.groups.sources.size, height * width), np.float32)
        sd = np.empty_like(mean)
        band = max(_VALUES_AT_ONCE // (offset[0].size * width), 1)
        for panel, packed in zip(self.panels, self.packed, strict=True):
            scores = panel.scores(matrices)
            for top in range(0, height, band):
                rows = range(top, min(top + band, height))
                pixels = slice(rows.start * width, rows.stop * width)
                joint = panel.lattice.joint_probability(packed, scores, beta, rows)
                joint = joint.reshape(len(joint), -1)
                for g in range(len(offset))[panel.groups]:
                    each = gain[g] @ problem.data.flat[problem.groups.data[g], pixels]
                    each += offset[g][..., None]
                    centre = np.einsum("qp,qjp->jp", joint, each)
                    each -= centre
                    spread = np.einsum("qp,qjp,qjp->jp", joint, each, each) + variance[g].T @ joint
                    mean[problem.groups.sources[g], pixels] = centre
                    sd[problem.groups.sources[g], pixels] = np.sqrt(spread)
        probability = self.probability()
        if (missing := problem.data.missing).size:
            mean[:, missing], sd[:, missing] = self._from_classes(probability, missing)
        shape = problem.source_shape
        return Fields({"sources": (mean.reshape(shape), sd.reshape(shape))}, probability)

    def _from_classes(self, probability: np.ndarray, pixels: np.ndarray) -> list[np.ndarray]:
        """The sources' mean and sd (source plane, pixel) where there are no data."""
        problem, values = self.problem, self.problem.values(self.point)
        share = probability.reshape(*probability.shape[:3], -1)[..., pixels].transpose(1, 2, 0, 3)
        means, variances = (
            values[name].reshape(problem.spec.sources, -1, problem.data.channels, 1)
            for name in ("class_mean", "class_var")
        )
        mean = (share * means).sum(1)
        variance = (share * (variances + (means - mean[:, None]) ** 2)).sum(1)
        return [each.reshape(-1, pixels.size) for each in (mean, np.sqrt(variance))]


def paper_in_holes(problem: Problem, start: Point) -> list[np.ndarray | None]:
    """Each panel's first probabilities: none where there are data, and else the commonest class.

    From no opinion, a stroke would run on through a hole, and fill a margin for good.
    """
    data = problem.data
    if not data.missing.size:
        return [None] * len(problem.panels)
    classes, found = np.arange(max(problem.spec.class_counts)), []
    for _, labels in problem.by_panel(nearest_labels(problem, start)):
        commonest = np.array([np.bincount(field[data.seen]).argmax() for field in labels])
        found.append((commonest[:, None] == classes)[..., None, None] & ~data.seen)
    return list(found)
