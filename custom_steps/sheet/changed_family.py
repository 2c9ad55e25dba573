"""The sheet family for a model that a user has changed, as long as its marks are as declared."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from unbleed.custom_steps.generic.plan import Plan
from unbleed.custom_steps.sheet.family import TUNE, SheetFamily
from unbleed.custom_steps.sheet.steps import steps_for
from unbleed.errors import InputError
from unbleed.models.family import Dims, Draw, Point, Values, Window, mark_fixed
from unbleed.models.generic.variables import Variables
from unbleed.models.initvals import require_known
from unbleed.models.reading import Reading
from unbleed.models.sheet.build import region_in


class ChangedSheetFamily(SheetFamily):
    """`steps` are the user's own, for some of the variables."""

    def __init__(self, reading: Reading, steps: Sequence[Any] = ()) -> None:
        super().__init__(region_in(reading), reading.blueprint.posed[1])
        self.reading, self.model = reading, reading.model
        self._reader = reading.reader(self.variables)
        sizes = dict(zip("yx", self.region.lattice, strict=True))
        self.theirs = Variables(self.model, sizes, {*self.variables, "behind"})
        self.dims = {**self.theirs.dims, **self.dims}
        self.coords = {**self.theirs.coords, **self.coords}
        self.plan = Plan(self.model, [*steps_for(reading), *steps], self.theirs.start)
        self.cautions = self.plan.cautions

    def attrs(self) -> dict[str, Any]:
        return super().attrs() | {"needs_model": 1}

    @property
    def default_tune(self) -> int:
        return self.plan.tune(TUNE)

    def steps(self, point: Point) -> Sequence[Any]:
        return self.plan.steps(point)

    def starts(self, seed: int, initvals: Sequence[Values]) -> tuple[list[Point], np.ndarray]:
        for given in initvals:
            require_known(given, [variable.name for variable in self.model.free_RVs])
        return [self.theirs.started(given) for given in initvals], super().starts(seed, [{}])[1]

    def values(self, point: Point) -> Point:
        known = {**point, **self._reader(point)}
        return {k: np.broadcast_to(known[k], self.start[k].shape) for k in self.variables}

    def read(self, point: Point) -> Draw:
        ours, (traced, fields) = super().read(point), self.theirs.read(point)
        log_prior = self.theirs.log_prior(point)
        return Draw(
            {**traced, **ours.parameters}, ours.labels, {**fields, **ours.fields}, log_prior
        )

    def probed(self, fields: Values, probes: np.ndarray) -> Values:
        return {**super().probed(fields, probes), **self.theirs.probed(fields, probes)}

    def state(self, point: Point) -> dict[str, tuple[Dims, np.ndarray]]:
        return super().state(point) | self.theirs.state(point)

    def point(self, state: Values) -> Point:
        return self.theirs.point(state)

    def verify(self, states: Sequence[Values]) -> None:
        self.theirs.verify(states)

    def annotated(self, posterior: xr.Dataset) -> xr.Dataset:
        for name in self.traced:
            if self.reading.slots[name] not in self.model.free_RVs:
                mark_fixed(posterior[name])
        return self.theirs.annotated(posterior)

    def prior_replicate(
        self, rng: np.random.Generator, labels: np.ndarray | None, window: Window
    ) -> np.ndarray:
        raise InputError("a changed sheet model has no prior check; use pm.sample_prior_predictive")
