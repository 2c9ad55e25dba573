"""The labels and sources of other data, under a fit's posterior of the parameters.

    p(z', s' | x', x) ≈ mean over the fit's draws θ of p(z', s' | x', θ)

The new data do not move θ. Chains draw their fields as usual, and take θ from the fit's draws.
"""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from copy import copy
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace

from unbleed.analysis.adequacy import adequacy
from unbleed.analysis.diagnostics import diagnose
from unbleed.analysis.draws import even_chains
from unbleed.analysis.fit import Fit
from unbleed.custom_steps.base import ModelStep
from unbleed.custom_steps.linear.sweep import linear_steps
from unbleed.custom_steps.user_models import potts_gibbs
from unbleed.errors import InputError, muted
from unbleed.inference.gibbs import sample_new
from unbleed.inference.graph_family import GraphFamily
from unbleed.inference.linear.family import LinearFamily
from unbleed.inference.linear.starts import fitted_fields
from unbleed.inference.linear.unseen import Unseen
from unbleed.inference.settings import RunOptions
from unbleed.inference.tree import mean_field_tree
from unbleed.models.family import SAMPLE_DIMS, Family, Point, Values, choose_probes
from unbleed.models.graph.queries import (
    UNCOMPILED,
    copied,
    observed_values,
    variables_in,
)
from unbleed.models.linear.build import Initialised, declare_model
from unbleed.models.linear.graph_match import LinearMatch
from unbleed.models.potts import is_potts, potts_parameters
from unbleed.threads import use_threads

_SWEEPS_A_DRAW = 5  # so that the labels have caught up with θ in most of them
_MOST_DRAWS = 400
_LONGER = 4  # times the draws, for a second try
_UNSUITED = "The fit doesn't suit this image, so don't believe the probabilities"


def predicted(
    fit: Fit,
    x: Any,
    mirror: Any,
    mask: Any,
    as_is: bool,
    settings: dict[str, Any],
    run_options: RunOptions,
) -> tuple[xr.DataTree, Family]:
    """The tree of a fit of `x` whose parameters are `fit`'s, and its family."""
    kind = fit.tree.attrs["family"]
    start: Values = {}
    if kind == LinearFamily.name and not isinstance(x, pm.model.core.BaseModel):
        mirror = fit.settings.get("mirror", ()) if mirror is None else mirror
        family: Any = HeldLinear(fit, x, mirror, mask, as_is)
    elif kind == GraphFamily.name:
        if mirror is not None or mask is not None:
            raise InputError("mirror and mask are for the linear model; write them into your own")
        if not isinstance(x, pm.model.core.BaseModel):
            own = fit._family("predicting from an array")
            assert isinstance(own, GraphFamily)
            x = observing(own.model, x)
        family, start = held_model(fit, x)
    elif kind == LinearFamily.name:
        raise InputError("a fit of the linear model predicts from images, and not from a model")
    else:
        raise InputError("a leaf's fit depends on its own alignment and paper; use restore")
    if fit.engine == "gibbs":
        starts = [start] * settings["chains"]
        tree = sample_new(family, starts, settings, run_options)
        # In so few draws, one slow pixel can set the chains apart.
        if not tree.attrs["interrupted"] and _disagreement(tree):
            longer = settings | {"draws": _LONGER * settings["draws"]}
            tree = sample_new(family, starts, longer, run_options)
        return tree, family
    if settings.get("keep_labels"):
        raise InputError("keep_labels needs draws: fit with engine='gibbs'")
    with use_threads(run_options.threads):
        found = family.mean_field()
        estimate, (fields, probability) = family.problem.traced(found.point), found.fields()
    tree = mean_field_tree(family, estimate, fields, probability, found.bounds, found.converged, {})
    return tree, family


def doubts(prediction: Fit, fit: Fit) -> Iterator[str]:
    """Reasons not to trust a `prediction` that was made from `fit`."""
    yield from json.loads(prediction.tree.attrs["cautions"])
    with suppress(InputError):  # not every model can be simulated from
        if (found := adequacy(prediction, learnt_from=fit.labels[0].size)).flaws:
            yield f"{_UNSUITED}: {found.findings}. Fit it itself."
    if prediction.engine == "gibbs" and (message := _disagreement(prediction.tree)):
        yield f"The prediction's chains disagree: {message}"


def _disagreement(tree: xr.DataTree) -> str:
    """Only the fields were sampled, and briefly, so a low ESS alone is none."""
    fields = tree["field_draws"].to_dataset()
    groups = {"posterior": fields[[*SAMPLE_DIMS]], "field_draws": fields}
    verdict = diagnose(xr.DataTree.from_dict(groups))
    return verdict.message if verdict.status == "not converged" and not verdict.more_draws else ""


def exposure_in(prediction: Fit) -> dict[str, Any]:
    """For the linear model: the images as they were given, and their tone curve."""
    if not isinstance(family := prediction._with_model, Unseen):
        return {}
    curve = {
        name: (("mixture", "channel"), each) for name, each in family.exposure._asdict().items()
    }
    scanned = prediction.mixtures.copy(data=np.moveaxis(family.scanned.with_gaps(), 1, 3))
    return {"mixtures": scanned, **curve}


