"""One side's page, masks and doubts, from the mean field."""

from typing import NamedTuple

import numpy as np

from unbleed.compiled import in_threads
from unbleed.custom_steps.sheet import doubts
from unbleed.custom_steps.sheet.mean_field import LeafFit
from unbleed.custom_steps.sheet.pixels import Patch, Pixels, field_planes
from unbleed.custom_steps.sheet.side_fit import SideFit
from unbleed.models.sheet import tuning
from unbleed.models.sheet.colour import as_image
from unbleed.models.sheet.ghost import blurred
from unbleed.models.sheet.page import ink_limit, pale_mask, whole_ghost
from unbleed.options import GHOSTS
from unbleed.scans.filters import grey
from unbleed.scans.grids import Box, blur, cut, values_at

CAUTION = 1.64  # standard deviations that a cautious removal stays short by
SHAPE_DOUBT = 0.06  # of a ghost, for its plugged-in warp, blur, response and cause
PAINT_DOUBT = 0.15  # of a ghost on paint, where nothing shows how strong it is
CAUSE_DOUBT = 1.0  # of the grain's ghost
NEARBY = np.float32(0.05)  # the weight of a ghost nearby, against one at the pixel
ROUNDING = 1 / 255 / 12**0.5  # the standard deviation of a rounded 8-bit level


class Removal(NamedTuple):
    strength: float = 1.0
    cautious: bool = False
    protect: np.ndarray | None = None
    ghosts: tuple[str, ...] = GHOSTS  # the kinds that go; others are fitted, but stay


class Page(NamedTuple):
    pixels: np.ndarray
    pixels_sd: np.ndarray
    ink_probability: np.ndarray
    pale: np.ndarray  # bool: where a mark that is not ink is more likely than not
    risks: np.ndarray  # see `doubts.risks`
    shares: np.ndarray | None  # (ghost, y, x, channel): of what was removed, out of 255


class Posterior(NamedTuple):
    """On a box of one side. Planes are grey darkness (y, x), unless they say otherwise."""

    pixels: Pixels
    ghost: np.ndarray  # (axis, y, x), without its haze
    ghost_sd: np.ndarray
    own: np.ndarray  # the side's marks, its wash and what goes through
    limit: np.ndarray  # see `ink_limit`
    ink_probability: np.ndarray


def posterior_on(leaf: LeafFit, number: int, box: Box) -> tuple[Box, Posterior]:
    """`box` holds whole blocks of four cells. It is returned with a margin."""
    fit = leaf.sides[number]
    side, (outer, pixels) = fit.side, fit.on_tile(box, leaf.marks, margin=2)
    patch, shares = pixels.patch, pixels.shares
    ghost = (
        whole_ghost(pixels.expected_ghost, shares.departure, fit.look.noise, side.cell) * patch.seen
    )
    assert fit.strength_variance is not None
    unsure = field_planes(
        fit.strength_variance[:, :, *outer.blocks(side.cell).with_ends], side.cell
    )
    variance = shares.variance + (unsure * patch.each[:, 0] ** 2).sum(0)
    variance += (SHAPE_DOUBT * ghost[0]) ** 2
    # The marks behind are known no better than the grain that they lie in.
    variance += np.float32((CAUSE_DOUBT * fit.strength * fit.look.noise[0]) ** 2) * (
        patch.unsure > 0.01
    )
    confined = (pixels.fields[tuning.STRENGTH] - pixels.on_marks) * patch.behind[0]
    variance += pixels.marked * confined**2  # it may show on marks after all
    variance += (PAINT_DOUBT * patch.area * ghost[0]) ** 2
    if side.scale.additive:
        variance += (
            (cut(side.pixels, outer).max(2) <= 0) * ghost[0] ** 2 / 3
        )  # see `ScannedSide.exposure`
    wide = side.surveyed(side.levels.wide, outer) * patch.seen
    own = np.maximum(shares.marks[0] + wide, 0)
    limit = ink_limit(own, fit.look.ink[0], side.paper.stroke, fit.spec.edge, side.scale.additive)
    marked = pixels.marked
    # Given a mark, its darkness is as unsure as the grain and the ghost.
    blurry = np.sqrt(
        np.float32(fit.look.noise[0] ** 2) + (np.float32(fit.look.scatter[0]) * patch.unsure) ** 2
    )
    if_marked = shares.marks[0] / (marked + np.float32(1e-6)) + wide
    inked = marked * _normal_cdf((if_marked - limit) / blurry) + (1 - marked) * (wide > limit)
    return outer, Posterior(pixels, ghost, np.sqrt(variance), own, limit, inked.clip(0, 1))


def _normal_cdf(standard: np.ndarray) -> np.ndarray:
    """Within 0.01, and several times faster."""
    return 0.5 + 0.5 * np.tanh(np.float32(0.851) * standard)


