"""The likelihood of a leaf's pixel, for the PyMC model, its steps and the variational fit alike.

For a pixel of class z, along each colour axis:

    darkness = background + marks + ghost + Normal(0, noise² + background_variance)
    marks ~ Normal(mean[z], sd[z]²)
    ghost ~ Normal((strength + shift[z]) behind, (scatter[z] nearby)² + (gain_sd[z] behind)²)

`behind` is the other side's marks as they would show at strength 1, and `nearby` its greatest grey
value round the pixel. Only a fit of format 2 has a `shift`.
The functions are plain arithmetic, so they take arrays, tensors and lanes.
"""

from typing import Any, NamedTuple

import numpy as np

from unbleed.models.sheet.spec import SheetSpec
from unbleed.models.sheet.tuning import TUNING

CLASSES = ("paper", "pale", "ink")
PAPER, PALE, INK = range(len(CLASSES))


def ghost_mean(strength: Any, shift: Any, behind: Any) -> Any:
    return (strength + shift) * behind


def ghost_variance(scatter: Any, nearby: Any, gain_sd: Any, behind: Any) -> Any:
    return scatter * scatter * (nearby * nearby) + gain_sd * gain_sd * (behind * behind)


def pixel_variance(noise: Any, background_variance: Any, of_ghost: Any) -> Any:
    """Given the marks."""
    return noise * noise + background_variance + of_ghost


class Parameters(NamedTuple):
    """One side's. The arrays have a value for each colour axis, the first being grey."""

    noise: np.ndarray
    scatter: np.ndarray  # over the ghost
    ink: np.ndarray  # the mean of the class
    bound: float  # the strongest ghost that bare paper shows, over the usual one nearby


class Classes(NamedTuple):
    """The terms of each class: (class, axis), or (class, 1). Classes without marks have sd 0."""

    mean: np.ndarray
    sd: np.ndarray
    scatter: np.ndarray
    shift: np.ndarray
    gain_sd: np.ndarray


def classes_of(parameters: Parameters, spec: SheetSpec, strength: float = 1.0) -> Classes:
    """For a ghost whose usual `strength` is this."""
    ink, grey = parameters.ink, np.arange(len(parameters.ink)) == 0
    # Pale marks reach to `edge` of the ink's contrast. Left free, they would become paper or ink.
    pale = -np.log1p(spec.edge * np.expm1(-ink[0])) / 3
    mean, sd = np.zeros((2, len(CLASSES), len(ink)))
    mean[PALE], sd[PALE] = ink * pale / ink[0], pale * np.where(grey, 1, TUNING.hue_share)
    mean[INK], sd[INK] = ink, ink[0] * np.where(grey, *TUNING.ink_sd)
    scatter, (shift, gain_sd) = (
        np.tile(parameters.scatter, (len(CLASSES), 1)),
        np.zeros((2, len(CLASSES), 1)),
    )
    gain_sd[INK] = TUNING.gain_sd_on_ink
    return Classes(
        mean, sd, *(each * strength * spec.ghost_scatter for each in (scatter, shift, gain_sd))
    )
