"""PyMC's NUTS, started with the posterior's own curvature as its metric.

Thousands of pixels fix a parameter to a thousandth of its prior's width. From PyMC's unit metric,
most of a run would go on finding that out.
"""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.blocking import DictToArrayBijection, RaveledVars
from pymc.model.core import ValueGradFunction
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdaptExp, QuadPotentialFull
from pytensor.graph.basic import Variable

from unbleed.custom_steps import curvature
from unbleed.custom_steps.user_models.newton import NewtonNUTS
from unbleed.custom_steps.user_models.potts_exchange import exchanged_variables
from unbleed.models.family import Point
from unbleed.models.graph.queries import parents, terms_of
from unbleed.models.potts import is_potts, lacks_normaliser, log_pseudolikelihood, potts_parameters

_LARGEST_DENSE = 200  # entries; the curvature costs one gradient for each
_WIDENING, _TRIES = 2.0, 10


class LearningPotential(QuadPotentialFull):
    """A dense metric that moves from a first guess towards the tuning draws' covariance."""

    def __init__(self, root: np.ndarray) -> None:
        self.first, self.rng = root, np.random.default_rng(0)
        self.reset()

    def reset(self) -> None:
        self.draws: list[np.ndarray] = []
        self._use(self.first)

    def _use(self, root: np.ndarray) -> None:
        self.root, covariance = root, root @ root.T
        rng = self.rng
        super().__init__(covariance + 1e-12 * np.diag(np.diag(covariance)))
        self.rng = rng

    def update(self, sample: np.ndarray, grad: np.ndarray, tune: bool) -> None:
        if tune:
            self.draws.append(sample.copy())
            if (root := curvature.learnt_root(self.root, self.draws)) is not self.root:
                self._use(root)


def _logp_and_gradient(model: pm.Model, variables: Sequence[Variable], point: Point) -> Any:
    options: dict[str, Any] = {"ravel_inputs": True, "initial_point": dict(point)}
    if not {model.values_to_rvs[v] for v in variables}.intersection(exchanged_variables(model)):
        return model.logp_dlogp_function(variables, **options)
    logp = model.logp([term for term in terms_of(model) if not lacks_normaliser(term)])
    for potts in filter(lacks_normaliser, model.basic_RVs):
        parameters = model.replace_rvs_by_values(potts_parameters(potts))
        logp += log_pseudolikelihood(potts.owner.op, model.rvs_to_values[potts], *parameters)
    given = {value: point[value.name] for value in model.value_vars if value not in variables}
    return ValueGradFunction([logp], variables, given, model=model, **options)


def _hyperparameters(model: pm.Model) -> set[str]:
    """The variables that reach the data only through the priors of others."""
    priors = [each for each in model.free_RVs if not is_potts(each)]
    above, direct = (
        {parent for term in terms for parent in parents(model, term)}
        for terms in (priors, [term for term in terms_of(model) if term not in priors])
    )
    return {model.rvs_to_values[each].name for each in above - direct}


class Conditional:
    """The distribution of some continuous value `variables` of a model, given all the others.

    If any lie behind an unknown normaliser, that Potts prior's pseudolikelihood stands in for it.
    That will do for a start, but not for `nuts`.
    """

    def __init__(self, model: pm.Model, variables: Sequence[Variable], point: Point) -> None:
        self.model, self.variables = model, list(variables)
        self.function = _logp_and_gradient(model, self.variables, point)
        self.function.trust_input = True
        names = sorted((str(value.name) for value in variables), key=lambda name: point[name].size)
        total = np.cumsum([point[name].size for name in names])
        self._hyper = _hyperparameters(model)
        self._large = {
            name for name, size in zip(names, total, strict=True) if size > _LARGEST_DENSE
        }

    def _raveled(self, point: Point, held: Collection[str] = ()) -> RaveledVars:
        names = [str(value.name) for value in self.variables if value.name not in held]
        return DictToArrayBijection.map({name: point[name] for name in names})

    def _density(self, point: Point, held: Collection[str]) -> curvature.Density:
        """Of the variables that are not `held`."""
        self.function.set_extra_values(point)
        whole = self._raveled(point).data
        moving = [np.full(point[str(v.name)].size, v.name not in held) for v in self.variables]
        free = np.concatenate(moving)

        def density(position: np.ndarray) -> tuple[float, np.ndarray]:
            whole[free] = position
            logp, gradient = self.function(whole.copy())
            return float(logp), gradient[free]

        return density

    def _still(self, held: Collection[str]) -> set[str] | None:
        """What stays in place, or None if all does: also what is too large for a dense curvature,
        and hyperparameters, which would climb into the neck of their funnel."""
        still = self._large.union(held, self._hyper)
        return still if any(value.name not in still for value in self.variables) else None

    def logp(self, point: Point) -> float:
        """The whole model's."""
        return self._density(point, ())(self._raveled(point).data)[0]

    def log_volume(self, point: Point, held: Collection[str]) -> float:
        """Of a normal with this distribution's curvature, up to a constant."""
        if (still := self._still(held)) is None:
            return 0.0
        root = curvature.measured_root(
            self._density(point, still), self._raveled(point, still).data
        )
        return float(np.linalg.slogdet(root)[1])

    def climbed(self, point: Point, held: Collection[str]) -> Point:
        """`point`, moved into the bulk of this distribution."""
        if (still := self._still(held)) is None:
            return point
        start, density = self._raveled(point, still), self._density(point, still)
        if not np.isfinite(density(start.data)[0]):
            return point
        reached = curvature.reach_bulk(
            density, lambda at: curvature.measured_root(density, at), start.data
        )
        return DictToArrayBijection.rmap(start._replace(data=reached), dict(point))

    def scattered(self, rng: np.random.Generator, point: Point, held: Collection[str]) -> Point:
        """`point`, moved at random by more than this distribution's width."""
        if (still := self._still(held)) is None:
            return point
        start, density = self._raveled(point, still), self._density(point, still)
        size, logp = start.data.size, density(start.data)[0]
        step = _WIDENING * curvature.measured_root(density, start.data) @ rng.standard_normal(size)
        for shrunk in 0.5 ** np.arange(_TRIES):
            moved = start.data + shrunk * step
            if density(moved)[0] > logp - _WIDENING**2 * (
                size + 10
            ):  # as a normal distribution would be
                return DictToArrayBijection.rmap(start._replace(data=moved), dict(point))
        return point

    def nuts(self, point: Point) -> Any:
        position = self._raveled(point).data
        if self._large:
            step: Any = pm.NUTS
            potential: Any = QuadPotentialDiagAdaptExp(
                position.size, position, alpha=0.02, use_grads=True
            )
        else:
            root = curvature.measured_root(self._density(point, ()), position)
            step, potential = NewtonNUTS, LearningPotential(root)
        options = {"logp_dlogp_func": self.function, "initial_point": dict(point)}
        return step(self.variables, model=self.model, potential=potential, **options)