def hazed(leaf: LeafFit, number: int, box: Box, patch: Patch) -> np.ndarray:
    """Where haze shows: on paper that has something behind it."""
    return patch.seen * (1 - patch.area) * leaf.sides[number].side.backed(box, leaf.marks)


def restored(
    leaf: LeafFit, number: int, box: Box, found: Posterior, removal: Removal
) -> np.ndarray:
    """The scan's pixels in `box`, less what is to be removed."""
    fit, patch = leaf.sides[number], found.pixels.patch
    side, share = fit.side, np.full(box.shape, removal.strength, np.float32)
    if removal.cautious:
        sure = (
            np.minimum(found.ghost[0], np.float32(fit.strength) * patch.behind[0])
            - CAUTION * found.ghost_sd
        )
        share *= (
            (1 - patch.area) * np.maximum(sure, 0) / np.maximum(found.ghost[0], np.float32(1e-6))
        )
    if removal.protect is not None:
        share[cut(removal.protect, box)] = 0
    ghost, scan = side.axes.image(found.ghost * share), cut(side.pixels, box)
    if side.levels.haze is not None and not removal.cautious:
        share *= hazed(leaf, number, box, patch)
        ghost += side.surveyed(side.levels.haze, box) * as_image([share] * scan.shape[2])
    if any(stays := [each.kind not in removal.ghosts for each in side.ghosts]):
        parts = _parts(fit, found.pixels)
        ghost *= np.delete(parts, stays, axis=0).sum(0) / parts.sum(0)
    return side.scale.without(scan, ghost)


def _parts(fit: SideFit, pixels: Pixels) -> np.ndarray:
    """How a side's ghost divides among its sources, as weights (ghost, y, x, channel).

    Away from their strokes, where there is only haze, it goes by how much of each lies near.
    """
    parts = np.stack([fit.side.axes.image(each) for each in pixels.expected_ghosts]).clip(0)
    for part in parts:
        part += NEARBY * blurred(grey(part), fit.side.cell)[..., None] + np.float32(1e-7)
    return parts


def _shares(fit: SideFit, pixels: Pixels, removal: Removal) -> np.ndarray:
    parts = _parts(fit, pixels)
    parts[[ghost.kind not in removal.ghosts for ghost in fit.side.ghosts]] = 0
    return np.rint(255 * parts / (parts.sum(0) + np.float32(1e-12)))


def _strength_of_writing(fit: SideFit, pictured: np.ndarray) -> float:
    """The usual strength away from pictures: a large one may have set the leaf's mean."""
    strength = fit.knots[tuning.STRENGTH + np.argmax(fit.strengths), 0]
    places = np.indices(strength.shape).reshape(2, -1)[::-1].T * fit.side.cell / fit.side.paper.step
    plain = values_at(~pictured, places) > 0
    if not (pictured.any() and plain.any()):
        return fit.strength
    return min(float(np.median(strength.ravel()[plain])), fit.strength)


def page_of(leaf: LeafFit, number: int, removal: Removal) -> Page:
    fit = leaf.sides[number]
    side = fit.side
    sd, ink, pale = (np.empty(side.shape, kind) for kind in (np.float32, np.float32, bool))
    usual = _strength_of_writing(fit, leaf.survey.pictured[number])
    risks = np.zeros((len(doubts.REASONS), *side.cells), np.float32)
    several = len(side.ghosts) > 1
    shares = np.empty((len(side.ghosts), *side.pixels.shape), np.uint8) if several else None
    page = Page(np.empty_like(side.pixels), sd, ink, pale, risks, shares)

    def deliver(tile: Box) -> None:
        outer, found = posterior_on(leaf, number, tile)
        box, pixels = tile.clipped(side.shape), restored(leaf, number, outer, found, removal)
        part, after, before = box.within(outer), grey(pixels), grey(cut(side.pixels, outer))
        page.pixels[box.slices] = pixels[part]
        if shares is not None:
            shares[:, *box.slices] = _shares(fit, found.pixels, removal)[:, *part]
        sd = side.scale.slope(after) * found.ghost_sd
        page.pixels_sd[box.slices] = np.sqrt(sd * sd + np.float32(ROUNDING**2))[part]
        page.ink_probability[box.slices] = found.ink_probability[part]
        clear = blur(found.own, 0.7) > tuning.PALEST_MARK * fit.look.noise[0]
        page.pale[box.slices] = ((found.pixels.marked > 0.5) & clear)[part]
        removed = side.scale.darkness(before) - side.scale.darkness(after)
        cells = tile.blocks(side.cell)
        nearby = (fit.slow_fields(outer)[tuning.STRENGTH :] * found.pixels.patch.each[:, 0]).sum(0)
        near = doubts.risks(after - before, removed, found.pixels, usual, nearby, side.cell)
        risks[:, *cells.slices] = near[:, *cells.within(outer.blocks(side.cell))]

    in_threads(deliver, side.tiles())
    return page._replace(pale=pale_mask(page.pale, page.ink_probability > 0.5, side.paper.stroke))
