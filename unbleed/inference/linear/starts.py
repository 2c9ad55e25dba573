"""Where the linear model's chains start: in the best mode that its mean field finds."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from unbleed.errors import InputError
from unbleed.inference import modes
from unbleed.inference.linear.inks import has_writing
from unbleed.inference.linear.mean_field import MeanField
from unbleed.inference.modes import Mode
from unbleed.models.family import Point, Values, checked_labels, checked_start, require_known
from unbleed.models.lattice import likeliest
from unbleed.models.linear import starts
from unbleed.models.linear.background import KNOTS
from unbleed.models.linear.mixtures import Mixtures
from unbleed.models.linear.parameter import Parameter
from unbleed.models.linear.problem import SOURCE_DIMS, PriorScales, Problem
from unbleed.models.linear.spec import ModelSpec
from unbleed.models.linear.starts import guess_for, inside_support, rough_point
from unbleed.models.neighbourhood import Lattice

STARTING_ITERATIONS = 200
_VARIANCE_JITTER, _WIDENING = 0.4, 3.0


def start_names(problem: Problem) -> list[str]:
    sampled = [each for each in problem.parameters.values() if each.prior and each.free.size]
    names = [name for each in sampled for name in (each.name, each.variable)]
    return [*dict.fromkeys(names), "labels", "sources"]


def picks_a_mode(given: Values) -> bool:
    """Whether the user's starting values say what the classes or the sources are."""
    return any(name.removesuffix("_free") in ("labels", "class_mean", "mixing") for name in given)


def checked_point(problem: Problem, given: Values) -> dict[str, np.ndarray]:
    """The user's starting values, as a point holds them."""
    require_known(given, start_names(problem))
    point: dict[str, np.ndarray] = {}
    for parameter in problem.parameters.values():
        for name in {parameter.name, parameter.variable}.intersection(given):
            if parameter.prior and parameter.free.size:
                point |= _checked_parameter(parameter, name, given[name])
    if "labels" in given:
        labels = checked_start("labels", given["labels"], problem.label_shape, problem.label_dims)
        point["labels"] = checked_labels("labels", labels, problem.spec.class_counts)
    if "sources" in given:
        sources = checked_start("sources", given["sources"], problem.source_shape, SOURCE_DIMS)
        point["sources"] = sources.astype(np.float32)
    return point


def _checked_parameter(parameter: Parameter, name: str, given: np.ndarray) -> dict[str, np.ndarray]:
    assert parameter.prior is not None
    if name == parameter.name:
        whole = checked_start(name, given, parameter.shape, parameter.dims)
        entry = parameter.entry(whole)
        if np.ndim(given) and not np.allclose(parameter.value(entry), whole):
            raise InputError(f"the start of {name} differs in entries that the model fixes")
    else:
        entry = {name: checked_start(name, given, parameter.variable_shape)}
    value = entry[parameter.variable]
    is_covariance = not parameter.symmetric or (
        np.allclose(value, value.mT) and np.linalg.eigvalsh(value).min() > 0
    )
    if not (is_covariance and np.isfinite(parameter.variable_prior.logp(value)).all()):
        raise InputError(f"the start of {name} lies outside its prior's support")
    return entry


def mean_field_from(problem: Problem, rough: Point | None, given: Point) -> MeanField:
    """Begun at the values `given`, and elsewhere at rough ones that suit any labels among them."""
    if rough is None or "labels" in given:
        rough = rough_point(problem, guess_for(problem, given.get("labels")))
    parameters = {name: value for name, value in given.items() if name not in ("labels", "sources")}
    return MeanField(problem, {**rough, **parameters})


def fitted_fields(fit: MeanField) -> dict[str, np.ndarray]:
    problem, fields = fit.problem, {"labels": fit.estimate()["labels"]}
    return fields | (
        {"sources": fit.fields().moments["sources"][0]} if problem.sources.not_integrable else {}
    )


