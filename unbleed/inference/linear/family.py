"""The linear model as a family. Only its steps need PyMC."""

import json
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import combinations
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy.special import softmax

from unbleed.inference.held_out import blanked, later_points
from unbleed.inference.linear import starts as starting
from unbleed.inference.linear.inks import on_bare_paper, spare_sources, unmixable
from unbleed.inference.linear.starts import best_modes, converged
from unbleed.inference.modes import Mode, mode_for, rival_note
from unbleed.models import family
from unbleed.models.family import SAMPLE_DIMS, Dims, Draw, LinearMixture, Point, Values, Window
from unbleed.models.lattice import paired, unpaired
from unbleed.models.linear.background import KNOTS
from unbleed.models.linear.forward import class_moments, draw_mixtures, paint
from unbleed.models.linear.mixtures import Mixtures
from unbleed.models.linear.pointwise import PixelPredictive, PixelSample
from unbleed.models.linear.problem import FAMILY, PriorScales, Problem
from unbleed.models.linear.sources import LocalPrior
from unbleed.models.linear.spec import ModelSpec
from unbleed.models.potts_draws import draw_potts

TUNE = 60
_PRIOR_SWEEPS = 30
_PLANE_DIMS = ("mixture", "channel", "y", "x")
_MERGED = "Each channel has its own labels; those reported merge the channels' probabilities."
_HALO = "The blur of each ghost was estimated first, and is taken as known."
_STRAY = "The hue of dark marks unlike the ink was set aside first, and is taken as known."
_IMPUTED = "Values that were clipped at white are drawn once from above it, and then taken as data."


