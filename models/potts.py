"""The Potts field as a PyMC distribution."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Discrete, _support_point
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor.random.op import RandomVariable

from unbleed.errors import InputError
from unbleed.models.lattice import EDGE_STEPS, edge_ends
from unbleed.models.normaliser import Normaliser, potts_normaliser
from unbleed.models.swendsen_wang import draw_potts
from unbleed.options import whole_number

_MOST_CLASSES = 127  # labels are int8


def _offer_steps() -> None:
    """Once there is a Potts variable, `pm.sample` must know its steps, or it picks Metropolis."""
    import_module("unbleed.custom_steps.assignment")


class PottsRV(RandomVariable):
    __props__: Any = (*RandomVariable.__props__, "lattice", "classes", "neighbours", "normalised")
    name = "potts"
    signature = "(s)->(s,y,x)"
    dtype = "int8"
    _print_name = ("Potts", "\\operatorname{Potts}")

    def __init__(
        self,
        lattice: tuple[int, int],
        classes: tuple[int, ...],
        neighbours: int,
        normalised: bool,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.lattice, self.classes = lattice, classes
        self.neighbours, self.normalised = neighbours, normalised
        _offer_steps()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        _offer_steps()

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> Any:
        return (len(self.classes), *self.lattice)

    def rng_fn(self, rng: np.random.Generator, beta: np.ndarray, size: Any) -> np.ndarray:
        beta = beta if size is None else np.broadcast_to(beta, (*size, len(self.classes)))
        fields = [
            draw_potts(rng, self.lattice, float(beta[at]), self.classes[at[-1]], self.neighbours)
            for at in np.ndindex(beta.shape)
        ]
        return np.reshape(fields, (*beta.shape, *self.lattice))


class Potts(Discrete):
    r"""Independent Potts fields of int8 labels, one for each source, as (source, y, x).

    .. math:: \log p(z) = \beta \sum_{r \sim r'} [z_r = z_{r'}] - \log Z(\beta)

    Each edge counts once. Draws are by Swendsen-Wang sweeps. `pm.sample` gives the labels to
    `unbleed.custom_steps.PottsGibbs`.

    Parameters
    ----------
    beta : float or tensor
        Coupling for each edge: one value, or one for each source.
    classes : sequence of int
        The number of classes of each source.
    lattice : (int, int)
        Height and width.
    neighbours : 4 or 8
    normalised : bool, optional
        Whether the logp includes the estimate of log Z. By default it does unless `beta` is a
        constant, which makes log Z a constant too.

    Examples
    --------
    >>> import pymc as pm
    >>> pm.draw(Potts.dist(0.8, classes=(2, 3), lattice=(20, 30)), random_seed=0).shape
    (2, 20, 30)
    """

    rv_type = PottsRV

    def __new__(cls, name: str, *args: Any, **kwargs: Any) -> Any:
        if isinstance(start := kwargs.get("initval"), np.ndarray | list):
            kwargs["initval"] = np.asarray(start).astype(np.int8)
        return super().__new__(cls, name, *args, **kwargs)

    @classmethod
    def rv_op(cls, beta: Any, *, size: Any = None, rng: Any = None, **settings: Any) -> Any:
        rng = pt.random.shared_rng(seed=None) if rng is None else rng
        return PottsRV(**settings)(beta, size=size, rng=rng, return_next_rng=True)[1]

    @classmethod
    def dist(
        cls,
        beta: Any,
        *,
        classes: Sequence[int],
        lattice: tuple[int, int],
        neighbours: int = 4,
        normalised: bool | None = None,
        **kwargs: Any,
    ) -> Any:
        if np.ndim(classes) != 1 or not len(classes):
            raise InputError(f"classes needs a number for each source, such as (2,), not {classes}")
        if np.shape(lattice) != (2,):
            raise InputError(f"lattice must be (height, width), not {lattice}")
        if neighbours not in EDGE_STEPS:
            raise InputError(f"neighbours must be 4 or 8, not {neighbours!r}")
        if normalised is None:
            parts = beta if isinstance(beta, Sequence) else [beta]
            normalised = any(isinstance(b, Variable) and not isinstance(b, Constant) for b in parts)
        beta = pt.as_tensor(
            beta if isinstance(beta, Variable | Sequence) else np.array(beta, float)
        )
        if isinstance(beta, Constant) and not (beta.data >= 0).all():
            raise InputError(f"beta must be 0 or more, not {beta.data}")
        if beta.ndim and beta.type.shape[-1] not in (None, 1, len(classes)):
            raise InputError(f"beta needs one value, or one for each of {len(classes)} sources")
        return super().dist(
            [beta * np.ones(len(classes))],
            lattice=tuple(whole_number("a side of the lattice", side, 1) for side in lattice),
            classes=tuple(whole_number("classes", count, 1, _MOST_CLASSES) for count in classes),
            neighbours=int(neighbours),
            normalised=normalised,
            **kwargs,
        )


@_support_point.register(PottsRV)
def _potts_support_point(op: PottsRV, rv: Any, rng: Any, size: Any, beta: Any) -> Any:
    batch = tuple(beta.shape)[:-1] if rv_size_is_none(size) else tuple(size)
    return pt.zeros((*batch, len(op.classes), *op.lattice), "int8")


@_logprob.register(PottsRV)
def _potts_logp(op: PottsRV, values: Any, rng: Any, size: Any, beta: Any, **kwargs: Any) -> Any:
    (labels,) = values
    agreed = sum(pt.eq(a, b).sum((-2, -1)) for a, b in edge_ends(labels, op.neighbours))
    logp = (beta * agreed).sum(-1)
    if op.normalised:
        for source, classes in enumerate(op.classes):
            table = potts_normaliser(op.lattice, classes, op.neighbours)
            log_z = pt.vectorize(Normaliser(*map(pt.constant, table)).__call__, "()->()")
            logp -= log_z(beta[..., source])
    known = (labels >= 0) & (labels < np.array(op.classes)[:, None, None])
    logp = pt.switch(known.all((-3, -2, -1)), logp, -np.inf)
    return check_parameters(logp, beta >= 0, msg="beta >= 0")