def scattered_start(fit: MeanField, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Parameters about the fit's, more widely spread than the posterior."""
    problem, point = fit.problem, dict(fit.point)
    # Together, or a chain's first sweep meets a misfit that scrambles its labels.
    scattered = fit.scattered(rng, _WIDENING)
    for role in filter(problem.movable, problem.parameters):
        name = problem[role].variable
        if role in ("mixing", "class_mean"):
            point[name] = scattered[name]
        elif role != KNOTS:  # one factor for a whole covariance matrix keeps it positive definite
            shape = (
                (*point[name].shape[:-2], 1, 1) if problem[role].symmetric else point[name].shape
            )
            point[name] = point[name] * rng.lognormal(0, _VARIANCE_JITTER, shape)
    return inside_support(problem, point)


# The search for modes in the linear model, by its mean field.
#
# It runs on a mosaic of the page, without the variants for real paper, so that it costs the same
# for any size. Only what it finds there is fitted to the whole page under the whole model.

_TILE, _TILES_A_SIDE, _ITERATIONS = 8, 20, 100


def converged(fit: MeanField, iterations: int, advance: Callable[[], None] = lambda: None) -> Mode:
    """Run `fit`, which becomes the mode's state."""
    fit.run(iterations, advance)
    score = fit.bounds[-1] if np.isfinite(fit.bounds[-1]) else -np.inf
    return Mode(score, likeliest(fit.probability()[0]), fit)


def best_modes(first: Mode, iterations: int, advance: Callable[[], None]) -> list[Mode]:
    """The best that a search from `first` finds, and any close rival."""
    search, problem, found = _MosaicSearch(first.state), first.state.problem, [first]
    begun = first._replace(labels=_mosaic(first.labels))
    for mode in search.run(begun) if search.seen.any() else ():
        # The same mode looks a little different under the mosaic's plainer model.
        is_home = modes.likeness(mode.labels, search.home.labels) >= modes.SAME_MODE
        enough = modes.SAME_BASIN if is_home and problem.extended else modes.SAME_MODE
        if modes.likeness(mode.labels, begun.labels) < enough:
            labels = modes.aligned(mode.labels, begun.labels)
            point = starts.rough_point(problem, search.guess(labels))
            found.append(converged(MeanField(problem, point), iterations, advance))
    if problem.background and found[1:]:  # a class of grain can add more to the bound than a word
        found = [each for each in found if has_writing(problem, each.state.estimate())] or found
    return modes.best_and_rival(found)


def _mosaic(images: np.ndarray) -> np.ndarray:
    """Evenly spaced tiles of (..., y, x), or all of it if it is small."""
    for axis in (-2, -1):
        if images.shape[axis] > _TILE * _TILES_A_SIDE:
            corners = np.linspace(0, images.shape[axis] - _TILE, _TILES_A_SIDE).astype(int)
            images = images.take((corners[:, None] + np.arange(_TILE)).ravel(), axis)
    return images


class _MosaicSearch(modes.Search):
    def __init__(self, whole: MeanField) -> None:
        self.whole, data = whole, whole.problem.data
        if background := whole.problem.background:
            data = background.levelled(data, whole.point[KNOTS])
        self.classes = whole.problem.spec.class_counts
        self.seen = _mosaic(data.seen)
        self.planes = np.where(self.seen, _mosaic(data.planes), np.nan)

    @cached_property
    def problem(self) -> Problem:
        spec = (whole := self.whole.problem).spec
        if whole.extended:
            kept = ("sources", "classes", "beta", "neighbours", "anchors")
            spec = ModelSpec(**{name: getattr(spec, name) for name in kept})
        return Problem(
            Mixtures.from_gaps(self.planes), spec, PriorScales(whole.sizes.within_variance)
        )

    def guess(self, labels: np.ndarray) -> starts.Guess:
        whole, seen = self.whole, self.seen
        assert whole.problem.spec.anchors is not None
        mixing, knots = starts.grey_mixing(whole.problem, whole.point), whole.point.get(KNOTS)
        sample = self.planes[..., seen].astype(float)
        guess = starts.Guess(whole.problem.spec.anchors, mixing, labels[:, seen], sample, knots)
        return guess._replace(mixing=starts.mixing_by_labels(guess))

    def climb(self, labels: np.ndarray) -> Mode:
        point = starts.rough_point(self.problem, self.guess(labels)._replace(knots=None))
        return converged(MeanField(self.problem, point), _ITERATIONS)

    def views(self, mode: Mode, field: int) -> list[np.ndarray]:
        """The unmixed source. Two classes need no averages, which would blur thin strokes."""
        unmix = np.linalg.pinv(starts.grey_mixing(mode.state.problem, mode.state.point), 1e-3)
        source = np.einsum("m,mcyx->cyx", unmix[field].astype(np.float32), self.planes)
        sites = Lattice(source.shape[1:], 4)
        return modes.smoothed(source, sites) if self.classes[field] > 2 else [source]

    def numbered(self, labels: np.ndarray, field: int, view: np.ndarray) -> np.ndarray:
        """From light to dark, or with the paper first."""
        labels = modes.class_centres(labels, self.classes[field], -view).argsort().argsort()[labels]
        return starts.commonest_first(labels) if self.whole.problem.paper_comes_first else labels