class LinearFamily(LinearMixture):
    """`rough` is a first guess of the parameters. Without `collapsed`, the sweep is the paper's."""

    name, default_tune = FAMILY, TUNE

    def __init__(self, problem: Problem, rough: Point | None = None, collapsed: bool = True):
        self.problem, self.rough, self.collapsed, self.spec = (
            problem,
            rough,
            collapsed,
            problem.spec,
        )
        self.classes = problem.spec.class_counts
        self.neighbourhoods = (problem.lattice,) * problem.spec.sources
        fields = {"labels": problem.label_dims, "background": _PLANE_DIMS, **problem.pixel_fields}
        probes = {"probe_source": ("source", "probe"), "probe_background": ("mixture", "probe")}
        self.dims, self.redrawn = problem.dims | fields | probes, [*problem.pixel_fields]
        notes = {
            family.ESTIMATED_NORMALISER: problem["beta"].free.size,
            _MERGED: problem.panels[1:],
            _HALO: problem.sizes.blur is not None,
            _STRAY: problem.stray,
            _IMPUTED: problem.sizes.clipped,
        }
        self.approximations = [note for note, holds in notes.items() if holds]
        # With no more to a pixel's distribution than its neighbours' labels, only those are
        # recorded.
        self.predicts_later = not (problem.sources.not_integrable or problem.background)

    @classmethod
    def stored(cls, attrs: Mapping[Any, Any], planes: np.ndarray) -> Self:
        """The reverse of `attrs`."""
        spec, within_variance = (
            ModelSpec(**json.loads(attrs["spec"])),
            np.array(json.loads(attrs["spread"])),
        )
        collapsed = json.loads(attrs["settings"]).get("collapsed", True)
        others = json.loads(attrs.get("sizes", "{}"))
        others.update({name: np.array(each) for name, each in others.items() if np.ndim(each)})
        sizes = PriorScales(within_variance, **others)
        return cls(Problem(Mixtures.from_gaps(planes), spec, sizes), None, collapsed)

    def attrs(self) -> dict[str, Any]:
        sizes = {k: np.asarray(v).tolist() for k, v in self.problem.sizes._asdict().items()}
        found = {"spec": self.spec.to_dict(), "spread": sizes.pop("within_variance")}
        found["sizes"] = {name: value for name, value in sizes.items() if value is not None}
        return {name: json.dumps(value) for name, value in found.items()}

    @property
    def planes(self) -> np.ndarray:
        return self.problem.given.with_gaps()

    def steps(self, point: Point) -> Sequence[Any]:
        from unbleed.custom_steps.linear.sweep import gibbs_steps
        from unbleed.models.linear.build import Initialised, declare_model

        model = declare_model(Initialised(self.problem, {}), {}, "float32")
        return gibbs_steps(model, collapsed=self.collapsed)

    def collapsed_sweep(self, steps: Sequence[Any]) -> Sequence[Any]:
        from unbleed.custom_steps.linear.sweep import without_sources

        return without_sources(steps)

    def modes(
        self, given: Values, iterations: int, advance: Callable[[], None] = lambda: None
    ) -> list[Mode]:
        """The best mean-field fit and any close rival, or the fit from the user's own classes."""
        point = starting.checked_point(self.problem, given)
        first = starting.mean_field_from(self.problem, self.rough, point)
        mode = converged(first, iterations, advance)
        return [mode] if starting.picks_a_mode(given) else best_modes(mode, iterations, advance)

    def starts(self, seed: int, initvals: Sequence[Values]) -> tuple[list[Point], np.ndarray]:
        points: list[Point] = []
        for chain, given in enumerate(initvals):
            if not chain or given is not initvals[chain - 1]:
                modes = self.modes(given, starting.STARTING_ITERATIONS)
                fits = [(mode.state, starting.fitted_fields(mode.state)) for mode in modes]
            fit, fields = mode_for(fits, chain, len(initvals))
            scattered = starting.scattered_start(fit, np.random.default_rng([seed, chain]))
            points.append(self.start(scattered | fields, given))
        self.rival = rival_note(modes, len(initvals))
        return points, family.choose_probes(modes[0].state.probability().max(2).min((0, 1)))

    def couplings(self, point: Point) -> dict[int, float]:
        beta = self.values(point)["beta"]
        return {source: beta[source] for source in self.problem["beta"].free}

    def class_divergences(self, point: Point) -> dict[tuple[int, int, int], float]:
        """Between the normal distributions of the data, with the other sources in class 0."""
        problem, found = self.problem, {}
        matrices, states = problem.matrices_of(self.values(point)), problem.states
        mean, covariance = matrices.observed(*problem.by_state(matrices))
        for source in range(self.spec.sources):
            alone = ~(np.delete(states.labels, source, 1).any(1) | states.edge.any(1))
            for a, b in combinations(np.flatnonzero(alone), 2):
                first, second, gap = covariance[:, a], covariance[:, b], mean[:, a] - mean[:, b]
                outer = gap[..., None] * gap[:, None]
                both = np.linalg.solve(first, second + outer) + np.linalg.solve(
                    second, first + outer
                )
                pair = source, states.labels[a, source], states.labels[b, source]
                found[pair] = np.trace(both, 0, 1, 2).sum() / 4 - gap.size / 2
        return found

    def start(self, fitted: Point, given: Values) -> Point:
        return self.kept({**fitted, **starting.checked_point(self.problem, given)})

    def kept(self, point: Point) -> Point:
        """Fields that can be integrated out don't depend on their last draw."""
        if self.problem.sources.not_integrable:
            return point
        return {
            name: value for name, value in point.items() if name not in self.problem.pixel_fields
        }

    def completed(self, kept: Point) -> Point:
        shapes = {k: self.problem.shape_of(dims) for k, dims in self.problem.pixel_fields.items()}
        return {**{k: np.broadcast_to(np.float32(0), shape) for k, shape in shapes.items()}, **kept}

    def values(self, point: Point) -> dict[str, np.ndarray]:
        """The parameters under their names in the trace, and the fields that `point` has."""
        fields = {name: point[name] for name in ("labels", "sources") if name in point}
        return self.problem.values(point) | fields

    def read(self, point: Point) -> Draw:
        labels = self.problem.as_panels(point["labels"])
        rest = self.untraced(point), {name: point[name] for name in self.redrawn}
        return Draw(self.problem.traced(point), labels, self.averaged(point), {}, *rest)

    def untraced(self, values: Values) -> Values:
        """Replicates draw the sources afresh, so those are not among them."""
        return {name: values[name] for name in ("labels", KNOTS) if name in values}

    def averaged(self, values: Values) -> Values:
        """The fields whose mean and sd a fit keeps."""
        fields = {"sources": self.problem.coloured(values["sources"], values)}
        if background := self.problem.background:
            fields[KNOTS] = knots = values[KNOTS].astype(np.float32)
            fields["background"] = background.planes(knots)
        return fields

    def probed(self, fields: Values, probes: np.ndarray) -> Values:
        named = {"probe_source": "sources", "probe_background": "background"}
        return {
            probe: field.reshape(*field.shape[:2], -1).take(probes, -1).sum(1) / field.shape[1]
            for probe, name in named.items()
            if (field := fields.get(name)) is not None
        }

    @cached_property
    def _samples(self) -> tuple[PixelSample, PixelSample]:
        scored = family.pick_pixels(self.problem.data.seen, family.SCORED_PIXELS)
        return PixelSample(self.problem, scored), PixelSample(
            self.problem, family.predicted(scored)
        )

    def predictives(self, sample: PixelSample, point: Point) -> list[PixelPredictive]:
        values = self.values(point)
        return sample.dists(values, sample.local_priors(values))

    def log_likelihood(self, point: Point) -> np.ndarray:
        return self._samples[0].log_likelihood(self.predictives(self._samples[0], point))

    def pixel_draw(self, point: Point, rng: np.random.Generator) -> Values:
        sample = self._samples[1]
        if not self.predicts_later:
            return _predicted(sample, self.predictives(sample, point), rng)
        labels = self.problem.as_panels(point["labels"])
        return {
            "alike": paired(sample.around.alike(labels, max(self.classes), self.spec.neighbours))
        }

    def predictions(self, posterior: xr.Dataset, pixel_draws: xr.Dataset) -> Values:
        sample, rng, alike = self._samples[1], np.random.default_rng(0), pixel_draws.alike.values
        draws = {str(name): each.values for name, each in posterior.items()}
        found: dict[str, np.ndarray] = {}
        for at in np.ndindex(alike.shape[:2]):
            values = {"beta": np.asarray(self.problem["beta"].fixed)} | {
                k: v[at] for k, v in draws.items()
            }
            counts = unpaired(alike[at], sample.around.pixels.size)
            local = [LocalPrior(values["beta"][:, None, None] * panel) for panel in counts]
            for name, value in _predicted(sample, sample.dists(values, local), rng).items():
                if name not in found:
                    found[name] = np.empty((*alike.shape[:2], *value.shape), value.dtype)
                found[name][at] = value
        return found

    def log_prior(self, posterior: xr.Dataset) -> Values:
        found = {}
        for parameter in self.problem.parameters.values():
            if parameter.prior and parameter.free.size and parameter.name in posterior:
                draws = posterior[parameter.name].values
                logp = parameter.prior.logp(draws).reshape(*draws.shape[:2], -1)
                logp = logp if parameter.fixed is None else logp[..., parameter.free]
                found[parameter.name] = np.where(np.isfinite(logp), logp, 0).sum(-1)
        return found

    def state(self, point: Point) -> dict[str, tuple[Dims, np.ndarray]]:
        return {name: (self.dims[name], value) for name, value in self.values(point).items()}

    def point(self, state: Values) -> Point:
        fields = {name: state[name] for name in ("labels", "sources") if name in state}
        return self.problem.point_of(state) | fields

    def annotated(self, posterior: xr.Dataset) -> xr.Dataset:
        """The classes that a source doesn't have become NaN."""
        for name, dims in self.problem.dims.items():
            if name in posterior and "class_id" in dims:
                posterior[name] = family.without_spares(posterior[name], self.classes)
        for parameter in self.problem.parameters.values():
            if parameter.name in posterior and parameter.fixed is not None:
                fixed = np.flatnonzero(~np.isnan(parameter.fixed))
                family.mark_fixed(posterior[parameter.name], fixed)
        return posterior

    def label_order(self, posterior: xr.Dataset, probability: np.ndarray) -> np.ndarray | None:
        """From light to dark, and then the empty classes. A class that is the paper stays first."""
        light = posterior.class_mean.mean((*SAMPLE_DIMS, "channel")).values
        empty = probability.sum((2, 3)) < 0.5
        spare = np.arange(light.shape[1]) >= np.array(self.classes)[:, None]
        paper = np.broadcast_to(np.arange(light.shape[1]) == 0, light.shape)
        return np.lexsort((-light, empty, spare, ~paper & self.problem.paper_comes_first))

    def as_modelled(self, planes: np.ndarray) -> np.ndarray:
        return self.problem.scale.forth(planes)

    def class_clouds(self, means: Values, planes: list[int]) -> dict[str, tuple[np.ndarray, ...]]:
        problem, matrices = self.problem, self.problem.matrices_of(means)
        mean, covariance = matrices.observed(*problem.by_state(matrices))
        if problem.sizes.paper is not None:
            mean = mean + problem.sizes.paper[0].ravel()[problem.groups.data][:, None]
        slope, mean = problem.scale.slope(mean), problem.scale.back(mean)
        covariance = slope[..., None] * covariance * slope[..., None, :]
        (group, _), rows = np.transpose([np.argwhere(problem.groups.data == p)[0] for p in planes])
        return {
            ",".join(map(str, labels)): (mean[group, q, rows], covariance[group, q][rows][:, rows])
            for q, labels in enumerate(problem.states.labels)
            if not problem.states.edge[q].any()
        }

    def other_ink(self, state: Values) -> np.ndarray:
        point = self.point(state)
        rare = on_bare_paper(self.problem, point)
        return rare if rare.any() else unmixable(self.problem, point)

    def spare_sources(self, state: Values) -> list[int]:
        return spare_sources(self.problem, self.point(state))

    def held_out(
        self, states: Sequence[Values], hidden: np.ndarray, pixels: np.ndarray
    ) -> np.ndarray:
        sample, pooled = (
            PixelSample(self.problem, pixels),
            [PooledPredictive() for _ in self.problem.panels],
        )
        starts = (self.blanked(self.point(state), hidden) for state in states)
        rest = self.problem.with_data(
            Mixtures.from_gaps(np.where(hidden, np.nan, self.problem.data.with_gaps()))
        )
        for point in later_points(self.steps_on(rest), starts):
            for pool, dist in zip(pooled, self.predictives(sample, point), strict=True):
                pool.add(dist)
        return sample.log_likelihood([pool.dist() for pool in pooled])

    def steps_on(self, problem: Problem) -> Sequence[Any]:
        """For the same model, with fewer of its data."""
        return LinearFamily(problem).steps({})

    def blanked(self, point: Point, hidden: np.ndarray) -> Point:
        """With bare paper in the `hidden` pixels, so that nothing is left of what they held."""
        values = self.values(point)
        found = {"labels": blanked(values["labels"], hidden)}
        if "sources" in point:
            means = paint(values["class_mean"], found["labels"])
            found["sources"] = np.where(hidden, means, point["sources"])
        return self.completed({k: np.asarray(found.get(k, v), v.dtype) for k, v in point.items()})

    def _paper(self, values: Values, window: Window) -> np.ndarray | float:
        """The background, and whatever was taken off the data before the fit."""
        problem, (_, rows, columns), paper = self.problem, window, 0.0
        if problem.sizes.clipped or problem.sizes.blur is not None or problem.stray:
            paper = problem.scale.forth(problem.given.planes[window]) - problem.data.planes[window]
        if problem.background:
            paper += problem.background.planes(values[KNOTS], rows)[..., columns]
        return paper

    def _drawn(
        self, rng: np.random.Generator, values: Values, labels: np.ndarray, window: Window
    ) -> np.ndarray:
        mixed = draw_mixtures(rng, self.spec, values, labels) + self._paper(values, window)
        return self.problem.scale.back(mixed)

    def replicate(self, rng: np.random.Generator, state: Values, window: Window) -> np.ndarray:
        return self._drawn(rng, state, state["labels"][window], window)

    def moments(self, state: Values, window: Window) -> tuple[np.ndarray, np.ndarray]:
        mean, sd = class_moments(self.spec, state, state["labels"][window])
        return mean + self._paper(state, window), sd

    def prior_draw(self, rng: np.random.Generator) -> Values:
        point = {
            parameter.variable: parameter.variable_prior.draw(rng, parameter.variable_shape)
            for parameter in self.problem.parameters.values()
            if parameter.prior and parameter.free.size
        }
        return self.problem.values(point)

    def prior_replicate(
        self, rng: np.random.Generator, labels: np.ndarray | None, window: Window
    ) -> np.ndarray:
        values = self.prior_draw(rng)
        if labels is not None:
            return self._drawn(rng, values, labels[window], window)
        shape, neighbours = self.problem.data.seen[window].shape, self.spec.neighbours
        dists = zip(values["beta"], self.classes, strict=True)
        fields = [draw_potts(rng, shape, *dist, neighbours, _PRIOR_SWEEPS) for dist in dists]
        return self._drawn(rng, values, np.array(fields), window)


