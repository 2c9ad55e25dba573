"""An engine's arrays as the labelled tree of a fit."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from unbleed import __version__
from unbleed.analysis.fit import sd_name
from unbleed.inference.series import Run, labelled_posterior, numbered, other_groups, trace_groups
from unbleed.models.family import SAMPLE_DIMS, Family, Values
from unbleed.models.lattice import likeliest

_MEAN_FIELD = (
    "Mean field: pixels are taken as independent given the data and the parameters are point "
    "estimates, so all uncertainty is understated."
)

type Moments = Mapping[str, tuple[np.ndarray, np.ndarray]]  # each field's mean and sd


def mean_field_tree(
    family: Family,
    estimate: Values,
    fields: Moments,
    probability: np.ndarray,
    bounds: Sequence[float],
    settled: bool,
    settings: Mapping[str, Any],
) -> xr.DataTree:
    """`probability` is (panel, source, label, y, x)."""
    draw = {
        k: ((*SAMPLE_DIMS, *family.dims[k]), value[None, None]) for k, value in estimate.items()
    }
    groups = {
        "posterior": labelled_posterior(family, numbered(draw)),
        "convergence": numbered({"bound": ("iteration", list(bounds))}, settled=int(settled)),
    }
    attrs = _attrs(family, "mean-field", settings, [_MEAN_FIELD], interrupted=False)
    return _tree(family, groups, fields, probability, attrs)


def gibbs_tree(
    family: Family, run: Run, settings: Mapping[str, Any], interrupted: bool
) -> xr.DataTree:
    """Takes over the arrays of the run's means."""
    groups = trace_groups(family, run) | other_groups(family, run)
    probability = groups["state"].label_count.values.sum(0, dtype=np.float32)
    probability /= sum(chain.drawn for chain in run.chains)
    fields = {}
    for name in sorted(run.means):
        running = run.means[name]
        running.squares /= running.count
        fields[name] = running.mean, np.sqrt(running.squares, out=running.squares)
    attrs = _attrs(family, "gibbs", settings, [], interrupted)
    return _tree(family, groups, fields, probability, attrs)


def data_digest(family: Family) -> str:
    planes = np.empty(0) if family.planes is None else family.planes
    digest = hashlib.sha256(repr(planes.shape).encode())
    digest.update(np.ascontiguousarray(planes).data)
    return digest.hexdigest()


def _attrs(
    family: Family, engine: str, settings: Mapping[str, Any], notes: list[str], interrupted: bool
) -> dict[str, Any]:
    return {
        "unbleed_version": __version__,
        "family": family.name,
        "needs_model": 0,
        "engine": engine,
        **family.attrs(),
        "settings": json.dumps(settings),
        "approximations": json.dumps([*notes, *family.approximations]),
        "cautions": json.dumps([*family.cautions]),
        "interrupted": int(interrupted),
        "data_sha256": data_digest(family),
    }


def _tree(
    family: Family,
    groups: dict[str, xr.Dataset],
    fields: Moments,
    by_panel: np.ndarray,
    attrs: dict[str, Any],
) -> xr.DataTree:
    probability = by_panel.mean(0) if len(by_panel) > 1 else by_panel[0]
    order = family.label_order(groups["posterior"], probability)
    if order is not None and (order != np.arange(order.shape[1])).any():
        groups = {name: _relabelled(group, order) for name, group in groups.items()}
        probability = np.array([each[new] for each, new in zip(probability, order, strict=True)])
    images: dict[str, Any] = {}
    if (planes := family.planes) is not None:
        images["mixtures"] = (("mixture", "channel", "y", "x"), planes)
    for name, (mean, sd) in fields.items():
        images |= {name: (family.dims[name], mean), sd_name(name): (family.dims[name], sd)}
    images["labels"] = (("source", "y", "x"), likeliest(probability))
    images["label_probability"] = (("source", "label", "y", "x"), probability)
    groups["fields"] = numbered(images).transpose(..., "channel", missing_dims="ignore")
    if (known := family.known()) is not None:
        groups["known"] = known
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})


def _relabelled(group: xr.Dataset, order: np.ndarray) -> xr.Dataset:
    group = group.copy()
    for name, array in list(group.data_vars.items()):
        if "label" in array.dims or name == "labels":
            parts = [
                array.isel(source=j, label=old, other_label=old, missing_dims="ignore").values
                if "label" in array.dims
                else np.argsort(old).astype(np.int8)[array.isel(source=j).values]
                for j, old in enumerate(order)
            ]
            group[name] = array.copy(data=np.stack(parts, array.dims.index("source")))
    return group
