"""The step for the variables behind a Potts prior whose normaliser is unknown."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.blocking import DictToArrayBijection, RaveledVars
from pytensor.graph.basic import Variable

from unbleed.custom_steps import curvature
from unbleed.custom_steps.base import ModelStep, Update, acceptance
from unbleed.custom_steps.scored_labels import Fields
from unbleed.errors import InputError, optional_count, warn
from unbleed.models.family import SLOW_AUXILIARY, Point
from unbleed.models.graph.queries import UNCOMPILED, PointFunction, parents, terms_of, variables_in
from unbleed.models.neighbourhood import Neighbourhood
from unbleed.models.potts import lacks_normaliser, potts_parameters
from unbleed.models.swendsen_wang import field_sweeps

_MOST_ENTRIES = 60  # a random walk's cost grows as their square
_MOVES_AN_ENTRY, _TARGET_ACCEPTANCE = 3, 0.27
_STRIDE = 2.38 / math.sqrt(2)  # a random walk's best, where the auxiliary field doubles the noise
_GIBBS_SWEEPS = 8  # of an image to each cluster sweep, which costs about as much
# Sweeps for each auxiliary field: at most so many, or so many pixels in all, but always these few.
_MOST_SWEEPS, _MOST_PIXELS, _FEW_SWEEPS = 25, 100_000, 4
_FORGOTTEN = 0.1  # the autocorrelation at which an auxiliary field counts as a fresh draw
_LAGS_A_RUN = 60  # a run that measures the autocorrelation is so many times as long as its lag
WITHOUT_NORMALISER = "a Potts prior with a field or unequal weights"
PREFACE = "The exchange step's auxiliary fields"


class Prior(NamedTuple):
    """That of one label field: p(z) is proportional to exp U(z)."""

    beta: float
    field: np.ndarray  # (class, *sites)
    neighbourhood: Neighbourhood

    def run(
        self, rng: np.random.Generator, labels: np.ndarray, sweeps: int
    ) -> Iterator[np.ndarray]:
        """The labels after each sweep. Cluster moves can change a whole domain's class, and
        single-pixel moves are quicker to shift its walls."""
        alone = Fields(np.array([self.beta]), (len(self.field),), (self.neighbourhood,))
        gibbs = alone.sweeper(self.field, _GIBBS_SWEEPS if alone.image else 1)
        for _ in range(sweeps):
            labels = gibbs(rng, labels[None])[0]
            field_sweeps(rng, labels, *self, 1)
            yield labels

    def exponent(self, labels: np.ndarray) -> float:
        """U(z) = β S(z) + Σ_r h_r(z_r)"""
        flat = labels.ravel().astype(np.intp) * labels.size + np.arange(labels.size)
        return self.beta * self.neighbourhood.agreement(labels) + self.field.take(flat).sum()

    def is_valid(self) -> bool:
        return 0 <= self.beta < np.inf and bool(np.isfinite(self.field.max(0)).all())


def _exponent(priors: Sequence[Prior], fields: Sequence[np.ndarray]) -> float:
    """U, summed over some label `fields`."""
    return sum(prior.exponent(labels) for prior, labels in zip(priors, fields, strict=True))


def _batch(potts: Variable, labels: np.ndarray) -> tuple[int, ...]:
    return labels.shape[: -len(potts.owner.op.neighbourhood.shape)]


def exchanged_variables(model: pm.Model) -> list[Variable]:
    """The free variables on which an unknown normaliser depends."""
    unknown = filter(lacks_normaliser, model.basic_RVs)
    behind = variables_in(model, [each for potts in unknown for each in potts_parameters(potts)])
    if discrete := [str(each) for each in behind if not each.type.dtype.startswith("float")]:
        raise InputError(
            f"the normaliser of {WITHOUT_NORMALISER} depends on {min(discrete)!r}, "
            "which is discrete; beta and the field may depend on continuous variables only"
        )
    return [each for each in model.free_RVs if each in behind]


class PottsExchange(ModelStep):
    r"""The exchange algorithm, for the variables behind `Potts` priors with a field or weights.

    Given labels z, it proposes :math:`\theta'`, draws an auxiliary field v from the Potts prior at
    :math:`\theta'`, and accepts with a ratio in which the normalisers cancel:

    .. math:: \frac{p(\theta')}{p(\theta)}
        \exp[U(z | \theta') - U(z | \theta) + U(v | \theta) - U(v | \theta')]

    U is the Potts prior's exponent, and p all other terms of the model. v is moved on from its last
    value by Gibbs and cluster sweeps. Tuning sets their number, so that v forgets that value, and
    adapts the proposal. `pm.sample` assigns this step by itself.

    Parameters
    ----------
    vars : list of variables, optional
        By default all that need it.
    sweeps : int, optional
        For each auxiliary field. By default as many as it needs, up to 25 on a small lattice.
    model, rng, initial_point, compile_kwargs
        As for `PottsGibbs`.

    Warns
    -----
    UnbleedWarning
        If v keeps much of its last value, which widens the posterior of these variables.

    References
    ----------
    Murray, Ghahramani and MacKay (2006). MCMC for doubly-intractable distributions. Proceedings of
    the 22nd Conference on Uncertainty in Artificial Intelligence.
    """

    name = "potts_exchange"
    stats_dtypes_shapes: ClassVar[Any] = {
        "exchange_acceptance": (np.float64, []),
        "exchange_sweeps": (np.int64, []),
        "exchange_autocorrelation": (np.float64, []),
    }

    def __init__(
        self,
        vars: Iterable[Variable] | None = None,
        *,
        sweeps: int | None = None,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
    ) -> None:
        model = pm.modelcontext(model)
        given = exchanged_variables(model) if vars is None else vars
        variables = [model.values_to_rvs.get(variable, variable) for variable in given]
        terms = [t for t in terms_of(model) if {t, *parents(model, t)}.intersection(variables)]
        self.potts = list(filter(lacks_normaliser, terms))
        if not self.potts:
            raise InputError(f"PottsExchange needs variables behind {WITHOUT_NORMALISER}")
        self.given_sweeps = optional_count("sweeps", sweeps)
        super().__init__(variables, model, rng)
        self.size = self._raveled(initial_point or model.initial_point(0)).data.size
        if self.size > _MOST_ENTRIES:
            raise InputError(
                f"a Potts prior's beta and field depend on {self.size} free values, and the limit "
                f"is {_MOST_ENTRIES}; write the field in a smaller basis"
            )
        others = model.logp([term for term in terms if term not in self.potts])
        parameters = [each for potts in self.potts for each in potts_parameters(potts)]
        outputs = [others, *model.replace_rvs_by_values(parameters)]
        self._function = PointFunction(model, outputs, **(compile_kwargs or {}))
        slopes: Any = pt.grad(others, self.vars, disconnected_inputs="ignore")
        self._gradient = PointFunction(model, slopes, mode=UNCOMPILED)
        labels = [pt.as_tensor(model.rvs_to_values[each]).copy() for each in self.potts]
        self._labels = PointFunction(model, labels, mode=UNCOMPILED)

    def reset(self) -> None:
        self.auxiliary: Sequence[np.ndarray] = []
        self.updates, self.tuning_updates, self.adapted, self.acceptance = 0, 0, 0, 0.0
        self.root, self.sweeps, self.autocorrelation = np.empty((0, 0)), 0, 0.0

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self.tuning_updates = tune

    def _raveled(self, point: Point) -> RaveledVars:
        return DictToArrayBijection.map({str(v.name): point[str(v.name)] for v in self.vars})

    def _moved(self, point: Point, position: np.ndarray) -> Point:
        return DictToArrayBijection.rmap(self._raveled(point)._replace(data=position), dict(point))

    def _evaluate(self, point: Point, batches: Sequence[np.ndarray]) -> tuple[float, list[Prior]]:
        """The logp of the other terms, and the prior of each label field in the `batches`."""
        (logp, *values), priors = self._function(point), []
        for potts, labels, beta, field in zip(
            self.potts, batches, values[::2], values[1::2], strict=True
        ):
            op, beta = potts.owner.op, np.broadcast_to(beta, _batch(potts, labels))
            field = np.broadcast_to(field, (*labels.shape, max(op.classes)))
            for at in np.ndindex(beta.shape):
                own = np.moveaxis(field[at], -1, 0)[: op.classes[at[-1]]].copy()
                priors.append(Prior(float(beta[at]), own, op.neighbourhood))
        return float(logp), priors

    def update(self, point: Point) -> Update:
        rng, batches = self.rng, self._labels(point)
        labels = [
            each[at].astype(np.int8)
            for potts, each in zip(self.potts, batches, strict=True)
            for at in np.ndindex(_batch(potts, each))
        ]
        self.auxiliary = self.auxiliary or labels
        self.updates += 1
        # At doubling intervals, and last with time left to adapt the proposal.
        last = max(self.tuning_updates // 2, 1)
        if self.updates == last or (self.updates < last and self.updates.bit_count() == 1):
            self._measure(point, batches, is_last=self.updates == last)
        raveled, (logp, priors) = self._raveled(point), self._evaluate(point, batches)
        moves, self.acceptance = _MOVES_AN_ENTRY * self.size, 0.0
        for noise in rng.standard_normal((moves, self.size)):
            proposal, chance = raveled._replace(data=raveled.data + self.root @ noise), 0.0
            moved = DictToArrayBijection.rmap(proposal, dict(point))
            new_logp, new_priors = self._evaluate(moved, batches)
            if math.isfinite(new_logp) and all(each.is_valid() for each in new_priors):
                chance = acceptance(new_logp - logp + self._exchanged(labels, priors, new_priors))
            if rng.random() < chance:
                point, raveled, logp, priors = moved, proposal, new_logp, new_priors
            self.acceptance += chance / moves
            if self.updates <= self.tuning_updates:
                self._adapt(noise / np.linalg.norm(noise), chance)
        return {name: point[name] for name in self.dtypes}

    def _adapt(self, direction: np.ndarray, chance: float) -> None:
        """Stretch or shrink the proposal along the direction just tried (Vihola, 2012)."""
        self.adapted += 1
        rate = min(self.size * self.adapted ** (-2 / 3), 0.5)
        stretch = math.sqrt(1 + rate * (chance - _TARGET_ACCEPTANCE)) - 1
        self.root = self.root + stretch * np.outer(self.root @ direction, direction)

    def _run(self, priors: Sequence[Prior], sweeps: int) -> Iterator[Sequence[np.ndarray]]:
        runs = [p.run(self.rng, w, sweeps) for p, w in zip(priors, self.auxiliary, strict=True)]
        return zip(*runs, strict=True)

    def _exchanged(
        self, labels: Sequence[np.ndarray], priors: Sequence[Prior], proposed: Sequence[Prior]
    ) -> float:
        """The exponent of the acceptance ratio, with a new auxiliary field."""
        *_, self.auxiliary = self._run(proposed, self.sweeps)
        gain = _exponent(proposed, labels) - _exponent(priors, labels)
        return gain + _exponent(priors, self.auxiliary) - _exponent(proposed, self.auxiliary)

    def _measure(self, point: Point, batches: Sequence[np.ndarray], is_last: bool) -> None:
        """Follow the score dU / d theta along a run of auxiliary fields. Its covariance is the
        Fisher information, and its autocorrelation says how many sweeps make a fresh draw."""
        position, priors = self._raveled(point).data, self._evaluate(point, batches)[1]
        nudges = 1e-5 * (1 + np.abs(position))
        nudged = [
            self._evaluate(self._moved(point, position + n), batches)[1] for n in np.diag(nudges)
        ]
        affordable = np.clip(_MOST_PIXELS // self.auxiliary[0].size, _FEW_SWEEPS, _MOST_SWEEPS)
        most = self.given_sweeps or (int(affordable) if is_last else _FEW_SWEEPS)
        scores: list[np.ndarray] = []
        wanted = max(_LAGS_A_RUN * (_FEW_SWEEPS if is_last else 1), 10 * self.size)
        while len(scores) < wanted:
            for fields in self._run(priors, wanted - len(scores)):
                found = np.array([_exponent(each, fields) for each in (priors, *nudged)])
                scores.append((found[1:] - found[0]) / nudges)
            self.auxiliary, settled = fields, np.array(scores[wanted // 10 :])
            correlation = _autocorrelation(settled)
            lag = max(int((correlation <= _FORGOTTEN).argmax(0).max()), 1)
            wanted = min(_LAGS_A_RUN * min(lag, most), 2 * wanted)
        self.sweeps = self.given_sweeps or min(lag, most)
        self.autocorrelation = correlation[self.sweeps].max() if lag > self.sweeps else _FORGOTTEN
        if is_last and self.autocorrelation > SLOW_AUXILIARY:
            names = ", ".join(self.model.values_to_rvs[value].name for value in self.vars)
            warn(f"{PREFACE} mix slowly, so the intervals of {names} are too wide; raise sweeps=")

        def gradient(at: np.ndarray) -> np.ndarray:
            return np.concatenate([np.ravel(g) for g in self._gradient(self._moved(point, at))])

        information = np.atleast_2d(np.cov(settled.T))
        information += curvature.measured_curvature(gradient, position)
        self.root = curvature.covariance_root(information) * _STRIDE / math.sqrt(self.size)
        self.adapted = 0

    def stats(self) -> dict[str, Any]:
        found = (self.acceptance, self.sweeps, self.autocorrelation)
        return dict(zip(self.stats_dtypes_shapes, found, strict=True))


def _autocorrelation(series: np.ndarray) -> np.ndarray:
    """Of each column, by lag. Zero for one that is constant."""
    power = np.abs(np.fft.rfft(series - series.mean(0), 2 * len(series), axis=0)) ** 2
    covariance = np.fft.irfft(power, axis=0)[: len(series)]
    return covariance / np.maximum(covariance[0], 1e-12)
