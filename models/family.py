"""What a family of models provides, so that one runner, fit and analysis serve them all."""

import json
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from unbleed.errors import InputError, counted

if TYPE_CHECKING:
    import xarray as xr

    from unbleed.models.neighbourhood import Neighbourhood

type Point = Mapping[str, np.ndarray]  # as PyMC's steps pass it on
type Values = Mapping[str, np.ndarray]
type Dims = tuple[str, ...]
type Window = tuple[Any, ...]  # an ellipsis, and a slice along each axis of the sites

SAMPLE_DIMS = ("chain", "draw")
SCORED_PIXELS = 4000  # whose log-likelihood is kept, at a share of the draws
PREDICTED_PIXELS = 1000  # of those, the ones that are predicted at every draw
PROBES = 12
SLOW_AUXILIARY = 0.3  # an autocorrelation of the exchange step's fields that widens a posterior
OURS = {"inference_library": "unbleed"}  # among a posterior's attributes
# The groups that hold some or all draws: of the model's large variables, and of the fit's labels.
UNTRACED, LABEL_DRAWS = "untraced", "label_draws"
# What a pixel's likelihood may be conditional on, besides the parameters and its neighbours.
GIVEN_LABELS, GIVEN_LATENT = "some of its own labels", "a latent value of its own"
ESTIMATED_NORMALISER = "Beta is inferred with a Monte Carlo estimate of the Potts normaliser."


class Draw(NamedTuple):
    """What one point of a chain says."""

    parameters: Values  # kept in the trace
    labels: np.ndarray  # (panel, source, *sites); counted
    fields: Values  # too large to keep, so averaged
    log_prior: Values = MappingProxyType({})
    untraced: Values = MappingProxyType({})  # all else that the data are drawn from, or nothing
    integrated: Values = MappingProxyType({})  # the fields that a replicate draws afresh


class Sampled(ABC):
    """What the chain runner needs of a model. `dims` covers its parameters, fields and probes."""

    classes: tuple[int, ...]  # of each source
    neighbourhoods: tuple["Neighbourhood", ...]
    dims: Mapping[str, Dims]

    @abstractmethod
    def steps(self, point: Point) -> Sequence[Any]:
        """PyMC step methods for all free variables, suited to chains that start near `point`."""

    @abstractmethod
    def read(self, point: Point) -> Draw: ...

    @property
    def sites(self) -> "Neighbourhood":
        """The first source's. All have its shape."""
        return self.neighbourhoods[0]

    def collapsed_sweep(self, steps: Sequence[Any]) -> Sequence[Any]:
        """Those of its `steps` that move every parameter while the fields stay as they were last
        drawn, if there are such. The whole sweep must never use the fields that it finds."""
        return ()

    def kept(self, point: Point) -> Point:
        """The part of `point` that the chain needs in order to go on."""
        return point

    def completed(self, kept: Point) -> Point:
        """The reverse of `kept`."""
        return kept

    def probed(self, fields: Values, probes: np.ndarray) -> Values:
        """The fields at a few pixels, which are traced so that their mixing can be judged."""
        return {}

    def log_likelihood(self, point: Point) -> np.ndarray | None:
        """At the scored pixels, each with its own labels integrated out."""
        return None

    def pixel_draw(self, point: Point, rng: np.random.Generator) -> Values:
        """At the predicted pixels: `log_likelihood` and a `replicate` of their `shown_planes`,
        or something cheaper from which `LinearMixture.predictions` can make them."""
        return {}


