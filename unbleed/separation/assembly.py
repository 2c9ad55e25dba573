"""Between an engine's arrays and a result's labelled tree, in both directions."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from unbleed import __version__
from unbleed.analysis.fit import SAMPLE_DIMS, Fit
from unbleed.custom_steps.mean_field import Fields, MeanField
from unbleed.models.lattice import likeliest
from unbleed.models.problem import Problem
from unbleed.separation.record import LOO_PIXELS, Chain, RunningMean, loo_stride

_IMAGE = ("y", "x", "channel")
_PLANES = ("source", "channel", "y", "x")
_COUNTS = ("chain", "panel", "source", "label", "y", "x")
_SUMMARY_DIMS = {
    "class_share": ("source", "label"),
    "potts_energy": ("source",),
    "probe_source": ("source", "probe"),
}
_SERIES = ("posterior", "sample_stats", "field_draws")
_ESTIMATED_Z = "Beta is inferred with a Monte Carlo estimate of the Potts normaliser."
_MERGED = "Each channel has its own labels; those reported merge the channels' probabilities."
_MEAN_FIELD = (
    "Mean field: pixels are taken as independent given the data and the parameters are point "
    "estimates, so all uncertainty is understated."
)


def mean_field_tree(fit: MeanField, settings: Mapping[str, Any]) -> xr.DataTree:
    problem, fields = fit.problem, fit.fields()
    values = problem.traced(fit.point)
    groups = {
        "posterior": _posterior(problem, {k: value[None, None] for k, value in values.items()}),
        "convergence": _dataset({"bound": ("iteration", fit.bounds)}, settled=int(fit.converged)),
    }
    return _tree(problem, groups, fields, "mean-field", settings, interrupted=False)


def trace_groups(
    problem: Problem, chains: Sequence[Chain], probes: np.ndarray
) -> dict[str, xr.Dataset]:
    """Chains of uneven length are padded with NaN."""
    longest = max(chain.drawn for chain in chains)
    posterior, stats, summaries = (_padded(chains, group, longest) for group in _SERIES)
    fields = {k: ((*SAMPLE_DIMS, *_SUMMARY_DIMS[k]), value) for k, value in summaries.items()}
    return {
        "posterior": _posterior(problem, posterior),
        "sample_stats": _dataset({k: (SAMPLE_DIMS, value) for k, value in stats.items()}),
        "field_draws": _without_spares(problem, _dataset(fields).assign_coords(probe=probes)),
        "log_likelihood": _log_likelihood(problem, chains, longest),
    }


def gibbs_tree(
    problem: Problem,
    chains: Sequence[Chain],
    sources: RunningMean,
    probes: np.ndarray,
    settings: Mapping[str, Any],
    interrupted: bool,
) -> xr.DataTree:
    """Takes over the arrays of `sources`."""
    groups = trace_groups(problem, chains, probes) | {"state": _state(problem, chains)}
    probability = groups["state"].label_count.values.sum(0, dtype=np.float32)
    probability /= sources.count
    sources.squares /= sources.count
    fields = Fields(sources.mean, np.sqrt(sources.squares, out=sources.squares), probability)
    return _tree(problem, groups, fields, "gibbs", settings, interrupted)


def resume(fit: Fit) -> tuple[list[Chain], RunningMean, np.ndarray]:
    """Copies of what `gibbs_tree` was given: the chains, the sources' sums and the probes."""
    problem, state = fit._problem, fit.tree["state"].dataset
    likelihood, chains = fit.tree["log_likelihood"].dataset.observed, []
    for number, drawn in enumerate(state.drawn.values.tolist()):
        point = {k: state[k].values[number] for k in ("labels", "sources") if k in state}
        for parameter in problem.parameters.values():
            if parameter.free.size:
                point |= parameter.entry(state[parameter.name].values[number])
        chain = Chain(point, state.label_count.values[number].copy(), drawn)
        for group in _SERIES:
            draws = fit.tree[group].dataset
            chain.series[group] = {str(k): list(v.values[number, :drawn]) for k, v in draws.items()}
        kept = zip(likelihood.draw.values.tolist(), likelihood.values[number], strict=True)
        chain.log_likelihood = {draw: values for draw, values in kept if draw < drawn}
        chains.append(chain)
    count = sum(chain.drawn for chain in chains)
    mean, sd = (image.transpose(*_PLANES).values.copy() for image in (fit.sources, fit.source_sd))
    sd *= sd
    sd *= count
    return chains, RunningMean(mean, sd, count), fit.tree["field_draws"].dataset.probe.values


def _dataset(variables: Mapping[str, Any], **attrs: Any) -> xr.Dataset:
    dataset = xr.Dataset(variables, attrs=attrs)
    return dataset.assign_coords({dim: np.arange(size) for dim, size in dataset.sizes.items()})


def _padded(chains: Sequence[Chain], group: str, length: int) -> dict[str, np.ndarray]:
    padded: dict[str, np.ndarray] = {}
    for number, chain in enumerate(chains):
        for name, draws in chain.series.get(group, {}).items():
            if draws:
                shape = (len(chains), length, *np.shape(draws[0]))
                padded.setdefault(name, np.full(shape, np.nan))[number, : len(draws)] = draws
    return padded


