"""The sheet model of one side, as a PyMC model."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from unbleed.errors import InputError
from unbleed.models.potts import Potts
from unbleed.models.sheet.spec import (
    CLASS_ODDS,
    CLASSES,
    FIELD_MEAN_SD,
    FIELDS,
    INK,
    INK_SPREAD,
    LEVEL_RATIO,
    LEVELS,
    PALE,
    PAPER,
    SHADE_FLOORS,
    SHADE_LOG_SDS,
    SHADE_MEDIANS,
    Shades,
    SideProblem,
)


def build_sheet_model(problem: SideProblem) -> pm.Model:
    r"""One side's density, given the ink behind it.

    .. math:: d_r \sim N(\text{tone}_r + \text{strength}_r\,b_r + \mu_{z_r},\;
              \text{noise}^2 + \text{scatter}^2 \tilde b_r^2 + \sigma_{z_r}^2)

    where :math:`b` is `behind`, :math:`\tilde b` is `doubt`, and the labels :math:`z` are a Potts
    field in each patch. Tone and strength are each a mean plus three levels of standard normal
    knots, scaled by `field_sd` and interpolated bilinearly.
    """
    data, strokes, spec = problem.data, problem.strokes, problem.spec
    patches, *lattice = data.density.shape
    with pm.Model() as model:
        noise, scatter, ink_level = (_shade(name, problem) for name in Shades._fields)
        means = [pm.Normal(name, 0, FIELD_MEAN_SD) for name in FIELDS]
        fields = pt.stack(means)[:, None, None, None]
        for level, name in enumerate(LEVELS):
            down, across = (_hats(size, data.cell * LEVEL_RATIO**level) for size in lattice)
            shape = len(FIELDS), patches, down.shape[1], across.shape[1]
            knots = pm.Normal(f"{name}_knots", shape=shape)
            fields += problem.field_sd[:, level, None, None, None] * (down @ knots @ across.T)

        classes = (len(CLASSES),) * patches
        labels = Potts("labels", spec.beta, classes=classes, lattice=lattice)
        paper, pale, ink = (pt.eq(labels, k).astype("float64") for k in (PAPER, PALE, INK))
        odds = CLASS_ODDS[PAPER] * paper * strokes.fringe
        pm.Potential("class_odds", pt.sum(odds + CLASS_ODDS[PALE] * pale + CLASS_ODDS[INK] * ink))

        own_pale, own_ink = pale * strokes.pale_level, ink * strokes.depth * ink_level
        mean = fields[0] + fields[1] * data.behind + own_pale + own_ink
        variance = (
            noise**2 + (scatter * data.doubt) ** 2 + own_pale**2 + (INK_SPREAD * own_ink) ** 2
        )
        seen = np.nonzero(data.seen)
        pm.Normal("density", mean[seen], pt.sqrt(variance[seen]), observed=data.density[seen])
    for name, value in problem.start.items():
        model.set_initval(model[name], value)
    vars(model)["_side_problem"] = problem
    return model


def problem_of(model: pm.Model) -> SideProblem:
    problem = vars(model).get("_side_problem")
    if not isinstance(problem, SideProblem):
        raise InputError("these steps need a model that `RestoredSide.model` has built")
    return problem


def _shade(name: str, problem: SideProblem) -> pt.TensorVariable:
    if name == "scatter" and not problem.spec.ghost_scatter:
        return pt.constant(0.0)
    median, log_sd, floor, start = (
        getattr(shades, name)
        for shades in (SHADE_MEDIANS, SHADE_LOG_SDS, SHADE_FLOORS, problem.shades)
    )
    prior = pm.LogNormal.dist(np.log(median), log_sd)
    return pm.Truncated(
        name, prior, lower=floor, default_transform=None, initval=max(start, 1.01 * floor)
    )


def _hats(size: int, spacing: int) -> pt.TensorVariable:
    """Linear interpolation from knots `spacing` apart to the centres of `size` pixels."""
    distance = (np.arange(size)[:, None] + 0.5) / spacing - np.arange(size // spacing + 1)
    return pt.constant(np.maximum(1 - np.abs(distance), 0))
