"""The sheet family for a model that a user has changed, as long as its marks are as declared."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from unbleed.custom_steps.sheet.steps import steps_for
from unbleed.custom_steps.user_models.assignment import Plan
from unbleed.errors import InputError
from unbleed.inference.graph_family import Changed
from unbleed.inference.sheet_family import TUNE, SheetFamily
from unbleed.models.family import Dims, Draw, Point, Values, Window, mark_fixed, require_known
from unbleed.models.graph.blueprint import GraphMatch
from unbleed.models.graph.observations import PriorDraws, prior_draws
from unbleed.models.graph.variables import Variables
from unbleed.models.sheet.build import region_in
from unbleed.models.sheet.region import OTHER, name_on, names_of, pair_in, parameters_of


class ChangedSheetFamily(Changed, SheetFamily):
    """`steps` are the user's own, for some of the variables."""

    def __init__(self, matched: GraphMatch, steps: Sequence[Any] = ()) -> None:
        super().__init__(region_in(matched), matched.blueprint.initialised[1])
        self.matched, self.model = matched, matched.model
        self._reader = matched.reader(self.declared)
        sizes = dict(zip("yx", self.region.lattice, strict=True))
        self.variables = Variables(self.model, sizes, {*self.declared, "behind"})
        self.dims = {**self.variables.dims, **self.dims}
        self.coords = {**self.variables.coords, **self.coords}
        self.plan = Plan(self.model, [*steps_for(matched), *steps], self.variables.start)
        self.cautions, self.default_tune = self.plan.cautions, self.plan.tune(TUNE)

    def starts(self, seed: int, initvals: Sequence[Values]) -> tuple[list[Point], np.ndarray]:
        for given in initvals:
            require_known(given, [variable.name for variable in self.model.free_RVs])
        return [self.variables.started(given) for given in initvals], super().starts(seed, [{}])[1]

    def values(self, point: Point) -> Point:
        known = {**point, **self._reader(point)}
        return {k: np.broadcast_to(known[k], self.start[k].shape) for k in self.declared}

    def read(self, point: Point) -> Draw:
        ours, (traced, fields) = super().read(point), self.variables.read(point)
        log_prior = dict(self.variables.log_prior(point))
        for name in parameters_of(self.region):
            if OTHER + name in log_prior:
                log_prior[name] = log_prior.get(name, 0) + log_prior.pop(OTHER + name)
        parameters, rest = {**traced, **ours.parameters}, self.variables.untraced(point)
        fields, rest = {**fields, **ours.fields}, {**ours.untraced, **rest}
        return Draw(parameters, ours.labels, fields, log_prior, rest)

    def fast_steps(self, point: Point) -> Sequence[Any]:
        return steps_for(self.matched)

    @cached_property
    def _from_priors(self) -> PriorDraws:
        slots = {name: self.matched.slots[name] for name in names_of(parameters_of(self.region))}
        return prior_draws(self.model, self.variables.drawable() | slots)

    def prior_draw(self, rng: np.random.Generator) -> Values:
        drawn, region = self._from_priors(rng), self.region
        return drawn | {name: pair_in(drawn, name, region) for name in parameters_of(region)}

    def state(self, point: Point) -> dict[str, tuple[Dims, np.ndarray]]:
        return super().state(point) | self.variables.state(point)

    def annotated(self, posterior: xr.Dataset) -> xr.Dataset:
        for name in parameters_of(self.region):
            slots = [self.matched.slots[name_on(side, name, self.region)] for side in range(2)]
            if held := [side for side in range(2) if slots[side] not in self.model.free_RVs]:
                mark_fixed(posterior[name], held)
        return self.variables.annotated(posterior)

    def prior_replicate(
        self, rng: np.random.Generator, labels: np.ndarray | None, window: Window
    ) -> np.ndarray:
        raise InputError("a changed sheet model has no prior check; use pm.sample_prior_predictive")
