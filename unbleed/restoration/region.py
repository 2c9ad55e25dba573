"""The model of a region of a leaf, given the variational fit of the rest."""

from collections.abc import Sequence
from copy import copy
from typing import Any, NamedTuple

import cv2
import numpy as np

from unbleed.errors import InputError
from unbleed.models.sheet.ghost import GhostShape
from unbleed.models.sheet.likelihood import CLASSES, Classes, classes_of
from unbleed.models.sheet.region import FIELDS, KNOTS, PARAMETERS, Region, unpaired
from unbleed.models.sheet.tuning import TUNING
from unbleed.restoration.em import fit, parameters
from unbleed.restoration.em.labels import (
    REACH,
    Posterior,
    Prior,
    background_variance,
    beside_mark,
    infer,
    prior_on,
    tiles,
)
from unbleed.restoration.em.side import Side
from unbleed.restoration.subtraction.page import FullSize
from unbleed.scans.alignment import Warp
from unbleed.scans.grids import Box, cut
from unbleed.scans.planes import as_planes, each, enlarged, grey, mixed

Array = np.ndarray
USUAL_SIZE = 96  # pixels a side, when no region is chosen
LARGEST_REGION = 1_000_000  # pixels
_REACH = 8  # pixels over which a mark's ghost is sampled with it; the rest is plugged in
_SHARP = ("darkness", "marks", "behind", "background", "wash")  # resampled without a blur
_ANSWERS = ("ghost", "ink_probability", "lightened")

type Place = tuple[int, int, int, int]


class RegionModel(NamedTuple):
    """`boxes` hold the region in each side's own pixels; the sides lie on the viewed one's grid."""

    region: Region
    start: dict[str, Array]
    boxes: list[Box]
    warps: list[Warp | None]  # from each side's pixels to the viewed side's
    answers: list[dict[str, Array]]  # the variational fit's `_ANSWERS`, on the boxes

    def on_own_grid(self, side: int, plane: Array) -> Array:
        """A `plane` of the region, as it lies on a side's box."""
        if (warp := self.warps[side]) is None:
            return plane
        box = self.boxes[self.region.viewed]
        return warp.moved(-box.left, -box.top).pull(
            plane.astype(np.float32), self.boxes[side], cv2.INTER_CUBIC
        )


def region_box(region: Place, shape: tuple[int, ...]) -> Box:
    """The box of a (left, top, width, height) `region` of the front, checked."""
    left, top, width, height = region
    box = Box(top, left, top + height, left + width)
    if min(width, height) < 1 or box != box.clipped(shape):
        size = f"{shape[1]} x {shape[0]}"
        raise InputError(f"the region {region} is empty or reaches past the front, which is {size}")
    if width * height > LARGEST_REGION:
        raise InputError(f"a region may hold {LARGEST_REGION:,} pixels, not {width * height:,}")
    return box


