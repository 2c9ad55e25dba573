"""Step 1: the labels, and any edges and weights, with the sources integrated out."""

from functools import cached_property
from typing import Any

import numpy as np

from unbleed.custom_steps.base import Update
from unbleed.custom_steps.kernels.lane_math import stream_keys
from unbleed.custom_steps.kernels.states import draw_gamma
from unbleed.custom_steps.label_fields import LabelLattice
from unbleed.custom_steps.linear.base import LinearStep
from unbleed.custom_steps.linear.states import StateLikelihood
from unbleed.custom_steps.scored_labels import Fields
from unbleed.custom_steps.user_models.potts_gibbs import odds_cautions, tie_cautions
from unbleed.models.family import Point
from unbleed.models.linear.edges import draw_edges
from unbleed.models.linear.graph_match import LinearMatch
from unbleed.models.linear.mixtures import Mixtures
from unbleed.models.linear.problem import Panel, Problem

_SWEEPS_WITH_HOLES, _PIXELS_FOR_REPEATS = 8, 140_000
_MOST_PRODUCTS = 30_000_000  # values


def label_sweeps(data: Mixtures) -> int:
    """Where data are missing or weak, a region's edge wanders slowly. Small images can afford to
    let it wander further for each draw, and the tiniest have no need to."""
    cheap = min(_PIXELS_FOR_REPEATS // data.seen.size, min(data.shape) // 5)
    return max(cheap, _SWEEPS_WITH_HOLES if data.missing.size else 1)


class PanelLattice(LabelLattice):
    """One panel's labels. Its planes are the joint classes' log-likelihoods.

    A normal log-likelihood is linear in the data and their products. Where those are few enough,
    they are the planes instead, and are laid out only once.
    """

    def __init__(self, problem: Problem, panel: Panel) -> None:
        spec, data, self.groups = problem.spec, problem.data, panel.groups
        order = problem.groups.data[panel.groups]
        # Under one covariance for all classes, the products cancel.
        self.pairs = np.tril_indices(order.shape[1] * problem.classes_differ_in_variance)
        products = len(order) * len(self.pairs[0])
        self.is_linear = not (
            problem.extended or data.missing.size or products * data.seen.size > _MOST_PRODUCTS
        )
        count = order.size + products if self.is_linear else int(np.prod(spec.class_counts))
        super().__init__((count, *data.shape), spec.class_counts, spec.neighbours)
        if self.is_linear:  # about the paper's level, they lose least to float32
            planes = data.flat[order]
            planes -= problem.centre[panel.groups, :, None]
            if products:
                planes = np.hstack([planes, planes[:, self.pairs[0]] * planes[:, self.pairs[1]]])
            self.fill(planes.reshape(-1, *data.shape))

    def weights(self, likelihood: StateLikelihood, point: Point) -> np.ndarray:
        """For `draw`. With precision Q, a class scores m' Q x - (x' Q x + m' Q m - log |Q|) / 2."""
        if not self.is_linear:
            self.fill(likelihood.scores(point))
            return np.eye(len(self.slots), len(self.slots) + 1)
        precision, (a, b) = (
            (likelihood.whiten.mT @ likelihood.whiten)[:, likelihood.kind],
            self.pairs,
        )
        slopes = (precision @ likelihood.mean[..., None])[..., 0]
        terms = np.dstack([slopes, precision[..., a, b] / (-1.0 - (a == b))])
        return np.hstack(
            [*terms, likelihood.constant - (slopes * likelihood.mean).sum((0, 2))[:, None] / 2]
        )


class LabelStep(LinearStep):
    """A step that draws the labels, under any terms that were added on them."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.has_terms = bool(self.linear.label_terms)  # or a refusal, before any sampling
        self.caution(self._tie_cautions() + odds_cautions(self.model, self.linear.label_terms))

    def _tie_cautions(self) -> list[str]:
        return tie_cautions(self.linear.label_terms)

    def known(self, point: Point) -> Point:
        return point  # the added terms need the point as it is


class PottsLabelStep(LabelStep):
    """Draw all sources' labels at each pixel jointly, one colour of a checkerboard at a time.

        p(z(r) | the rest) ∝ N(x(r); A μ_z, A V_z A' + R) exp Σ_j β_j n_j(z_j(r))

    n_j(k) counts the neighbours with the label k in field j. The normal is `StateLikelihood`, and
    the draw is `kernels.potts.draw_colour`. Terms that were added on the labels multiply this. Any
    edges and weights are drawn next. `SourceStep` must follow before anything conditions on the
    sources.

    References
    ----------
    Su and Mohammad-Djafari (2007), section 3.2, "Sampling Z", with the prior of its equation 5.
    """

    name = "potts_labels"
    integrates = ("sources",)

    @classmethod
    def variables(cls, linear: LinearMatch) -> list[str]:
        fields = [name for name in linear.problem.pixel_fields if name != "sources"]
        return ["labels"] * linear.moves_labels + fields

    @classmethod
    def applies(cls, linear: LinearMatch) -> bool:
        return linear.owns_sources and bool(cls.variables(linear))

    @cached_property
    def lattices(self) -> list[PanelLattice]:
        return [PanelLattice(self.problem, panel) for panel in self.problem.panels]

    def update(self, point: Point) -> Update:
        problem, spec, known = self.problem, self.problem.spec, self.linear.known(point)
        fields, beta = list(problem.as_panels(known["labels"])), problem["beta"].value(known)
        for number, groups in problem.panels:
            likelihood = StateLikelihood(problem, known, groups)
            if "labels" not in self.dtypes:
                return self._edges_and_weights(likelihood, known, known["labels"])
            if self.has_terms:
                now = {**point, "labels": np.reshape(fields, problem.label_shape)}
                scores = likelihood.scores(known) + self.linear.added_scores(now, number)
                priors = Fields(beta, spec.class_counts, (problem.lattice,) * spec.sources)
                fields[number] = priors.draw(self.rng, fields[number], scores)
            else:
                lattice, sweeps = self.lattices[number], label_sweeps(problem.data)
                weights = lattice.weights(likelihood, known)
                fields[number] = lattice.draw(
                    self.rng, fields[number], weights, beta, sweeps=sweeps
                )
        labels = fields[0] if len(problem.label_shape) == 3 else np.array(fields)
        return {"labels": labels, **self._edges_and_weights(likelihood, known, labels)}

    def _edges_and_weights(
        self, likelihood: StateLikelihood, point: Point, labels: np.ndarray
    ) -> Update:
        """With d² the distance over n planes, w ~ Gamma((nu + n) / 2, rate (nu + d²) / 2)."""
        problem, rng, spec = self.problem, self.rng, self.problem.spec
        fields: Update = {}
        if not (spec.edges or spec.tails):
            return fields
        states, distances = likelihood.draw_states(rng, point, labels)
        if spec.edges:  # where there is no ink, they stay as their prior has them
            on_ink = problem.states.edge.T.astype(np.int8).take(states, 1)
            fields["edge"] = on_ink | draw_edges(rng, spec.edge_chance, labels.shape) & (
                labels == 0
            )
        if nu := spec.tails:
            fields["weight"] = weight = np.empty_like(distances)
            draw_gamma((nu + likelihood.planes) / 2, stream_keys(rng), weight)
            weight *= 2 / (nu + distances)
            missing = problem.data.missing
            weight.flat[missing] = problem.tails.prior_weights(rng, missing.shape)
        return fields
