"""What each class of pixel looks like on one side."""

from typing import NamedTuple, Self

import numpy as np

from unbleed.models.sheet import tuning
from unbleed.models.sheet.spec import Shades, SheetSpec
from unbleed.models.sheet.tuning import CLASSES, INK, PAINT, PALE, PAPER, SOAKED


class Look(NamedTuple):
    """One side's parameters. Each has a value for each colour axis, the first being grey."""

    noise: np.ndarray  # standard deviation of the paper's grain
    scatter: np.ndarray  # that of the ghost, for each unit of grey darkness behind
    ink: np.ndarray  # the mean of ink

    @property
    def shades(self) -> Shades:
        return Shades(*(float(values[0]) for values in self))

    def widened(self, noise: float, scatter: float) -> Self:
        """With these added to the grey noise and scatter, as standard deviations add."""
        grey = np.arange(len(self.ink)) == 0
        return self._replace(
            noise=np.hypot(self.noise, noise * grey), scatter=np.hypot(self.scatter, scatter * grey)
        )

    def within(self, scatter: tuple[float, float], ink_level: float) -> Self:
        """With the scatter between two bounds, and the ink at least this dark."""
        least = scatter[0] * np.where(np.arange(len(self.ink)) == 0, 1, 0.25)
        ink = self.ink * max(ink_level / self.ink[0], 1)
        return self._replace(scatter=self.scatter.clip(least, scatter[1]), ink=ink)


class ClassTable(NamedTuple):
    """A pixel of class k has, on axis c and with b behind it,

    mean = marks[k, c] + (strength + shift[k]) b[c]
    variance = noise[c]² + spread[k, c]² + (scatter[k, c] b[0])² + (swing[k] b[c])²
    """

    marks: np.ndarray
    spread: np.ndarray
    scatter: np.ndarray
    shift: np.ndarray
    swing: np.ndarray
    noise: np.ndarray
    strength: float


def class_table(look: Look, strength: float, spec: SheetSpec) -> ClassTable:
    level, pale = look.ink[0], spec.pale_level(look.ink[0])
    marks, spread = np.zeros((2, len(CLASSES), len(look.ink)))
    marks[PALE], marks[INK] = look.ink * pale / level, look.ink
    marks[PAINT, 0] = tuning.PAINT_MEAN * level
    spread[PALE], spread[PALE, 0] = tuning.PALE_HUE_SPREAD * pale, pale
    spread[INK], spread[INK, 0] = tuning.INK_HUE_SPREAD * level, tuning.INK_SPREAD * level
    spread[PAINT], spread[PAINT, 0] = tuning.PAINT_HUE_SPREAD * level, tuning.PAINT_SPREAD * level
    soaked = (np.arange(len(CLASSES)) == SOAKED) * float(spec.ghost_scatter)
    scatter = np.outer(1 + soaked * (tuning.SOAKED_SCATTERS - 1), look.scatter)
    shift, swing = np.outer([-tuning.SOAKED_SHORTFALL, tuning.SOAKED_SPREAD], soaked * strength)
    return ClassTable(marks, spread, scatter, shift, swing, look.noise, strength)


def extra_coupling(spec: SheetSpec) -> np.ndarray:
    """Log odds (class, class) for an edge, beyond what Potts gives to equal labels."""
    extra = np.zeros((len(CLASSES),) * 2)
    extra[PAPER, SOAKED] = tuning.SOAKED_LIKE_PAPER * spec.beta
    return extra + extra.T
