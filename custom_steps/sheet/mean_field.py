"""Mean-field fit of one side: soft labels, and the modes of the fields and the shades."""

from typing import NamedTuple

import numpy as np

from unbleed.custom_steps.sheet.fields import FieldEvidence, KnotGrid
from unbleed.custom_steps.sheet.pixels import FULL_INK, Pixels
from unbleed.custom_steps.sheet.shades import ShadeConditional
from unbleed.models.sheet.spec import SHADE_FLOORS, STRENGTH, Shades, SheetSpec, SideData

FIELD_STEPS = 15  # of conjugate gradients in a sweep; each starts where the last stopped
_SHADE_PIXELS = 40_000  # enough to fix three numbers


class SideFit(NamedTuple):
    shades: Shades
    field_sd: np.ndarray  # (field, level)
    values: np.ndarray  # the fields' unstandardised coefficients; see `KnotGrid`

    @property
    def strength(self) -> float:
        return float(self.values[STRENGTH, -1])

    def pixels(self, data: SideData, spec: SheetSpec) -> Pixels:
        return Pixels(data, knot_grid(data).expand(self.values), self.shades, spec)


def knot_grid(data: SideData) -> KnotGrid:
    patches, rows, columns = data.density.shape
    return KnotGrid(patches, rows // data.cell, columns // data.cell)


def first_guess(data: SideData, marked: np.ndarray, spec: SheetSpec) -> SideFit:
    """Rough parameters, given where the side is thought to have marks of its own."""
    density, behind = (np.append(plane[(data.seen > 0) & ~marked][::3], 0) for plane in data[:2])
    centred = behind - behind.mean()
    strength = max(float((centred * density).sum() / ((centred**2).sum() + 1e-6)), 0)
    low, middle = np.quantile(density - strength * behind, [0.16, 0.5])
    own = np.append((data.density - strength * data.behind)[marked], 0)
    shades = Shades(
        noise=max(float(middle - low), SHADE_FLOORS.noise),
        scatter=(0.3 * strength + 0.01) * spec.ghost_scatter,
        ink_level=max(float(np.quantile(own, 0.7)), 1.5 * SHADE_FLOORS.ink_level),
    )
    values = np.zeros((2, knot_grid(data).size))
    values[STRENGTH, -1] = strength
    return SideFit(shades, spec.field_sd(shades, strength), values)


def improve(
    data: SideData, fit: SideFit, spec: SheetSpec, *, sweeps: int, leniency: float = 0.0
) -> SideFit:
    """Update the labels, the shades and the fields in turn.

    `leniency` is the least scatter, as a share of the strength. While the fields are still far
    off, it keeps the ghost that they miss from being labelled as the side's own.
    """
    stride = max(data.density.size // _SHADE_PIXELS, 1) | 1

    # On a blank side the class of ink would otherwise settle on the ghost.
    least_ink = min(2 * leniency * float(data.behind.max()), FULL_INK / 2)

    def lenient(shades: Shades) -> Shades:
        least = leniency * fit.strength * spec.ghost_scatter
        return Shades(shades.noise, max(shades.scatter, least), max(shades.ink_level, least_ink))

    for _ in range(sweeps):
        pixels = fit._replace(shades=lenient(fit.shades)).pixels(data, spec)
        probability = pixels.class_probability()
        shades = ShadeConditional(pixels, probability, stride).towards_mode(pixels.shades, 2)
        pixels.shades = lenient(shades)
        evidence = FieldEvidence(pixels.cell_sums(pixels.weights(probability)))
        # A scatter that is only lenient says nothing of how the strength varies.
        field_sd = spec.field_sd(shades._replace(scatter=0) if leniency else shades, fit.strength)
        values = evidence.conditional_mean(field_sd, fit.values, FIELD_STEPS)
        fit = SideFit(pixels.shades, field_sd, values)
    return fit