def _posterior(problem: Problem, draws: Mapping[str, np.ndarray]) -> xr.Dataset:
    dataset = _dataset({k: ((*SAMPLE_DIMS, *problem.dims[k]), each) for k, each in draws.items()})
    dataset = _without_spares(problem, dataset)
    for parameter in problem.parameters.values():
        if parameter.fixed is not None and parameter.name in dataset:
            fixed = np.flatnonzero(~np.isnan(parameter.fixed)).tolist()
            dataset[parameter.name].attrs["fixed"] = json.dumps(fixed)
    return dataset


def _without_spares(problem: Problem, dataset: xr.Dataset) -> xr.Dataset:
    """NaN for the classes that a source doesn't have."""
    counts = problem.spec.class_counts
    if min(counts) == max(counts):
        return dataset
    real = dataset.label < xr.DataArray(list(counts), dims="source")
    return dataset.assign({k: v.where(real) for k, v in dataset.items() if "label" in v.dims})


def _log_likelihood(problem: Problem, chains: Sequence[Chain], longest: int) -> xr.Dataset:
    pixels = problem.data.pick_pixels(LOO_PIXELS)
    held = {draw for chain in chains for draw in chain.log_likelihood}
    draws = sorted(draw for draw in held if draw % loo_stride(longest) == 0)
    missing = np.full(pixels.size, np.nan, np.float32)
    values = [[chain.log_likelihood.get(draw, missing) for draw in draws] for chain in chains]
    dataset = _dataset({"observed": ((*SAMPLE_DIMS, "pixel"), np.array(values))})
    return dataset.assign_coords(draw=draws, pixel=pixels)


def _state(problem: Problem, chains: Sequence[Chain]) -> xr.Dataset:
    dims = problem.dims | {"labels": problem.label_dims, "sources": _PLANES}
    points = [chain.point | problem.values(chain.point) for chain in chains]
    last = {
        k: (("chain", *dims[k]), np.array([p[k] for p in points])) for k in dims if k in points[0]
    }
    counts = {"label_count": (_COUNTS, np.array([chain.label_count for chain in chains]))}
    return _dataset(last | counts | {"drawn": ("chain", [chain.drawn for chain in chains])})


def _tree(
    problem: Problem,
    groups: dict[str, xr.Dataset],
    fields: Fields,
    engine: str,
    settings: Mapping[str, Any],
    interrupted: bool,
) -> xr.DataTree:
    probability = fields.probability.mean(0) if len(problem.panels) > 1 else fields.probability[0]
    order = _light_to_dark(problem, groups["posterior"], probability)
    if (order != np.arange(order.shape[1])).any():
        groups = {name: _relabelled(group, order) for name, group in groups.items()}
        probability = np.array([each[new] for each, new in zip(probability, order, strict=True)])
    groups["fields"] = _dataset(
        {
            "mixtures": (("mixture", *_IMAGE), np.moveaxis(problem.data.planes, 1, 3)),
            "sources": (("source", *_IMAGE), np.moveaxis(fields.sources, 1, 3)),
            "source_sd": (("source", *_IMAGE), np.moveaxis(fields.source_sd, 1, 3)),
            "labels": (("source", "y", "x"), likeliest(probability)),
            "label_probability": (("source", "label", "y", "x"), probability),
        }
    )
    approximate = {
        _MEAN_FIELD: engine == "mean-field",
        _ESTIMATED_Z: problem["beta"].free.size,
        _MERGED: len(problem.panels) > 1,
    }
    attrs = {
        "unbleed_version": __version__,
        "engine": engine,
        "spec": json.dumps(problem.spec.to_dict()),
        "spread": json.dumps(problem.spread.tolist()),
        "settings": json.dumps(settings),
        "approximations": json.dumps([note for note, holds in approximate.items() if holds]),
        "interrupted": int(interrupted),
        "data_sha256": problem.data.fingerprint,
    }
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})


def _light_to_dark(problem: Problem, posterior: xr.Dataset, probability: np.ndarray) -> np.ndarray:
    """The old label of each new one (source, label). Empty classes come last."""
    light = posterior.class_mean.mean((*SAMPLE_DIMS, "channel")).values
    empty = probability.sum((2, 3)) < 0.5
    spare = np.arange(light.shape[1]) >= np.array(problem.spec.class_counts)[:, None]
    return np.lexsort((-light, empty, spare))


def _relabelled(group: xr.Dataset, order: np.ndarray) -> xr.Dataset:
    group = group.copy()
    for name, array in list(group.data_vars.items()):
        if "label" in array.dims or name == "labels":
            parts = [
                array.isel(source=j, label=old).values
                if "label" in array.dims
                else np.argsort(old).astype(np.int8)[array.isel(source=j).values]
                for j, old in enumerate(order)
            ]
            group[name] = array.copy(data=np.stack(parts, array.dims.index("source")))
    return group
