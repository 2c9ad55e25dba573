"""The settings and parameters of the sheet model. Importing this does not import PyMC."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unbleed.errors import InputError
from unbleed.models.sheet import tuning

FAMILY = "sheet"


class Shades(NamedTuple):
    """One side's parameters in grey."""

    noise: float  # standard deviation of the paper's grain
    scatter: float  # standard deviation of the ghost, for each unit of ink behind
    ink_level: float  # mean darkness of ink


@dataclass(frozen=True, kw_only=True)
class SheetSpec:
    """What the sheet model contains. Each switch is there so that its worth can be measured.

    Parameters
    ----------
    beta
        Potts coupling for each edge.
    edge
        The share of the ink's contrast at which a pale mark gives way to ink. Lower it for a
        bolder ink mask.
    blurred_ghost
        Estimate the ghost's width and halo; otherwise it is as sharp as the ink behind it.
    ink_response
        Estimate how the ghost grows with the density behind it; otherwise in proportion.
    varying_strength
        Let the ghost's strength vary over the page.
    ghost_scatter
        Let the ghost vary from pixel to pixel, and ink soak through.
    ghost_colour
        Estimate the ghost's colour; otherwise it has that of grey marks behind.
    haze
        Also remove the ghost's far tail.
    soft_strokes
        Expect a pale fringe round each stroke.
    spare_pictures
        Estimate how much of a ghost shows on paint and pictures; otherwise all of it does.
    """

    beta: float = 0.8
    edge: float = 0.45
    blurred_ghost: bool = True
    ink_response: bool = True
    varying_strength: bool = True
    ghost_scatter: bool = True
    ghost_colour: bool = True
    haze: bool = True
    soft_strokes: bool = True
    spare_pictures: bool = True

    def __post_init__(self) -> None:
        if not 0 <= self.beta <= 4:
            raise InputError(f"beta must be from 0 to 4, not {self.beta}")
        if not 0.1 <= self.edge <= 0.9:
            raise InputError(f"edge must be from 0.1 to 0.9, not {self.edge}")

    def pale_level(self, ink_level: float) -> float:
        """Mean and standard deviation of pale marks, which so reach to `edge` of ink's contrast.

        Left free, the class would drift into a second kind of paper or of ink.
        """
        return float(-np.log1p(self.edge * np.expm1(-ink_level)) / 3)

    def field_sd(self, shades: Shades, strength: float, *others: float) -> np.ndarray:
        """Prior standard deviations of the knots, as (field, level): the tone, then each ghost.

        They are tied to the shades because, left free, the fields grow to explain the writing.
        """
        sd = np.outer(np.maximum([strength, *others], 0.01), tuning.FIELD_SHARES[tuning.STRENGTH])
        sd[:, 0] = np.hypot(sd[:, 0], shades.scatter)
        tone = tuning.FIELD_SHARES[tuning.TONE] * shades.noise
        return np.vstack([tone, sd * self.varying_strength])
