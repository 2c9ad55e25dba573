"""The sheet model of a region as a family. Only its steps need PyMC."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from unbleed.custom_steps.sheet.sites import own_terms
from unbleed.custom_steps.sheet.state import Constants, State
from unbleed.inference.held_out import blanked, later_points, log_mean
from unbleed.models import family
from unbleed.models.family import (
    Dims,
    Draw,
    Family,
    Point,
    Values,
    Window,
    checked_labels,
    checked_start,
    require_known,
)
from unbleed.models.lattice import Surroundings, draw_classes, summed_out
from unbleed.models.neighbourhood import Lattice
from unbleed.models.potts_draws import draw_potts
from unbleed.models.sheet.ghost import Scale, bounded, less_grain
from unbleed.models.sheet.region import (
    FIELDS,
    KNOTS,
    PARAMETERS,
    SIDES,
    STRENGTH,
    Region,
    pair_in,
    parameters_of,
    unpaired,
    variable_dims,
)
from unbleed.models.sheet.spec import FAMILY, SheetSpec
from unbleed.models.sheet.tuning import TUNING

TUNE = 100
_SCATTERED = 2.0  # prior standard deviations by which the chains' parameters start apart
_NOTES = (
    "The warp, the background, the ghosts' shapes and all outside the region are taken as known.",
    "A pixel's leave-one-out likelihood takes the ghost that falls on it as known.",
)

type PixelPredictive = tuple[np.ndarray, np.ndarray, np.ndarray]


class SheetFamily(Family):
    """`start` is the mean field's point. The two sides stand where other models have sources."""

    name, default_tune = FAMILY, TUNE
    approximations, ink_field = _NOTES, "ink"
    _last_state: State | None = None

    def __init__(self, region: Region, start: Point) -> None:
        self.region, self.start, self.spec, self.constants = (
            region,
            start,
            region.spec,
            Constants(region),
        )
        self.classes = (len(region.coupling),) * 2
        self.neighbourhoods = (Lattice(region.lattice, 4),) * 2
        self.declared, self.coords = variable_dims(region), {"side": list(SIDES)}
        traced = dict.fromkeys(parameters_of(region), ("side",))
        planes = dict.fromkeys(("ghost", "ink"), ("source", "y", "x"))
        images = {"sources": ("source", "channel", "y", "x"), "probe_source": ("source", "probe")}
        self.dims = self.declared | traced | planes | images

    @classmethod
    def stored(cls, attrs: Mapping[Any, Any], known: xr.Dataset) -> Self:
        """The reverse of `attrs` and `known`."""
        spec = SheetSpec(**json.loads(attrs["spec"]))
        return cls(Region.of_arrays(known, **json.loads(attrs["region"]), spec=spec), {})

    def attrs(self) -> dict[str, Any]:
        sizes = {
            name: getattr(self.region, name) for name in ("cell", "reach", "additive", "viewed")
        }
        return {"spec": json.dumps(asdict(self.spec)), "region": json.dumps(sizes)}

    def known(self) -> xr.Dataset:
        return xr.Dataset(self.region.arrays())

    @property
    def planes(self) -> np.ndarray:
        """Darkness along each side's colour axes."""
        return self.region.darkness

    def picture(self, planes: np.ndarray) -> np.ndarray:
        darkness = np.einsum("sca,sayx->scyx", self.region.to_channels, np.nan_to_num(planes))
        return Scale(self.region.additive).pixels(darkness)

    def steps(self, point: Point) -> Sequence[Any]:
        from unbleed.custom_steps.sheet.steps import sheet_steps
        from unbleed.models.sheet.build import build_sheet_model

        return sheet_steps(build_sheet_model(self.region, point, "int8"))

    def starts(self, seed: int, initvals: Sequence[Values]) -> tuple[list[Point], np.ndarray]:
        points: list[Point] = []
        for chain, given in enumerate(initvals):
            require_known(given, self.declared)
            drawn = self._prior_values(np.random.default_rng([seed, chain]), _SCATTERED)
            point = {**self.start, **{k: v for k, v in drawn.items() if not self.declared[k]}}
            for name, value in given.items():
                point[name] = checked_start(name, value, point[name].shape, self.declared[name])
            point["labels"] = checked_labels("labels", point["labels"], self.classes)
            points.append(point)
        return points, family.choose_probes(-np.abs(State(self.constants, points[0]).behind[0, 0]))

    def _prior_values(self, rng: np.random.Generator, width: float = 1.0) -> dict[str, np.ndarray]:
        """Of all but the labels and the marks."""
        region, shapes = (
            self.region,
            [(2, 2, d.shape[1], a.shape[1]) for d, a in self.constants.hats],
        )
        drawn = region.estimates.T * np.exp(rng.normal(0, width * region.log_sd.T))
        means = rng.normal(region.field_mean.T, width * region.field_sd[..., -1].T)
        pairs = dict(zip((*PARAMETERS, *FIELDS), (*drawn, *means), strict=True))
        standard = map(rng.standard_normal, (*shapes, region.lattice))
        return unpaired(pairs, region) | dict(zip((*KNOTS, "through"), standard, strict=True))

    def prior_draw(self, rng: np.random.Generator) -> Values:
        drawn = self._prior_values(rng)
        return {name: pair_in(drawn, name, self.region) for name in parameters_of(self.region)}

    def values(self, point: Point) -> Point:
        """Each of the declared variables at `point`."""
        return point

    def _state_at(self, point: Point) -> State:
        """The recorder asks three things of each point."""
        values, last = self.values(point), self._last_state
        if last is None or not all(np.array_equal(last.point[k], values[k]) for k in self.declared):
            last = State(self.constants, {name: np.array(values[name]) for name in self.declared})
        self._last_state = last
        return last

    def read(self, point: Point) -> Draw:
        state, region = self._state_at(point), self.region
        # The ghost's departure is integrated out of the model. The marks that are not shown are
        # fresh standard normals, and so serve to draw it.
        share = state.ghost_variance / state.variance
        drawn = state.ghost + share * state.deviation
        drawn += np.sqrt(state.ghost_variance * (1 - share)) * ~state.marked * state.point["marks"]
        expected, stroke = state.fields[:, STRENGTH, None] * state.behind, region.cell / TUNING.cell
        ghost = self.constants.seen * [
            bounded(less_grain(drawn[s], expected[s], stroke), region.bound[s]) for s in range(2)
        ]
        by_channel = np.einsum("sca,sayx->scyx", region.to_channels, ghost) + region.given
        pages = Scale(region.additive).without(self.scans, by_channel)
        # As for the page's mask, a mark's fringe is its own too.
        own = (state.marks + state.deviation + state.ghost - ghost)[:, 0]
        inked = own > region.ink_limit
        fields = {"sources": pages, "ghost": ghost[:, 0], "ink": 1.0 * inked}
        parameters = {name: state.pair(name) for name in parameters_of(region)}
        return Draw(parameters, state.labels[None], fields, untraced=state.point)

    @cached_property
    def scans(self) -> np.ndarray:
        """NaN would spread through the running means, so what was not seen is background."""
        return self.picture(
            np.where(self.constants.seen, self.region.darkness, self.region.background)
        )

    def probed(self, fields: Values, probes: np.ndarray) -> Values:
        return {"probe_source": fields["ghost"].reshape(2, -1)[:, probes]}

    @cached_property
    def _samples(self) -> tuple[Surroundings, Surroundings]:
        scored = family.pick_pixels(family.seen_in(self.planes), family.SCORED_PIXELS)
        lattice = self.region.lattice
        return Surroundings(lattice, scored), Surroundings(lattice, family.predicted(scored))

    def _predictives(self, point: Point, around: Surroundings) -> list[PixelPredictive]:
        """For each side: its classes' log weights (class, pixel), misses and variances."""
        state, dists = self._state_at(point), []
        alike = around.alike(state.labels, self.classes[0], 4)
        for side in range(2):
            own = own_terms(state, side, pixels=around.pixels)
            odds, deviation, variance = (
                a[..., 0, :] for a in (own.odds, own.deviation, own.variance)
            )
            weights = odds + own.coupling @ alike[side]
            dists.append(
                (weights, deviation - own.mean[..., None], variance + own.sd[..., None] ** 2)
            )
        return dists

    def log_likelihood(self, point: Point) -> np.ndarray:
        return _log_likelihood(self._predictives(point, self._samples[0]))

    def pixel_draw(self, point: Point, rng: np.random.Generator) -> Values:
        pixels = self._samples[1].pixels
        dists, at, changes = self._predictives(point, self._samples[1]), np.arange(pixels.size), []
        for weights, deviation, variance in dists:
            drawn = draw_classes(rng, weights)
            sd = np.sqrt(np.nan_to_num(variance[drawn, :, at], posinf=0))
            changes.append((rng.normal(0, sd) - deviation[drawn, :, at]).T)
        planes = self.planes.reshape(-1, self.planes[0, 0].size)[:, pixels] + np.concatenate(
            changes
        )
        found = {
            "log_likelihood": _log_likelihood(dists),
            "replicate": planes[family.shown_planes(self.planes, pixels), at],
        }
        return {name: value.astype(np.float32) for name, value in found.items()}

    def held_out(
        self, states: Sequence[Values], hidden: np.ndarray, pixels: np.ndarray
    ) -> np.ndarray:
        points, around = [*map(self.point, states)], Surroundings(self.region.lattice, pixels)
        rest = self.region._replace(darkness=np.where(hidden, np.nan, self.region.darkness))
        steps, constants = self.fast_steps(points[0]), Constants(rest)
        for step in steps:
            step.constants = constants
        starts = (
            {name: blanked(v, hidden) if name == "labels" else v for name, v in point.items()}
            for point in points
        )
        drawn = later_points(steps, starts)
        return log_mean(_log_likelihood(self._predictives(point, around)) for point in drawn)

    def fast_steps(self, point: Point) -> Sequence[Any]:
        """New ones, which may be changed."""
        return self.steps(point)

    def log_prior(self, posterior: xr.Dataset) -> Values:
        region, found = self.region, {}
        for name, on_page, sd in zip(PARAMETERS, region.estimates.T, region.log_sd.T, strict=True):
            if name in posterior:
                logs = np.log(posterior[name].values / on_page)
                found[name] = -((logs / sd) ** 2 / 2 + logs).sum(-1)
        for name, mean, sd in zip(
            FIELDS, region.field_mean.T, region.field_sd[..., -1].T, strict=True
        ):
            found[name] = -(((posterior[name].values - mean) / sd) ** 2).sum(-1) / 2
        return found

    def state(self, point: Point) -> dict[str, tuple[Dims, np.ndarray]]:
        values = self.values(point)
        return {name: (dims, values[name]) for name, dims in self.declared.items()}

    def point(self, state: Values) -> Point:
        return {name: state[name] for name in self.declared}

    def replicate(self, rng: np.random.Generator, state: Values, window: Window) -> np.ndarray:
        return rng.normal(*self.moments(state, window))

    def moments(self, state: Values, window: Window) -> tuple[np.ndarray, np.ndarray]:
        at = State(self.constants, state)
        return at.mean[window], np.sqrt(at.variance[window])

    def prior_replicate(
        self, rng: np.random.Generator, labels: np.ndarray | None, window: Window
    ) -> np.ndarray:
        """Labels from the prior are Potts draws, without the odds between the classes."""
        if labels is None:
            dist = self.region.lattice, self.spec.beta, self.classes[0], 4
            labels = np.array([draw_potts(rng, *dist) for _ in SIDES])
        point = self._prior_values(rng) | {"labels": labels, "marks": 0 * self.region.background}
        bare = State(self.constants, point)
        marks = rng.normal(bare.by_class("mean"), bare.by_class("sd"))
        return self.replicate(rng, point | {"marks": marks}, window)


def _log_likelihood(dists: list[PixelPredictive]) -> np.ndarray:
    total = []
    for weights, deviation, variance in dists:
        terms = np.where(
            variance < np.inf, deviation**2 / variance + np.log(2 * np.pi * variance), 0
        )
        total.append(summed_out(weights, -terms.sum(1) / 2))
    return np.sum(total, axis=0)
