"""The PyMC model."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from unbleed.errors import InputError
from unbleed.models.distributions import InverseWishart, SmoothSources
from unbleed.models.mixtures import Mixtures
from unbleed.models.parameter import Parameter, Point
from unbleed.models.potts import Potts
from unbleed.models.problem import Problem
from unbleed.models.spec import ModelSpec
from unbleed.models.starts import pose

Declare = Callable[..., Any]
SOURCE_DIMS = ("source", "channel", "y", "x")


def build_model(
    x: Any, spec: ModelSpec | None = None, *, priors: Mapping[str, Declare] | None = None
) -> pm.Model:
    """The joint law of the mixtures, sources, labels and parameters, as a `pm.Model`.

    Parameters
    ----------
    x : array or DataArray (mixture, y, x[, channel]), or a list of arrays
    spec : ModelSpec, optional
    priors : dict, optional
        Priors of your own. Each key names a variable of the model; its function is called as
        `f(name, dims=dims)` inside the model and returns the variable. `gibbs_steps` leaves such
        variables to the steps you add, or to PyMC's choice.

    Notes
    -----
    The fields `sources` and `observed` put the channel before y and x. Entries that fix the scale
    are constants, so the free variable behind `mixing` is `mixing_free`. Starting values come
    from the data.

    Examples
    --------
    >>> from unbleed.models import simulate
    >>> build_model(simulate(shape=(20, 30)).x).free_RVs
    [mixing_free, noise_var, class_mean, class_var, labels, sources]
    """
    return declare_model(*pose(Mixtures.of(x), spec or ModelSpec()), priors or {})


def declare_model(
    problem: Problem, start: Point, priors: Mapping[str, Declare], dtype: str = "float64"
) -> pm.Model:
    """`dtype` is that of the sources. The kernels use float32, but NUTS can't."""
    sampled = {p.variable: role for role, p in problem.parameters.items() if p.free.size}
    if unknown := set(priors) - set(sampled):
        raise InputError(f"no variable {', '.join(unknown)}; this model has {', '.join(sampled)}")
    with pm.Model(coords=problem.coords) as model:
        values = {
            role: _declare_parameter(parameter, start, priors.get(parameter.variable))
            for role, parameter in problem.parameters.items()
        }
        labels = Potts(
            "labels",
            values["beta"],
            classes=problem.spec.class_counts,
            lattice=problem.data.shape,
            neighbours=problem.spec.neighbours,
            normalised=bool(problem["beta"].free.size),
            dims=problem.label_dims,
        )
        _observe(problem, values, _declare_sources(problem, values, labels, dtype))
    for name in priors:
        problem.release(sampled[name])
    model.problem = problem  # the steps read the priors from here, so each is stated once
    return model


def _declare_parameter(parameter: Parameter, start: Point, declare: Declare | None) -> Any:
    name, dims = parameter.variable, parameter.dims
    if not parameter.free.size:
        return pt.constant(parameter.fixed, name=parameter.name)
    if parameter.fixed is not None:
        dims = (f"{parameter.name}_entry",)
        pm.modelcontext(None).add_coord(dims[0], range(parameter.free.size))
    if declare:
        free = declare(name, dims=dims)
    else:
        assert parameter.prior is not None
        family = parameter.prior.family
        distribution = InverseWishart if family == "InverseWishart" else getattr(pm, family)
        arguments = {key: np.asarray(value, float) for key, value in vars(parameter.prior).items()}
        options = {"dims": dims, "default_transform": None, "initval": start.get(name)}
        free = distribution(name, **arguments, **options)
    if parameter.fixed is None:
        return free
    whole = pt.constant(np.nan_to_num(parameter.fixed).ravel())[parameter.free].set(free)
    return pm.Deterministic(parameter.name, whole.reshape(parameter.shape), dims=parameter.dims)


def _declare_sources(problem: Problem, values: Mapping[str, Any], labels: Any, dtype: str) -> Any:
    spec = problem.spec
    labels = labels[:, None] if labels.ndim == 3 else labels.transpose(1, 0, 2, 3)
    source = np.arange(spec.sources)[:, None, None, None]
    channel = np.arange(problem.data.channels)[:, None, None]
    mean = values["class_mean"][source, labels, channel]
    sd = pt.sqrt(values["class_var"])
    sd = sd[..., None, None] if spec.class_variance == "tied" else sd[source, labels, channel]
    options = {"dims": SOURCE_DIMS, "dtype": dtype}
    if not problem.smooth:
        return pm.Normal("sources", mean, sd, **options)
    sd, smooth_sd = pt.broadcast_to(sd, mean.shape), pt.sqrt(values["smooth_var"])
    return SmoothSources("sources", labels, mean, sd, smooth_sd, spec.neighbours, **options)


def _observe(problem: Problem, values: Mapping[str, Any], sources: Any) -> None:
    mixing, noise, planes = values["mixing"], values["noise"], problem.data.planes
    if problem.spec.channel_mixing == "cross":
        mixed = pt.tensordot(mixing, sources, 2)
    else:
        weights = pt.atleast_3d(mixing, left=True).transpose(1, 2, 0)[..., None, None]
        mixed = (weights * sources).sum(1)
    # A constant is not copied or searched for NaN, which takes seconds on a full page.
    if problem.spec.noise != "full":
        sd, dims = pt.sqrt(noise)[..., None, None], ("mixture", "channel", "y", "x")
        pm.Normal("observed", mixed, sd, observed=pt.constant(planes), dims=dims)
        return
    pm.Deterministic("noise_var", pt.diagonal(noise, 0, 1, 2).T, dims=problem.dims["noise_var"])
    pm.MvNormal(
        "observed",
        mixed.transpose(1, 2, 3, 0),
        noise[:, None, None],
        observed=pt.constant(planes).transpose(1, 2, 3, 0),
        dims=("channel", "y", "x", "mixture"),
    )


def problem_of(model: pm.Model) -> Problem:
    if not isinstance(problem := getattr(model, "problem", None), Problem):
        raise InputError(
            "these steps need the model that build_model returned; add to it in place, "
            "as a copy or a transformed model no longer says which priors it has"
        )
    return problem
