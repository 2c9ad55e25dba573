"""The model of a region, given the mean field of the rest of its leaf."""

from typing import Any, NamedTuple

import cv2
import numpy as np

from unbleed.custom_steps.sheet.mean_field import LeafFit
from unbleed.custom_steps.sheet.page import Removal, hazed, lightening, scan_planes
from unbleed.custom_steps.sheet.pixels import Pixels
from unbleed.custom_steps.sheet.posterior import posterior_on
from unbleed.custom_steps.sheet.side import ScannedSide
from unbleed.custom_steps.sheet.side_fit import SideFit
from unbleed.custom_steps.sheet.state import Laws
from unbleed.models.sheet import tuning
from unbleed.models.sheet.naming import unpaired
from unbleed.models.sheet.region import KNOTS, Region
from unbleed.scans.alignment import Warp
from unbleed.scans.grids import Box, cut

LONGEST_REACH = 8  # pixels over which a mark's ghost is sampled with it; the rest is plugged in
# What each of a page's pixels tells of the logs of its noise, its scatter and its ink level.
INFORMATION = np.array([1.0, 0.1, 1.5])
SLOW_DOUBT = 0.25  # what the page leaves of the prior spread of the widest knots
_SHARP = ("darkness", "marks", "behind", "ground", "wash")  # resampled without a blur
_ANSWERS = ("ghost", "ink_probability", "lightened")


class Excerpt(NamedTuple):
    """`boxes` hold the region in each side's own pixels; the sides lie on the viewed one's grid."""

    region: Region
    start: dict[str, np.ndarray]
    boxes: list[Box]
    warps: list[Warp | None]  # from each side's pixels to the viewed side's
    answers: list[dict[str, np.ndarray]]  # the mean field's `_ANSWERS`, on the boxes

    def on_own_grid(self, side: int, plane: np.ndarray) -> np.ndarray:
        """A `plane` of the region, as it lies on a side's box."""
        if (warp := self.warps[side]) is None:
            return plane
        box = self.boxes[self.region.viewed]
        return warp.moved(-box.left, -box.top).pull(
            plane.astype(np.float32), self.boxes[side], cv2.INTER_CUBIC
        )


def box_behind(box: Box, warp: Warp, shape: tuple[int, int]) -> Box:
    """The other side's pixels behind `box`. It is empty if there are none."""
    corners = warp(np.array([(x, y) for x in box[1::2] for y in box[::2]], float) - 0.5)
    (left, top), (right, bottom) = (
        np.floor(corners.min(0)).tolist(),
        np.ceil(corners.max(0)).tolist(),
    )
    return Box(int(top), int(left), int(bottom) + 1, int(right) + 1).clipped(shape)


def excerpt_of(leaf: LeafFit, viewed: int, box: Box) -> Excerpt:
    side, far = leaf.sides[viewed].side, 1 - viewed
    boxes = [box, box]
    warps: list[Warp | None] = [None, None]
    planes = {viewed: _planes(leaf, viewed, box)}
    planes[far] = {name: np.zeros_like(each) for name, each in planes[viewed].items()}
    own = dict(planes)
    if side.back and (other := leaf.sides[far].side).back:
        warp = side.back.warp
        if min((backing := box_behind(box, warp, other.shape)).shape) > 0:
            boxes[far], warps[far], wider = backing, other.back.warp, backing.grown(3)
            around, moved = _planes(leaf, far, wider), warp.moved(-wider.left, -wider.top)
            own[far] = {name: each[..., 3:-3, 3:-3] for name, each in around.items()}
            planes[far] = {
                name: _pulled(each, moved, box, name in _SHARP) for name, each in around.items()
            }
    count = max(fit.side.pixels.shape[2] for fit in leaf.sides)
    sides = [_known(leaf.sides[s], planes[s], count) for s in range(2)]
    known = {name: np.array([each[name] for each in sides], float) for name in sides[0]}
    probability, marks, behind = (known.pop(name) for name in ("probability", "marks", "behind"))
    reach = min(max(fit.side.back_shape.reach for fit in leaf.sides), LONGEST_REACH)
    region = Region(
        **known,
        cell=side.cell,
        reach=reach,
        additive=side.scale.additive,
        viewed=viewed,
        spec=leaf.sides[0].spec,
    )
    laws = Laws(region)
    beyond = behind - np.stack([laws.cast(s, marks[1 - s]) for s in range(2)])
    region = region._replace(beyond=beyond)
    answers = [{name: own[s][name] for name in _ANSWERS} for s in range(2)]
    return Excerpt(region, _start(laws, probability, marks), boxes, warps, answers)


def _pulled(planes: np.ndarray, warp: Warp, box: Box, sharp: bool) -> np.ndarray:
    way = cv2.INTER_LANCZOS4 if sharp else cv2.INTER_LINEAR
    each = [
        warp.pull(plane.astype(np.float32), box, way)
        for plane in planes.reshape(-1, *planes.shape[-2:])
    ]
    return np.reshape(each, (*planes.shape[:-2], *box.shape))


