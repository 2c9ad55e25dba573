"""The family of all other models with Potts labels, which knows them only by their graph."""

import json
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from unbleed.custom_steps.user_models import potts_exchange, potts_gibbs
from unbleed.custom_steps.user_models.assignment import Plan, fast_steps
from unbleed.custom_steps.user_models.potts_exchange import exchanged_variables
from unbleed.errors import InputError, muted
from unbleed.inference.graph_search import GraphSearch, sureness, with_classes, without_walls
from unbleed.inference.held_out import blanked, later_points, log_mean
from unbleed.inference.modes import Mode, mode_for, rival_note
from unbleed.models import family
from unbleed.models.family import Dims, Draw, Family, Point, Values, Window, require_known
from unbleed.models.graph.blueprint import blueprint_of
from unbleed.models.graph.observations import Observations, PriorDraws, Simulator, prior_draws
from unbleed.models.graph.pixel_terms import label_stacks, read_blocks, terms_on
from unbleed.models.graph.queries import impossible_terms
from unbleed.models.graph.variables import Variables
from unbleed.models.potts import is_potts, lacks_normaliser

_TUNE, _SIMULATIONS_FOR_MOMENTS = 100, 100
_EXCHANGED = "The exchange algorithm's auxiliary fields come from cluster sweeps, not exact draws."


