"""The Potts field as a PyMC distribution."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Discrete, _support_point
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.logprob.abstract import _logprob
from pytensor.gradient import disconnected_grad, undefined_grad
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor.random.op import RandomVariable

from unbleed import hooks
from unbleed.errors import InputError, whole_number
from unbleed.models.graph.queries import UNCOMPILED
from unbleed.models.neighbourhood import Neighbourhood, checked_neighbourhood
from unbleed.models.normaliser import potts_normaliser
from unbleed.models.potts_draws import draw_labels

_MOST_CLASSES = 127  # the kernels and the stored fits hold labels as int8


class PottsRV(RandomVariable):
    """Its parameters are beta (source) and, if there is one, the field (source, *sites, class)."""

    __props__: Any = (*RandomVariable.__props__, "neighbourhood", "classes", "normalised")
    name = "potts"
    dtype = "int64"  # as PyMC's own, so that `100 + 60 * labels` can't overflow
    any_lacks_normaliser = False  # of all that this process has met
    _print_name = ("Potts", "\\operatorname{Potts}")

    def __init__(
        self,
        neighbourhood: Neighbourhood,
        classes: tuple[int, ...],
        normalised: bool,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.neighbourhood, self.classes, self.normalised = neighbourhood, classes, normalised
        self._offer_steps()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._offer_steps()

    def _offer_steps(self) -> None:
        """Once there is a Potts variable, `pm.sample` must know how to treat it."""
        PottsRV.any_lacks_normaliser |= self.lacks_normaliser
        for hook in hooks.on_potts_variable:
            hook()

    @property
    def lacks_normaliser(self) -> bool:
        """Whether log Z matters, and is not in the logp."""
        return self.normalised and len(self.ndims_params) > 1

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> Any:
        return (len(self.classes), *self.neighbourhood.shape)

    def rng_fn(self, rng: np.random.Generator, beta: np.ndarray, *rest: Any) -> np.ndarray:
        *field, size = rest
        beta = beta if size is None else np.broadcast_to(beta, (*size, len(self.classes)))
        shape = (*beta.shape, *self.neighbourhood.shape)
        odds = np.broadcast_to(field[0], (*shape, max(self.classes))) if field else None
        labels = np.empty(shape, self.dtype)
        for at in np.ndindex(beta.shape):
            classes = self.classes[at[-1]]
            own = None if odds is None else odds[at][..., :classes]
            labels[at] = draw_labels(rng, self.neighbourhood, float(beta[at]), classes, own)
        return labels


def is_potts(variable: Variable) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, PottsRV)


def potts_parameters(variable: Variable) -> list[Variable]:
    """Beta, and the field if there is one."""
    return list(variable.owner.op.dist_params(variable.owner))


def lacks_normaliser(variable: Variable) -> bool:
    return is_potts(variable) and variable.owner.op.lacks_normaliser


class Potts(Discrete):
    r"""Independent Potts fields of labels, one for each source, on a lattice or a graph.

    .. math:: \log p(z) = \beta \sum_{r \sim r'} w_{rr'} [z_r = z_{r'}] + \sum_r h_r(z_r) - \log Z

    The labels are (source, y, x), (source, z, y, x) in a volume, or (source, node) on a graph.

    That is equation 5 of Su and Mohammad-Djafari (2007), but each edge counts once. Draws are by
    Swendsen-Wang sweeps. `pm.sample` gives the labels to `unbleed.custom_steps.PottsGibbs`.

    With a field h or unequal weights w, the logp lacks log Z, and has no gradient in beta or h. The
    variables behind those go to `unbleed.custom_steps.PottsExchange`, which needs no Z; any other
    step is wrong.

    Parameters
    ----------
    beta : float or tensor
        Coupling for each edge: one value, or one for each source.
    classes : sequence of int
        The number of classes of each source.
    lattice : (height, width) or (depth, height, width), optional
    graph : scipy.sparse matrix (node, node), optional
        In place of a lattice: symmetric weights w of 0 or more, with none on the diagonal.
    neighbours : int, optional
        On a lattice: 4, the default, or 8. In a volume: 6, the default, 18 or 26.
    field : array or tensor, optional
        Log odds h that broadcast to (source, *sites, class). Minus infinity forbids a class.
    normalised : bool, optional
        Whether log Z counts. By default it does unless `beta` and `field` are constants, which
        makes it a constant too.

    Examples
    --------
    >>> import pymc as pm
    >>> pm.draw(Potts.dist(0.8, classes=(2, 3), lattice=(20, 30)), random_seed=0).shape
    (2, 20, 30)
    """

    rv_type = PottsRV

    def __new__(cls, name: str, *args: Any, **kwargs: Any) -> Any:
        if isinstance(start := kwargs.get("initval"), np.ndarray | list):
            kwargs["initval"] = np.asarray(start).astype(kwargs.get("dtype", PottsRV.dtype))
        return super().__new__(cls, name, *args, **kwargs)

    @classmethod
    def rv_op(
        cls, beta: Any, *field: Any, size: Any = None, rng: Any = None, **settings: Any
    ) -> Any:
        rng = pt.random.shared_rng(seed=None) if rng is None else rng
        sites = ",".join(settings["neighbourhood"].dims)
        # The field's axes have names of their own, as they are not yet broadcast.
        given = f"(s),(t,{sites.upper()},k)" if field else "(s)"
        op = PottsRV(signature=f"{given}->(s,{sites})", **settings)
        return op(beta, *field, size=size, rng=rng, return_next_rng=True)[1]

    @classmethod
    def dist(
        cls,
        beta: Any,
        *,
        classes: Sequence[int],
        lattice: Sequence[int] | None = None,
        graph: Any = None,
        neighbours: int | None = None,
        field: Any = None,
        normalised: bool | None = None,
        **kwargs: Any,
    ) -> Any:
        if np.ndim(classes) != 1 or not len(classes):
            raise InputError(f"classes needs a number for each source, such as (2,), not {classes}")
        neighbourhood, unit = checked_neighbourhood(lattice, graph, neighbours)
        classes = tuple(whole_number("classes", count, 1, _MOST_CLASSES) for count in classes)
        if normalised is None:
            normalised = _may_vary(beta) or _may_vary(field)
        beta = pt.as_tensor(
            beta if isinstance(beta, Variable | Sequence) else np.array(beta, float)
        )
        if isinstance(beta, Constant) and not (beta.data >= 0).all():
            raise InputError(f"beta must be 0 or more, not {beta.data}")
        if beta.ndim and beta.type.shape[-1] not in (None, 1, len(classes)):
            raise InputError(f"beta needs one value, or one for each of {len(classes)} sources")
        if field is None and normalised and neighbourhood.is_weighted:
            field = 0.0  # Z has no estimate here either, so beta goes the same way
        fields = [] if field is None else [_as_field(field, neighbourhood, classes)]
        return super().dist(
            [beta * np.full(len(classes), unit), *fields],
            neighbourhood=neighbourhood,
            classes=classes,
            normalised=normalised,
            **kwargs,
        )


def _may_vary(parameter: Any) -> bool:
    if isinstance(parameter, list | tuple):
        return any(map(_may_vary, parameter))
    return isinstance(parameter, Variable) and not isinstance(parameter, Constant)


def _as_field(given: Any, sites: Neighbourhood, classes: tuple[int, ...]) -> Variable:
    """With all its axes, which are not yet broadcast."""
    shape = (len(classes), *sites.shape, max(classes))
    field = pt.as_tensor(given if isinstance(given, Variable | list) else np.asarray(given, float))
    if isinstance(field, Constant) and not (field.data < np.inf).all():
        raise InputError("field has NaN or plus infinity; only minus infinity is allowed")
    found = tuple(pm.draw(field.shape, mode=UNCOMPILED).tolist()) if field.ndim else ()
    padded = (1,) * (len(shape) - len(found)) + found
    fits = len(found) <= len(shape) and all(n in (1, m) for n, m in zip(padded, shape, strict=True))
    # Odds that are alike for all classes change nothing, so learning them is a mistake.
    if not fits or (padded[-1] != shape[-1] and _may_vary(given)):
        raise InputError(
            f"field has the shape {found}, but must broadcast to "
            f"(source, {', '.join(sites.dims)}, class) = {shape}, with an entry for each class"
        )
    return pt.specify_shape(pt.atleast_Nd(field, n=len(shape)), padded).astype("float64")


@_support_point.register(PottsRV)
def _potts_support_point(op: PottsRV, rv: Any, rng: Any, size: Any, beta: Any, *field: Any) -> Any:
    batch = tuple(beta.shape)[:-1] if rv_size_is_none(size) else tuple(size)
    zeros = pt.zeros((*batch, len(op.classes), *op.neighbourhood.shape), op.dtype)
    return zeros + pt.argmax(field[0] > -np.inf, -1).astype(op.dtype) if field else zeros


def log_pseudolikelihood(op: PottsRV, labels: Any, beta: Any, field: Any) -> Any:
    """The sum of log p(z_r | its neighbours), which needs no Z."""
    ones = (1,) * len(op.neighbourhood.shape)
    axis, every = labels.ndim - len(ones), np.arange(max(op.classes)).reshape(-1, *ones)
    member = pt.eq(pt.expand_dims(labels, axis), every).astype("float64")
    alike = pt.zeros_like(member)
    for a, b, weight in op.neighbourhood.pairs():
        alike = alike[a].inc(weight * member[b])[b].inc(weight * member[a])
    spare = np.where(every < np.reshape(op.classes, (-1, 1, *ones)), 0, -np.inf)
    odds = pt.shape_padright(beta, len(ones) + 1) * alike + spare
    odds += pt.moveaxis(field, -1, -1 - len(ones))
    return pt.where(member, pt.special.log_softmax(odds, axis=axis), 0).sum()


@_logprob.register(PottsRV)
def _potts_logp(op: PottsRV, values: Any, rng: Any, size: Any, *parameters: Any, **_: Any) -> Any:
    (labels,) = values
    if op.lacks_normaliser:  # which keeps NUTS from a wrong density
        parameters = tuple(map(undefined_grad, parameters))
    beta, *field = parameters
    sites = op.neighbourhood
    agreed = 0
    for a, b, weight in sites.pairs():
        equal = pt.eq(labels[a], labels[b])
        agreed += (weight * equal if sites.is_weighted else equal).sum(sites.axes)
    whole = (-1 - len(sites.shape), *sites.axes)  # the sources and their sites
    logp = (beta * agreed).sum(-1)
    if field:
        chosen = pt.eq(labels[..., None], np.arange(max(op.classes)))
        logp += pt.where(chosen, field[0], 0).sum(-1).sum(whole)
    elif op.normalised:
        for source, classes in enumerate(op.classes):
            log_z = potts_normaliser(sites, classes)
            terms = log_z.terms(beta[..., source], pt)
            highest = disconnected_grad(terms.max(-1))  # not all modes stabilise a logsumexp
            logp -= highest + pt.log(pt.exp(terms - highest[..., None]).sum(-1))
    known = (labels >= 0) & (labels < np.expand_dims(op.classes, sites.axes))
    logp = pt.switch(known.all(whole), logp, -np.inf)
    return check_parameters(logp, beta >= 0, msg="beta >= 0")
