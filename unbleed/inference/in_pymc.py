"""Keeps `pm.sample_posterior_predictive` right on a fit's draws. Importing this installs it.

PyMC redraws from its prior whatever a posterior lacks, and ours lack the labels, as ArviZ would
list every pixel. PyMC has no hook for that, so the function by which it reads a posterior is
wrapped. It leaves all posteriors but ours as they are.
"""

from collections.abc import Sequence
from typing import Any

from pymc.backends.arviz import dataset_to_point_list
from pymc.sampling import forward

from unbleed.errors import InputError
from unbleed.models.family import OURS, UNTRACED


def _points(posterior: Any, sample_dims: Sequence[str]) -> Any:
    if OURS.items() <= getattr(posterior, "attrs", {}).items():
        if UNTRACED not in posterior.encoding:
            raise InputError(
                "these draws lack the label fields, which PyMC would redraw from their prior; "
                "only the idata of a small fit has them. Use unbleed.analysis.posterior_check(fit),"
                " or the replicates in fit.idata.posterior_predictive"
            )
        rest = posterior.encoding[UNTRACED].sel(chain=posterior.chain, draw=posterior.draw)
        posterior = posterior.assign({k: v.variable for k, v in rest.items() if k not in posterior})
    return dataset_to_point_list(posterior, sample_dims)


forward.dataset_to_point_list = _points
