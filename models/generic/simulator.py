"""A model run forwards from some of its variables."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
from pymc.logprob.utils import replace_rvs_by_values
from pymc.pytensorf import find_rng_nodes, reseed_rngs
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.tensor.random import shared_rng

from unbleed.errors import InputError
from unbleed.models.family import Point
from unbleed.models.graph import UNCOMPILED, PointFunction


class Simulator:
    """Draws `tensors`, with the variables `given` as a point has them. Potentials are ignored."""

    def __init__(self, model: pm.Model, tensors: Sequence[Variable], given: Sequence[Variable]):
        # A copy of a variable is not that variable, so it is drawn even if it is given to others.
        fresh = [t.owner.clone().outputs[t.index] if t in given else t for t in tensors]
        values = {variable: model.rvs_to_values[variable] for variable in given}
        drawn = replace_rvs_by_values(
            fresh, rvs_to_values=values, rvs_to_transforms=model.rvs_to_transforms
        )
        own = {rng: shared_rng(seed=0) for rng in find_rng_nodes(drawn)}
        self._rngs = list(own.values())
        self._function = PointFunction(model, clone_replace(drawn, own), mode=UNCOMPILED)

    def __call__(self, rng: np.random.Generator, point: Point) -> list[np.ndarray]:
        reseed_rngs(self._rngs, int(rng.integers(2**63)))
        try:
            return self._function(point)
        except NotImplementedError as error:
            reason = str(error).partition("\n")[0]
            raise InputError(f"this model can't be simulated from: {reason}") from error
