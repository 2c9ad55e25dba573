"""A fit as the tree that all of ArviZ accepts."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from unbleed.analysis.draws import CLASS_DIM, even_chains
from unbleed.analysis.fit import Fit, data_planes
from unbleed.models.family import SAMPLE_DIMS

_VALUE_DIMS = ("pixel", "mixture", "channel")
_FLAGS = ("diverging", "reached_max_treedepth")


def inference_data(fit: Fit) -> xr.DataTree:
    """ArviZ wants every group at the same draws, none of them NaN, and no dim named `label`."""
    tree, posterior = fit.tree, even_chains(fit.tree["posterior"].to_dataset())
    at = {dim: posterior[dim] for dim in SAMPLE_DIMS}

    def group(name: str) -> xr.Dataset:
        return (
            tree[name].to_dataset().sel(at)
            if name in tree.children and tree[name].dims
            else xr.Dataset()
        )

    groups = {name: _renamed(group(name)) for name in ("posterior", "field_draws")}
    groups["sample_stats"] = with_flags(group("sample_stats"))
    groups["log_prior"] = log_prior(fit, posterior)
    if "pixel_draws" in tree.children and _is_whole(pixel_draws := group("pixel_draws")):
        groups |= _at_pixels(fit, posterior, pixel_draws)
    elif "log_likelihood" in tree.children:  # from before the pixels were kept at every draw
        groups["log_likelihood"] = even_chains(tree["log_likelihood"].to_dataset()).astype(float)
        groups["observed_data"] = _observed(fit, groups["log_likelihood"].pixel.values)
    return xr.DataTree.from_dict(
        {k: v for k, v in groups.items() if v.data_vars or k == "posterior"}
    )


def with_flags(stats: xr.Dataset) -> xr.Dataset:
    """Sampler statistics, which are stored as floats, with their flags as bools again."""
    return stats.assign({name: stats[name] > 0 for name in _FLAGS if name in stats})


def log_prior(fit: Fit, posterior: xr.Dataset) -> xr.Dataset:
    """Of each parameter, up to a constant, at the draws of `posterior`."""
    at = {dim: posterior[dim] for dim in SAMPLE_DIMS}
    if "log_prior" in fit.tree.children:
        return fit.tree["log_prior"].to_dataset().sel(at)
    found = fit._stored_family.log_prior(posterior) if fit._stored_family else {}
    return xr.Dataset({name: (SAMPLE_DIMS, logp) for name, logp in found.items()}, at)


def _is_whole(pixel_draws: xr.Dataset) -> bool:
    first = next(iter(pixel_draws.data_vars.values())).values
    blank = np.isnan(first) if first.dtype.kind == "f" else first < 0
    return not blank.reshape(*first.shape[:2], -1).all(-1).any()


def _at_pixels(fit: Fit, posterior: xr.Dataset, pixel_draws: xr.Dataset) -> dict[str, xr.Dataset]:
    found: Mapping[str, np.ndarray] = {str(k): each.values for k, each in pixel_draws.items()}
    if "log_likelihood" not in found:
        found = fit._family("predicting").predictions(posterior, pixel_draws)
    coords = {dim: pixel_draws[dim] for dim in (*SAMPLE_DIMS, "pixel")}
    likelihood = ((*SAMPLE_DIMS, "pixel"), found["log_likelihood"].astype(float))
    observed = _observed(fit, pixel_draws.pixel.values)
    groups = {
        "log_likelihood": xr.Dataset({"observed": likelihood}, coords),
        "observed_data": observed,
    }
    if "replicate" in found:
        replicate = ((*SAMPLE_DIMS, *_VALUE_DIMS), np.moveaxis(found["replicate"], -1, 2))
        groups["posterior_predictive"] = _without_single(
            xr.Dataset({"observed": replicate}, coords)
        ).assign_coords(observed.coords)
    return groups


def _observed(fit: Fit, pixels: np.ndarray) -> xr.Dataset:
    planes = data_planes(fit, "predicting")
    y, x = np.divmod(pixels, planes.shape[-1])
    values = np.moveaxis(planes[..., y, x], -1, 0)
    coords = dict(zip(_VALUE_DIMS, (pixels, *map(np.arange, values.shape[1:])), strict=True))
    return _without_single(xr.Dataset({"observed": (_VALUE_DIMS, values)}, coords))


def _without_single(values: xr.Dataset) -> xr.Dataset:
    """One grey image is then one value a pixel, as its likelihood is."""
    return values.squeeze([dim for dim in _VALUE_DIMS[1:] if values.sizes[dim] == 1], drop=True)


def _renamed(draws: xr.Dataset) -> xr.Dataset:
    return draws.rename({"label": CLASS_DIM}) if "label" in draws.dims else draws