class PosteriorDraws(ModelStep):
    """Gives some variables the values in one of `points`, chosen at random."""

    name = "posterior_draws"
    stats_dtypes_shapes: ClassVar[Any] = {}

    def __init__(self, *, model: pm.Model, variables: Sequence[Variable], points: Sequence[Point]):
        super().__init__(variables, model)
        self.points = points

    def reset(self) -> None:
        self.sweeps, self.chosen = 0, 0

    def step(self, point: Any) -> Any:
        if self.sweeps % _SWEEPS_A_DRAW == 0:
            self.chosen = int(self.rng.integers(len(self.points)))
        self.sweeps += 1
        return point | self.points[self.chosen], [{}]


def _draws(fit: Fit) -> Iterator[dict[str, np.ndarray]]:
    posterior = even_chains(fit.tree["posterior"].to_dataset())
    arrays = {str(name): each.values for name, each in posterior.items()}
    every = [*np.ndindex(*(posterior.sizes[dim] for dim in SAMPLE_DIMS))]
    for at in every[:: -(-len(every) // _MOST_DRAWS)]:
        yield {name: np.asarray(each[at]) for name, each in arrays.items()}


class HeldLinear(Unseen):
    """The linear model of other images, with its parameters at the `fit`'s draws."""

    default_tune = 20

    def __init__(self, fit: Fit, x: Any, mirror: Any, mask: Any, as_is: bool) -> None:
        super().__init__(fit, x, mirror, mask, as_is)
        self.points = [*map(self.held, _draws(fit))]

    def steps(self, point: Point) -> Sequence[Any]:
        model = declare_model(Initialised(self.declared, {}), {}, "float32")
        linear = LinearMatch.of(model)
        linear.problem = self.problem  # which leaves only the fields' steps
        return [
            PosteriorDraws(model=model, variables=[], points=self.points),
            *linear_steps(linear),
        ]

    def collapsed_sweep(self, steps: Sequence[Any]) -> Sequence[Any]:
        return ()

    def starts(self, seed: int, initvals: Sequence[Values]) -> tuple[list[Point], np.ndarray]:
        fit = self.mean_field()
        start = self.kept({**fit.point, **fitted_fields(fit)})
        return [start] * len(initvals), choose_probes(fit.probability().max(2).min((0, 1)))


def held_model(fit: Fit, model: pm.Model) -> tuple[GraphFamily, Values]:
    """Of a `model` of other data, with starting values. As in PyMC's own predictions, a variable is
    held at the fit's draws if it has the name of one of them."""
    draws, model = [*_draws(fit)], copied(model)
    held = [each for each in model.free_RVs if each.name in draws[0] and not is_potts(each)]
    values, start = [model.rvs_to_values[each] for each in held], model.initial_point(0)
    if draws[0] and not held:
        raise InputError(f"this model has none of the fit's variables, such as {min(draws[0])!r}")
    given = [each.type(name=each.name) for each in held]
    for variable, shape in zip(
        held, pm.draw([v.shape for v in held], mode=UNCOMPILED), strict=True
    ):
        if (fitted := draws[0][variable.name].shape) != tuple(shape):
            raise InputError(
                f"{variable.name!r} has the shape {(*shape.tolist(),)}, but {fitted} in the fit; "
                "give it another name to have it drawn afresh"
            )
    for potts in filter(is_potts, model.basic_RVs):
        if variables_in(model, potts_parameters(potts)) <= set(held):  # Z is then a constant
            potts.owner.op = copy(potts.owner.op)
            potts.owner.op.normalised = False
    forward = pm.compile(
        given, _transformed(model, held, given), mode=UNCOMPILED, on_unused_input="ignore"
    )
    points = [
        {
            value.name: np.asarray(each, start[value.name].dtype)
            for value, each in zip(
                values, forward(*(draw[v.name].astype(v.dtype) for v in held)), strict=True
            )
        }
        for draw in draws
    ]
    steps = [PosteriorDraws(model=model, variables=held, points=points)] if held else []
    with muted(potts_gibbs.PREFACE):  # the result gives them
        return GraphFamily(model, steps), {each.name: draws[0][each.name] for each in held}


def _transformed(model: pm.Model, held: Sequence[Variable], given: Sequence[Any]) -> list[Any]:
    """The values that a point holds for the `given` values of some variables."""
    found = [
        transform.forward(value, *variable.owner.inputs) if transform else value.copy()
        for variable, value in zip(held, given, strict=True)
        for transform in [model.rvs_to_transforms[variable]]
    ]
    return clone_replace(found, dict(zip(held, given, strict=True)))


def observing(model: pm.Model, x: Any) -> pm.Model:
    """`model`, with the array `x` in place of its one observed variable's data."""
    shapes = [observed_values(model, each).shape for each in model.observed_RVs]
    if shapes != [np.shape(x)]:
        had = f"data of the shape {shapes[0]}" if len(shapes) == 1 else "several observed variables"
        raise InputError(
            f"this model has {had if shapes else 'no observed variable'}, and x is {np.shape(x)}; "
            "write the same model for the new data, and give that to predict"
        )
    if not np.isfinite(x := np.ma.filled(np.ma.asarray(x, float), np.nan)).all():
        raise InputError("x has NaN or infinite values; give predict a model that leaves them out")
    (observed,) = model.observed_RVs
    if not observed.dtype.startswith("float") and (x % 1).any():
        raise InputError(f"{observed.name!r} holds whole numbers, and x does not")
    return pm.observe(copied(model), {observed.name: x.astype(observed.dtype)})
