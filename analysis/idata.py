"""A fit as the tree that all of ArviZ accepts."""

import json
from collections.abc import Mapping

import numpy as np
import xarray as xr

from unbleed.analysis.draws import even_chains, recorded_draws, untied
from unbleed.analysis.fit import Fit, data_planes
from unbleed.models.family import SAMPLE_DIMS, UNTRACED, Family, LinearMixture, shown_planes

_PRIOR_DRAWS = 500
_FLAGS = ("diverging", "reached_max_treedepth")


def inference_data(fit: Fit) -> xr.DataTree:
    """ArviZ wants every group at the same draws, and none of them NaN."""
    groups = {str(name): node.to_dataset() for name, node in fit.tree.children.items()}
    posterior, pixels = even_chains(groups["posterior"]), None
    # Draws that were saved in format 1 have a likelihood at some draws only, and no replicates.
    for name in ("pixel_draws", "log_likelihood"):
        if name in groups and (draws := recorded_draws(groups[name], posterior)).size:
            posterior = posterior.sel(draw=draws)
            pixels = groups[name].sel(chain=posterior.chain, draw=draws)
            break
    at = {dim: posterior[dim] for dim in SAMPLE_DIMS}
    found = {"posterior": posterior, "log_prior": log_prior(fit, posterior)}
    for name in ("sample_stats", "field_draws"):
        if draws_of_group := groups.get(name):
            flags = {flag: draws_of_group[flag] > 0 for flag in _FLAGS if flag in draws_of_group}
            found[name] = draws_of_group.assign(flags).sel(at)
    if "prior" in groups:
        found["prior"] = groups["prior"]
    elif fit.engine == "gibbs" and not fit.tree.attrs["needs_model"]:
        found["prior"] = prior_draws(fit._family("the prior"), posterior)
    if pixels is not None:
        found |= _at_pixels(fit, posterior, pixels)
    tree = xr.DataTree.from_dict(
        {
            name: group
            for name, group in found.items()
            if group.data_vars or name in ("posterior", "constant_data")
        }
    )
    if UNTRACED in groups and (kept := recorded_draws(groups[UNTRACED], posterior)).size:
        rest = _free_variables(fit, posterior.sel(draw=kept), groups[UNTRACED])
        tree["posterior"].encoding[UNTRACED] = rest
    return tree


def _free_variables(fit: Fit, posterior: xr.Dataset, untraced: xr.Dataset) -> xr.Dataset:
    """Those of the PyMC model that `posterior` lacks, for `inference.in_pymc`."""
    found = untraced.sel({dim: posterior[dim] for dim in SAMPLE_DIMS})
    for name, draws in posterior.items():
        # Such as `mixing`, which comes from `mixing_free`.
        if "fixed" in draws.attrs and fit.spec and f"{name}_free" not in posterior:
            flat = draws.values.reshape(*draws.shape[:2], -1)
            free = np.delete(flat, json.loads(draws.attrs["fixed"]), -1)
            found[f"{name}_free"] = (*SAMPLE_DIMS, f"{name}_entry"), np.nan_to_num(free)
    family = fit._stored_family
    return found.assign_attrs(redrawn=family.redrawn if family else ())


def prior_draws(family: Family, posterior: xr.Dataset) -> xr.Dataset:
    """Of those of the variables of `posterior` that can be drawn, in as many chains."""
    rng, chains = np.random.default_rng(0), posterior.sizes["chain"]
    count = -(-_PRIOR_DRAWS // chains)
    try:
        drawn = [family.prior_draw(rng) for _ in range(chains * count)]
    except ValueError:  # a user's prior need not come with a way to draw from it
        return xr.Dataset()
    prior = posterior[[name for name in posterior if name in drawn[0]]].drop_attrs()
    prior = prior.isel(draw=np.zeros(count, int), missing_dims="ignore")
    for name, like in prior.items():
        values = np.reshape([each[str(name)] for each in drawn], like.shape)
        prior[name] = like.copy(data=values).where(like.notnull())  # less any spare classes
    return prior.assign_coords(draw=np.arange(count))


def log_prior(fit: Fit, posterior: xr.Dataset) -> xr.Dataset:
    """Of each parameter, up to a constant, at the draws of `posterior`."""
    at = {dim: posterior[dim] for dim in SAMPLE_DIMS}
    if "log_prior" in fit.tree.children:
        return fit.tree["log_prior"].to_dataset().sel(at)
    found = fit._stored_family.log_prior(posterior) if fit._stored_family else {}
    return xr.Dataset({name: (SAMPLE_DIMS, logp) for name, logp in found.items()}, at)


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
