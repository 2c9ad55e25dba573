"""A trace's variables as a flat list of named scalar chains."""

import json
from typing import NamedTuple

import numpy as np
import xarray as xr

# ArviZ uses names that xarray is retiring, which is nothing that our users can act on.
XARRAY_RENAMING = r"Data(set|Tree|Array)\.\w+ is deprecated"


class Entries(NamedTuple):
    names: list[str]  # as in ArviZ: "mixing[0, 1, 0]"
    variables: np.ndarray
    fixed: np.ndarray
    values: np.ndarray  # (entry, chain, draw)

    def where(self, keep: np.ndarray) -> "Entries":
        names = [name for name, kept in zip(self.names, keep, strict=True) if kept]
        return Entries(names, self.variables[keep], self.fixed[keep], self.values[keep])


def even_chains(draws: xr.Dataset) -> xr.Dataset:
    """Cut the chains of an interrupted run, which NaN pads, to the most draws of one length."""
    if not draws.data_vars:
        return draws
    first = next(iter(draws.data_vars.values())).transpose("chain", "draw", ...)
    drawn = first.notnull().values.reshape(*first.shape[:2], -1).any(-1).sum(1)
    length = max(drawn, key=lambda count: count * (drawn >= count).sum())
    if length == 0 or drawn.min() == first.shape[1]:
        return draws
    return draws.isel(chain=drawn >= length, draw=slice(length))


def recorded_draws(group: xr.Dataset, posterior: xr.Dataset) -> np.ndarray:
    """The draws of `posterior` at which `group` has values for all of its chains."""
    first = next(iter(group.data_vars.values())).sel(chain=posterior.chain).values
    blank = np.isnan(first) if first.dtype.kind == "f" else first < 0
    whole = ~blank.reshape(*first.shape[:2], -1).all(-1).any(0)
    return np.intersect1d(group.draw.values[whole], posterior.draw.values)


def untied(log_likelihood: np.ndarray) -> np.ndarray:
    """In float64, with ties broken far below its rounding. Given fixed parameters a pixel's
    likelihood takes only a few values, and ArviZ's Pareto fit fails on a tail of equal ones."""
    noise = np.random.default_rng(0).random(log_likelihood.shape)
    return log_likelihood * (1 + 1e-10 * noise) + 1e-10 * noise * (log_likelihood == 0)


def entries(draws: xr.Dataset) -> Entries:
    """Without the classes that a source doesn't have, which are NaN throughout."""
    names, variables, fixed, values = [], [], [], []
    for variable, array in draws.data_vars.items():
        array = array.transpose(..., "chain", "draw")
        flat = array.values.reshape(-1, *array.shape[-2:]).astype(float)
        labels = [array[dim].values for dim in array.dims[:-2]]
        declared = _declared_fixed(str(variable), array, flat)
        for number, index in enumerate(np.ndindex(array.shape[:-2])):
            if not np.isnan(flat[number]).all():
                at = ", ".join(str(label[i]) for label, i in zip(labels, index, strict=True))
                names.append(f"{variable}[{at}]" if at else str(variable))
                variables.append(variable)
                fixed.append(declared[number])
                values.append(flat[number])
    shape = (len(names), draws.sizes["chain"], draws.sizes["draw"])
    return Entries(names, np.array(variables), np.array(fixed, bool), np.reshape(values, shape))


def _declared_fixed(variable: str, array: xr.DataArray, flat: np.ndarray) -> np.ndarray:
    """Constancy alone proves nothing: a stuck chain is constant too."""
    constant = (flat == flat[:, :1, :1]).all((1, 2))
    if "fixed" in array.attrs:
        return constant & np.isin(np.arange(len(flat)), json.loads(array.attrs["fixed"]))
    # Straight from pm.sample, only the mixing's unit and zero entries are known to be set.
    return constant & (variable == "mixing") & np.isin(flat[:, 0, 0], (0, 1))
