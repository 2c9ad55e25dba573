"""The page at the size of its scan: the scan less the ghost, which is smooth enough to enlarge."""

from functools import partial
from typing import NamedTuple

import cv2
import numpy as np

from unbleed.errors import GHOSTS
from unbleed.models.sheet.tuning import TUNING
from unbleed.restoration.em.labels import tiles
from unbleed.restoration.em.side import Side
from unbleed.restoration.subtraction import masks
from unbleed.restoration.subtraction.flags import Flag, doubtful_share, flags_of
from unbleed.scans.derived import Derived, Image, as_shares
from unbleed.scans.grids import Box
from unbleed.scans.paper import BLACK
from unbleed.scans.planes import (
    as_image,
    as_planes,
    block_means,
    blurred,
    dilated,
    enlarged,
    falloff,
    grey,
    per_plane,
)
from unbleed.threads import in_threads

Array = np.ndarray
_WHITE = 65535
_LEVEL = 1 / 255
_TILE = 24  # strokes
_CAUTIOUS = 1.64  # standard deviations that a cautious removal stays short by


class Removal(NamedTuple):
    strength: float = 1.0
    cautious: bool = False
    protect: Array | None = None
    ghosts: tuple[str, ...] = GHOSTS  # the kinds that go; others are fitted, but stay


class Tile(NamedTuple):
    scan: Array
    ghost: Array  # (channel, y, x), on the leaf alone
    ghost_sd: Array
    own: Array  # the darkness that the mask is made from
    ink_limit: Array  # on the same scale
    ink_probability: Array


class FullSize:
    """A fitted side on the pixels of its scan."""

    def __init__(self, side: Side, other: Side) -> None:
        self.side, self.stroke, plain = side, side.stroke * side.step, grey(side.ghost)
        echo = _echo(side, other)
        sure = np.clip(plain - echo, 0, _darkest_ghost(side, plain))
        self.ghost = side.ghost * (sure / (plain + 1e-6))
        # The warp, the shape, the marks behind and the gain's refinement were taken as known.
        spread = (side.gain - 1)[::5, ::5][plain[::5, ::5] > side.dark_ghost / 2]
        doubt: Array | float = TUNING.plug_in_sd + float(side.parameters.scatter[0])
        doubt += float(np.abs(spread).sum() / (len(spread) + 1)) / 2
        if side.back:  # of a picture, any spots and soft details cast no ghost in the fit
            doubt = doubt + TUNING.picture_sd * side.back.overlay(other.picture)
        of_gain = side.gain_sd * grey(side.expected)
        self.ghost_sd = np.sqrt(
            side.ghost_variance + np.square(doubt * plain) + of_gain**2 + echo**2
        )
        self.doubtful = doubtful_share(side, other)
        self.unmasked = side.level + side.through - masks.wide_ink(side)
        self.ink_levels = masks.ink_levels(side, other)

    def enlarged(self, planes: Array, box: Box) -> Array:
        return enlarged(planes, self.side.step, box)

    def tile(self, box: Box) -> Tile:
        side, scan = self.side, as_planes(self.side.image[box.slices])
        ghost = np.maximum(enlarged(self.ghost, side.step, box, cv2.INTER_CUBIC), 0)
        ghost *= side.outline.on(box)
        marks = side.scale.darkness(scan) - ghost - self.enlarged(self.unmasked, box)
        sd, levels = self.enlarged(self.ghost_sd, box), self.enlarged(self.ink_levels, box)
        own = masks.own_darkness(side, marks, grey(ghost), levels)
        limit = masks.ink_limit(side, own, levels, sd, self.stroke)
        unsure = np.sqrt(sd * sd + float(side.parameters.noise[0]) ** 2)
        return Tile(scan, ghost, sd, own, limit, (1 + np.tanh((own - limit) / unsure)) / 2)

    def parts(self, box: Box) -> Array:
        """How the ghost divides among its sources, as weights (ghost, channel, y, x)."""
        return np.stack([self.enlarged(ghost.expected, box) for ghost in self.side.ghosts]) + 1e-7


def _echo(side: Side, other: Side) -> Array | float:
    """The grey ghost that is cast by what may itself be ghost. It stays.

    If the side's own mark bled more than was estimated, the rest passes for a mark behind it. With
    m the marks there, g their ghost and G the most that it may be, that is up to min(m, G - g).
    Behind plain paper, a mark that is far darker than G - g is trusted whole.
    """
    if not side.back:
        return 0.0
    greatest = other.parameters.bound / TUNING.over_gain * TUNING.echo_gain * grey(other.expected)
    room, marks = np.maximum(greatest - grey(other.ghost), 1e-4), other.casting
    unsure = np.minimum(room, marks)
    planes = unsure * falloff(marks, TUNING.sure_mark * room), unsure, marks
    width = side.back.shape.core_and_halo()[0]
    of_writing, of_paint, whole = blurred(side.back.overlay(np.stack(planes)), width)
    unsure = of_paint + (of_writing - of_paint) * side.plain()
    return unsure / (whole + 1e-3) * grey(side.back.expected) * side.gain


def _darkest_ghost(side: Side, ghost: Array) -> float:
    """No mark loses much more than any bare paper does. It is 0 if no ghost would be seen."""
    on_paper = ghost[(dilated(side.own(), side.stroke) < TUNING.palest_ink) & (side.leaf > 0)][::3]
    if not on_paper.size or np.quantile(on_paper, 0.9999) < 2 * _LEVEL:
        return 0.0
    return TUNING.over_paper[0] * float(np.quantile(on_paper, 0.999)) + TUNING.over_paper[1]


