"""The mean field of the extended variants. A pixel's labels, edges and weight stay joint."""

from collections.abc import Iterator

import numpy as np

from unbleed.custom_steps.label_fields import given_planes
from unbleed.custom_steps.linear.extended import pixels
from unbleed.custom_steps.linear.extended.knots import as_knots, knot_law, soft_sums
from unbleed.custom_steps.linear.extended.pixels import StateLaws, Strip, Weighted
from unbleed.custom_steps.linear.gaussian import source_conditional
from unbleed.custom_steps.linear.mean_field import Fields, MeanField, paper_in_holes
from unbleed.models.family import Point
from unbleed.models.linear.background import KNOTS
from unbleed.models.linear.problem import Problem


class ExtendedMeanField(MeanField):
    def __init__(self, problem: Problem, start: Point) -> None:
        super().__init__(problem, start)
        self.soft = paper_in_holes(problem, start)[0]
        self.joint = np.empty((0, 0), np.float32)  # (joint class, pixel)
        self.knot_sd = np.zeros_like(start.get(KNOTS, 0.0))

    def iterate(self) -> None:
        """The bound is taken after the labels have moved, and before the parameters do."""
        problem, posterior = self.problem, self.posterior
        bound = self._relax()
        if problem.movable(KNOTS):
            prior = problem[KNOTS].variable_prior
            bound += (
                prior.logp(self.point[KNOTS]) - prior.logp(np.asarray(vars(prior)["mu"]))
            ).sum()
            laws = StateLaws(problem, self.point)
            law = knot_law(laws, self.point, *soft_sums(problem, laws, self._weighted()))
            self.point[KNOTS], self.knot_sd = (
                as_knots(problem, a) for a in (law.mean, law.least_sd())
            )
        self.gram, table = pixels.gram(problem, self._weighted()), posterior.table(self.point)
        self.bounds.append(bound + posterior.logp(table, 0 * self.gram)[0])
        self.point |= posterior.point(posterior.climb(table, self.gram))

    def _relax(self) -> float:
        spec, beta = self.problem.spec, self.problem["beta"].value(self.point)
        planes = StateLaws(self.problem, self.point).scores(self.point)
        lattice, scores = given_planes(planes, spec.class_counts, spec.neighbours)
        packed = lattice.pack(self.soft)
        sums, joint = lattice.relax_jointly(packed, scores, beta)
        self.soft, self.joint = lattice.unpack(packed), joint.reshape(len(joint), -1)
        likelihood = sums.bound - beta @ sums.agreement + planes[0].sum(dtype=float)
        return float(likelihood + self._couple(sums.agreement))

    def _shares(self, laws: StateLaws, strip: Strip) -> tuple[np.ndarray, np.ndarray]:
        """Each state's probability and distance, as (state, pixel)."""
        joint, distances = self.problem.states.joint, laws.distances(strip)
        shares = self.joint[joint, strip.pixels]
        if self.problem.spec.edges:
            log_densities = laws.log_densities(distances, strip.seen)
            shares *= pixels.odds(log_densities - laws.by_class(log_densities)[joint])
        return shares * (shares > 1e-12), distances

    def _weighted(self) -> Iterator[Weighted]:
        laws = StateLaws(self.problem, self.point)
        for strip in pixels.strips(self.problem, self.point):
            shares, distances = self._shares(laws, strip)
            shares *= strip.seen
            weights = shares * self.problem.tails.mean_weight(distances, laws.planes)
            yield Weighted(strip, shares.sum(1, dtype=float), weights)

    def probability(self) -> np.ndarray:
        assert self.soft is not None
        return self.soft[None].clip(0, 1)

    def fields(self) -> Fields:
        problem, matrices = self.problem, self.problem.matrices(self.point)
        self._relax()
        laws, law = StateLaws(problem, self.point), source_conditional(problem, matrices)
        offset = law.offset[..., None] + law.gain @ problem.centre[:, None, :, None]
        prior_mean, prior_covariance = problem.by_state(matrices)
        variance, prior_variance = (
            a.diagonal(0, 2, 3).mT for a in (law.covariance, prior_covariance)
        )
        mean, sd = np.empty((2, problem.groups.sources.size, problem.data.seen.size), np.float32)
        for strip in pixels.strips(problem, self.point):
            shares, distances = self._shares(laws, strip)
            each = law.gain.astype(np.float32) @ strip.data[:, None] + offset.astype(np.float32)
            spread = variance @ (shares * problem.tails.mean_inflation(distances, laws.planes))
            each[..., ~strip.seen] = prior_mean[..., None]
            spread[..., ~strip.seen] = (
                problem.tails.inflation * prior_variance @ shares[:, ~strip.seen]
            )
            centre = np.einsum("qp,gqjp->gjp", shares, each)
            each -= centre[:, None]
            spread += np.einsum("qp,gqjp->gjp", shares, each * each)
            at = problem.groups.sources, strip.pixels
            mean[at], sd[at] = centre, np.sqrt(spread)
        moments = {
            "sources": (mean.reshape(problem.source_shape), sd.reshape(problem.source_shape))
        }
        if problem.background:
            moments[KNOTS] = knots = self.point[KNOTS], self.knot_sd
            paper, paper_sd = (problem.background.planes(np.float32(each)) for each in knots)
            moments["background"] = paper, paper_sd
        return Fields(moments, self.probability())
