"""Mean-field fit of one side: soft labels, the fields' means, and the modes of the parameters."""

from typing import NamedTuple

import numpy as np

from unbleed.custom_steps.sheet import kernels
from unbleed.custom_steps.sheet.fields import FieldEvidence, KnotGrid
from unbleed.custom_steps.sheet.pixels import Pixels
from unbleed.models.sheet.spec import (
    FIELD_SD_SCALE,
    LEVELS,
    PALEST_INK,
    SHADE_PRIORS,
    STRENGTH,
    Shades,
    SheetSpec,
    SideData,
    class_moments,
)

FINEST_NOISE = 0.002  # about the rounding of 8-bit paper; a flawless white would give zero
_BINS = 48
X = dict(anneal=[0.4, 0.2, 0], tone=[0.3, 0.5, 1], st=[0.1, 0.15, 0.3])


class SideFit(NamedTuple):
    shades: Shades
    field_sd: np.ndarray  # (field, level)
    values: np.ndarray  # the fields' unstandardised coefficients; see `KnotGrid`

    @property
    def strength(self) -> float:
        return float(self.values[STRENGTH, -1])


def knot_grid(data: SideData) -> KnotGrid:
    patches, rows, columns = data.density.shape
    return KnotGrid(patches, rows // data.cell, columns // data.cell)


def first_guess(data: SideData, spec: SheetSpec) -> SideFit:
    """Rough parameters from medians, which the side's own ink does not sway."""
    density, behind = (plane[data.seen > 0][::3] for plane in data[:2])
    backed = behind > 0.5 * np.quantile(behind, 0.99) + 1e-3
    strength = max(np.median(density[backed] / behind[backed]), 0) if backed.any() else 0.0
    own = density - strength * behind
    low, middle, high = np.quantile(own, [0.1, 0.4, 0.995])
    ink_level = max(0.7 * high, 1.5 * PALEST_INK)
    scatter = (0.3 * strength + 0.01) * spec.ghost_scatter
    shades = Shades(max(middle - low, FINEST_NOISE), scatter, ink_level, ink_level / 3)
    values = np.zeros((2, knot_grid(data).size))
    values[STRENGTH, -1] = strength
    field_sd = np.repeat([[shades.noise / 2], [0.2 * strength + 0.01]], len(LEVELS), axis=1)
    return SideFit(shades, field_sd * spec.free_levels, values)


def improve(
    data: SideData, fit: SideFit, spec: SheetSpec, sweeps: int, least_scatter: float = 0
) -> SideFit:
    """Update the labels, the shades, the fields and their variances in turn."""
    grid = knot_grid(data)
    shades, field_sd, values = fit
    for _ in range(sweeps):
        shades = shades._replace(scatter=max(shades.scatter, least_scatter * values[1, -1]))
        pixels = Pixels(data, grid.expand(values), shades, spec)
        probability = pixels.class_probability()
        shades = _best_shades(pixels, probability, shades)
        shades = shades._replace(scatter=max(shades.scatter, least_scatter * values[1, -1]))
        pixels.use(shades)
        evidence = FieldEvidence(pixels.cell_sums(pixels.weights(probability)))
        field_sd = np.array(
            [np.multiply(X["tone"], shades.noise), np.multiply(X["st"], max(values[1, -1], 0.01))]
        )
        values = solve_fields(evidence, field_sd, values)
    return SideFit(shades, field_sd, values)


def solve_fields(
    evidence: FieldEvidence, field_sd: np.ndarray, start: np.ndarray, steps: int = 15
) -> np.ndarray:
    scales = evidence.grid.scales(field_sd)
    standard = np.divide(start, scales, out=np.zeros_like(start), where=scales > 0)
    return scales * evidence.solve(scales, standard, steps=steps)


def _best_field_sd(evidence: FieldEvidence, field_sd: np.ndarray, values: np.ndarray) -> np.ndarray:
    """MacKay's fixed point: the knots' sum of squares over the number that the data determine."""
    grid = evidence.grid
    informed = 1 - 1 / (1 + grid.scales(field_sd) ** 2 * evidence.diagonal())
    squares, count = (
        np.add.reduceat(x, grid.starts, axis=1)[:, :-1] for x in (values**2, informed)
    )
    # The prior, on the log scale, takes one from the count and holds an idle level off zero.
    pull = (field_sd / FIELD_SD_SCALE) ** 2
    return np.sqrt((squares + field_sd**2) / (count + pull + 1e-12)) * (field_sd > 0)


def _best_shades(pixels: Pixels, probability: np.ndarray, shades: Shades) -> Shades:
    """Fisher scoring on the logs of the shades, with the pixels binned by what lies behind."""
    sums = np.zeros((_BINS, 3, 4))
    unit = _BINS / max(float(pixels.behind.max()), 1e-6)
    kernels.tally_classes(probability, pixels.residual, pixels.behind, pixels.seen, unit, sums)
    count, first, second, behind = np.moveaxis(sums, 2, 0)
    behind = behind / np.maximum(count, 1e-9)
    median, width = np.transpose([SHADE_PRIORS[name] for name in Shades._fields])
    free = np.array(shades) > 0
    floor = np.log([FINEST_NOISE, 1e-4, PALEST_INK, 0.01])

    def moments(logs: np.ndarray) -> np.ndarray:
        trial = Shades(*np.exp(logs) * free)
        mean, variance = class_moments(trial, pixels.spec.edge)
        return np.array([mean + 0 * behind, variance + trial.noise**2 + trial.scatter**2 * behind])

    logs = np.log(np.where(free, shades, median))
    for _ in range(4):
        mean, variance = here = moments(logs)
        slopes = np.array([moments(logs + 1e-6 * axis) - here for axis in np.eye(4)]) / 1e-6
        squares = second - 2 * mean * first + mean**2 * count
        score = [(first - mean * count) / variance, (squares / variance - count) / (2 * variance)]
        information = [count / variance, count / (2 * variance**2)]
        gradient = np.einsum("pmbk,mbk->p", slopes, score) - (logs - np.log(median)) / width**2
        curvature = np.einsum("pmbk,qmbk,mbk->pq", slopes, slopes, information)
        step = np.linalg.solve(curvature + np.diag(width**-2), gradient)
        logs = np.maximum(logs + step.clip(-0.5, 0.5), floor)
    return Shades(*map(float, np.exp(logs) * free))
