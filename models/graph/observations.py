"""A model's observed variables laid out by pixel: their likelihood, and replicates of them."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.utils import replace_rvs_by_values
from pymc.pytensorf import find_rng_nodes, reseed_rngs
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.tensor.random import shared_rng

from unbleed.errors import InputError
from unbleed.models.family import GIVEN_LABELS, GIVEN_LATENT, Point, seen_in
from unbleed.models.graph.ownership import NONE
from unbleed.models.graph.pixel_terms import (
    PixelTerms,
    add_to_pixels,
    elementwise_logps,
    pixel_numbers,
    possible,
    ties,
)
from unbleed.models.graph.queries import UNCOMPILED, PointFunction, copied, observed_values, parents
from unbleed.models.graph.variables import lattice_axis
from unbleed.models.lattice import draw_classes, summed_out
from unbleed.models.potts import is_potts

type PriorDraws = Callable[[np.random.Generator], dict[str, np.ndarray]]
type Predictives = list[tuple[np.ndarray, np.ndarray]]  # see `Observations._scores`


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


def prior_draws(model: pm.Model, tensors: Mapping[str, Variable]) -> PriorDraws:
    """What draws these `tensors` together, by name."""
    simulator = Simulator(model, list(tensors.values()), [])
    return lambda rng: dict(zip(tensors, simulator(rng, {}), strict=True))


class Observations:
    """An element belongs to the pixel whose labels it depends on, or else to the one that its
    place in an image says. A pixel's labels are summed out in all the `blocks` that no term ties
    to an earlier one.

    Attributes
    ----------
    variables
        The observed variables that lie on pixels.
    planes
        Their data as (mixture, channel, *sites), NaN where a pixel has fewer. None without any.
    given
        What the likelihood of a pixel remains conditional on, if anything.
    """

    def __init__(self, model: pm.Model, blocks: Sequence[PixelTerms], point: Point) -> None:
        self.model, self.lattice = model, blocks[0].stack.lattice
        self.summed = [b for n, b in enumerate(blocks) if not any(ties(a, b) for a in blocks[:n])]
        candidates = [variable for variable in model.observed_RVs if not is_potts(variable)]
        logps = self._logps(candidates)(point) if candidates else []
        self.variables: list[Variable] = []
        self._pixels: list[np.ndarray] = []  # for each of those, the pixel of each term of its logp
        self._unscored: dict[Variable, np.ndarray] = {}  # the pixels of elements without a score
        pixels, data = [], []
        for variable, logp in zip(candidates, logps, strict=True):
            owners, values = (
                self._owners(variable, logp.shape, [*self.summed, *blocks]),
                observed_values(model, variable),
            )
            if (owners == NONE).all() or values.shape[: owners.ndim] != owners.shape:
                continue
            left = owners
            for block in self.summed:
                left = np.where(block.sums.owners.get(variable, NONE) == NONE, left, NONE)
            if (left != NONE).any():
                self._unscored[variable] = left.astype(np.int32).ravel()
            within = (1,) * (values.ndim - owners.ndim)
            pixels.append(np.broadcast_to(owners.reshape(owners.shape + within), values.shape))
            data.append(values)
            self.variables.append(variable)
            self._pixels.append(owners)
        self._places, self._shape = _layout(pixels, self.lattice)
        self.planes = self.as_planes(data) if data else None
        behind = {p for each in self.variables for p in parents(model, each) if not is_potts(p)}
        sizes = [point[model.rvs_to_values[each].name].size for each in behind]
        latent = self.planes is not None and max(sizes, default=0) >= seen_in(self.planes).sum()
        self.given = GIVEN_LABELS if len(self.summed) < len(blocks) else GIVEN_LATENT * int(latent)

    def _logps(self, variables: Sequence[Variable]) -> PointFunction:
        return PointFunction(self.model, elementwise_logps(self.model, variables), mode=UNCOMPILED)

    def _owners(
        self, variable: Variable, shape: tuple[int, ...], blocks: Sequence[PixelTerms]
    ) -> np.ndarray:
        owners = np.full(shape, NONE, np.int32)
        for block in blocks:
            owners = np.where(owners == NONE, block.sums.owners.get(variable, NONE), owners)
        if (axis := lattice_axis(shape, self.lattice)) is not None:
            after = (1,) * (len(shape) - axis - len(self.lattice))
            placed = pixel_numbers(self.lattice).reshape(self.lattice + after)
            owners = np.where(owners == NONE, placed, owners)
        return owners

    def without(self, hidden: np.ndarray) -> pm.Model:
        """A copy of the model, in whose logp the data at the `hidden` sites play no part."""
        model = copied(self.model)
        for variable, pixels in zip(self.variables, self._pixels, strict=True):
            (logp,) = elementwise_logps(model, [model[variable.name]])
            model.observed_RVs.remove(model[variable.name])
            seen = (pixels == NONE) | ~hidden.ravel()[pixels]
            pm.Potential(
                f"{variable.name}, where seen", pt.as_tensor(logp)[seen.nonzero()], model=model
            )
        return model

    def as_planes(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """Values of the `variables`, laid out as `planes` is."""
        planes = np.full(np.prod(self._shape) + 1, np.nan, np.float32)
        planes[self._places] = np.concatenate([np.ravel(each) for each in values])
        return planes[:-1].reshape(self._shape)

    def planes_of(self, block: PixelTerms) -> np.ndarray:
        """Those of the planes, as (plane, *sites), that depend on the block's labels."""
        if self.planes is None:
            return np.empty((0, *self.lattice))
        own = []
        for variable in self.variables:
            shape = observed_values(self.model, variable).shape
            depends = np.asarray(block.sums.owners.get(variable, NONE) != NONE)
            own.append(np.broadcast_to(depends.T, shape[::-1]).T)
        return self.planes[(self.as_planes(own) > 0).reshape(*self._shape[:2], -1).any(2)]

    @cached_property
    def _unscored_logps(self) -> PointFunction:
        return self._logps(list(self._unscored))

    @staticmethod
    def _scores(
        terms: PixelTerms, point: Point, pixels: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each joint class's log weight before a pixel's data are seen, and their likelihood."""
        stack = terms.stack
        observed, weight = (
            possible(each.reshape(len(each), -1)[:, pixels]) for each in terms.scores(point)
        )
        labels, beta = stack.fields(point), stack.beta(point)
        for field, classes in zip(terms.block, terms.joint.T, strict=True):
            alike = stack.neighbourhoods[field].alike(labels[field], stack.classes[field], pixels)
            weight += beta[field] * alike[classes]
        return weight, observed

    def predictives(self, point: Point, pixels: np.ndarray) -> Predictives:
        return [self._scores(terms, point, pixels) for terms in self.summed]

    def log_likelihood(self, point: Point, pixels: np.ndarray, found: Predictives) -> np.ndarray:
        given_labels = np.zeros(np.prod(self.lattice))
        if self._unscored:
            for logp, owners in zip(
                self._unscored_logps(point), self._unscored.values(), strict=True
            ):
                add_to_pixels(np.ravel(logp).astype(float), owners, given_labels)
        return np.sum([summed_out(*each) for each in found], 0) + given_labels[pixels]

    def unseen(
        self, rng: np.random.Generator, point: Point, pixels: np.ndarray, found: Predictives
    ) -> Point:
        """`point`, with each of these pixels' labels redrawn as if its data had not been seen."""
        stack = self.summed[0].stack
        labels = stack.fields(point)
        for terms, (weight, _) in zip(self.summed, found, strict=True):
            joint = terms.joint[draw_classes(rng, weight)]
            labels.reshape(len(labels), -1)[terms.block[:, None], pixels] = joint.T
        return {**point, **stack.split(labels)}


def _layout(
    pixels: Sequence[np.ndarray], lattice: tuple[int, ...]
) -> tuple[np.ndarray, tuple[int, ...]]:
    """Each element's flat place among the planes (-1 for none), and their shape."""
    flat = np.concatenate([np.empty(0, np.int32), *(each.ravel() for each in pixels)])
    order = np.argsort(flat, kind="stable")
    plane = np.empty(flat.size, np.intp)  # how many of the same pixel's elements come before
    plane[order] = np.arange(flat.size) - np.searchsorted(flat[order], flat[order])
    count = int(plane[flat != NONE].max(initial=0)) + 1
    # A last axis that stays within one pixel is taken for colour.
    depths = {e.shape[-1] if e.ndim > 1 and (e == e[..., :1]).all() else 1 for e in pixels}
    channels = depths.pop() if len(depths) == 1 else 1
    places = np.where(flat == NONE, -1, plane * math.prod(lattice) + flat)
    return places, (count // channels, channels, *lattice)
