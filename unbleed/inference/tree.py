"""Between an engine's arrays and the labelled tree of a fit, in both directions."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from unbleed import __version__
from unbleed.analysis.fit import sd_name
from unbleed.inference.record import Chain, Means, RunningMean, loo_stride
from unbleed.models import family as families
from unbleed.models.family import (
    LABEL_DRAWS,
    OURS,
    SAMPLE_DIMS,
    UNTRACED,
    Dims,
    Family,
    LinearMixture,
    Sampled,
    Values,
)
from unbleed.models.lattice import likeliest
from unbleed.models.normaliser import potts_normaliser

_SERIES = ("posterior", "log_prior", "sample_stats", "field_draws", "pixel_draws")
_COUNTS = ("chain", "panel", "source", "class_id")
_OWN_DIMS: dict[str, Dims] = {
    "class_share": ("source", "class_id"),
    "potts_energy": ("source",),
    "alike": ("panel", "source", "class_id", "pixel_pair"),
    "log_likelihood": ("pixel",),
    "replicate": ("pixel",),
}


class Run(NamedTuple):
    chains: list[Chain]
    means: Means  # of the fields, over all chains
    probes: np.ndarray
    rival: str = ""  # see `Family.rival`


def numbered(variables: Mapping[str, Any], **attrs: Any) -> xr.Dataset:
    """A dataset whose every dim counts from 0."""
    dataset = xr.Dataset(variables, attrs=attrs)
    return dataset.assign_coords({dim: np.arange(size) for dim, size in dataset.sizes.items()})


def draws_of(family: Sampled, chains: Sequence[Chain], group: str) -> xr.Dataset:
    """Chains of uneven length are padded with NaN, or with -1 where they hold bytes."""
    longest, padded = max(chain.drawn for chain in chains), {}
    for number, chain in enumerate(chains):
        for name, draws in chain.series.get(group, {}).items():
            if not (held := [at for at, draw in enumerate(draws) if draw is not None]):
                continue
            if name not in padded:
                like = np.asarray(draws[held[0]])
                dtype = like.dtype if group == "pixel_draws" else np.dtype(float)
                shape = (len(chains), longest, *like.shape)
                padded[name] = np.full(shape, np.nan if dtype.kind == "f" else -1, dtype)
            padded[name][number, held] = [draws[at] for at in held]
    dims = family.dims if group == "posterior" else {**family.dims, **_OWN_DIMS}
    return numbered(
        {k: ((*SAMPLE_DIMS, *(dims[k] if v.ndim > 2 else ())), v) for k, v in padded.items()}
    )


def thinned_draws(chains: Sequence[Chain], group: str, dims: Mapping[str, Dims]) -> xr.Dataset:
    """At the draws that any chain has kept, and padded as `draws_of` pads them."""
    kept = [chain.thinned.get(group, {}) for chain in chains]
    draws, found = sorted({at for each in kept for at in each}), {}
    for name, like in next((values for each in kept for values in each.values()), {}).items():
        blank = np.nan if like.dtype.kind == "f" else -1
        values = np.full((len(kept), len(draws), *like.shape), blank, like.dtype)
        for number, each in enumerate(kept):
            for place in np.flatnonzero(np.isin(draws, list(each))):
                values[number, place] = each[draws[place]][name]
        found[name] = (*SAMPLE_DIMS, *(dims[name] if like.ndim else ())), values
    return numbered(found).assign_coords(draw=draws)


def labelled_posterior(family: Family, posterior: xr.Dataset) -> xr.Dataset:
    coords = {dim: values for dim, values in family.coords.items() if dim in posterior.dims}
    return family.annotated(posterior).assign_coords(coords).assign_attrs(OURS)


def trace_groups(family: Family, run: Run) -> dict[str, xr.Dataset]:
    """Those that convergence is judged by."""
    summaries = draws_of(family, run.chains, "field_draws")
    summaries["class_share"] = families.without_spares(summaries.class_share, family.classes)
    posterior = draws_of(family, run.chains, "posterior")
    # A model may have no variable but its labels.
    posterior = posterior.assign_coords({dim: summaries[dim] for dim in SAMPLE_DIMS})
    return {
        "posterior": labelled_posterior(family, posterior),
        "sample_stats": draws_of(family, run.chains, "sample_stats"),
        "field_draws": summaries.assign_coords(probe=run.probes).assign_attrs(rival=run.rival),
    }


def _last_draws(family: Family, run: Run) -> xr.Dataset:
    """What the verdict needs to know of the model, from each chain's last point."""
    sources, most = len(family.classes), max(family.classes)
    divergence = np.full((len(run.chains), sources, most, most), np.nan)
    error = np.full((len(run.chains), sources), np.nan)
    for number, chain in enumerate(run.chains):
        for (source, a, b), value in family.class_divergences(chain.point).items():
            divergence[number, source, [a, b], [b, a]] = value
    couplings = pd.DataFrame([family.couplings(chain.point) for chain in run.chains])
    for source in couplings.columns[couplings.nunique() > 1]:  # a user may have fixed the others
        log_z = potts_normaliser(family.neighbourhoods[source], family.classes[source])
        error[:, source] = couplings[source].map(log_z.error)
    found = {
        "class_divergence": (("chain", "source", "class_id", "other_class_id"), divergence),
        "normaliser_error": (("chain", "source"), error),
    }
    return numbered(found)