class CleanPage(NamedTuple):
    pixels: Derived
    pixels_sd: Derived
    ink_probability: Derived
    marked: Array  # on the fit's grid: where a mark of any kind stands clear of the noise
    blank: bool
    flags: list[Flag]
    shares: Array | None  # (ghost, y, x, channel): of what was removed, out of 255
    ghost_left: float | None
    ink_change: float


def page_of(full: FullSize, removal: Removal, negative: bool) -> CleanPage:
    side, shape = full.side, full.side.image.shape
    gains, (sd, ink) = np.empty(shape, np.uint16), np.empty((2, *shape[:2]), np.uint16)
    lightened = np.zeros_like(side.leaf)
    goes = per_plane([ghost.kind in removal.ghosts for ghost in side.ghosts])[:, None]
    shares = np.empty((len(goes), *shape), np.uint8) if len(goes) > 1 else None

    def deliver(boxes: tuple[Box, Box]) -> float:
        """Return the most light that a pixel of ink has gained."""
        box, outer = boxes
        tile = Tile(*(planes[..., *box.within(outer)] for planes in full.tile(outer)))
        ghost = tile.ghost * _removed_share(full, tile, box, removal)
        if shares is None:
            ghost *= goes.all()
        else:
            going = (parts := full.parts(box)) * goes
            ghost *= going.sum(0) / parts.sum(0)
            for whole, part in zip(shares, going * (255 / (going.sum(0) + 1e-12)), strict=True):
                whole[box.slices] = as_image(np.rint(part).astype(np.uint8))
        after = side.scale.without(tile.scan, ghost)
        # A root rounds small gains less in 16 bits. One that reaches white still does.
        root = np.maximum(np.sqrt(after - tile.scan), (after >= 1) & (ghost > 0))
        gains[box.slices], level = as_image(_in_16_bits(root)), grey(after)
        unsure = tile.ghost_sd * (1 if side.scale.additive else level + BLACK)
        sd[box.slices] = _in_16_bits(np.sqrt(np.minimum(unsure * unsure + _LEVEL**2 / 12, 1)))
        ink[box.slices] = _in_16_bits(tile.ink_probability)
        part = lightened[box.top // side.step :, box.left // side.step :]
        change = level - grey(tile.scan)
        gained = block_means(change, side.step)[: len(part), : part.shape[1]]
        part[: len(gained), : gained.shape[1]] = gained
        return float(change.max(initial=0, where=ink[box.slices] > _WHITE // 2))

    changes = in_threads(deliver, tiles(shape, 3 * full.stroke, side.step * -(-384 // side.step)))
    if blank := masks.is_blank(side, ink > _WHITE // 2):
        ink[:] = 0
    return CleanPage(
        Derived(partial(_with_gain, -1 if negative else 1), _scan_of(side.image, negative), gains),
        as_shares(sd, _WHITE),
        as_shares(ink, _WHITE),
        masks.marked(side),
        blank,
        flags_of(side, lightened, full.doubtful),
        shares,
        _ghost_left(side, lightened),
        0.0 if blank else round(255 * max(changes), 1),
    )


def _ghost_left(side: Side, lightened: Array) -> float | None:
    """Σ |cov(page, ghost)| over Σ |cov(scan, ghost)|, on the paper of tiles of the fit's grid.

    So taking too much counts as taking too little does.
    """
    paper = (side.plain() > 0.5) * (dilated(side.inked, side.stroke / 2) < 0.5).astype(np.float32)
    ghost, size = grey(side.expected), round(_TILE * side.stroke)
    weight = block_means(paper, size) + 1e-9

    def shown(light: Array) -> float:
        both, own, cast = (
            block_means(paper * each, size) for each in (light * ghost, light, ghost)
        )
        return float(np.abs(both - own * cast / weight).sum())

    scan = side.scale.pixels(grey(side.darkness)) - side.scale.pixels(grey(side.level))
    before = shown(scan) if side.ghosts else 0
    return round(shown(scan + lightened) / before, 3) if before else None


def _removed_share(full: FullSize, tile: Tile, box: Box, removal: Removal) -> Array:
    share = np.full(box.shape, removal.strength, np.float32)
    if removal.cautious:
        usual, paint = (full.enlarged(each, box) for each in (full.side.usual, full.side.paint))
        plain = grey(tile.ghost) + 1e-6
        share *= (
            (1 - paint)
            * np.maximum(np.minimum(plain, usual) - _CAUTIOUS * tile.ghost_sd, 0)
            / plain
        )
    return share if removal.protect is None else share * ~removal.protect[box.slices]


def _in_16_bits(shares: Array) -> Array:
    return (shares * _WHITE + 0.5).astype(np.uint16)


def _scan_of(image: Image, negative: bool) -> Image:
    """A scan that was inverted twice would not be itself, bit for bit."""
    return image.images[0] if negative and isinstance(image, Derived) else image


def _with_gain(sign: int, scan: Array, root: Array) -> Array:
    pixels = root.astype(np.float32)
    pixels *= pixels
    pixels *= np.float32(sign * _WHITE**-2)
    pixels += scan
    return pixels.clip(0, 1, out=pixels)
