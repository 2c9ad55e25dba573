"""The step for labels and sources whose conditional is not normal."""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from unbleed.custom_steps.base import Update
from unbleed.custom_steps.linear.base import LinearStep
from unbleed.custom_steps.linear.labels import PanelLattice
from unbleed.custom_steps.linear.sources import conditional_logp, conditional_sources
from unbleed.custom_steps.linear.states import StateLikelihood
from unbleed.models.family import Point
from unbleed.models.graph.ownership import Untraceable
from unbleed.models.graph.pixel_terms import PixelSums, pixel_numbers, possible, terms_on
from unbleed.models.graph.queries import UNCOMPILED
from unbleed.models.linear.graph_match import LinearMatch
from unbleed.models.linear.mixing import mix


class CorrectedFieldStep(LinearStep):
    """Propose each pixel's labels and sources as if nothing had been added, and accept them by
    the added terms' ratio. That is exact if those terms keep to one pixel each. Noise that is not
    normal counts as such a term: its density over that of the normal with its variance.

    Drawing the labels given the sources would be exact too, but they would hardly ever change.
    Fresh proposals stick where the target's tails are heavier than theirs, so a random-walk
    Metropolis move of the sources follows, scaled by their normal conditional.
    """

    name = "corrected_fields"
    roles = ("labels", "sources")
    stats_dtypes_shapes: ClassVar[Any] = {"field_acceptance": (np.float64, [])}

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.sums = _added_sums(self.linear)

    @classmethod
    def variables(cls, linear: LinearMatch) -> list[str]:
        return [role for role in cls.roles if linear.matched.keeps_its_place(role)]

    @classmethod
    def applies(cls, linear: LinearMatch) -> bool:
        if linear.owns_sources or "sources" not in cls.variables(linear):
            return False
        try:
            _added_sums(linear, mode=UNCOMPILED)
        except Untraceable:
            return False
        return True

    @cached_property
    def lattices(self) -> list[PanelLattice]:
        return [PanelLattice(self.problem, panel) for panel in self.problem.panels]

    def reset(self) -> None:
        self.accepted = 0.0

    def known(self, point: Point) -> Point:
        return point  # the added terms need the point as it is

    def added(self, point: Point) -> np.ndarray:
        plane = np.zeros(self.problem.data.shape)
        self.sums.add(point, plane, plane)
        if not self.problem.noise.is_normal:
            known, data = self.linear.known(point), self.problem.data
            values = self.problem.values(known)
            residual = data.planes - mix(values["mixing"], known["sources"])
            plane += data.seen * np.tensordot(0.5 / values["noise_var"], residual**2, 2)
        return possible(plane)

    def update(self, point: Point) -> Update:
        problem, known = self.problem, dict(self.linear.known(point))
        beta, lattices = problem["beta"].value(known), self.lattices
        weights = [
            each.weights(StateLikelihood(problem, known, each.groups), known) for each in lattices
        ]
        held, before = {name: point[name] for name in self.dtypes}, self.added(point)
        # One colour at a time, so that each proposal sees neighbours that stay as they are.
        for colour in range(problem.spec.neighbours // 2 if "labels" in held else 1):
            if "labels" in held:
                each = zip(lattices, problem.as_panels(held["labels"]), weights, strict=True)
                part = slice(colour, colour + 1)
                drawn = [own.draw(self.rng, z, weight, beta, part) for own, z, weight in each]
                known["labels"] = np.reshape(drawn, problem.label_shape)
            known["sources"] = conditional_sources(self.rng, problem, known)
            held, before, self.accepted = self._accept(point, held, known, before)
        known |= held
        first, second = (conditional_sources(self.rng, problem, known) for _ in range(2))
        walked = known["sources"] + self.rng.random() * problem.data.seen * (first - second)
        moved = known | {"sources": walked}
        gain = conditional_logp(problem, moved) - conditional_logp(problem, known)
        return self._accept(point, held, moved, before - gain)[0]

    def _accept(
        self, point: Point, held: Update, proposed: Point, before: np.ndarray
    ) -> tuple[Update, np.ndarray, float]:
        """The new fields, their added terms, and the share of the pixels that moved."""
        after = self.added({**point, **{name: proposed[name] for name in held}})
        accept = after >= before - self.rng.exponential(size=before.shape)
        fields = {name: np.where(accept, proposed[name], old) for name, old in held.items()}
        return fields, np.where(accept, after, before), float(accept.mean())

    def stats(self) -> dict[str, Any]:
        return {"field_acceptance": self.accepted}


def _added_sums(linear: LinearMatch, **compile_options: Any) -> PixelSums:
    model, problem = linear.model, linear.problem
    shapes = {"labels": problem.label_shape, "sources": problem.source_shape}
    fields = {model[name]: shapes[name] for name in CorrectedFieldStep.variables(linear)}
    pixels = pixel_numbers(problem.data.shape)
    seeds = {model.rvs_to_values[v]: np.broadcast_to(pixels, shape) for v, shape in fields.items()}
    terms = [term for term in terms_on(model, list(fields)) if term in linear.matched.added]
    terms += [] if problem.noise.is_normal else [model["observed"]]
    return PixelSums(model, terms, seeds, model.initial_point(0), **compile_options)