class GraphFamily(Family):
    """`steps` are the user's own, for some of the variables."""

    name = "graph"

    def __init__(self, model: pm.Model, steps: Sequence[Any] = ()) -> None:
        stacks = label_stacks(model, list(filter(is_potts, model.free_RVs)))
        if len(stacks) != 1:
            found = (
                "Potts labels on lattices of different sizes" if stacks else "no free Potts labels"
            )
            raise InputError(f"this model has {found}, so give it to pm.sample instead")
        self.model, self.stack, start = model, stacks[0], model.initial_point(0)
        self.classes, self.neighbourhoods = self.stack.classes, self.stack.neighbourhoods
        self.plan = Plan(model, [*fast_steps(model), *steps], start)
        self.default_tune = self.plan.tune(_TUNE)
        terms, step = terms_on(model, self.stack.variables), self.plan.labels
        # Sharing the step's scores spares each draw their second evaluation.
        shares = step is not None and step.vars == self.stack.values
        self.blocks = (
            step.blocks if step and shares else read_blocks(model, terms, self.stack, start)
        )
        self.observations = Observations(model, self.blocks, start)
        shape = (1, 1, *self.stack.lattice) if self.planes is None else self.planes.shape
        sizes = dict(zip(("mixture", "channel", *self.sites.dims), shape, strict=True))
        sizes |= {"source": len(self.classes), "class_id": max(self.classes)}
        self.variables = Variables(model, sizes)
        self.dims, self.coords = self.variables.dims, self.variables.coords
        self.cautions, self.scored_given = self.plan.cautions, self.observations.given
        priors = [each for each in model.basic_RVs if is_potts(each) and not lacks_normaliser(each)]
        notes = {
            family.ESTIMATED_NORMALISER: any(each.owner.op.normalised for each in priors),
            _EXCHANGED: bool(exchanged_variables(model)),
        }
        self.approximations = [note for note, holds in notes.items() if holds]

    @property
    def planes(self) -> np.ndarray | None:
        return self.observations.planes

    def steps(self, point: Point) -> Sequence[Any]:
        return self.plan.steps(point)

    def starts(self, seed: int, initvals: Sequence[Values]) -> tuple[list[Point], np.ndarray]:
        model, points, found = self.model, [], {}
        for chain, given in enumerate(initvals):
            require_known(given, [variable.name for variable in model.free_RVs])
            # A variable's own `initval` is only a first guess, unless it is the labels'.
            held = [
                model.rvs_to_values[each].name
                for each in model.free_RVs
                if each.name in given
                or (is_potts(each) and isinstance(model.rvs_to_initial_values[each], np.ndarray))
            ]
            if id(given) not in found:
                rng = np.random.default_rng(seed)
                with np.errstate(all="ignore"):  # some starts lead nowhere
                    found[id(given)] = self._modes(rng, self.variables.started(given), held)
                self._require_possible(found[id(given)][0].state)
            modes, smooth = found[id(given)], self.plan.smooth
            point = mode_for(modes, chain, len(initvals)).state
            rng = np.random.default_rng([seed, chain])
            points.append(smooth.scattered(rng, point, held) if smooth else point)
        self.rival = rival_note(modes, len(initvals))
        return points, family.choose_probes(sureness(self.blocks[0], points[0]))

    def _modes(self, rng: np.random.Generator, start: Point, held: Sequence[str]) -> list[Mode]:
        point, smooth, stack = start, self.plan.smooth, self.stack
        given = {name: start[name] for name in map(str, stack.values) if name in held}
        if not any(map(blueprint_of, stack.variables)):  # which would bring a start
            if smooth and not given:
                search = GraphSearch(rng, self.observations, self.blocks, smooth, start, held)
                return search.unfrozen(search.run(search.first()))
            for block in self.blocks:
                likeliest = block.scores(point).total().argmax(0)
                point = {**without_walls(block, with_classes(block, point, likeliest)), **given}
        return [Mode(0.0, stack.fields(point), smooth.climbed(point, held) if smooth else point)]

    def _require_possible(self, start: Point) -> None:
        """NUTS would fail there without saying why. A sweep may yet mend a potential."""
        excused = {term.name for term in self.model.potentials}
        if names := [name for name in impossible_terms(self.model, start) if name not in excused]:
            raise InputError(f"the logp of {names[0]!r} is not finite at the start; give initvals")

    def read(self, point: Point) -> Draw:
        parameters, fields = self.variables.read(point)
        labels = self.stack.fields(point)[None]
        log_prior, untraced = self.variables.log_prior(point), self.variables.untraced(point)
        return Draw(parameters, labels, fields, log_prior, untraced)

    def probed(self, fields: Values, probes: np.ndarray) -> Values:
        return self.variables.probed(fields, probes)

    @cached_property
    def _samples(self) -> tuple[np.ndarray, np.ndarray]:
        assert self.planes is not None
        scored = family.pick_pixels(family.seen_in(self.planes), family.SCORED_PIXELS)
        return scored, family.predicted(scored)

    @cached_property
    def _shown(self) -> np.ndarray:
        assert self.planes is not None
        return family.shown_planes(self.planes, self._samples[1])

    def log_likelihood(self, point: Point) -> np.ndarray | None:
        if self.planes is None:
            return None
        return self.scored(point, self._samples[0])

    def scored(self, point: Point, pixels: np.ndarray) -> np.ndarray:
        found = self.observations.predictives(point, pixels)
        return self.observations.log_likelihood(point, pixels, found)

    def pixel_draw(self, point: Point, rng: np.random.Generator) -> Values:
        if self.planes is None:
            return {}
        pixels = self._samples[1]
        dists = self.observations.predictives(point, pixels)
        found = {"log_likelihood": self.observations.log_likelihood(point, pixels, dists)}
        with suppress(InputError):  # a likelihood need not come with a way to draw from it
            planes = self._simulate(
                self._given_all, rng, self.observations.unseen(rng, point, pixels, dists)
            )
            found["replicate"] = planes.reshape(-1, planes[0, 0].size)[self._shown, pixels]
        return {name: value.astype(np.float32) for name, value in found.items()}

    def attrs(self) -> dict[str, Any]:
        names = [variable.name for variable in self.stack.variables]
        return {"needs_model": 1, "potts_variables": json.dumps(names)}

    def state(self, point: Point) -> dict[str, tuple[Dims, np.ndarray]]:
        return self.variables.state(point)

    def point(self, state: Values) -> Point:
        return self.variables.point(state)

    def verify(self, states: Sequence[Values]) -> None:
        self.variables.verify(states)

    def couplings(self, point: Point) -> dict[int, float]:
        return dict(compress(enumerate(self.stack.beta(point)), self.stack.normalised))

    def class_divergences(self, point: Point) -> dict[tuple[int, int, int], float]:
        blocks = self.blocks if self.planes is not None else ()
        return {k: v for block in blocks for k, v in block.class_divergences(point).items()}

    def annotated(self, posterior: xr.Dataset) -> xr.Dataset:
        return self.variables.annotated(posterior)

    @cached_property
    def _given_all(self) -> Simulator:
        return Simulator(self.model, self.observations.variables, self.model.basic_RVs)

    @cached_property
    def _given_labels(self) -> Simulator:
        return Simulator(self.model, self.observations.variables, self.stack.variables)

    @cached_property
    def _given_nothing(self) -> Simulator:
        return Simulator(self.model, self.observations.variables, [])

    def _simulate(self, simulator: Simulator, rng: np.random.Generator, point: Point) -> np.ndarray:
        return self.observations.as_planes(simulator(rng, point))

    def replicate(self, rng: np.random.Generator, state: Values, window: Window) -> np.ndarray:
        return self._simulate(self._given_all, rng, self.point(state))[window]

    def moments(self, state: Values, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """By simulation, as the graph doesn't state them."""
        # A stream of its own: replicates that went into the moments would look too tame.
        rng, count = np.random.default_rng(0).spawn(1)[0], _SIMULATIONS_FOR_MOMENTS
        first = self.replicate(rng, state, window).astype(float)
        total, squares = np.zeros((2, *first.shape))
        for _ in range(count - 1):
            gap = self.replicate(rng, state, window) - first
            total, squares = total + gap, squares + gap * gap
        sd = np.sqrt(np.maximum(squares - total**2 / count, 0) / (count - 1))
        return first + total / count, np.where(sd == 0, 1, sd)

    def prior_replicate(
        self, rng: np.random.Generator, labels: np.ndarray | None, window: Window
    ) -> np.ndarray:
        if labels is None:
            return self._simulate(self._given_nothing, rng, {})[window]
        return self._simulate(self._given_labels, rng, self.stack.split(labels))[window]

    @cached_property
    def _from_priors(self) -> PriorDraws:
        return prior_draws(self.model, self.variables.drawable())

    def prior_draw(self, rng: np.random.Generator) -> Values:
        return self._from_priors(rng)

    def held_out(
        self, states: Sequence[Values], hidden: np.ndarray, pixels: np.ndarray
    ) -> np.ndarray:
        points, labels = [*map(self.point, states)], [value.name for value in self.stack.values]
        starts = ({**each, **{k: blanked(each[k], hidden) for k in labels}} for each in points)
        with muted(potts_gibbs.PREFACE), muted(potts_exchange.PREFACE):
            steps = Plan(self.observations.without(hidden), [], points[0]).steps(points[0])
            return log_mean(self.scored(each, pixels) for each in later_points(steps, starts))


class Changed(Family):
    """Mixed in before the declared family, whose steps are then part of a `plan`."""

    plan: Plan
    variables: Variables  # those that the user added

    def attrs(self) -> dict[str, Any]:
        return super().attrs() | {"needs_model": 1}  # type: ignore[safe-super]

    def steps(self, point: Point) -> Sequence[Any]:
        return self.plan.steps(point)

    def collapsed_sweep(self, steps: Sequence[Any]) -> Sequence[Any]:
        return ()  # a user's step may look at the fields

    def probed(self, fields: Values, probes: np.ndarray) -> Values:
        return {**super().probed(fields, probes), **self.variables.probed(fields, probes)}

    def point(self, state: Values) -> Point:
        return self.variables.point(state)

    def verify(self, states: Sequence[Values]) -> None:
        self.variables.verify(states)
