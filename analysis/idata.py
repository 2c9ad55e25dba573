"""A fit as the tree that all of ArviZ accepts."""

import json
from collections.abc import Mapping

import numpy as np
import xarray as xr

from unbleed.analysis.draws import even_chains, untied
from unbleed.analysis.fit import Fit, data_planes
from unbleed.models.family import SAMPLE_DIMS, UNTRACED, LinearMixture, shown_planes

_FLAGS = ("diverging", "reached_max_treedepth")


def inference_data(fit: Fit) -> xr.DataTree:
    """ArviZ wants every group at the same draws, and none of them NaN."""
    groups = {str(name): node.to_dataset() for name, node in fit.tree.children.items()}
    posterior, pixels = even_chains(groups["posterior"]), None
    # Draws that were saved in format 1 have a likelihood at some draws only, and no replicates.
    for name in ("pixel_draws", "log_likelihood"):
        if name in groups and (draws := _recorded_draws(groups[name], posterior)).size:
            posterior = posterior.sel(draw=draws)
            pixels = groups[name].sel(chain=posterior.chain, draw=draws)
            break
    at = {dim: posterior[dim] for dim in SAMPLE_DIMS}
    found = {"posterior": posterior, "log_prior": log_prior(fit, posterior)}
    for name in ("sample_stats", "field_draws"):
        if draws_of_group := groups.get(name):
            flags = {flag: draws_of_group[flag] > 0 for flag in _FLAGS if flag in draws_of_group}
            found[name] = draws_of_group.assign(flags).sel(at)
    if pixels is not None:
        found |= _at_pixels(fit, posterior, pixels)
    tree = xr.DataTree.from_dict(
        {
            name: group
            for name, group in found.items()
            if group.data_vars or name in ("posterior", "constant_data")
        }
    )
    if UNTRACED in groups and _recorded_draws(groups[UNTRACED], posterior).size == at["draw"].size:
        tree["posterior"].encoding[UNTRACED] = _free_variables(fit, posterior, groups[UNTRACED])
    return tree


def _free_variables(fit: Fit, posterior: xr.Dataset, untraced: xr.Dataset) -> xr.Dataset:
    """Those of the PyMC model that `posterior` lacks, for `inference.in_pymc`."""
    found = untraced.sel({dim: posterior[dim] for dim in SAMPLE_DIMS})
    for name, draws in posterior.items():
        if "fixed" in draws.attrs and fit.spec:  # such as `mixing`, which comes from `mixing_free`
            flat = draws.values.reshape(*draws.shape[:2], -1)
            free = np.delete(flat, json.loads(draws.attrs["fixed"]), -1)
            found[f"{name}_free"] = (*SAMPLE_DIMS, f"{name}_entry"), np.nan_to_num(free)
    return found


def log_prior(fit: Fit, posterior: xr.Dataset) -> xr.Dataset:
    """Of each parameter, up to a constant, at the draws of `posterior`."""
    at = {dim: posterior[dim] for dim in SAMPLE_DIMS}
    if "log_prior" in fit.tree.children:
        return fit.tree["log_prior"].to_dataset().sel(at)
    found = fit._stored_family.log_prior(posterior) if fit._stored_family else {}
    return xr.Dataset({name: (SAMPLE_DIMS, logp) for name, logp in found.items()}, at)


def _recorded_draws(group: xr.Dataset, posterior: xr.Dataset) -> np.ndarray:
    """The draws of `posterior` at which `group` has values for all of its chains."""
    first = next(iter(group.data_vars.values())).sel(chain=posterior.chain).values
    blank = np.isnan(first) if first.dtype.kind == "f" else first < 0
    whole = ~blank.reshape(*first.shape[:2], -1).all(-1).any(0)
    return np.intersect1d(group.draw.values[whole], posterior.draw.values)


def _at_pixels(fit: Fit, posterior: xr.Dataset, pixels: xr.Dataset) -> dict[str, xr.Dataset]:
    found: Mapping[str, np.ndarray] = {str(name): each.values for name, each in pixels.items()}
    if "observed" in found:
        found = {"log_likelihood": found["observed"]}
    elif "log_likelihood" not in found:
        family = fit._family("predicting")
        assert isinstance(family, LinearMixture)
        found = family.predictions(posterior, pixels)
    planes, positions = data_planes(fit, "predicting"), pixels.pixel.values
    mixture, channel = np.divmod(shown_planes(planes, positions), planes.shape[1])
    place = {"mixture": mixture, "channel": channel}
    place |= zip(
        map(str, fit.labels.dims[1:]), np.unravel_index(positions, planes.shape[2:]), strict=True
    )
    groups = {
        "observed_data": xr.Dataset({"observed": ("pixel", planes[*place.values()].astype(float))}),
        "constant_data": xr.Dataset({name: ("pixel", each) for name, each in place.items()}),
    }
    # PyMC would take a variable here for the model's `pm.Data` of the same name.
    taken = set(place).intersection(json.loads(posterior.attrs.get("data_names", "[]")))
    groups["constant_data"] = groups["constant_data"].set_coords(taken)
    for name, group in (
        ("log_likelihood", "log_likelihood"),
        ("replicate", "posterior_predictive"),
    ):
        if name in found:
            drawn = found[name].astype(float)
            values = ((*SAMPLE_DIMS, "pixel"), drawn if name == "replicate" else untied(drawn))
            groups[group] = xr.Dataset({"observed": values}, {d: pixels[d] for d in SAMPLE_DIMS})
    return {name: group.assign_coords(pixel=positions) for name, group in groups.items()}
