"""Ranking fits of the same data by leave-one-pixel-out prediction."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from unbleed.analysis.diagnostics import diagnose
from unbleed.analysis.draws import even_chains
from unbleed.analysis.fit import Fit, data_planes, require_draws
from unbleed.errors import InputError, UnbleedWarning

_FEWEST_DRAWS, _PIXELS_FOR_EFFICIENCY = 50, 50


def loo(fit: Fit) -> Any:
    """ArviZ's PSIS-LOO on a sample of pixels, each with its labels and sources integrated out."""
    import arviz as az
    from arviz_stats.base import array_stats

    require_draws(fit, "leave-one-out prediction")
    data_planes(fit, "leave-one-out prediction")
    likelihood = even_chains(fit.trace["log_likelihood"].to_dataset()).astype(float)
    values = likelihood.observed.values
    if values[..., 0].size < _FEWEST_DRAWS or values.shape[1] < 4:
        raise InputError(f"leave-one-out prediction needs at least {_FEWEST_DRAWS} draws in all")
    # From the likelihood itself: ArviZ would average over the posterior and its fixed entries.
    some = values[..., :: max(values.shape[2] // _PIXELS_FOR_EFFICIENCY, 1)]
    efficiency = array_stats.ess(some, chain_axis=0, draw_axis=1, method="mean", relative=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Estimated shape parameter")  # it is in the result
        tree = xr.DataTree.from_dict({"log_likelihood": likelihood})
        return az.loo(tree, pointwise=True, reff=min(float(np.nanmean(efficiency)), 1.0))


def compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Rank Gibbs fits of the same data, best first.

    Returns
    -------
    DataFrame, indexed by name
        `elpd` and its standard error `se`, summed over the sample of pixels; `elpd_diff` from the
        best and its standard error `dse`; the largest Pareto k, and the number of pixels whose k
        is too large to trust; and whether the fit converged.
    """
    import arviz as az

    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise InputError("compare needs a dict of at least two fits, by name")
    first = next(iter(fits))
    for name, fit in fits.items():
        if not isinstance(fit, Fit):
            raise InputError(
                f"{name!r} is a {type(fit).__name__}, not a result of separate or sample"
            )
        require_draws(fit, f"comparing {name!r}")
        if not _same_data(fit, fits[first]):
            raise InputError(f"{first!r} and {name!r} are fits of different data")
    scores = {name: loo(fit) for name, fit in fits.items()}
    ranking = az.compare(scores, method="pseudo-bma", round_to="none")
    table = ranking[["rank", "elpd", "se", "elpd_diff", "dse"]].assign(
        max_pareto_k=pd.Series({name: float(s.pareto_k.max()) for name, s in scores.items()}),
        high_pareto_k=pd.Series({k: int((s.pareto_k > s.good_k).sum()) for k, s in scores.items()}),
        converged=pd.Series({name: diagnose(fit).converged for name, fit in fits.items()}),
    )
    doubtful = table.index[table.high_pareto_k > 0.01 * scores[first].n_data_points]
    if len(doubtful):
        message = f"over 1% of pixels have a high Pareto k in: {', '.join(map(str, doubtful))}"
        warnings.warn(message, UnbleedWarning, stacklevel=2)
    return table.rename_axis("name")


def _same_data(fit: Fit, other: Fit) -> bool:
    """Whether each pixel has the same values, in whatever order two models lay them out."""
    planes = [data_planes(each, "a comparison") for each in (fit, other)]
    if fit.tree.attrs["data_sha256"] == other.tree.attrs["data_sha256"]:
        return True
    first, second = (np.sort(each.reshape(-1, *each.shape[2:]), axis=0) for each in planes)
    return np.array_equal(first, second, equal_nan=True)
