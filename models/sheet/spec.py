"""The settings and parameters of the sheet model. Importing this does not import PyMC."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from unbleed.errors import InputError

CLASSES = ("paper", "pale", "ink")
PAPER, PALE, INK = range(3)
FIELDS = ("tone", "strength")
TONE, STRENGTH = range(2)
LEVELS = ("letter", "word", "line")
LEVEL_RATIO = 4  # each level's knots are this many times farther apart than the last's
SPAN = LEVEL_RATIO ** (len(LEVELS) - 1)  # cells between two knots of the widest level

# Priors. Each of `Shades` is log-normal: (median, standard deviation of the log).
SHADE_PRIORS = {
    "noise": (0.02, 1.5),
    "scatter": (0.03, 1.5),
    "ink_level": (1.0, 0.7),
    "ink_spread": (0.3, 1.0),
}
PALEST_INK = 0.2  # the ink level is cut off here, or a blank page would take its grain for ink
FIELD_SD_SCALE = 0.1  # of the half-normal prior on each level's standard deviation
FIELD_MEAN_SD = 1.0
Y = dict(spread=0.35, tol=0.15, tols=1, doubt=1.5, prior=[0, -1, -1.5])


@dataclass(frozen=True, kw_only=True)
class SheetSpec:
    """What the sheet model contains. Each switch is there so that its worth can be measured.

    Parameters
    ----------
    beta
        Potts coupling for each edge.
    edge
        The share of the ink's contrast at which a pale mark gives way to ink.
    blurred_ghost
        Estimate the ghost's width and halo; otherwise it is as sharp as the ink behind it.
    ink_response
        Estimate how the ghost grows with the density behind it; otherwise in proportion.
    varying_strength
        Let the ghost's strength vary over the page.
    ghost_scatter
        Let the ghost vary from pixel to pixel about its expected value.
    ghost_colour
        Estimate the ghost's colour; otherwise it is grey.
    """

    beta: float = 0.6
    edge: float = 0.45
    blurred_ghost: bool = True
    ink_response: bool = True
    varying_strength: bool = True
    ghost_scatter: bool = True
    ghost_colour: bool = True

    def __post_init__(self) -> None:
        if not 0 <= self.beta <= 4:
            raise InputError(f"beta must be from 0 to 4, not {self.beta}")
        if not 0.1 <= self.edge <= 0.9:
            raise InputError(f"edge must be from 0.1 to 0.9, not {self.edge}")

    @property
    def free_levels(self) -> np.ndarray:
        """Which (field, level) vary."""
        return np.repeat([[True], [self.varying_strength]], len(LEVELS), axis=1)


class Shades(NamedTuple):
    """The parameters of one pixel's density, given its class and the two fields."""

    noise: Any  # standard deviation of the paper's grain
    scatter: Any  # standard deviation of the ghost, for each unit of ink behind
    ink_level: Any  # mean density of ink
    ink_spread: Any  # its standard deviation


def class_moments(shades: Shades, edge: float, math: Any = np) -> tuple[Any, Any]:
    """Mean and variance of the density that a side's own marks add, for each class.

    Pale marks (stroke edges, pencil, stamps) span the densities from none to `edge` of the ink's
    contrast. Left free, they would drift into a second kind of paper or of ink.
    """
    pale = -math.log(1 - edge * (1 - math.exp(-shades.ink_level))) / 3
    zero = 0 * pale
    return (
        math.stack([zero, pale, shades.ink_level]),
        math.stack([zero, pale**2, (Y["spread"] * shades.ink_level) ** 2]),
    )


class SideData(NamedTuple):
    """Patches of one side, each (patch, y, x) in float32, with sides that `SPAN` cells divide."""

    density: np.ndarray  # grey optical density over the paper level
    behind: np.ndarray  # the other side's ink as it would show at strength 1
    seen: np.ndarray  # 1 on the page, 0 where the patch reaches past it
    doubt: np.ndarray
    cell: int  # pixels between the knots of the finest level
