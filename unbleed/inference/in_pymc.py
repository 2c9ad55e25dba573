"""Keeps PyMC's own functions right on Potts models. Importing this installs it.

`pm.sample` is offered our steps. `pm.sample_posterior_predictive` redraws from its prior whatever
a posterior lacks, and ours lack the labels, as ArviZ would list every pixel. PyMC has no hook for
that, so the function by which it reads a posterior is wrapped. It leaves all but ours as they are.
"""

from collections.abc import Sequence
from typing import Any

from pymc.backends.arviz import dataset_to_point_list
from pymc.sampling import forward
from pymc.step_methods import STEP_METHODS

from unbleed.custom_steps.user_models.assignment import FamilySteps
from unbleed.custom_steps.user_models.potts_gibbs import PottsGibbs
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
STEP_METHODS[:0] = [FamilySteps, PottsGibbs]  # of equals, the first is chosen
