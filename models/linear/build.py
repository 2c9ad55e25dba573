"""The PyMC model."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.model.transform.conditioning import remove_value_transforms

from unbleed.errors import InputError
from unbleed.models.family import Dims, Point
from unbleed.models.graph.blueprint import Blueprint, Declaration, Start
from unbleed.models.graph.queries import UNCOMPILED, PointFunction, parents, variables_in
from unbleed.models.linear.background import KNOTS
from unbleed.models.linear.distributions import InverseWishart
from unbleed.models.linear.edges import bare_share, covered_mean
from unbleed.models.linear.mixtures import Mixtures
from unbleed.models.linear.parameter import Parameter
from unbleed.models.linear.problem import FAMILY, SOURCE_DIMS, Problem
from unbleed.models.linear.spec import ModelSpec, checked_spec
from unbleed.models.linear.starts import initialise, nearest_labels
from unbleed.models.potts import Potts, is_potts, potts_parameters

Declare = Callable[..., Any]
# The kernels use the narrow types. NUTS can't, and users' arithmetic would overflow them.
_INTEGERS = {"float32": "int8", "float64": "int64"}


class Initialised(NamedTuple):
    problem: Problem
    start: Point  # of the parameters


def build_model(
    x: Any,
    spec: ModelSpec | None = None,
    *,
    priors: Mapping[str, Declare] | None = None,
    mask: Any = None,
) -> pm.Model:
    """The paper's model or a variant of it, as a `pm.Model`. `paper_model` shows it written out.

    It may be added to, copied, or put through `pm.do` and `pm.observe`. `unbleed.sample` and
    `pm.sample` then use the fast steps wherever those are still exact.

    Parameters
    ----------
    x : array or DataArray (mixture, y, x[, channel]), or a list of arrays
    spec : ModelSpec, optional
    priors : dict, optional
        Priors of your own. Each key names a variable of the model; its function is called as
        `f(name, dims=dims)` inside the model and returns the variable.
    mask : bool array (y, x), optional
        False where a pixel is missing. `observed` then has the dim `pixel` for y and x.

    Returns
    -------
    pm.Model

    Notes
    -----
    The fields `sources` and `observed` put the channel before y and x. Entries that fix the scale
    are constants, so the free variable behind `mixing` is `mixing_free`. Starting values come
    from the data. With `density`, `observed` holds log(x + black), and the logp is that of those
    values.

    Examples
    --------
    >>> from unbleed.models import simulate
    >>> build_model(simulate(shape=(20, 30)).x).free_RVs
    [mixing_free, noise_var, class_mean, class_var, labels, sources]
    """
    initialised = Initialised(*initialise(Mixtures.of(x, mask=mask), checked_spec(spec)))
    return declare_model(initialised, {} if priors is None else priors)


def declare_model(
    initialised: Initialised, priors: Mapping[str, Declare], dtype: str = "float64"
) -> pm.Model:
    """`dtype` is that of the sources."""
    problem, start = initialised
    sampled = [each.variable for each in problem.parameters.values() if each.free.size]
    if not (isinstance(priors, Mapping) and all(map(callable, priors.values()))):
        raise InputError(
            "priors must be a dict of functions f(name, dims); a Priors goes in the ModelSpec"
        )
    if unknown := set(priors) - set(sampled):
        hint = "; beta is a variable under ModelSpec(beta='infer')" if "beta" in unknown else ""
        raise InputError(
            f"no variable {', '.join(unknown)}; this model has {', '.join(sampled)}{hint}"
        )
    declaration = Declaration(Blueprint(FAMILY, initialised, "observed"))

    with pm.Model(coords=problem.coords) as model:
        values = {}
        for role, parameter in problem.parameters.items():
            own = priors.get(parameter.variable)
            values[role] = _declare_parameter(declaration, parameter, start, own)
        labels = Potts(  # equation 5
            "labels",
            values["beta"],
            classes=problem.spec.class_counts,
            lattice=problem.data.shape,
            neighbours=problem.spec.neighbours,
            normalised=bool(problem["beta"].free.size),
            dims=problem.label_dims,
            dtype=_INTEGERS[dtype],
        )
        declaration.variable(labels, partial(nearest_labels, problem, start) if start else None)
        values |= _declare_pixel_fields(declaration, problem, dtype)
        sources = declaration.variable(_declare_sources(problem, values, labels, dtype))
        for name, implied in problem.implied(values["noise"], values["class_var"]).items():
            pm.Deterministic(name, implied, dims=problem.dims[name])
        declaration.variable(_observe(problem, values, sources))
    return model


def with_fast_steps(model: pm.Model, problem: Problem, start: Point) -> pm.Model:
    """A copy of a `model` that was written out in full, marked for the fast steps.

    Its author may have edited it. So a variable is marked only if its term of the logp is that of
    the built model, and any other is sampled as one of the user's own.
    """
    if "labels" in model and is_potts(model["labels"]):
        beta = potts_parameters(model["labels"])[0]
        if not variables_in(model, [beta]) and len(betas := beta.eval(mode=UNCOMPILED)) == 2:
            spec = problem.spec.replace(beta=tuple(betas) if np.ptp(betas) else betas[0])
            problem = Problem(problem.given, spec, problem.sizes)
    initialised = Initialised(problem, start)
    same = _same_terms(model, declare_model(initialised, {}))
    if not {"sources", "observed"} <= same or "mixing" not in model:
        return model
    model = remove_value_transforms(model, [model[name] for name in same - {"observed"}])
    declaration = Declaration(Blueprint(FAMILY, initialised, "observed"))
    starts: dict[str, Start] = {**start, "labels": partial(nearest_labels, problem, start)}
    for name in ("mixing_free", "noise_var", "class_mean", "class_var", "labels", "sources"):
        if name in same:
            declaration.variable(model[name], starts.get(name))
        else:
            declaration.given(name, model[name])
        if name == "mixing_free":
            declaration.derived(model["mixing"])
    declaration.variable(model["observed"])
    return model


def _same_terms(model: pm.Model, built: pm.Model) -> set[str]:
    """The variables whose logp is the same in both, at a point where no two values are alike."""
    model, rng = remove_value_transforms(model), np.random.default_rng(0)
    point, theirs = built.initial_point(0), model.initial_point(0)
    if any(name not in theirs or theirs[name].shape != v.shape for name, v in point.items()):
        return set()
    point = {name: value * rng.uniform(0.5, 1.5, value.shape) for name, value in point.items()}
    point = {**theirs, **point, "labels": rng.integers(0, 2, point["labels"].shape)}
    names = [
        name
        for name in map(str, built.basic_RVs)
        if name in model
        and {each.name for each in parents(model, model[name])} <= set(built.named_vars)
    ]
    ours, own = (
        PointFunction(each, each.logp([each[name] for name in names], sum=False), mode=UNCOMPILED)(
            point
        )
        for each in (built, model)
    )
    pairs = zip(names, ours, own, strict=True)
    return {name for name, a, b in pairs if a.shape == b.shape and np.allclose(a, b, 1e-9)}


def _declare_parameter(
    declaration: Declaration, parameter: Parameter, start: Point, own: Declare | None
) -> Any:
    if not parameter.free.size:
        return pt.constant(parameter.fixed, name=parameter.name)
    name, free_dims = parameter.variable, parameter.dims
    if parameter.fixed is not None:
        free_dims = (f"{parameter.name}_entry",)
        pm.modelcontext(None).add_coord(free_dims[0], range(parameter.free.size))
    if own:
        free = declaration.given(name, _users_variable(parameter, own(name, dims=free_dims)))
    else:
        prior = parameter.variable_prior
        family = prior.family
        distribution = InverseWishart if family == "InverseWishart" else getattr(pm, family)
        arguments = {key: np.asarray(value, float) for key, value in vars(prior).items()}
        free = distribution(name, **arguments, dims=free_dims, default_transform=None)
        declaration.variable(free, start.get(name))
    if parameter.fixed is None:
        return free
    whole = pt.constant(np.nan_to_num(parameter.fixed).ravel())[parameter.free].set(free)
    return declaration.deterministic(parameter.name, whole.reshape(parameter.shape), parameter.dims)


def _users_variable(parameter: Parameter, returned: Any) -> Any:
    name, wanted = parameter.variable, parameter.variable_shape
    if not isinstance(returned, pt.TensorVariable):
        raise InputError(f"the prior of {name} must return a PyMC variable, not {returned!r}")
    shape = tuple(pm.draw(returned.shape, mode=UNCOMPILED).tolist())
    if shape != wanted:
        raise InputError(f"the prior of {name} has the shape {shape}, not {wanted}; pass dims on")
    return returned


def _declare_pixel_fields(declaration: Declaration, problem: Problem, dtype: str) -> dict[str, Any]:
    dims, found = problem.pixel_fields, {}
    if chance := problem.spec.edge_chance:
        found["edge"] = pm.Bernoulli("edge", chance, dims=dims["edge"], dtype=_INTEGERS[dtype])
    if nu := problem.spec.tails:
        options = {"dims": dims["weight"], "dtype": dtype, "default_transform": None}
        found["weight"] = pm.Gamma("weight", nu / 2, nu / 2, **options)
    return {name: declaration.variable(variable) for name, variable in found.items()}


def _declare_sources(problem: Problem, values: Mapping[str, Any], labels: Any, dtype: str) -> Any:
    """Equation 3 of the paper, or 4 for smooth sources."""
    labels = labels[:, None] if labels.ndim == 3 else labels.transpose(1, 0, 2, 3)
    source = np.arange(problem.spec.sources)[:, None, None, None]
    channel = np.arange(problem.data.channels)[:, None, None]
    variance = problem.channels.implied(values["class_var"]).get("class_var", values["class_var"])
    mean, sd = (
        table[source, labels, channel] if table.ndim == 3 else table[..., None, None]
        for table in (values["class_mean"], pt.sqrt(variance))
    )
    if "edge" in values:
        paper = values["class_mean"][:, 0, :, None, None]
        mean = covered_mean(mean, paper, bare_share(problem.spec, values["edge"]))
    options = {"dims": SOURCE_DIMS, "dtype": dtype}
    return problem.sources.declare("sources", labels, mean, sd, values, **options)


def _observe(problem: Problem, values: Mapping[str, Any], sources: Any) -> Any:
    """Equations 1 and 2 of the paper: x ~ N(A s, R), over any background."""
    data, weight = problem.data, values.get("weight")
    mixed, planes = problem.mixing.declared(values["mixing"], sources), data.planes
    if problem.background:
        mixed += problem.background.planes(values[KNOTS])
    pixel_dims: Dims = ("y", "x")
    if data.missing.size:
        (seen, values_seen), by_plane = data.observed, (data.count, data.channels, -1)
        pm.modelcontext(None).add_coord("pixel", length=seen.size)
        mixed, planes = mixed.reshape(by_plane)[..., seen], values_seen.reshape(by_plane)
        pixel_dims, weight = ("pixel",), None if weight is None else weight.ravel()[seen]
    # A constant is not copied or searched for NaN, which takes seconds on a full page.
    constant = pt.constant(planes)
    return problem.noise.observe("observed", mixed, values["noise"], constant, pixel_dims, weight)
