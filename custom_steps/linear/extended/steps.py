"""The steps that only the extended variants have. All but the last integrate the sources out."""

import numpy as np

from unbleed.custom_steps.base import Update
from unbleed.custom_steps.label_fields import draw_from_scores, draw_labels
from unbleed.custom_steps.linear.base import LinearStep
from unbleed.custom_steps.linear.extended.knots import KnotLaw, as_knots, knot_law
from unbleed.custom_steps.linear.extended.pixels import StateLaws, as_drawn, odds, states_at, strips
from unbleed.custom_steps.linear.gaussian import source_conditional
from unbleed.custom_steps.linear.labels import LabelStep, label_sweeps
from unbleed.custom_steps.linear.sources import missing_sources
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
        flat, fields = labels.reshape(len(labels), -1), {}
        if spec.edges:  # where there is no ink, they stay as their prior has them
            fields["edge"] = draw_edges(rng, spec.edges, labels.shape)
        if spec.tails:
            fields["weight"] = np.empty(problem.data.shape, np.float32)
        for strip in strips(problem, point) if fields else ():
            own, distances = flat[:, strip.pixels], laws.distances(strip)
            state = np.ravel_multi_index(tuple(own), spec.class_counts)
            if spec.edges:
                inked = np.flatnonzero(state)
                log_odds = laws.log_densities(distances[:, inked], strip.seen[inked])
                state[inked] = draw_among(
                    rng, log_odds, problem.states.joint[:, None] == state[inked]
                )
                edge = fields["edge"].reshape(flat.shape)[:, strip.pixels]
                np.copyto(edge, problem.states.edge.T.astype(np.int8).take(state, 1), where=own > 0)
            if isinstance(problem.tails, StudentTails):
                weight = fields["weight"].ravel()[strip.pixels]
                distance = distances.take(state * state.size + np.arange(state.size))
                weight[:] = problem.tails.weights(rng, distance, laws.planes)
                weight[~strip.seen] = problem.tails.prior_weights(rng, weight[~strip.seen].shape)
        return fields


def draw_among(rng: np.random.Generator, log_odds: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """For each pixel, one of the `allowed` states. Both are (state, pixel)."""
    chances = odds(np.minimum(log_odds - np.where(allowed, log_odds, -np.inf).max(0), 0)) * allowed
    running = np.tri(len(chances), dtype=np.float32) @ chances
    return (running < (1 - rng.random(running.shape[1], np.float32)) * running[-1]).sum(0)


class BackgroundStep(LinearStep):
    """Draw all knots in one block from their normal conditional, whose precision is banded."""

    name = "background"
    roles = (KNOTS,)
    integrates = ("sources",)

    def conditional(self, point: Point) -> KnotLaw:
        return knot_law(self.problem, point, as_drawn(self.problem, point))

    def update(self, point: Point) -> Update:
        return {KNOTS: as_knots(self.problem, self.conditional(point).draw(self.rng))}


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
