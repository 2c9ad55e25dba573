"""The sheet model of one side, as a PyMC model."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from unbleed.models.blueprint import Blueprint, Declaration
from unbleed.models.potts import Potts
from unbleed.models.reading import Reading
from unbleed.models.sheet.spec import (
    CLASS_ODDS,
    CLASSES,
    FAMILY,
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
    declaration = Declaration(Blueprint(FAMILY, problem, "density"))

    def own(variable: pt.TensorVariable) -> pt.TensorVariable:
        return declaration.variable(variable, problem.start.get(str(variable.name)))

    with pm.Model() as model:
        noise, scatter, ink_level = (_shade(n, problem, declaration) for n in Shades._fields)
        means = [own(pm.Normal(name, 0, FIELD_MEAN_SD)) for name in FIELDS]
        fields = pt.stack(means)[:, None, None, None]
        for level, name in enumerate(LEVELS):
            down, across = (_hats(size, data.cell * LEVEL_RATIO**level) for size in lattice)
            shape = len(FIELDS), patches, down.shape[1], across.shape[1]
            knots = own(pm.Normal(f"{name}_knots", shape=shape))
            fields += problem.field_sd[:, level, None, None, None] * (down @ knots @ across.T)

        classes = (len(CLASSES),) * patches
        labels = own(Potts("labels", spec.beta, classes=classes, lattice=lattice))
        paper, pale, ink = (pt.eq(labels, k).astype("float64") for k in (PAPER, PALE, INK))
        odds = CLASS_ODDS[PAPER] * paper * strokes.fringe
        odds = odds + CLASS_ODDS[PALE] * pale + CLASS_ODDS[INK] * ink
        declaration.potential("class_odds", odds.sum())

        own_pale, own_ink = pale * strokes.pale_level, ink * strokes.depth * ink_level
        mean = fields[0] + fields[1] * data.behind + own_pale + own_ink
        variance = (
            noise**2 + (scatter * data.doubt) ** 2 + own_pale**2 + (INK_SPREAD * own_ink) ** 2
        )
        seen = np.nonzero(data.seen)
        own(pm.Normal("density", mean[seen], pt.sqrt(variance[seen]), observed=data.density[seen]))
    return model


def problem_in(reading: Reading) -> SideProblem:
    """The problem as it was declared, with the data that the model now has."""
    problem: SideProblem = reading.blueprint.posed
    density = problem.data.density.copy()
    density[np.nonzero(problem.data.seen)] = reading.data()
    return problem._replace(data=problem.data._replace(density=density))


def _shade(name: str, problem: SideProblem, declaration: Declaration) -> pt.TensorVariable:
    if name == "scatter" and not problem.spec.ghost_scatter:
        return pt.constant(0.0)
    median, log_sd, floor, start = (
        getattr(shades, name)
        for shades in (SHADE_MEDIANS, SHADE_LOG_SDS, SHADE_FLOORS, problem.shades)
    )
    prior = pm.LogNormal.dist(np.log(median), log_sd)
    shade = pm.Truncated(name, prior, lower=floor, default_transform=None)
    return declaration.variable(shade, np.array(max(start, 1.01 * floor)))


def _hats(size: int, spacing: int) -> pt.TensorVariable:
    """Linear interpolation from knots `spacing` apart to the centres of `size` pixels."""
    distance = (np.arange(size)[:, None] + 0.5) / spacing - np.arange(size // spacing + 1)
    return pt.constant(np.maximum(1 - np.abs(distance), 0))
