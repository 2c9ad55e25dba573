"""The linear model as a family. Only its steps need PyMC."""

import json
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from unbleed.custom_steps.linear import starting
from unbleed.custom_steps.linear.mean_field import MeanField
from unbleed.models import family
from unbleed.models.family import SAMPLE_DIMS, Dims, Draw, Family, Point, Values, Window
from unbleed.models.lattice import joint_classes
from unbleed.models.linear.forward import class_moments, draw_mixtures
from unbleed.models.linear.independent import LocalLaw
from unbleed.models.linear.mixtures import Mixtures
from unbleed.models.linear.pointwise import PixelLaw, PixelSample
from unbleed.models.linear.problem import FAMILY, SOURCE_DIMS, Problem
from unbleed.models.linear.spec import ModelSpec
from unbleed.models.neighbourhood import paired, unpaired
from unbleed.models.swendsen_wang import draw_potts

TUNE = 60
_PRIOR_SWEEPS = 30
_MERGED = "Each channel has its own labels; those reported merge the channels' probabilities."


class LinearFamily(Family):
    """`rough` is a first guess of the parameters. Without `collapsed`, the sweep is the paper's."""

    name = FAMILY

    def __init__(self, problem: Problem, rough: Point | None = None, collapsed: bool = True):
        self.problem, self.rough, self.collapsed, self.spec = (
            problem,
            rough,
            collapsed,
            problem.spec,
        )
        self.classes = problem.spec.class_counts
        self.neighbours = (problem.spec.neighbours,) * problem.spec.sources
        fields = {"labels": problem.label_dims, "sources": SOURCE_DIMS}
        self.dims = problem.dims | fields | {"probe_source": ("source", "probe")}
        notes = {
            family.ESTIMATED_NORMALISER: problem["beta"].free.size,
            _MERGED: problem.panels[1:],
        }
        self.approximations = [note for note, holds in notes.items() if holds]
        # With no more to a pixel's law than its neighbours' labels, only those are recorded.
        self.predicts_later = not problem.sources.not_integrable

    @classmethod
    def stored(cls, attrs: Mapping[Any, Any], planes: np.ndarray) -> Self:
        """The reverse of `attrs`."""
        spec, spread = ModelSpec(**json.loads(attrs["spec"])), np.array(json.loads(attrs["spread"]))
        collapsed = json.loads(attrs["settings"]).get("collapsed", True)
        return cls(Problem(Mixtures.from_gaps(planes), spec, spread), None, collapsed)

    def attrs(self) -> dict[str, Any]:
        spread = self.problem.spread.tolist()
        return {"spec": json.dumps(self.spec.to_dict()), "spread": json.dumps(spread)}

    @property
    def default_tune(self) -> int:
        return TUNE

    @property
    def planes(self) -> np.ndarray:
        return self.problem.data.with_gaps()

    def steps(self, point: Point) -> Sequence[Any]:
        from unbleed.custom_steps.linear.sweep import gibbs_steps
        from unbleed.models.linear.build import Posed, declare_model

        model = declare_model(Posed(self.problem, {}), {}, "float32")
        return gibbs_steps(model, collapsed=self.collapsed)

    def mean_field(self, given: Values) -> MeanField:
        """Not yet run, and begun at the user's starting values."""
        point = starting.checked_point(self.problem, given)
        return starting.mean_field_from(self.problem, self.rough, point)

    def starts(self, seed: int, initvals: Sequence[Values]) -> tuple[list[Point], np.ndarray]:
        points: list[Point] = []
        for chain, given in enumerate(initvals):
            if not chain or given is not initvals[chain - 1]:
                fit = self.mean_field(given)
                fit.run(starting.STARTING_ITERATIONS)
                fields = starting.fitted_fields(fit)
            scattered = starting.scattered_start(fit, np.random.default_rng([seed, chain]))
            points.append(self.start(scattered | fields, given))
        return points, family.choose_probes(fit.probability().max(2).min((0, 1)))

    def start(self, fitted: Point, given: Values) -> Point:
        return self.kept({**fitted, **starting.checked_point(self.problem, given)})

    def kept(self, point: Point) -> Point:
        """Sources that can be integrated out don't depend on their last draw."""
        if self.problem.sources.not_integrable:
            return point
        return {name: value for name, value in point.items() if name != "sources"}

    def completed(self, kept: Point) -> Point:
        return {"sources": np.broadcast_to(np.float32(0), self.problem.source_shape), **kept}

    def values(self, point: Point) -> dict[str, np.ndarray]:
        """The parameters under their names in the trace, and the fields that `point` has."""
        fields = {name: point[name] for name in ("labels", "sources") if name in point}
        return self.problem.values(point) | fields

    def read(self, point: Point) -> Draw:
        labels = self.problem.as_panels(point["labels"])
        return Draw(self.problem.traced(point), labels, {"sources": point["sources"]})

    def probed(self, fields: Values, probes: np.ndarray) -> Values:
        sources = fields["sources"].reshape(*self.problem.source_shape[:2], -1)
        return {"probe_source": sources[..., probes].mean(1)}

    @cached_property
    def _samples(self) -> tuple[PixelSample, PixelSample]:
        scored = family.pick_pixels(self.problem.data.seen, family.SCORED_PIXELS)
        return PixelSample(self.problem, scored), PixelSample(
            self.problem, family.predicted(scored)
        )

    def pixel_laws(self, sample: PixelSample, point: Point) -> list[PixelLaw]:
        values = self.values(point)
        return sample.laws(values, sample.local_laws(values))

    def log_likelihood(self, point: Point) -> np.ndarray:
        return self._samples[0].log_likelihood(self.pixel_laws(self._samples[0], point))

    def pixel_draw(self, point: Point, rng: np.random.Generator) -> Values:
        sample = self._samples[1]
        if not self.predicts_later:
            return _predicted(sample, self.pixel_laws(sample, point), rng)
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
            local = [LocalLaw(values["beta"][:, None, None] * panel) for panel in counts]
            for name, value in _predicted(sample, sample.laws(values, local), rng).items():
                if name not in found:
                    found[name] = np.empty((*alike.shape[:2], *value.shape), value.dtype)
                found[name][at] = value
        return found

    def log_prior(self, posterior: xr.Dataset) -> Values:
        found = {}
        for parameter in self.problem.parameters.values():
            if parameter.prior and parameter.free.size:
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
        for parameter in self.problem.parameters.values():
            if (name := parameter.name) not in posterior:
                continue
            if "label" in parameter.dims:
                posterior[name] = family.without_spares(posterior[name], self.classes)
            if parameter.fixed is not None:
                family.mark_fixed(posterior[name], np.flatnonzero(~np.isnan(parameter.fixed)))
        return posterior

    def label_order(self, posterior: xr.Dataset, probability: np.ndarray) -> np.ndarray | None:
        """From light to dark, and then the empty classes."""
        light = posterior.class_mean.mean((*SAMPLE_DIMS, "channel")).values
        empty = probability.sum((2, 3)) < 0.5
        spare = np.arange(light.shape[1]) >= np.array(self.classes)[:, None]
        return np.lexsort((-light, empty, spare))

    def anchors(self) -> Sequence[int] | None:
        return self.spec.anchors

    def class_clouds(self, means: Values, planes: list[int]) -> dict[str, tuple[np.ndarray, ...]]:
        problem, matrices = self.problem, self.problem.matrices_of(means)
        mean, covariance = matrices.observed(*matrices.by_joint_class(problem.plane_labels))
        (group, _), rows = np.transpose([np.argwhere(problem.groups.data == p)[0] for p in planes])
        return {
            ",".join(map(str, labels)): (mean[group, q, rows], covariance[group, q][rows][:, rows])
            for q, labels in enumerate(joint_classes(self.classes))
        }

    def typical_state(self, means: Values, labels: np.ndarray, last: Values) -> Values:
        return {**last, **means, "labels": labels}

    def replicate(self, rng: np.random.Generator, state: Values, window: Window) -> np.ndarray:
        return draw_mixtures(rng, self.spec, state, state["labels"][window])

    def moments(self, state: Values, window: Window) -> tuple[np.ndarray, np.ndarray]:
        return class_moments(state, state["labels"][window])

    def prior_values(self, rng: np.random.Generator) -> Values:
        point = {
            parameter.variable: parameter.prior.draw(rng, parameter.variable_shape)
            for parameter in self.problem.parameters.values()
            if parameter.prior and parameter.free.size
        }
        return self.problem.values(point)

    def prior_replicate(
        self, rng: np.random.Generator, labels: np.ndarray | None, window: Window
    ) -> np.ndarray:
        values = self.prior_values(rng)
        if labels is not None:
            return draw_mixtures(rng, self.spec, values, labels[window])
        height, width = self.problem.data.seen[window].shape
        laws = zip(values["beta"], self.classes, self.neighbours, strict=True)
        fields = [draw_potts(rng, (height, width), *law, _PRIOR_SWEEPS) for law in laws]
        return draw_mixtures(rng, self.spec, values, np.array(fields))


def _predicted(sample: PixelSample, laws: list[PixelLaw], rng: np.random.Generator) -> Values:
    found = {
        "log_likelihood": sample.log_likelihood(laws),
        "replicate": sample.replicate(rng, laws),
    }
    return {name: value.astype(np.float32) for name, value in found.items()}
