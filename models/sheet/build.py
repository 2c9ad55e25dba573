"""The sheet model of a region of a leaf, as a PyMC model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.linalg import toeplitz

from unbleed.models.blueprint import Blueprint, Declaration
from unbleed.models.lattice import edge_ends
from unbleed.models.potts import Potts
from unbleed.models.reading import Reading
from unbleed.models.sheet import tuning
from unbleed.models.sheet.classes import extra_coupling
from unbleed.models.sheet.naming import name_on, variable_dims
from unbleed.models.sheet.region import COLOURS, KNOTS, SIDES, Region
from unbleed.models.sheet.spec import FAMILY
from unbleed.models.sheet.tuning import CLASSES, FIELDS, INK, STRENGTH, TONE


def build_sheet_model(
    region: Region, start: Mapping[str, np.ndarray], label_dtype: str = "int64"
) -> pm.Model:
    """Both sides in colour; docs/sheet-model.md has the equations."""
    spec, dims, tables = region.spec, variable_dims(region), region.tables()
    declaration = Declaration(Blueprint(FAMILY, (region, start), "density"))

    def own(kind: Any, name: str, *parameters: Any, **options: Any) -> Any:
        return declaration.variable(
            kind(name, *parameters, dims=dims[name] or None, **options), start.get(name)
        )

    def pair(kind: Any, name: str, centre: np.ndarray, sd: np.ndarray, **options: Any) -> Any:
        names = (name_on(side, name, region) for side in range(2))
        return pt.stack([own(kind, *law, **options) for law in zip(names, centre, sd, strict=True)])

    def relative(name: str, on_page: np.ndarray, log_sd: np.ndarray) -> Any:
        """A parameter over the page's estimate, which the rest of the leaf holds it near."""
        value = pair(pm.LogNormal, name, np.log(on_page[:, 0]), log_sd, default_transform=None)
        return (value / on_page[:, 0])[:, None, None, None]

    with pm.Model(coords=_coords(region)) as model:
        noise = relative("noise", region.noise, region.shade_sd[:, 0])
        scatter = (
            relative("scatter", region.scatter, region.shade_sd[:, 1]) if spec.ghost_scatter else 0
        )
        ink_level = relative("ink_level", region.ink, region.shade_sd[:, 2])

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
            classes=(len(CLASSES),) * 2,
            lattice=region.lattice,
            dtype=label_dtype,
        )
        member = pt.eq(labels[:, None], np.arange(len(CLASSES))[:, None, None]).astype("float64")
        declaration.potential("class_odds", (member * region.class_odds()).sum())
        coupling = pt.constant(extra_coupling(spec))
        declaration.potential(
            "edge_odds", sum(coupling[a, b].sum() for a, b in edge_ends(labels, 4))
        )

        def by_class(table: np.ndarray) -> Any:
            """(side, class) or (side, class, axis), as (side, axis, y, x)."""
            return (table.reshape(2, len(CLASSES), -1, 1, 1) * member[:, :, None]).sum(1)

        # Each side's own marks. Where its class has none they are standard normal, and not shown.
        marked = by_class(1.0 * (tables["spread"][..., 0] > 0))
        size = 1 + (ink_level - 1) * member[:, [INK]]
        spread = by_class(np.where(tables["spread"] > 0, tables["spread"], 1))
        marks = marked * own(pm.Normal, "marks", size * by_class(tables["marks"]), spread)
        through = tuning.THROUGH_SPREAD * region.through_depth * own(pm.Normal, "through")

        ghosts = pt.stack([_ghost_on(side, 1 - side, marks, region) for side in range(2)])
        behind = declaration.deterministic("behind", ghosts, COLOURS)
        bare = (1 - marked) * (region.covered[:, None] < tuning.BARE)
        felt = bare * fields + (1 - bare) * region.held
        grey = (np.arange(region.darkness.shape[1]) == 0)[:, None, None]
        strength = felt[:, STRENGTH, None] + by_class(tables["shift"])
        strength -= marked * region.confined[:, None]
        mean = region.ground + marks + grey * (felt[:, TONE] + through)[:, None] + strength * behind
        variance = (
            (noise * region.noise[..., None, None]) ** 2
            + region.rough[:, None]
            + (scatter * by_class(tables["scatter"]) * (behind[:, :1] + region.rim[:, None])) ** 2
            + (by_class(tables["swing"]) * behind) ** 2
        )
        seen = np.nonzero(region.seen)
        data = pm.Normal(
            "density", mean[seen], pt.sqrt(variance[seen]), observed=region.darkness[seen]
        )
        declaration.variable(data)
    return model


def _ghost_on(side: int, source: int, marks: Any, region: Region) -> Any:
    shape = region.ghost(side)
    own = (region.to_channels[source][..., None, None] * marks[source]).sum(1)
    cause = shape.response(pt.maximum(own + region.wash[source], 0), pt)
    coloured, ghost = (shape.colour[..., None, None] * cause).sum(1), region.beyond[side]
    for share, taps in region.blurs(side):
        half = taps[region.reach :]
        down, across = (pt.constant(toeplitz(np.pad(half, (0, n))[:n])) for n in region.lattice)
        ghost = share * (down @ coloured @ across) + ghost
    return ghost * region.exposure[side]


def _coords(region: Region) -> dict[str, Any]:
    sizes = dict(zip(COLOURS[1:], region.darkness.shape[1:], strict=True))
    for number, level in enumerate(tuning.LEVELS):
        down, across = region.hats(number)
        sizes |= {f"{level}_row": down.shape[1], f"{level}_column": across.shape[1]}
    return {"side": SIDES, "field": FIELDS} | {dim: range(size) for dim, size in sizes.items()}


def region_in(reading: Reading) -> Region:
    """The region as it was declared, with the data that the model now has."""
    region: Region = reading.blueprint.posed[0]
    darkness = region.darkness.copy()
    darkness[region.seen] = reading.data()
    return region._replace(darkness=darkness)
