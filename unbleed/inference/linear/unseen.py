"""The linear model of other images, with the parameters that a fit has learnt."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from unbleed.analysis.fit import Fit, last_states, mean_values
from unbleed.errors import InputError, counted
from unbleed.inference.linear.exposure import exposure_of
from unbleed.inference.linear.family import LinearFamily
from unbleed.inference.linear.inputs import gather
from unbleed.inference.linear.mean_field import MeanField
from unbleed.inference.linear.starts import STARTING_ITERATIONS
from unbleed.models.family import Point, Values
from unbleed.models.linear.background import KNOTS
from unbleed.models.linear.problem import Problem
from unbleed.models.linear.scale import is_clipped, rounding_step
from unbleed.models.linear.starts import paper_prior


class Unseen(LinearFamily):
    """Only the fields are free, and what each scan has of its own: exposure and background.

    `declared` is the same problem with its priors.
    """

    def __init__(self, fit: Fit, x: Any, mirror: int | Sequence[int], mask: Any) -> None:
        fitted = fit._stored_family
        assert isinstance(fitted, LinearFamily)
        old, spec = fitted.problem, fitted.spec
        given = gather(x, mirror, mask, [spec])
        if (given.count, given.channels) != (old.given.count, old.given.channels):
            had, has = (
                f"{counted(each.count, 'mixture')} of {counted(each.channels, 'channel')}"
                for each in (old.given, given)
            )
            raise InputError(f"the fit is of {had}, and x has {has}")
        sizes = old.sizes._replace(step=rounding_step(given, spec), clipped=is_clipped(given, spec))
        new, roles = Problem(given, spec, sizes), [role for role in old.parameters if role != KNOTS]
        # What a trace lacks: a beta that is a setting, and the classes that a source doesn't have.
        last = {"beta": np.asarray(old["beta"].fixed), **last_states(fit)[0]}
        self._last = {old[role].name: last[old[role].name] for role in roles}
        self.scanned, mean = given, self._fitted(mean_values(fit))
        self.exposure = exposure_of(new.without_priors(roles), old, mean)
        data, self._knots = self.exposure.undone(new.data), {}
        if new.background:
            self._knots[KNOTS] = knots = new.background.rough_knots(data)
            sizes = sizes._replace(paper=paper_prior(knots, sizes.within_variance))
            new = Problem(given, spec, sizes)
        self.declared = new.with_data(data)
        problem = self.declared.without_priors(roles)
        super().__init__(problem, self.exposure.noisier(problem, mean))

    def held(self, draw: Values) -> Point:
        """What a point holds for one of the fit's draws."""
        return self.exposure.noisier(self.problem, self._fitted(draw))

    def _fitted(self, draw: Values) -> Point:
        values = {
            name: np.asarray(draw.get(name, last), float) for name, last in self._last.items()
        }
        return {name: np.where(np.isnan(each), 1.0, each) for name, each in values.items()}

    def mean_field(self) -> MeanField:
        """At the posterior mean."""
        assert self.rough is not None
        fit = MeanField(self.problem, {**self.rough, **self._knots})
        fit.run(STARTING_ITERATIONS)
        return fit

    def couplings(self, point: Point) -> dict[int, float]:
        return {}

    def label_order(self, posterior: xr.Dataset, probability: np.ndarray) -> None:
        """The classes keep the fit's numbers."""
