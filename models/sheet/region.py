"""A region of a leaf, with all that its model takes as known.

Both sides lie on one grid. Arrays begin with the side, and have as many axes and channels as the
side that has most: the other's spare ones are zero, and not seen.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from unbleed.models.sheet import tuning
from unbleed.models.sheet.classes import Look, class_table
from unbleed.models.sheet.ghost import GhostShape, taps
from unbleed.models.sheet.spec import SheetSpec

SIDES = ("front", "back")
KNOTS = tuple(f"{level}_knots" for level in tuning.LEVELS)
PLANE, COLOURS = ("side", "y", "x"), ("side", "axis", "y", "x")
_BY_AXIS = ("side", "axis")


class Region(NamedTuple):
    darkness: np.ndarray  # the data; NaN where nothing was seen
    ground: np.ndarray  # paper, wash and the usual depth of what goes through
    wash: np.ndarray  # by channel
    through_depth: np.ndarray  # grey
    rough: np.ndarray  # variance
    covered: np.ndarray
    exposure: np.ndarray
    beyond: np.ndarray  # the ghost from outside the region, or from farther than `reach`
    rim: np.ndarray  # by how much the ghost is more unsure at its edges
    haze: np.ndarray  # by channel
    ink_limit: np.ndarray
    held: np.ndarray  # tone and strength for pixels that are not bare, which don't tell of them
    confined: np.ndarray  # the part of that strength which marks don't take
    slow: np.ndarray  # how both vary over the region at the scale of the page
    field_mean: np.ndarray
    field_sd: np.ndarray  # of each level's knots, and then of the mean
    noise: np.ndarray
    scatter: np.ndarray
    ink: np.ndarray
    shade_sd: np.ndarray  # of the logs of the grey noise, scatter and ink level
    usual_strength: np.ndarray
    to_channels: np.ndarray
    # A list of ghosts, each as a `GhostShape`. Number k falls on side k, from the other.
    unit: np.ndarray
    curves: np.ndarray
    widths: np.ndarray
    shares: np.ndarray
    colour: np.ndarray
    cell: int
    reach: int  # pixels
    additive: bool
    viewed: int  # the side on whose pixels both lie
    spec: SheetSpec

    @property
    def lattice(self) -> tuple[int, int]:
        return self.darkness.shape[2], self.darkness.shape[3]

    @property
    def seen(self) -> np.ndarray:
        return ~np.isnan(self.darkness)

    def ghost(self, side: int) -> GhostShape:
        parts = self.curves, self.widths, self.shares, self.colour
        return GhostShape(float(self.unit[side]), *(part[side] for part in parts))

    def blurs(self, side: int) -> list[tuple[float, np.ndarray]]:
        """The share and the taps of each blur of the ghost on `side`, as far as the `reach`."""
        found = []
        for width, share in zip(
            self.widths[side].tolist(), self.shares[side].tolist(), strict=True
        ):
            whole = np.pad(taps(width), self.reach)
            middle = len(whole) // 2
            found += [(share, whole[middle - self.reach : middle + self.reach + 1])] * (share > 0)
        return found

    def tables(self) -> dict[str, np.ndarray]:
        """The members of each side's `ClassTable`, at the page's parameters."""
        looks = zip(self.noise, self.scatter, self.ink, self.usual_strength, strict=True)
        both = [class_table(Look(*look), usual, self.spec)._asdict() for *look, usual in looks]
        return {name: np.array([each[name] for each in both]) for name in both[0]}

    def class_odds(self) -> np.ndarray:
        """(side, class, y, x)"""
        shape = (-1, 1, 1)
        return tuning.CLASS_ODDS.reshape(shape) + self.covered[
            :, None
        ] * tuning.COVERED_ODDS.reshape(shape)

    def hats(self, level: int) -> tuple[np.ndarray, np.ndarray]:
        """Linear interpolation from a level's knots to the pixels, down and across."""
        spacing = self.cell * tuning.LEVEL_RATIO**level

        def along(size: int) -> np.ndarray:
            distance = (np.arange(size)[:, None] + 0.5) / spacing - np.arange(
                -(-size // spacing) + 1
            )
            return np.maximum(1 - np.abs(distance), 0)

        return along(self.lattice[0]), along(self.lattice[1])

    def arrays(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        return {name: (dims, getattr(self, name)) for name, dims in _DIMS.items()}

    @classmethod
    def of_arrays(cls, arrays: Any, spec: SheetSpec, **numbers: Any) -> Self:
        numbers |= {name: np.asarray(arrays[name]) for name in _DIMS}
        return cls(**numbers, spec=spec)


_DIMS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("darkness", "ground", "beyond"), COLOURS),
    **dict.fromkeys(("wash", "haze"), ("side", "channel", "y", "x")),
    **dict.fromkeys(
        ("through_depth", "rough", "covered", "exposure", "rim", "ink_limit", "confined"), PLANE
    ),
    **dict.fromkeys(("held", "slow"), ("side", "field", "y", "x")),
    **dict.fromkeys(("noise", "scatter", "ink"), _BY_AXIS),
    **dict.fromkeys(("usual_strength", "unit"), ("side",)),
    **dict.fromkeys(("widths", "shares"), ("side", "blur")),
    "field_mean": ("side", "field"),
    "field_sd": ("side", "field", "level"),
    "shade_sd": ("side", "shade"),
    "to_channels": ("side", "channel", "axis"),
    "curves": ("side", "curve"),
    "colour": ("side", "axis", "channel"),
}