def _planes(leaf: LeafFit, number: int, box: Box) -> dict[str, np.ndarray]:
    """The mean field on a `box` of a side's own pixels, which may reach past its page."""
    fit = leaf.sides[number]
    side, levels, block = fit.side, fit.side.levels, 4 * fit.side.cell
    inside = box.clipped(side.shape)
    whole = Box(
        *(block * n for n in (*inside.blocks(block)[:2], *(-(-e // block) for e in inside[2:])))
    )
    found = posterior_on(fit, leaf.marks, whole)
    outer, pixels, patch = found.box, found.pixels, found.pixels.patch
    ground = side.axes.planes(side.surveyed(levels.whole, outer))
    through, exposure = side.surveyed(levels.through, outer), side.exposure(outer)

    def by_channel(image: np.ndarray | None) -> np.ndarray:
        return 0 * ground if image is None else np.moveaxis(side.surveyed(image, outer), 2, 0)

    planes = {
        "darkness": side.axes.planes(side.scale.darkness(cut(side.pixels, outer))),
        "ground": ground,
        "wash": by_channel(levels.wash),
        "haze": by_channel(levels.haze) * hazed(side, leaf.marks, found),
        "through_depth": through,
        "rough": np.maximum(patch.rough - (tuning.THROUGH_SPREAD * through) ** 2, 0),
        "covered": pixels.covered,
        "exposure": exposure,
        "behind": patch.behind / exposure,
        "rim": patch.unsure - patch.behind[0],
        "ink_limit": found.limit,
        "held": pixels.fields,
        "confined": pixels.fields[tuning.STRENGTH] - pixels.on_marks,
        "slow": fit.slow_fields(outer),
        "seen": patch.seen,
        "probability": pixels.probability,
        "marks": pixels.shares.marks,
        "ghost": found.ghost[0],
        "lightened": lightening(fit, leaf.marks, found, Removal(), scan_planes(side, outer)).mean(
            0
        ),
        "ink_probability": found.ink_probability,
    }
    if any(ghost.kind != "back" for ghost in side.ghosts):
        planes |= _with_neighbours_given(planes, side, pixels)
    part = box.inside(outer)
    return {
        k: np.moveaxis(cut(np.moveaxis(v, (-2, -1), (0, 1)), part), (0, 1), (-2, -1))
        for k, v in planes.items()
    }


def _with_neighbours_given(
    planes: dict[str, np.ndarray], side: ScannedSide, pixels: Pixels
) -> dict[str, np.ndarray]:
    """Their ghosts become part of the ground that is removed, and keep their scatter."""
    backs = int(side.back is not None)
    given, behind = pixels.expected_ghosts[backs:].sum(0), backs * pixels.patch.each[0]
    strength, together = pixels.strengths[0], pixels.fields[tuning.STRENGTH]
    return {
        "ground": planes["ground"] + given,
        "haze": planes["haze"] + np.moveaxis(side.axes.image(given), 2, 0),
        "ghost": planes["ghost"] - given[0],
        "behind": behind / planes["exposure"],
        "rim": pixels.patch.unsure - behind[0],
        "held": np.stack([pixels.fields[tuning.TONE], strength]),
        "confined": planes["confined"] * strength / np.maximum(together, np.float32(1e-6)),
        "slow": planes["slow"][: len(tuning.FIELDS)],
    }


def _known(fit: SideFit, planes: dict[str, np.ndarray], count: int) -> dict[str, Any]:
    """One side's part of a `Region`, with `count` axes and channels."""
    side, own = fit.side, fit.side.pixels.shape[2]

    def padded(values: np.ndarray, fill: float = 0, axes: int = 1) -> np.ndarray:
        widths = [
            (0, max(count - size, 0) * (axis < axes)) for axis, size in enumerate(values.shape)
        ]
        return np.pad(values[(slice(count),) * axes], widths, constant_values=fill)

    shape = side.back_shape
    known = {k: v for k, v in planes.items() if k not in ("seen", *_ANSWERS)}
    known |= {
        name: padded(planes[name][:own]) for name in ("ground", "wash", "haze", "behind", "marks")
    }
    known["darkness"] = padded(
        np.where(planes["seen"] > 0.99, planes["darkness"], np.nan)[:own], np.nan
    )
    known["beyond"], mean = 0 * known["ground"], planes["slow"].mean((1, 2))
    on_page = fit.field_sd[: len(tuning.FIELDS)]
    field_sd = np.column_stack([on_page[:, :-1], *[SLOW_DOUBT * on_page[:, -1]] * 2])
    field_sd[:, -1] = np.maximum(field_sd[:, -1], tuning.LEAST_SCATTER)
    return (
        known
        | shape._asdict()
        | {
            "slow": planes["slow"] - mean[:, None, None],
            "field_mean": mean,
            "field_sd": field_sd,
            "noise": padded(fit.look.noise, 1),
            "scatter": padded(fit.look.scatter),
            "ink": padded(fit.look.ink),
            "shade_sd": np.minimum(1 / np.sqrt(INFORMATION * np.prod(side.shape)), 0.5),
            "usual_strength": fit.strength,
            "to_channels": padded(side.axes.to_channels, axes=2),
            "colour": padded(shape.colour, axes=2),
        }
    )


def _start(laws: Laws, probability: np.ndarray, marks: np.ndarray) -> dict[str, np.ndarray]:
    region = laws.region
    shades = {"noise": region.noise, "scatter": region.scatter, "ink_level": region.ink}
    pairs = {name: values[:, 0] for name, values in shades.items()}
    start = unpaired(pairs | dict(zip(tuning.FIELDS, region.field_mean.T, strict=True)), region)
    for name, (down, across) in zip(KNOTS, laws.hats, strict=True):
        start[name] = np.zeros((2, 2, down.shape[1], across.shape[1]))
    start |= {"labels": probability.argmax(1).astype(np.int8), "marks": marks}
    start["through"] = np.zeros(region.lattice)
    return start
