"""Keeps PyMC's own functions right on Potts models. Importing this installs it.

`pm.sample` is offered our steps. `pm.sample_posterior_predictive` redraws from its prior whatever
a posterior lacks, and `pm.compute_log_likelihood` fails. Ours lack the labels, as ArviZ would list
every pixel. PyMC has no hook for that, so the functions by which those two read a posterior are
wrapped. They leave all but ours as they are.
"""

from collections.abc import Sequence
from functools import wraps
from typing import Any

import numpy as np
import xarray as xr
from pymc import modelcontext
from pymc.backends.arviz import dataset_to_point_list
from pymc.sampling import forward
from pymc.stats import log_density
from pymc.stats.log_density import compute_log_density
from pymc.step_methods import STEP_METHODS

from unbleed.custom_steps.user_models.assignment import FamilySteps
from unbleed.custom_steps.user_models.potts_gibbs import PottsGibbs
from unbleed.errors import InputError
from unbleed.models.family import OURS, SAMPLE_DIMS, UNTRACED

_KEEP = "Give PyMC the idata of a fit with keep_labels=, whose kept fields take at most 1 GiB"


def _is_ours(posterior: Any) -> bool:
    return OURS.items() <= getattr(posterior, "attrs", {}).items()


def _whole(posterior: xr.Dataset) -> xr.Dataset:
    """With the model's large variables, at the draws that have them."""
    rest = posterior.encoding.get(UNTRACED)
    if rest is None or not (kept := np.isin(posterior.draw, rest.draw)).any():
        raise InputError(
            f"these draws lack the label fields. {_KEEP}. Or use "
            "unbleed.analysis.posterior_check(fit), or the groups that fit.idata has already"
        )
    posterior = posterior.isel(dict.fromkeys(posterior.draw.dims, kept))  # which may be stacked
    places = {dim: xr.Variable(posterior[dim].dims, posterior[dim].values) for dim in SAMPLE_DIMS}
    rest = rest.sel(places)
    return posterior.assign({name: each.variable for name, each in rest.items()})


def _points(posterior: Any, sample_dims: Sequence[str]) -> Any:
    if _is_ours(posterior):
        whole = _whole(posterior)
        posterior = whole.drop_vars(posterior.encoding[UNTRACED].attrs["redrawn"], errors="ignore")
    return dataset_to_point_list(posterior, sample_dims)


@wraps(compute_log_density)
def _log_density(idata: Any, **options: Any) -> Any:
    if not _is_ours(idata["posterior"]):
        return compute_log_density(idata, **options)
    whole, model = _whole(idata["posterior"].to_dataset()), modelcontext(options.get("model"))
    if lacking := [each.name for each in model.free_RVs if each.name not in whole]:
        raise InputError(f"these draws lack {lacking[0]!r}. {_KEEP}")
    extend, tree = (
        options.pop("extend_inferencedata", True),
        xr.DataTree.from_dict({"posterior": whole}),
    )
    found = compute_log_density(tree, extend_inferencedata=False, **options)
    if not extend:
        return found
    idata[f"log_{options.get('kind', 'likelihood')}"] = found
    return idata


forward.dataset_to_point_list = _points
log_density.compute_log_density = _log_density
STEP_METHODS[:0] = [FamilySteps, PottsGibbs]  # of equals, the first is chosen