class Family(Sampled):
    """What a fit needs besides. A *state* is a chain's last point, as a fit stores it."""

    name: ClassVar[str]
    spec: Any = None
    coords: Mapping[str, Any] = MappingProxyType({})  # of dims that don't count from 0
    approximations: Sequence[str] = ()
    cautions: Sequence[str] = ()  # doubts that no diagnostic would raise
    rival = ""  # once `starts` has found a mode that is close to the best, a note of that
    scored_given = ""  # what `log_likelihood` fails to integrate out
    redrawn: Sequence[str] = ()  # the names in `Draw.integrated`
    default_tune: int
    ink_field: str | None = None  # if it says itself how likely each pixel is to be ink

    @property
    @abstractmethod
    def planes(self) -> np.ndarray | None:
        """The data as (mixture, channel, *sites), NaN where missing. None if none lie on sites."""

    @abstractmethod
    def starts(self, seed: int, initvals: Sequence[Values]) -> tuple[list[Point], np.ndarray]:
        """A point for each chain, with the user's `initvals` in it, and the probe pixels."""

    @abstractmethod
    def attrs(self) -> dict[str, Any]:
        """What a stored fit needs in order to find its family again."""

    @abstractmethod
    def state(self, point: Point) -> dict[str, tuple[Dims, np.ndarray]]: ...

    @abstractmethod
    def point(self, state: Values) -> Point: ...

    def annotated(self, posterior: "xr.Dataset") -> "xr.Dataset":
        """With the attribute `fixed` on each variable that has entries which may be constant."""
        return posterior

    def couplings(self, point: Point) -> dict[int, float]:
        """By source, each beta that is inferred with an estimated normaliser."""
        return {}

    def class_divergences(self, point: Point) -> dict[tuple[int, int, int], float]:
        """By source and pair of labels: the classes' symmetrised Kullback-Leibler divergence."""
        return {}

    def log_prior(self, posterior: "xr.Dataset") -> Values:
        """Of each parameter (chain, draw), if the draws came without it."""
        return {}

    def verify(self, states: Sequence[Values]) -> None:
        """Raise `InputError` if the chains' `states` came from another model than this now is."""
        return None

    def known(self) -> "xr.Dataset | None":
        """The arrays that a stored fit needs besides its data and its `attrs`."""
        return None

    def picture(self, planes: np.ndarray) -> np.ndarray:
        """`planes` as an image of the same shape, to look at."""
        return planes

    def as_modelled(self, planes: np.ndarray) -> np.ndarray:
        """From the scale of the data to that of the model's fields."""
        return planes

    @abstractmethod
    def replicate(self, rng: np.random.Generator, state: Values, window: Window) -> np.ndarray:
        """New data (mixture, channel, y, x), given the state's labels and parameters."""

    @abstractmethod
    def moments(self, state: Values, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation of `replicate`, `as_modelled`."""

    @abstractmethod
    def prior_replicate(
        self, rng: np.random.Generator, labels: np.ndarray | None, window: Window
    ) -> np.ndarray:
        """New data from the priors, on `labels` (source, y, x) or on labels from their prior."""

    @abstractmethod
    def prior_draw(self, rng: np.random.Generator) -> Values:
        """Of the posterior's variables, as far as they can be drawn without any labels."""

    @abstractmethod
    def held_out(
        self, states: Sequence[Values], hidden: np.ndarray, pixels: np.ndarray
    ) -> np.ndarray:
        """The log predictive density at flat `pixels`, given the data that aren't `hidden`."""


class LinearMixture(Family):
    """What the analysis can also ask of x = A s + noise, which it knows in closed form."""

    @abstractmethod
    def label_order(self, posterior: "xr.Dataset", probability: np.ndarray) -> np.ndarray | None:
        """The old label of each new one (source, class), if the classes may be renumbered."""

    @abstractmethod
    def predictions(self, posterior: "xr.Dataset", pixel_draws: "xr.Dataset") -> Values:
        """`log_likelihood` and `replicate` at each draw, if `pixel_draw` gave something else."""

    @abstractmethod
    def class_clouds(self, means: Values, planes: list[int]) -> dict[str, tuple[np.ndarray, ...]]:
        """By name, each joint class's mean and covariance in two planes of the data."""

    @abstractmethod
    def other_ink(self, state: Values) -> np.ndarray:
        """True (y, x) on writing that no class explains."""

    @abstractmethod
    def spare_sources(self, state: Values) -> list[int]:
        """Those whose labels mark no writing of their own."""


def pick_pixels(seen: np.ndarray, count: int) -> np.ndarray:
    """Flat positions of a sample of the pixels that are `seen` (y, x). It depends on no more."""
    among = int(np.count_nonzero(seen))
    picks = np.sort(np.random.default_rng(0).choice(among, min(count, among), replace=False))
    return picks if among == seen.size else np.flatnonzero(seen)[picks]


def predicted(scored: np.ndarray) -> np.ndarray:
    """Of an array over the scored pixels, the part at the predicted ones."""
    return scored[..., :: -(-scored.shape[-1] // PREDICTED_PIXELS)]


def shown_planes(planes: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """For each of `pixels`, the flat number of one plane that has data there, each in its turn.

    ArviZ needs one value for each likelihood, and a pixel's likelihood covers all its planes.
    """
    held = ~np.isnan(planes.reshape(-1, planes[0, 0].size)[:, pixels])
    return (held.cumsum(0) > np.arange(pixels.size) % held.sum(0)).argmax(0)


def seen_in(planes: np.ndarray) -> np.ndarray:
    return ~np.isnan(planes).all((0, 1))


def choose_probes(sureness: np.ndarray) -> np.ndarray:
    """Flat positions of the pixels to trace: some at random, and some in most doubt."""
    count = min(PROBES // 2, sureness.size)
    doubtful = np.argpartition(sureness.ravel(), count - 1)[:count]
    return np.union1d(doubtful, np.random.default_rng(0).integers(0, sureness.size, PROBES // 2))


def without_spares(array: "xr.DataArray", classes: Sequence[int]) -> "xr.DataArray":
    """NaN for the classes that a source doesn't have."""
    if min(classes) == max(classes):
        return array
    return array.where(array.class_id < array.source.copy(data=list(classes)))


def mark_fixed(draws: "xr.DataArray", entries: Iterable[int] | None = None) -> None:
    """Say that these flat `entries`, by default all, may be constant without being stuck."""
    listed = range(math.prod(draws.shape[2:])) if entries is None else entries
    draws.attrs["fixed"] = json.dumps([int(entry) for entry in listed])


def by_chain(initvals: Any, chains: int) -> list[Values]:
    """From None, one dict for all chains, or one for each. Keys are names or variables."""
    each = [initvals] * chains if initvals is None or isinstance(initvals, Mapping) else initvals
    if not isinstance(each, Sequence) or not all(isinstance(v or {}, Mapping) for v in each):
        raise InputError("initvals must be a dict of values by name, or a list of one a chain")
    if len(each) != chains:
        raise InputError(
            f"initvals has {counted(len(each), 'dict')} for {counted(chains, 'chain')}"
        )
    named = {
        id(v): {str(getattr(k, "name", k)): value for k, value in (v or {}).items()} for v in each
    }
    return [named[id(given)] for given in each]  # one object for chains that were given one


def require_known(given: Values, names: Collection[str]) -> None:
    if unknown := [name for name in given if name not in names]:
        raise InputError(f"initvals names {unknown[0]!r}; this model samples {', '.join(names)}")


def checked_start(name: str, value: Any, shape: tuple[int, ...], dims: Dims = ()) -> np.ndarray:
    """`value` in this `shape`. A DataArray is laid out by its `dims`."""
    if dims and set(getattr(value, "dims", ())) == set(dims):
        value = value.transpose(*dims)
    try:
        array = np.array(np.broadcast_to(np.asarray(value, float), shape))
    except (ValueError, TypeError):
        raise InputError(f"the start of {name} must be numbers of the shape {shape}") from None
    if not np.isfinite(array).all():
        raise InputError(f"the start of {name} has NaN or infinite values")
    return array


def checked_labels(
    name: str, value: np.ndarray, classes: Sequence[int], axes: int = 2
) -> np.ndarray:
    """`value` is (..., source, *sites), where the sites have so many `axes`."""
    above = np.reshape(classes, (-1, *(1,) * axes))
    if not ((value % 1 == 0) & (value >= 0) & (value < above)).all():
        raise InputError(
            f"the start of {name} must be whole numbers from 0, below {tuple(classes)}"
        )
    return value.astype(np.int8)
