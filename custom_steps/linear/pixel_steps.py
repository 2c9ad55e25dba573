"""The steps that only the extended variants have. All but the last integrate the sources out."""

import numpy as np

from unbleed.custom_steps.base import Update
from unbleed.custom_steps.label_fields import draw_from_scores, draw_labels
from unbleed.custom_steps.linear.base import LinearStep
from unbleed.custom_steps.linear.gaussian import source_conditional
from unbleed.custom_steps.linear.knots import KnotLaw, knot_law
from unbleed.custom_steps.linear.labels import LabelStep, label_sweeps
from unbleed.custom_steps.linear.sources import missing_sources
from unbleed.custom_steps.linear.state_sums import drawn_sums
from unbleed.custom_steps.linear.states import StateLaws, states_at, strips
from unbleed.models.family import Point
from unbleed.models.linear.background import KNOTS
from unbleed.models.linear.edges import draw_edges
from unbleed.models.linear.reading import LinearReading
from unbleed.models.linear.tails import StudentTails


class PixelStep(LabelStep):
    """Draw the labels with the edges and weights integrated out, and then those in turn."""

    name = "pixels"
    integrates = ("sources",)

    @classmethod
    def variables(cls, linear: LinearReading) -> list[str]:
        fields = [name for name in linear.problem.pixel_fields if name != "sources"]
        return ["labels"] * linear.moves_labels + fields

    @classmethod
    def applies(cls, linear: LinearReading) -> bool:
        return linear.owns_sources and bool(cls.variables(linear))

    def update(self, point: Point) -> Update:
        known = self.linear.known(point)
        laws = StateLaws(self.problem, known)
        if "labels" not in self.dtypes:
            return self._given_labels(laws, known, known["labels"])
        labels = self._labels(laws.scores(known), point, self.problem["beta"].value(known))
        return {"labels": labels, **self._given_labels(laws, known, labels)}

    def _labels(self, scores: np.ndarray, point: Point, beta: np.ndarray) -> np.ndarray:
        spec, labels = self.problem.spec, point["labels"]
        law = (beta, spec.class_counts, spec.neighbours)
        if self.has_terms:
            return draw_from_scores(
                self.rng, labels, scores + self.linear.added_scores(point, 0), *law
            )
        return draw_labels(self.rng, labels, scores, *law, label_sweeps(self.problem.data))

    def _given_labels(self, laws: StateLaws, point: Point, labels: np.ndarray) -> Update:
        problem, rng, spec = self.problem, self.rng, self.problem.spec
        fields: Update = {}
        if not (spec.edges or spec.tails):
            return fields
        states, distances = laws.draw_states(rng, point, labels)
        if spec.edges:  # where there is no ink, they stay as their prior has them
            on_ink = problem.states.edge.T.astype(np.int8).take(states, 1)
            fields["edge"] = on_ink | draw_edges(rng, spec.edge_chance, labels.shape) & (
                labels == 0
            )
        if isinstance(problem.tails, StudentTails):
            missing, weight = (
                problem.data.missing,
                problem.tails.weights(rng, distances, laws.planes),
            )
            weight.flat[missing] = problem.tails.prior_weights(rng, missing.shape)
            fields["weight"] = weight
        return fields


class BackgroundStep(LinearStep):
    """Draw all knots in one block from their normal conditional, whose precision is banded."""

    name = "background"
    roles = (KNOTS,)
    integrates = ("sources",)

    def conditional(self, point: Point) -> KnotLaw:
        laws = StateLaws(self.problem, point)
        return knot_law(laws, point, drawn_sums(laws, point, knots=True))

    def update(self, point: Point) -> Update:
        return {KNOTS: self.conditional(point).draw(self.rng)}


class WeightedSourceStep(LinearStep):
    """`SourceStep`, for data less their background, and with each pixel's edges and weight."""

    name = "sources"
    roles = ("sources",)

    def update(self, point: Point) -> Update:
        problem, states = self.problem, states_at(self.problem, point)
        laws, law = StateLaws(problem, point), source_conditional(problem, problem.matrices(point))
        offset = law.offset + (law.gain @ problem.centre[:, None, :, None])[..., 0]
        offset = offset.mT.astype(np.float32)
        gains, roots = (
            each[:, laws.firsts].swapaxes(0, 1).astype(np.float32)
            for each in (law.gain, np.linalg.cholesky(law.covariance))
        )
        sources = np.empty(problem.source_shape, np.float32)
        flat, planes = sources.reshape(-1, states.size), problem.groups.sources
        for strip in strips(problem, point):
            state = states[strip.pixels]
            white = self.rng.standard_normal((*planes.shape, state.size), np.float32)
            if problem.spec.tails:
                white /= np.sqrt(point["weight"][strip.rows].ravel())
            drawn = gains[0] @ strip.data + roots[0] @ white
            for kind in range(1, len(gains)):
                at = np.flatnonzero(laws.kind[state] == kind)
                drawn[..., at] = gains[kind] @ strip.data[..., at] + roots[kind] @ white[..., at]
            flat[planes, strip.pixels] = drawn + offset.take(state, 2)
        flat[:, problem.data.missing] = missing_sources(self.rng, problem, point)
        return {"sources": sources}
