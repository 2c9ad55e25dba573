"""Mean-field inference: independent pixels in the posterior, and one value for each parameter.

A pass over the labels alternates with Fisher scoring of the parameters and a solve for the
background, all with the sources integrated out. Each raises one lower bound on the log posterior:

    F = Σ_r Σ_z q_r(z) [log p(x_r | z) - log q_r(z)] + Σ_j β_j E[equal edges] + log p(parameters)
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from unbleed.custom_steps.kernels.lanes import WIDTH
from unbleed.custom_steps.linear.collapsed_posterior import CollapsedPosterior
from unbleed.custom_steps.linear.conditionals import knot_conditional, source_conditional
from unbleed.custom_steps.linear.states import StateLikelihood, StateSums, image_data
from unbleed.inference.linear import mean_field_kernel as kernels
from unbleed.models.family import Point
from unbleed.models.lattice import edge_ends, joint_classes, likeliest, neighbour_offsets
from unbleed.models.linear.background import KNOTS
from unbleed.models.linear.problem import Panel, Problem
from unbleed.models.linear.spec import ModelSpec
from unbleed.models.normaliser import fitted_coupling
from unbleed.threads import run_bands

_TOLERANCE = 2e-5  # gain of the bound for each pixel, in nats
_NOTHING = np.empty((0, 0, 0), np.float32)
_NO_SOURCES = kernels.Sources(_NOTHING, _NOTHING, _NOTHING, np.empty(0, np.intp), _NOTHING)


class Fields(NamedTuple):
    moments: dict[str, tuple[np.ndarray, np.ndarray]]  # the mean and sd of each
    probability: np.ndarray  # (panel, source, label, y, x)


class MeanField:
    """The state of a mean-field fit. It takes even smooth sources as independent."""

    def __init__(self, problem: Problem, start: Point) -> None:
        self.problem, self.point = problem, dict(start)
        self.posterior = CollapsedPosterior(problem, in_logs=True)
        self.bounds: list[float] = []
        self.gram = np.empty(0)  # the sums of the last iteration
        self.knot_sd = np.zeros_like(start.get(KNOTS, 0.0))
        spec, (height, width) = problem.spec, problem.data.shape
        shape = len(problem.panels), spec.sources, max(spec.class_counts)
        self._bordered = np.zeros((*shape, height + 2, width + WIDTH + 1), np.float32)
        self._agreement = np.zeros(spec.sources)  # the expected number of equal edges
        for panel in problem.panels:  # from the data alone, or labels would streak down the page
            self._relax(panel, np.zeros(spec.sources))
        if problem.data.missing.size:
            self._put_paper_in_holes()

    def _put_paper_in_holes(self) -> None:
        """From no opinion, a stroke would run on through a hole, and fill a margin for good."""
        seen, probability = self.problem.data.seen, self.probability()
        commonest = probability.sum((3, 4), where=seen).argmax(2)[..., None, None]
        probability[..., ~seen] = commonest == np.arange(probability.shape[2])[:, None]
        ends = edge_ends(probability, self.problem.spec.neighbours)
        self._agreement = np.sum([(a * b).sum((0, 2, 3, 4), dtype=float) for a, b in ends], 0)

    def probability(self) -> np.ndarray:
        """(panel, source, label, y, x): a view, which the next iteration changes."""
        return self._bordered[..., 1:-1, 1:-WIDTH]

    def estimate(self) -> Point:
        """The parameters, and the likeliest labels."""
        return {
            **self.point,
            "labels": likeliest(self.probability()).reshape(self.problem.label_shape),
        }

    def change_edges(self, spec: ModelSpec) -> None:
        """Go on from here under a `spec` with other edges, and so with a new bound."""
        self.problem, self.bounds = self.problem.with_edges(spec), []
        self.posterior = CollapsedPosterior(self.problem, in_logs=True)

    def _relax(
        self, panel: Panel, beta: np.ndarray, moments: np.ndarray = _NOTHING
    ) -> tuple[StateSums, float]:
        """One pass. It fills the sources' `moments` if given, and else adds up the pixels."""
        problem, bordered = self.problem, self._bordered[panel.number]
        likelihood = StateLikelihood(problem, self.point, panel.groups)
        image, (count, most, height, line) = (
            image_data(problem, self.point, panel.groups),
            bordered.shape,
        )
        sums = StateSums(
            likelihood, image, gram=True, knots=problem.movable(KNOTS) and not moments.size
        )
        labels = kernels.Labels(
            bordered.reshape(-1, height, line),
            np.array(neighbour_offsets(problem.spec.neighbours)) @ (line, 1),
            joint_classes(problem.spec.class_counts) + most * np.arange(count),
            np.array(beta, np.float32),
            np.zeros((sums.bands, count + 1)),
        )
        sources = _sources(likelihood, panel, moments) if moments.size else _NO_SOURCES
        given = image, likelihood.packed(), labels, sums.arrays, sources
        for parity in (0, 1):
            bands = (sums.bands + 1 - parity) // 2
            run_bands(kernels.relax, bands, parity, *given, grain_size=sums.grain_size)
        *change, bound = labels.totals.sum(0)
        self._agreement += change
        return sums, bound

    def iterate(self) -> None:
        """The bound is taken after the labels have moved, and before the parameters do."""
        problem, posterior, beta = self.problem, self.posterior, self.problem["beta"]
        passes = [self._relax(panel, beta.value(self.point)) for panel in problem.panels]
        self.gram, table = (
            np.vstack([sums.gram() for sums, _ in passes]),
            posterior.table(self.point),
        )
        bound = sum(part for _, part in passes) + self._couple(self._agreement)
        bound += posterior.logp(table, 0 * self.gram)[0]
        self.point |= posterior.point(posterior.climb(table, self.gram))
        if problem.movable(KNOTS):
            prior = vars(problem[KNOTS].variable_prior)
            bound -= np.square((self.point[KNOTS] - prior["mu"]) / prior["sigma"]).sum() / 2
            knots = knot_conditional(StateLikelihood(problem, self.point), self.point, passes[0][0])
            self.point[KNOTS], self.knot_sd = knots.mean(), knots.least_sd()
        self.bounds.append(float(bound))

    def fields(self) -> Fields:
        problem = self.problem
        found = np.empty((2, problem.groups.sources.size, problem.data.seen.size), np.float32)
        for panel in problem.panels:
            self._relax(panel, problem["beta"].value(self.point), found)
        mean, sd = found.reshape(2, *problem.source_shape)
        moments = {"sources": (problem.coloured(mean, self.point), sd)}
        if problem.background:
            moments[KNOTS] = knots = self.point[KNOTS], self.knot_sd
            paper, paper_sd = (problem.background.planes(np.float32(each)) for each in knots)
            moments["background"] = paper, paper_sd
        return Fields(moments, self.probability().clip(0, 1))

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


def _sources(likelihood: StateLikelihood, panel: Panel, moments: np.ndarray) -> kernels.Sources:
    problem, states = likelihood.problem, len(likelihood.kind)
    offset, gain, covariance = source_conditional(problem, likelihood.matrices)
    offset = offset + (gain @ problem.centre[panel.groups, None, :, None])[..., 0]
    mean, prior = problem.by_state(likelihood.matrices)
    parts = (
        offset,
        covariance.diagonal(0, 2, 3),
        mean,
        problem.tails.inflation * prior.diagonal(0, 2, 3),
    )
    given, unseen = np.array(parts, np.float32).swapaxes(1, 2).copy().reshape(2, 2, states, -1)
    gain = (
        gain[:, likelihood.firsts].swapaxes(0, 1).reshape(len(likelihood.firsts), -1, gain.shape[3])
    )
    order = problem.groups.sources[panel.groups].flatten()
    return kernels.Sources(np.array(gain, np.float32, order="C"), given, unseen, order, moments)
