"""What a fit holds: one tree of labelled arrays, and names for its parts.

Where these have the dims y and x, a volume has z, y and x, and a graph has node.
"""

import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from unbleed.analysis.draws import even_chains, recorded_draws
from unbleed.errors import InputError
from unbleed.models.family import LABEL_DRAWS, SAMPLE_DIMS, UNTRACED, Family, Values

_NOT_TRACE = (
    "fields",
    "state",
    "pixel_draws",
    "known",
    "last_draws",
    "prior",
    UNTRACED,
    LABEL_DRAWS,
)


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """`tree` has ArviZ's groups, the summarised `fields`, and each chain's last `state`."""

    tree: xr.DataTree
    _with_model: Family | None = None  # for a fit whose tree can't say what the model was

    @property
    def fields(self) -> xr.Dataset:
        """All that is image-sized: the data, the labels, and each field's mean and sd."""
        return self.tree["fields"].to_dataset()

    @property
    def mixtures(self) -> xr.DataArray:
        """The data, as (mixture, y, x, channel). Missing pixels are NaN."""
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
        """The most probable class (source, y, x). From `separate`, 0 is the lightest."""
        return self._field("labels")

    @property
    def label_probability(self) -> xr.DataArray:
        """(source, class_id, y, x)"""
        return self._field("label_probability")

    @property
    def label_draws(self) -> xr.DataArray:
        """The labels (chain, draw, source, y, x) at the draws that `keep_labels=` kept.

        `draw` numbers them as the posterior does. Labels for each channel have that dim too.
        """
        if LABEL_DRAWS not in self.tree.children:
            raise AttributeError("this fit kept no draws of its labels; fit with keep_labels=100")
        kept = self.tree[LABEL_DRAWS].to_dataset()
        if self.interrupted:
            posterior = even_chains(self.tree["field_draws"].to_dataset())
            kept = kept.sel(chain=posterior.chain, draw=recorded_draws(kept, posterior))
        labels = kept.labels.rename(panel="channel")
        return labels.squeeze("channel", drop=True) if labels.sizes["channel"] == 1 else labels

    def _field(self, name: str) -> xr.DataArray:
        fields = self.tree["fields"].dataset
        if name not in fields:
            listed = ", ".join(map(str, fields))
            raise AttributeError(f"this fit has no {name}; its `fields` are {listed}")
        return fields[name]

    @cached_property
    def trace(self) -> xr.DataTree:
        """The draws as they are stored. A mean-field fit has a single one: its point estimate."""
        kept = {name: node for name, node in self.tree.children.items() if name not in _NOT_TRACE}
        return xr.DataTree.from_dict({name: node.to_dataset() for name, node in kept.items()})

    @property
    def engine(self) -> str:
        return self.tree.attrs["engine"]

    @property
    def spec(self) -> Any:
        """As it was given, with the anchors that were used. None for a model of your own."""
        return self._stored_family.spec if self._stored_family else None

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

    @property
    def _stored_family(self) -> Family | None:
        raise NotImplementedError

    def _family(self, purpose: str, whole: bool = False) -> Family:
        """Unless `whole`, one that knows the likelihood will do, whatever the priors were."""
        if self._stored_family and not (whole and self.tree.attrs["needs_model"]):
            return self._stored_family
        if self._with_model is None:
            raise InputError(f"{purpose} needs this fit's model: use unbleed.load(path, model=...)")
        self._with_model.verify(last_states(self))
        return self._with_model


def sd_name(field: str) -> str:
    return "source_sd" if field == "sources" else f"{field}_sd"


def mean_values(fit: Fit) -> dict[str, np.ndarray]:
    """The posterior mean of each parameter."""
    posterior = fit.tree["posterior"].dataset
    return {str(name): draws.mean(SAMPLE_DIMS).values for name, draws in posterior.items()}


def last_states(fit: Fit) -> list[Values]:
    """Of each chain that has drawn. A mean-field fit has one: its estimate."""
    if "state" not in fit.tree.children:
        knots = {str(k): each.values for k, each in fit.fields.items() if "y" not in each.dims}
        return [{**knots, **mean_values(fit), "labels": fit.labels.values}]
    state = fit.tree["state"].dataset
    chains = np.flatnonzero(state.drawn.values)
    return [{str(name): each.values[chain] for name, each in state.items()} for chain in chains]


def data_planes(fit: Fit, purpose: str) -> np.ndarray:
    """(mixture, channel, *sites)"""
    if "mixtures" not in fit.fields:
        raise InputError(f"{purpose} needs an observed variable that lies on the pixels")
    return np.moveaxis(fit.mixtures.values, -1, 1)


def require_draws(fit: Fit, purpose: str) -> None:
    if fit.engine != "gibbs":
        raise InputError(f"{purpose} needs posterior draws: fit with engine='gibbs'")