def _predicted(
    sample: PixelSample, dists: list[PixelPredictive], rng: np.random.Generator
) -> Values:
    found = {
        "log_likelihood": sample.log_likelihood(dists),
        "replicate": sample.replicate(rng, dists),
    }
    return {name: value.astype(np.float32) for name, value in found.items()}


class PooledPredictive:
    """A panel's distributions over many draws, with each state's matched in mean and covariance.

    Their plain average would be unfair to smooth sources, whose distribution at each draw is
    narrow.
    """

    def __init__(self) -> None:
        self.weight: Any = 0.0
        self.first: Any = 0.0
        self.second: Any = 0.0

    def add(self, dist: PixelPredictive) -> None:
        share, mean = softmax(dist.log_weight, 0)[:, None] + 1e-100, dist.mean
        covariance = np.einsum("gqikp,gqjkp->gqijp", dist.root, dist.root)
        self.weight = self.weight + share
        self.first = self.first + share * mean
        self.second = self.second + share[:, None] * (
            covariance + mean[:, :, None] * mean[:, :, :, None]
        )

    def dist(self) -> PixelPredictive:
        mean = self.first / self.weight
        covariance = self.second / self.weight[:, None] - mean[:, :, None] * mean[:, :, :, None]
        root = np.moveaxis(np.linalg.cholesky(np.moveaxis(covariance, -1, 0)), 0, -1)
        return PixelPredictive(np.log(self.weight[:, 0]), mean, root)
