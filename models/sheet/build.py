"""The sheet model of a region of a leaf, as a PyMC model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.linalg import toeplitz

from unbleed.models.graph.blueprint import Blueprint, Declaration, GraphMatch
from unbleed.models.lattice import edge_ends
from unbleed.models.potts import Potts
from unbleed.models.sheet.likelihood import INK, ghost_mean, ghost_variance, pixel_variance
from unbleed.models.sheet.region import (
    COLOURS,
    FIELDS,
    KNOTS,
    LEVELS,
    PARAMETERS,
    SIDES,
    STRENGTH,
    TONE,
    Region,
    name_on,
    variable_dims,
)
from unbleed.models.sheet.spec import FAMILY


def build_sheet_model(
    region: Region, start: Mapping[str, np.ndarray], label_dtype: str = "int64"
) -> pm.Model:
    """Both sides in colour; docs/sheet-model.md has the equations."""
    spec, dims, tables = region.spec, variable_dims(region), region.tables
    count = len(region.coupling)
    declaration = Declaration(Blueprint(FAMILY, (region, start), "density"))

    def own(kind: Any, name: str, *parameters: Any, **options: Any) -> Any:
        return declaration.variable(
            kind(name, *parameters, dims=dims[name] or None, **options), start.get(name)
        )

    def pair(kind: Any, name: str, centre: np.ndarray, sd: np.ndarray, **options: Any) -> Any:
        names = (name_on(side, name, region) for side in range(2))
        return pt.stack(
            [own(kind, *dist, **options) for dist in zip(names, centre, sd, strict=True)]
        )

    def relative(name: str) -> Any:
        """A parameter over the page's estimate, which the rest of the leaf holds it near."""
        on_page, log_sd = (
            each[:, PARAMETERS.index(name)] for each in (region.estimates, region.log_sd)
        )
        value = pair(pm.LogNormal, name, np.log(on_page), log_sd, default_transform=None)
        return (value / on_page)[:, None, None, None]

    with pm.Model(coords=_coords(region)) as model:
        noise = relative("noise") * region.noise[..., None, None]
        scatter = relative("scatter") if spec.ghost_scatter else 0
        ink_level = relative("ink_level")

        # Tone, and the strength of the light and the ink that come through.
        means = [
            pair(pm.Normal, name, region.field_mean[:, field], region.field_sd[:, field, -1])
            for field, name in enumerate(FIELDS)
        ]
        fields = pt.stack(means, axis=1)[..., None, None] + region.slow
        for level, name in enumerate(KNOTS):
            down, across = map(pt.constant, region.hats(level))
            fields += region.field_sd[..., level, None, None] * (
                down @ own(pm.Normal, name) @ across.T
            )

        labels = own(
            Potts,
            "labels",
            spec.beta,
            classes=(count, count),
            lattice=region.lattice,
            dtype=label_dtype,
        )
        member = pt.eq(labels[:, None], np.arange(count)[:, None, None]).astype("float64")
        declaration.potential("class_odds", (member * region.class_odds).sum())
        coupling = pt.constant(region.coupling)
        declaration.potential(
            "edge_odds", sum(coupling[a, b].sum() for a, b in edge_ends(labels, 4))
        )

        def by_class(table: np.ndarray) -> Any:
            """(side, class, axis), as (side, axis, y, x)."""
            return (table[..., None, None] * member[:, :, None]).sum(1)

        # Each side's own marks. Where its class has none they are standard normal, and not shown.
        marked = by_class(1.0 * (tables.sd[..., :1] > 0))
        size = 1 + (ink_level - 1) * member[:, [INK]]
        sd = by_class(np.where(tables.sd > 0, tables.sd, 1))
        marks = marked * own(pm.Normal, "marks", size * by_class(tables.mean), sd)
        through = region.through_sd * own(pm.Normal, "through")

        ghosts = pt.stack([_ghost_on(side, marks[1 - side], region) for side in range(2)])
        behind = declaration.deterministic("behind", ghosts, COLOURS)
        bare = (1 - marked) * region.clear[:, None]
        effective = bare * fields + (1 - bare) * region.held
        grey = (np.arange(region.darkness.shape[1]) == 0)[:, None, None]
        strength = effective[:, STRENGTH, None] - marked * region.confined[:, None]
        mean = region.background + grey * (effective[:, TONE] + through)[:, None] + marks
        mean += ghost_mean(strength, by_class(tables.shift), behind)
        nearby = behind[:, :1] + region.rim[:, None]
        of_ghost = ghost_variance(
            scatter * by_class(tables.scatter), nearby, by_class(tables.gain_sd), behind
        )
        variance = pixel_variance(noise, region.background_variance, of_ghost)
        seen = np.nonzero(region.seen)
        data = pm.Normal(
            "density", mean[seen], pt.sqrt(variance[seen]), observed=region.darkness[seen]
        )
        declaration.variable(data)
    return model


def _ghost_on(side: int, marks: Any, region: Region) -> Any:
    cause, ghost = region.cause(side, marks, pt), region.beyond[side]
    for share, taps in region.blurs(side):
        half = taps[region.reach :]
        down, across = (pt.constant(toeplitz(np.pad(half, (0, n))[:n])) for n in region.lattice)
        ghost = share * (down @ cause @ across) + ghost
    return ghost * region.exposure[side]


def _coords(region: Region) -> dict[str, Any]:
    sizes = dict(zip(COLOURS[1:], region.darkness.shape[1:], strict=True))
    for number, level in enumerate(LEVELS):
        down, across = region.hats(number)
        sizes |= {f"{level}_row": down.shape[1], f"{level}_column": across.shape[1]}
    return {"side": SIDES, "field": FIELDS} | {dim: range(size) for dim, size in sizes.items()}


def region_in(matched: GraphMatch) -> Region:
    """The region as it was declared, with the data that the model now has."""
    region: Region = matched.blueprint.initialised[0]
    darkness = region.darkness.copy()
    darkness[region.seen] = matched.data()
    return region._replace(darkness=darkness)
