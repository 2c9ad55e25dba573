"""The names of a region's free variables.

A parameter of the side that the model is viewed from has a plain name, such as `strength`. That of
the other side is `other_strength`. A fit lays the two along its dim `side`.
"""

from collections.abc import Mapping

import numpy as np

from unbleed.models.sheet.region import COLOURS, FIELDS, KNOTS, LEVELS, PLANE, Region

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
