"""From the data to a mean-field fit, and from that to a different start for each chain."""

import numpy as np

from unbleed.custom_steps.linear.mean_field import MeanField
from unbleed.errors import InputError
from unbleed.models.family import Point, Values
from unbleed.models.initvals import checked_labels, checked_start, require_known
from unbleed.models.linear.background import KNOTS
from unbleed.models.linear.parameter import Parameter
from unbleed.models.linear.problem import SOURCE_DIMS, Problem
from unbleed.models.linear.starts import guess_for, inside_support, rough_point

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
