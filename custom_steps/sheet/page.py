"""One side's page, masks and doubts, from the mean field."""

from typing import NamedTuple

import cv2
import numpy as np

from unbleed.compiled import kernel
from unbleed.custom_steps.kernels.lane_math import at_least, exp, log, minimum
from unbleed.custom_steps.kernels.lanes import WIDTH, floats, load_each, sqrt, store_each
from unbleed.custom_steps.kernels.pointwise import Planes, pointwise
from unbleed.custom_steps.sheet import doubts
from unbleed.custom_steps.sheet.blurring import blurred, finely_blurred
from unbleed.custom_steps.sheet.channels import WHITE, store_in_16_bits
from unbleed.custom_steps.sheet.pixels import Pixels
from unbleed.custom_steps.sheet.posterior import Posterior, posterior_on
from unbleed.custom_steps.sheet.side import Marks, ScannedSide
from unbleed.custom_steps.sheet.side_fit import SideFit
from unbleed.models.sheet import tuning
from unbleed.models.sheet.colour import as_image, mixed
from unbleed.options import GHOSTS
from unbleed.scans.derived import Derived, as_shares
from unbleed.scans.grids import Box, cut, values_at
from unbleed.scans.paper import BLACK
from unbleed.threads import in_threads

CAUTION = 1.64  # standard deviations that a cautious removal stays short by
NEARBY = np.float32(0.05)  # the weight of a ghost nearby, against one at the pixel
ROUNDING = 1 / 255 / 12**0.5  # the standard deviation of a rounded 8-bit level


class Removal(NamedTuple):
    strength: float = 1.0
    cautious: bool = False
    protect: np.ndarray | None = None
    ghosts: tuple[str, ...] = GHOSTS  # the kinds that go; others are fitted, but stay


class Page(NamedTuple):
    pixels: Derived
    pixels_sd: Derived
    ink_probability: Derived
    marked: np.ndarray  # bits, packed along rows: where a mark of any kind is more likely than not
    risks: np.ndarray  # see `doubts.risks`
    shares: np.ndarray | None  # (ghost, y, x, channel): of what was removed, out of 255


def hazed(side: ScannedSide, marks: Marks, found: Posterior) -> np.ndarray:
    """Where haze shows: on paper that has something behind it."""
    patch = found.pixels.patch
    return patch.seen * (1 - patch.area) * side.backed(found.box, marks)


def lightening(
    fit: SideFit, marks: Marks, found: Posterior, removal: Removal, scan: np.ndarray
) -> np.ndarray:
    """The light that each of the `scan`'s planes (channel, y, x) gains."""
    side, patch, box = fit.side, found.pixels.patch, found.box
    share = np.full(box.shape, removal.strength, np.float32)
    if removal.cautious:
        usual = np.minimum(found.ghost[0], np.float32(fit.strength) * patch.behind[0])
        sure = np.maximum(usual - CAUTION * found.ghost_sd, 0)
        share *= (1 - patch.area) * sure / np.maximum(found.ghost[0], np.float32(1e-6))
    if removal.protect is not None:
        share[cut(removal.protect, box)] = 0
    ghost = mixed(side.axes.to_channels, found.ghost)
    if side.levels.haze is not None and not removal.cautious:
        shows = hazed(side, marks, found)
        for channel, plane in enumerate(ghost):
            cv2.accumulateProduct(side.surveyed(side.levels.haze[..., channel], box), shows, plane)
    if any(stays := [each.kind not in removal.ghosts for each in side.ghosts]):
        parts = _parts(fit, found.pixels)
        ghost *= np.delete(parts, stays, axis=0).sum(0) / parts.sum(0)
    for plane, pixels in zip(ghost, scan, strict=True):
        pointwise(_gain, plane[None], (pixels, plane, share), side.scale.additive)
    return ghost


@kernel
def _gain(planes: Planes, out: Planes, additive: float) -> None:
    """What `Scale.without` adds."""
    for at in range(0, out[0].size, WIDTH):
        n = out[0].size - at
        pixels, ghost, share = load_each(planes, at, n)
        gain = at_least(ghost * share, 0)
        if not additive:
            gain = (exp(minimum(gain, floats(20))) - 1) * (pixels + BLACK)
        store_each(out, at, (minimum(gain, 1 - pixels),), n)


def scan_planes(side: ScannedSide, box: Box) -> np.ndarray:
    """(channel, y, x)"""
    return mixed(np.eye(side.pixels.shape[2]), np.moveaxis(cut(side.pixels, box), 2, 0))


def _parts(fit: SideFit, pixels: Pixels) -> np.ndarray:
    """How a side's ghost divides among its sources, as weights (ghost, channel, y, x).

    Away from their strokes, where there is only haze, it goes by how much of each lies near.
    """
    parts = np.stack([mixed(fit.side.axes.to_channels, each) for each in pixels.expected_ghosts])
    for part in np.maximum(parts, 0, out=parts):
        part += NEARBY * blurred(_grey(part), fit.side.cell) + np.float32(1e-7)
    return parts


