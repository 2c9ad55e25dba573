"""What a fit holds: one tree of labelled arrays, and names for its parts."""

import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from unbleed.errors import InputError
from unbleed.models.mixtures import Mixtures
from unbleed.models.problem import Problem
from unbleed.models.spec import ModelSpec

SAMPLE_DIMS = ("chain", "draw")
_NOT_TRACE = ("fields", "state")


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """`tree` has ArviZ's groups, the summarised `fields`, and each chain's last `state`."""

    tree: xr.DataTree

    @property
    def mixtures(self) -> xr.DataArray:
        """The data, as (mixture, y, x, channel)."""
        return self._field("mixtures")

    @property
    def sources(self) -> xr.DataArray:
        """Posterior mean (source, y, x, channel), each at the scale of its anchor mixture."""
        return self._field("sources")

    @property
    def source_sd(self) -> xr.DataArray:
        return self._field("source_sd")

    @property
    def labels(self) -> xr.DataArray:
        """The most probable class (source, y, x); 0 is the lightest."""
        return self._field("labels")

    @property
    def label_probability(self) -> xr.DataArray:
        """(source, label, y, x)"""
        return self._field("label_probability")

    def _field(self, name: str) -> xr.DataArray:
        return self.tree["fields"].dataset[name]

    @cached_property
    def trace(self) -> xr.DataTree:
        """The draws, for ArviZ. A mean-field fit has a single one: its point estimate."""
        kept = {name: node for name, node in self.tree.children.items() if name not in _NOT_TRACE}
        return xr.DataTree.from_dict({name: node.to_dataset() for name, node in kept.items()})

    @property
    def engine(self) -> str:
        return self.tree.attrs["engine"]

    @cached_property
    def spec(self) -> ModelSpec:
        """As it was given, with the anchors that were used."""
        return ModelSpec(**json.loads(self.tree.attrs["spec"]))

    @property
    def settings(self) -> dict[str, Any]:
        """The seed and the engine's options."""
        return json.loads(self.tree.attrs["settings"])

    @property
    def approximations(self) -> list[str]:
        """In words, each way in which this is not a sample of the model's exact posterior."""
        return json.loads(self.tree.attrs["approximations"])

    @property
    def interrupted(self) -> bool:
        return bool(self.tree.attrs["interrupted"])

    @cached_property
    def _problem(self) -> Problem:
        planes = np.ascontiguousarray(np.moveaxis(self.mixtures.values, 3, 1))
        return Problem(Mixtures(planes), self.spec, np.array(json.loads(self.tree.attrs["spread"])))


def mean_values(fit: Fit) -> dict[str, np.ndarray]:
    """The posterior mean of each parameter."""
    posterior = fit.tree["posterior"].dataset
    return {str(name): draws.mean(SAMPLE_DIMS).values for name, draws in posterior.items()}


def require_draws(fit: Fit, purpose: str) -> None:
    if fit.engine != "gibbs":
        raise InputError(f"{purpose} needs posterior draws: fit with engine='gibbs'")