def busy_box(sides: Sequence[Side]) -> Box:
    """Where both sides have most ghost. Ask before the rounds, so that every spec gets the same."""
    front, back = sides
    planes = [np.minimum(grey(side.ghost), 0.05) * side.leaf + 1e-3 for side in sides]
    behind = [front.back.overlay(p) for p in (planes[1], back.leaf)] if front.back else []
    window = (max(USUAL_SIZE // front.step, 1),) * 2
    score = np.prod(
        [cv2.blur(p, window, borderType=cv2.BORDER_CONSTANT) for p in (planes[0], *behind)], axis=0
    )
    top, left = (
        int(np.clip(at * front.step - USUAL_SIZE // 2, 0, max(size - USUAL_SIZE, 0)))
        for at, size in zip(
            np.unravel_index(score.argmax(), score.shape), front.image.shape, strict=False
        )
    )
    return Box(top, left, top + USUAL_SIZE, left + USUAL_SIZE).clipped(front.image.shape)


def region_models(sides: Sequence[FullSize], warps: Sequence[Warp], box: Box) -> list[RegionModel]:
    """The same part of the leaf on each side's grid, given the front's `box`."""
    shape = sides[1].side.image.shape
    behind = (
        _box_behind(box, warps[0], shape)
        if warps
        else Box(0, 0, USUAL_SIZE, USUAL_SIZE).clipped(shape)
    )
    if min(behind.shape) < 1:
        raise InputError("no part of the back lies behind the region; choose another")
    boxes = [box, behind]
    around = [each.grown(_REACH) for each in boxes]
    fits = [_with_full_noise(full.side) for full in sides]
    planes = list(map(_planes, sides, fits, around))
    answers = [
        {name: own[name][boxes[s].within(around[s])] for name in _ANSWERS}
        for s, own in enumerate(planes)
    ]
    models = []
    for viewed, far in ((0, 1), (1, 0)):
        both = {
            viewed: {
                name: p[..., *boxes[viewed].within(around[viewed])]
                for name, p in planes[viewed].items()
            }
        }
        both[far] = {name: np.zeros_like(p) for name, p in both[viewed].items()}
        if warps:
            warp = warps[viewed].moved(-around[far].left, -around[far].top)
            both[far] = {
                name: _pulled(p, warp, boxes[viewed], name in _SHARP)
                for name, p in planes[far].items()
            }
        to_viewed = [warps[s] if warps and s == far else None for s in range(2)]
        models.append(RegionModel(*_posed(fits, both, viewed), boxes, to_viewed, answers))
    return models


def _box_behind(box: Box, warp: Warp, shape: tuple[int, ...]) -> Box:
    corners = warp(np.array([(x, y) for x in box[1::2] for y in box[::2]], float) - 0.5)
    (left, top), (right, bottom) = (
        np.floor(corners.min(0)).tolist(),
        np.ceil(corners.max(0)).tolist(),
    )
    return Box(int(top), int(left), int(bottom) + 1, int(right) + 1).clipped(shape)


def _pulled(planes: Array, warp: Warp, box: Box, sharp: bool) -> Array:
    way = cv2.INTER_LANCZOS4 if sharp else cv2.INTER_LINEAR
    return each(lambda plane: warp.pull(plane.astype(np.float32), box, way), planes)


def _inferred(side: Side, box: Box) -> tuple[Prior, Posterior]:
    """The E-step on a box of the scan's own pixels."""
    blocks = box.blocks(side.step).grown(int(REACH * side.stroke)).clipped(side.leaf.shape)
    within = box.inside(Box(*(side.step * edge for edge in blocks)))
    prior = Prior(*(enlarged(planes, side.step, within) for planes in prior_on(side, blocks)))
    darkness = side.scale.darkness(as_planes(side.image[box.slices]))
    return prior, infer(side, darkness, prior, side.stroke * side.step)


def _with_full_noise(side: Side) -> Side:
    """The fit's grid has averaged part of the noise away, so it is fitted again on some tiles."""
    if side.step == 1:
        return side
    boxes = [tile for tile, _ in tiles(side.image.shape, 0, USUAL_SIZE)]
    boxes = [box for box in boxes if cut(side.leaf, box.blocks(side.step)).all()] or boxes
    side = copy(side)
    side.parameters = side.parameters._replace(noise=side.parameters.noise * side.step**0.5)
    for _ in range(2):
        inferred = (_inferred(side, box) for box in boxes[:: len(boxes) // 12 | 1])
        samples = [
            parameters.sample_of(found, prior, prior.bound**0, np.s_[::2, :])
            for prior, found in inferred
        ]
        side.parameters = parameters.better_parameters(side, samples)
    return side


def _planes(full: FullSize, side: Side, around: Box) -> dict[str, Array]:
    """The fit on a box of a side's own pixels, which may reach past its page."""
    box, to_axes, back = around.clipped(side.image.shape), side.axes.from_channels, side.back
    tile, (prior, found), zero = (
        full.tile(box),
        _inferred(side, box),
        np.zeros(box.shape, np.float32),
    )
    usual, local = (
        (full.enlarged(p + 0 * side.leaf, box) for p in parameters.strengths(side, back))
        if back
        else (zero, zero)
    )
    # The neighbours' ghosts become part of the background, and keep their scatter.
    parts = full.parts(box) if side.ghosts else zero[None, None] + 1
    given = prior.expected * (1 - (back is not None) * parts[0] / parts.sum(0))
    behind = mixed(to_axes, prior.expected - given) / np.maximum(local, 1e-4)
    through_sd = TUNING.through_sd * grey(full.enlarged(side.through, box))
    gain, picture = np.maximum(prior.gain, 0.02), full.enlarged(side.picture, box)
    variance = background_variance(
        np.maximum(prior.variance - through_sd**2, 0) + found.fringe, len(given)
    )
    marks = found.excess - mixed(to_axes, tile.ghost)
    planes = {
        "darkness": mixed(to_axes, side.scale.darkness(tile.scan)),
        "background": mixed(to_axes, prior.background + given),
        "background_variance": variance,
        "given": given,
        "wash": full.enlarged(fit.wash(side), box) if picture.any() else 0 * given,
        "through_sd": through_sd,
        "class_odds": found.odds,
        "clear": 1 - np.maximum(beside_mark(side, found.fringe), picture),
        "held": np.stack([zero, local]),
        "confined": local * (1 - prior.on_marks),
        "slow": np.stack([zero, usual]),
        "exposure": gain,
        "behind": behind / gain,
        "rim": prior.nearby / _strength(side) - behind[0],
        "bound": prior.bound,
        "ink_limit": tile.ink_limit - tile.own + marks[0],
        "seen": side.outline.on(box),
        "probability": found.probability,
        "marks": marks,
        "ghost": grey(tile.ghost - given),
        "lightened": grey(side.scale.without(tile.scan, tile.ghost) - tile.scan),
        "ink_probability": tile.ink_probability,
    }
    return {
        name: each(lambda p: cut(p, around.inside(box)), stack) for name, stack in planes.items()
    }


def _strength(side: Side) -> float:
    return max([ghost.mean for ghost in side.ghosts], default=1e-3)


def _posed(
    sides: Sequence[Side], planes: dict[int, dict[str, Array]], viewed: int
) -> tuple[Region, dict[str, Array]]:
    """The region, and the point at which the variational fit left it."""
    count = max(len(side.darkness) for side in sides)
    each_side = [_known(sides[s], planes[s], count) for s in range(2)]
    known = {name: np.array([own[name] for own in each_side], float) for name in each_side[0]}
    probability, marks, behind = (known.pop(name) for name in ("probability", "marks", "behind"))
    side, widest = sides[viewed], known["widths"][known["shares"] > 0].max()
    region = Region(
        **known,
        beyond=0 * behind,
        coupling=np.zeros((len(CLASSES),) * 2),
        cell=parameters.cell_of(side.stroke) * side.step,
        reach=min(int(2.8 * widest + 0.5), _REACH),
        additive=side.scale.additive,
        viewed=viewed,
        spec=side.spec,
    )
    labels = probability.argmax(1).astype(np.int8)
    marks *= (region.tables.sd[0, :, 0] > 0)[labels][:, None]
    region = region._replace(beyond=behind - [region.cast(s, marks[1 - s]) for s in range(2)])
    pairs = zip((*PARAMETERS, *FIELDS), (*region.estimates.T, *region.field_mean.T), strict=True)
    start = unpaired(dict(pairs), region) | {
        "labels": labels,
        "marks": marks,
        "through": np.zeros(region.lattice),
    }
    for level, name in enumerate(KNOTS):
        start[name] = np.zeros((2, 2, *(hats.shape[1] for hats in region.hats(level))))
    return region, start


def _known(side: Side, planes: dict[str, Array], count: int) -> dict[str, Any]:
    """One side's part of a `Region`, with `count` axes and channels."""

    def padded(values: Array, *axes: int, fill: float = 0) -> Array:
        for axis in axes:
            widths = np.zeros((values.ndim, 2), int)
            widths[axis, 1] = max(count - values.shape[axis], 0)
            values = np.pad(values, widths, constant_values=fill)
        return values

    own, strength, (noise, scatter, ink, _) = len(side.darkness), _strength(side), side.parameters
    shape = side.back.shape if side.back else GhostShape.none()._replace(colour=np.zeros((own, 1)))
    known = {name: each for name, each in planes.items() if name not in ("seen", *_ANSWERS)}
    for name in ("background", "background_variance", "given", "wash", "behind", "marks"):
        known[name] = padded(planes[name][:own], 0)
    mean = planes["slow"].mean((1, 2))
    # The page has told of the widest knots and of the mean, and leaves little of their prior.
    sd = np.array(
        [
            np.multiply(TUNING.tone_sd, noise[0]),
            np.multiply(TUNING.strength_sd, strength * side.spec.varying_strength),
        ]
    )
    left = np.maximum(sd[:, -1:] / 4, 1e-4)
    classes = classes_of(side.parameters, side.spec, strength)
    classes = Classes(*padded(np.array(np.broadcast_arrays(*classes)), 2))
    classes.sd[:, own:] = classes.sd[:, :1]  # a mark needs a proper prior on the unseen axes too
    return (
        known
        | shape._asdict()
        | {
            "darkness": padded(
                np.where(planes["seen"] > 0.99, planes["darkness"], np.nan)[:own], 0, fill=np.nan
            ),
            "clear": planes["clear"] > 0.5,
            "slow": planes["slow"] - mean[:, None, None],
            "field_mean": mean,
            "field_sd": np.hstack([sd[:, :-1], sd[:, -1:] / 4, left]),
            "estimates": [noise[0], scatter[0], ink[0]],
            "log_sd": np.minimum(
                (np.multiply(TUNING.told, np.prod(side.image.shape[:2]))) ** -0.5, 0.5
            ),
            "noise": padded(noise, 0, fill=1),
            "classes": np.array(classes),
            "to_channels": padded(side.axes.to_channels, 0, 1),
            "widths": shape.widths * side.step,
            "colour": padded(side.axes.from_channels @ shape.colour, 0, 1),
        }
    )