def _shares(fit: SideFit, pixels: Pixels, removal: Removal) -> np.ndarray:
    parts = _parts(fit, pixels)
    parts[[ghost.kind not in removal.ghosts for ghost in fit.side.ghosts]] = 0
    parts *= 255 / (parts.sum(0) + np.float32(1e-12))
    return np.rint(parts, out=parts)


def _grey(planes: np.ndarray) -> np.ndarray:
    return mixed(np.full((1, len(planes)), 1 / len(planes)), planes)[0]


def _strength_of_writing(fit: SideFit, pictured: np.ndarray) -> float:
    """The usual strength away from pictures: a large one may have set the leaf's mean."""
    strength = fit.knots[tuning.STRENGTH + np.argmax(fit.strengths), 0]
    places = np.indices(strength.shape).reshape(2, -1)[::-1].T * fit.side.cell / fit.side.paper.step
    plain = values_at(~pictured, places) > 0
    if not (pictured.any() and plain.any()):
        return fit.strength
    return min(float(np.median(strength.ravel()[plain])), fit.strength)


def page_of(fit: SideFit, marks: Marks, pictured: np.ndarray, removal: Removal) -> Page:
    """`pictured` is the side's own of the `Survey`."""
    side, usual = fit.side, _strength_of_writing(fit, pictured)
    gains = np.empty(side.pixels.shape, np.uint16)
    marked = np.empty((side.shape[0], -(-side.shape[1] // 8)), np.uint8)
    sd, ink = (np.empty(side.shape, np.uint16) for _ in range(2))
    risks = np.zeros((len(doubts.REASONS), *side.cells), np.float32)
    several = len(side.ghosts) > 1
    shares = np.empty((len(side.ghosts), *side.pixels.shape), np.uint8) if several else None

    def deliver(tile: Box) -> None:
        found, box = posterior_on(fit, marks, tile), tile.clipped(side.shape)
        scan, part = scan_planes(side, found.box), box.within(found.box)
        gain = lightening(fit, marks, found, removal, scan)

        def keep(planes: np.ndarray, page: np.ndarray) -> None:
            store_in_16_bits(planes, WHITE * np.eye(len(planes)), box.inside(found.box), page, box)

        keep(pointwise(_root_of_gain, 1, (gain, scan))[0], gains)
        if shares is not None:
            for whole, own in zip(shares, _shares(fit, found.pixels, removal), strict=True):
                whole[box.slices] = as_image(own[:, *part].astype(np.uint8))
        lifted = _grey(gain)
        planes = _grey(scan), lifted, found.ghost_sd
        unsure, removed = pointwise(_in_grey, 2, planes, side.scale.additive)
        keep(unsure[None], sd)
        keep(found.ink_probability[None], ink)
        clear = finely_blurred(found.own, 0.7)[part] > float(tuning.PALEST_MARK * fit.look.noise[0])
        bits = np.packbits((found.marked[part] > 0.5) & clear, 1)
        marked[box.top : box.bottom, box.left // 8 : -(-box.right // 8)] = bits
        strengths = fit.slow_fields(found.box)[tuning.STRENGTH :]
        nearby = np.einsum("gyx,gyx->yx", strengths, found.pixels.patch.each[:, 0])
        near, cells = (
            doubts.risks(lifted, removed, found, usual, nearby, side.cell),
            tile.blocks(side.cell),
        )
        risks[:, *cells.slices] = near[:, *cells.within(found.box.blocks(side.cell))]

    in_threads(deliver, side.tiles())
    pixels = Derived(_lightened, side.pixels, gains)
    return Page(pixels, as_shares(sd, WHITE), as_shares(ink, WHITE), marked, risks, shares)


@kernel
def _root_of_gain(planes: Planes, out: Planes) -> None:
    """In 16 bits, a root rounds small gains less. A gain that reaches white still does."""
    (gain, scan), (root,) = planes, out
    for i in range(root.size):
        root[i] = 1 if gain[i] >= np.float32(1) - scan[i] else np.sqrt(gain[i])


@kernel
def _in_grey(planes: Planes, out: Planes, additive: float) -> None:
    """The sd of the restored level, and the darkness that was removed."""
    for at in range(0, out[0].size, WIDTH):
        n = out[0].size - at
        before, removed, sd = load_each(planes, at, n)
        if not additive:
            after = before + removed + BLACK
            sd, removed = sd * after, log(after / (before + BLACK))
        store_each(out, at, (sqrt(sd * sd + ROUNDING**2), removed), n)


def _lightened(scan: np.ndarray, root: np.ndarray) -> np.ndarray:
    pixels = root.astype(np.float32)
    pixels *= pixels
    pixels *= np.float32(WHITE**-2)
    pixels += scan
    return np.minimum(pixels, 1, out=pixels)
