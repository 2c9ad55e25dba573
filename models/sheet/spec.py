"""The settings and parameters of the sheet model. Importing this does not import PyMC."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unbleed.errors import InputError

FAMILY = "sheet"
CLASSES = ("paper", "pale", "ink")
PAPER, PALE, INK = range(3)
FIELDS = ("tone", "strength")
TONE, STRENGTH = range(2)
LEVELS = ("letter", "word", "line")
LEVEL_RATIO = 4  # each level's knots are this many times farther apart than the last's
SPAN = LEVEL_RATIO ** (len(LEVELS) - 1)  # cells between two knots of the widest level


class Shades(NamedTuple):
    """The parameters of one pixel's density, given its class and the two fields."""

    noise: float  # standard deviation of the paper's grain
    scatter: float  # standard deviation of the ghost, for each unit of ink behind
    ink_level: float  # mean density of ink


# Each shade is log-normal, cut off below. Without its floor, flawless white would have no noise,
# and a blank page would take its grain for ink.
SHADE_MEDIANS = Shades(0.02, 0.03, 1.0)
SHADE_LOG_SDS = Shades(1.5, 1.5, 0.7)
SHADE_FLOORS = Shades(0.002, 1e-4, 0.3)
INK_SPREAD = 0.3  # standard deviation of ink, as a share of its mean
# Prior log odds: of paper on the fringe of a stroke (elsewhere 0), of a pale mark, and of ink.
CLASS_ODDS = (-4.0, -1.5, -1.5)
FIELD_MEAN_SD = 1.0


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
        Let the ghost vary from pixel to pixel about its expected value.
    ghost_colour
        Estimate the ghost's colour; otherwise it is grey.
    haze
        Also remove the ghost's far tail.
    soft_strokes
        Expect a pale fringe round each stroke, and paler ink in a faded one.
    spare_pictures
        Leave alone what looks like a picture.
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

    def field_sd(self, shades: Shades, strength: float) -> np.ndarray:
        """Prior standard deviations of the knots, as (field, level).

        They are tied to the shades because, left free, the fields grow to explain the writing.
        """
        shares = np.array([[0.3, 0.5, 1.0], [0.05, 0.15, 0.3]])
        sd = shares * [[shades.noise], [max(strength, 0.01)]]
        sd[STRENGTH, 0] = np.hypot(sd[STRENGTH, 0], shades.scatter)
        return sd * [[1], [self.varying_strength]]


class SideData(NamedTuple):
    """Patches of one side. Planes are (patch, y, x) in float32, and hold whole cells."""

    density: np.ndarray  # grey optical density over the paper level
    behind: np.ndarray  # the other side's ink as it would show at strength 1
    doubt: np.ndarray  # the same, a pixel wider: a ghost is least certain at its edges
    seen: np.ndarray  # 1 on the page; 0 past it, where there is no observation
    cell: int  # pixels between the knots of the finest level


class Strokes(NamedTuple):
    """What the side's own strokes near each pixel lead one to expect there."""

    depth: np.ndarray  # mean density of ink, as a share of the ink level
    fringe: np.ndarray  # 1 beside a stroke, else 0
    pale_level: float


class SideProblem(NamedTuple):
    """All that the model of one side takes as known, and a point to start from."""

    data: SideData  # each patch is `SPAN` cells square
    strokes: Strokes
    field_sd: np.ndarray
    spec: SheetSpec
    shades: Shades
    start: dict[str, np.ndarray]  # the other variables, by name