def other_groups(family: Family, run: Run) -> dict[str, xr.Dataset]:
    label_dims = {"labels": ("panel", "source", *family.sites.dims)}
    groups = {
        "log_prior": draws_of(family, run.chains, "log_prior"),
        UNTRACED: thinned_draws(run.chains, UNTRACED, family.dims),
        LABEL_DRAWS: thinned_draws(run.chains, LABEL_DRAWS, label_dims),
    }
    if (planes := family.planes) is not None:
        pixels = families.pick_pixels(families.seen_in(planes), families.SCORED_PIXELS)
        predicted = draws_of(family, run.chains, "pixel_draws")
        groups["log_likelihood"] = _log_likelihood(run.chains, pixels)
        groups["log_likelihood"].attrs["given"] = family.scored_given
        groups["pixel_draws"] = predicted.assign_coords(pixel=families.predicted(pixels))
    groups["state"], groups["last_draws"] = _state(family, run.chains), _last_draws(family, run)
    return {name: group for name, group in groups.items() if group.data_vars}


def _log_likelihood(chains: Sequence[Chain], pixels: np.ndarray) -> xr.Dataset:
    stride = loo_stride(max(chain.drawn for chain in chains))
    draws = sorted({at for chain in chains for at in chain.log_likelihood if at % stride == 0})
    missing = np.full(pixels.size, np.nan, np.float32)
    values = [[chain.log_likelihood.get(draw, missing) for draw in draws] for chain in chains]
    dataset = numbered({"observed": ((*SAMPLE_DIMS, "pixel"), np.array(values))})
    return dataset.assign_coords(draw=draws, pixel=pixels)


def _state(family: Family, chains: Sequence[Chain]) -> xr.Dataset:
    states = [family.state(chain.point) for chain in chains]
    last = {
        name: (("chain", *dims), np.array([state[name][1] for state in states]))
        for name, (dims, _) in states[0].items()
    }
    counts = {
        "label_count": (
            (*_COUNTS, *family.sites.dims),
            np.array([chain.label_count for chain in chains]),
        )
    }
    return numbered(last | counts | {"drawn": ("chain", [chain.drawn for chain in chains])})


def resume(family: Family, tree: xr.DataTree) -> Run:
    """Copies of what the tree was made from."""
    state, chains = tree["state"].dataset, []
    for number, drawn in enumerate(state.drawn.values.tolist()):
        last = {str(name): each.values[number] for name, each in state.items()}
        chain = Chain(family.point(last), last["label_count"].copy(), drawn)
        for group in set(_SERIES).intersection(tree.children):
            draws = tree[group].dataset
            chain.series[group] = {str(k): list(v.values[number, :drawn]) for k, v in draws.items()}
        for group in {UNTRACED, LABEL_DRAWS}.intersection(tree.children):
            arrays = {str(name): each.values[number] for name, each in tree[group].dataset.items()}
            chain.thinned[group] = {
                draw: {name: each[place, ...] for name, each in arrays.items()}
                for place, draw in enumerate(tree[group].dataset.draw.values.tolist())
                if draw < drawn
            }
        if "log_likelihood" in tree.children:
            likelihood = tree["log_likelihood"].dataset.observed
            kept = zip(likelihood.draw.values.tolist(), likelihood.values[number], strict=True)
            chain.log_likelihood = {draw: values for draw, values in kept if draw < drawn}
        chains.append(chain)
    fields, count, means = tree["fields"].dataset, sum(chain.drawn for chain in chains), {}
    for name in family.read(family.completed(chains[0].point)).fields:
        stored = (fields[each].transpose(*family.dims[name]) for each in (name, sd_name(name)))
        mean, sd = (each.values.copy() for each in stored)
        sd *= sd
        sd *= count
        means[name] = RunningMean(mean, sd, count)
    summaries = tree["field_draws"].dataset
    return Run(chains, means, summaries.probe.values, summaries.attrs.get("rival", ""))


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
    order = None
    if isinstance(family, LinearMixture):
        order = family.label_order(groups["posterior"], probability)
    if order is not None and (order != np.arange(order.shape[1])).any():
        groups = {name: _relabelled(group, order) for name, group in groups.items()}
        probability = np.array([each[new] for each, new in zip(probability, order, strict=True)])
    images: dict[str, Any] = {}
    sites = family.sites.dims
    if (planes := family.planes) is not None:
        images["mixtures"] = (("mixture", "channel", *sites), planes)
    for name, (mean, sd) in fields.items():
        images |= {name: (family.dims[name], mean), sd_name(name): (family.dims[name], sd)}
    images["labels"] = (("source", *sites), likeliest(probability, 1))
    images["label_probability"] = (("source", "class_id", *sites), probability)
    groups["fields"] = numbered(images).transpose(..., "channel", missing_dims="ignore")
    if (known := family.known()) is not None:
        groups["known"] = known
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})


def _relabelled(group: xr.Dataset, order: np.ndarray) -> xr.Dataset:
    group = group.copy()
    for name, array in list(group.data_vars.items()):
        if "class_id" in array.dims or name == "labels":
            parts = [
                array.isel(source=j, class_id=old, other_class_id=old, missing_dims="ignore").values
                if "class_id" in array.dims
                else np.append(np.argsort(old), -1).astype(np.int8)[array.isel(source=j).values]
                for j, old in enumerate(order)
            ]
            group[name] = array.copy(data=np.stack(parts, array.dims.index("source")))
    return group
