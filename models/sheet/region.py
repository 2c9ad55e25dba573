"""A region of a leaf, with all that its model takes as known.

Both sides lie on one grid. Arrays begin with the side, and have as many axes and channels as the
side that has most: the other's spare ones are zero, and not seen.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import cv2
import numpy as np

from unbleed.models.sheet.ghost import GhostShape
from unbleed.models.sheet.likelihood import Classes
from unbleed.models.sheet.spec import SheetSpec

SIDES = ("front", "back")
PARAMETERS = ("noise", "scatter", "ink_level")
FIELDS = ("tone", "strength")
TONE, STRENGTH = range(2)
LEVELS = ("letter", "word", "line")
LEVEL_RATIO = 4  # each level's knots are this many times farther apart than the last's
KNOTS = tuple(f"{level}_knots" for level in LEVELS)
PLANE, COLOURS = ("side", "y", "x"), ("side", "axis", "y", "x")


class Region(NamedTuple):
    darkness: np.ndarray  # the data; NaN where nothing was seen
    background: np.ndarray  # with the usual depth of what goes through, and the `given` ghosts
    background_variance: np.ndarray
    given: np.ndarray  # by channel: ghosts that are removed and not sampled, as a neighbour's
    wash: np.ndarray  # by channel: the part of the background that casts a ghost
    through_sd: np.ndarray
    class_odds: np.ndarray
    clear: np.ndarray  # 1 away from marks and pictures: only there does paper tell of the fields
    held: np.ndarray  # the fields for all other pixels
    confined: np.ndarray  # the part of that strength which marks don't take
    slow: np.ndarray  # how the fields vary over the region at the scale of the page
    exposure: np.ndarray  # the share of the ghost that shows
    beyond: np.ndarray  # the ghost from outside the region, or from farther than `reach`
    rim: np.ndarray  # `nearby` less the grey `behind`; see `likelihood`
    bound: np.ndarray  # of the grey ghost
    ink_limit: np.ndarray  # the darkness past which a mark is ink
    field_mean: np.ndarray
    field_sd: np.ndarray  # of each level's knots, and then of the mean
    estimates: np.ndarray  # the page's, of the `PARAMETERS` in grey
    log_sd: np.ndarray  # how near to those the rest of the page holds them
    noise: np.ndarray  # on each axis
    classes: np.ndarray  # the members of `Classes`
    coupling: np.ndarray  # log odds of an edge between two classes, beyond those of Potts
    to_channels: np.ndarray
    # The `GhostShape` that falls on each side, from the other.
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

    @property
    def tables(self) -> Classes:
        """Each as (side, class, axis), at the page's estimates."""
        return Classes(*self.classes.swapaxes(0, 1))

    def ghost(self, side: int) -> GhostShape:
        parts = self.curves, self.widths, self.shares, self.colour
        return GhostShape(float(self.unit[side]), *(part[side] for part in parts))

    def blurs(self, side: int) -> list[tuple[float, np.ndarray]]:
        """The share and the taps of each blur of the ghost on `side`, as far as the `reach`."""
        found = []
        for width, share in zip(
            self.widths[side].tolist(), self.shares[side].tolist(), strict=True
        ):
            half = int(2.8 * width + 0.5)
            taps = np.pad(cv2.getGaussianKernel(2 * half + 1, width or 1).ravel(), self.reach)
            found += [(share, taps[half : half + 2 * self.reach + 1])] * (share > 0)
        return found

    def cause(self, side: int, marks: Any, xp: Any = np) -> Any:
        """Of the ghost on `side` before its blur, from the other's `marks` (axis, y, x).

        They are an array, or with `xp` a tensor.
        """
        shape = self.ghost(side)
        own = (self.to_channels[1 - side][..., None, None] * marks).sum(1) + self.wash[1 - side]
        return (shape.colour[..., None, None] * shape.response(xp.maximum(own, 0), xp)).sum(1)

    def cast(self, side: int, marks: np.ndarray) -> np.ndarray:
        """That `cause`, blurred as far as the `reach`."""
        ghost = np.zeros_like(cause := self.cause(side, marks))
        for share, taps in self.blurs(side):
            for total, plane in zip(ghost, cause, strict=True):
                total += share * cv2.sepFilter2D(
                    plane, -1, taps, taps, borderType=cv2.BORDER_CONSTANT
                )
        return ghost

    def hats(self, level: int) -> tuple[np.ndarray, np.ndarray]:
        """Linear interpolation from a level's knots to the pixels, down and across."""
        spacing = self.cell * LEVEL_RATIO**level

        def along(size: int) -> np.ndarray:
            knots = np.arange(-(-size // spacing) + 1)
            return np.maximum(1 - np.abs((np.arange(size)[:, None] + 0.5) / spacing - knots), 0)

        return along(self.lattice[0]), along(self.lattice[1])

    def arrays(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        return {name: (dims, getattr(self, name)) for name, dims in DIMS.items()}

    @classmethod
    def of_arrays(cls, arrays: Any, spec: SheetSpec, **numbers: Any) -> Self:
        numbers |= {name: np.asarray(arrays[name]) for name in DIMS}
        return cls(**numbers, spec=spec)


DIMS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("darkness", "background", "background_variance", "beyond"), COLOURS),
    **dict.fromkeys(("wash", "given"), ("side", "channel", "y", "x")),
    **dict.fromkeys(
        ("through_sd", "clear", "confined", "exposure", "rim", "bound", "ink_limit"), PLANE
    ),
    **dict.fromkeys(("held", "slow"), ("side", "field", "y", "x")),
    **dict.fromkeys(("estimates", "log_sd"), ("side", "parameter")),
    **dict.fromkeys(("widths", "shares"), ("side", "blur")),
    "class_odds": ("side", "class", "y", "x"),
    "field_mean": ("side", "field"),
    "field_sd": ("side", "field", "level"),
    "noise": ("side", "axis"),
    "classes": ("side", "term", "class", "axis"),
    "coupling": ("class", "other_class"),
    "to_channels": ("side", "channel", "axis"),
    "unit": ("side",),
    "curves": ("side", "curve"),
    "colour": ("side", "axis", "channel"),
}


# The names of a region's free variables.
#
# A parameter of the side that the model is viewed from has a plain name, such as `strength`. That
# of the other side is `other_strength`. A fit lays the two along its dim `side`.

OTHER = "other_"

type Named = Mapping[str, np.ndarray]


def parameters_of(region: Region) -> tuple[str, ...]:
    """Those with one value for each side."""
    return "noise", *("scatter",) * region.spec.ghost_scatter, "ink_level", *FIELDS


def name_on(side: int, parameter: str, region: Region) -> str:
    return parameter if side == region.viewed else OTHER + parameter


def names_of(parameters: tuple[str, ...]) -> tuple[str, ...]:
    return *parameters, *(OTHER + name for name in parameters)


def pair_in(point: Named, parameter: str, region: Region) -> np.ndarray:
    """The front's value and the back's."""
    return np.array([point[name_on(side, parameter, region)] for side in range(2)], float)


def unpaired(pairs: Named, region: Region) -> dict[str, np.ndarray]:
    """The reverse of `pair_in`, for those of the `pairs` that the model has."""
    return {
        name_on(side, parameter, region): np.asarray(pairs[parameter][side])
        for parameter in parameters_of(region)
        if parameter in pairs
        for side in range(2)
    }


def variable_dims(region: Region) -> dict[str, tuple[str, ...]]:
    knots = {
        name: ("side", "field", f"{level}_row", f"{level}_column")
        for name, level in zip(KNOTS, LEVELS, strict=True)
    }
    images = {"labels": PLANE, "marks": COLOURS, "through": ("y", "x")}
    return dict.fromkeys(names_of(parameters_of(region)), ()) | knots | images
