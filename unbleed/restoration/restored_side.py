"""One side of a restored leaf."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from unbleed.models.sheet.spec import SideProblem
from unbleed.scans import Scan
from unbleed.scans.paper import BLACK

if TYPE_CHECKING:
    import pymc

PLUGGED_IN = (
    "warp",
    "paper level",
    "ink behind",
    "ghost shape",
    "nearby strokes",
    "field scales",
    "ghost colour",
    "haze",
    "pictures",
)


@dataclass(frozen=True, eq=False, kw_only=True)
class RestoredSide:
    """One side, at the size and orientation of its own scan.

    Attributes
    ----------
    scan
        The side as it was given.
    pixels
        The side without its ghost: float32 (y, x, channel).
    ink_probability
        Posterior probability (y, x) that a pixel is this side's own ink.
    blank
        Whether the side has no writing of its own. Its mask is then empty.
    ghost_strength
        The mean share of the other side's ink density that showed on this side.
    parameters
        The fitted model, by name.
    """

    scan: Scan
    pixels: np.ndarray = field(repr=False)
    ink_probability: np.ndarray = field(repr=False)
    blank: bool
    ghost_strength: float
    parameters: Mapping[str, float] = field(repr=False)
    _problem: SideProblem = field(repr=False)

    def model(self) -> "pymc.Model":
        """The PyMC model of a few patches of this side, or of the region that was chosen.

        `unbleed.sample` and `pm.sample` give it the steps of `custom_steps.sheet.sheet_steps`.
        """
        from unbleed.models.sheet.build import build_sheet_model

        return build_sheet_model(self._problem)

    @property
    def ink(self) -> np.ndarray:
        """Where this side's own ink is more likely than not."""
        return self.ink_probability > 0.5

    @property
    def removed(self) -> np.ndarray:
        """What was taken out, as it would look on white paper: (y, x, channel)."""
        layer = self.scan.pixels + np.float32(BLACK)
        for rows in range(0, len(layer), 256):  # no second page-sized temporary
            layer[rows : rows + 256] /= self.pixels[rows : rows + 256] + np.float32(BLACK)
        return layer
