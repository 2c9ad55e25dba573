"""Where the fit begins: its grid, its scale of darkness, and a first ghost that needs no labels."""

import math
from collections.abc import Sequence

import cv2
import numpy as np

from unbleed.models.sheet.ghost import Axes, Scale
from unbleed.models.sheet.likelihood import Parameters
from unbleed.models.sheet.spec import SheetSpec
from unbleed.models.sheet.tuning import TUNING
from unbleed.restoration.em.ghost_shape import first_shape
from unbleed.restoration.em.parameters import SAMPLE, ink_level, within_limits
from unbleed.restoration.em.side import Ghost, Side
from unbleed.restoration.regions.background import without_strokes
from unbleed.restoration.regions.outline import Outline, find_outlines
from unbleed.restoration.registration import BOTH, Overlay, Pair, Reduced
from unbleed.scans.derived import Image
from unbleed.scans.grids import Box, shrink
from unbleed.scans.paper import BLACK, absorbance, ink_threshold, stroke_width, without_marks
from unbleed.scans.planes import (
    blurred,
    dilated,
    dot,
    gradient,
    grey,
    local_mean,
    mixed,
    ramp,
    whole,
)
from unbleed.threads import in_threads

Array = np.ndarray
_FIRST_BLUR = 1.4  # pixels
_STRENGTHS = np.geomspace(0.005, 0.9, 50, dtype=np.float32)
_STRONGEST_ADDITIVE = 0.2  # a stronger ghost could not be subtracted from ink


def first_sides(pair: Pair, spec: SheetSpec) -> list[Side]:
    small = pair.reduced([-(-max(image.shape[:2]) // TUNING.outline_size) for image in pair.images])
    outlines = find_outlines(small)
    scale = Scale(_is_additive(small, outlines))
    strokes = in_threads(lambda s: _stroke(pair.images[s], outlines[s]), BOTH)
    if pair.warps:  # a blank side has none of its own
        strokes = [(strokes[s] + strokes[1 - s] / pair.warps[s].scale) / 2 for s in BOTH]
    work = pair.reduced([step_for(pair.images[s].shape, strokes[s]) for s in BOTH], scale.darkness)
    sides = in_threads(
        lambda s: _side(
            pair.images[s],
            outlines[s],
            work.planes[s],
            work.steps[s],
            strokes[s],
            scale,
            spec,
        ),
        BOTH,
    )
    in_threads(_first_ink, sides)
    in_threads(
        lambda s: _add_back(sides[s], sides[1 - s], 1 - s, work.behind[s]), range(len(work.behind))
    )
    in_threads(_first_ink, sides)
    return sides


def _stroke(image: Image, outline: Outline) -> float:
    """In pixels. Small print is measured again on a finer copy of the leaf's middle."""
    step, places = outline.step, np.argwhere(outline.inside[::8, ::8])
    middle = 8 * step * places.mean(0) if len(places) else np.zeros(2)
    while True:
        y, x = (middle // step).astype(int).tolist()
        shape = tuple(max(size // step, 1) for size in image.shape[:2])
        box = Box(y, x, y, x).grown(TUNING.outline_size // 2).clipped(shape)
        darkness = absorbance(shrink(image[Box(*(step * edge for edge in box)).slices], step))
        marks = (darkness - without_marks(darkness, 41)) * outline.on(box, step)
        # At half of the ink's depth, which leaves out its ghost and its blur.
        half = np.quantile(marks[marks >= min(ink_threshold(marks), marks.max())], 0.8) / 2
        width = stroke_width((marks > half).astype(np.float32))
        if width > 2.2 or step == 1:
            return width * step
        step //= 2


def step_for(shape: tuple[int, ...], stroke: float) -> int:
    """By how much a scan is reduced for the fit."""
    pixels = shape[0] * shape[1]
    usual, large = ((pixels / most) ** 0.5 for most, _ in (TUNING.usual_grid, TUNING.large_grid))
    usual = min(round(usual), stroke // TUNING.usual_grid[1])
    large = min(math.ceil(large), stroke // TUNING.large_grid[1])
    needed = max((pixels / TUNING.largest_grid) ** 0.5, max(shape[:2]) / 32_000)  # OpenCV's limit
    return int(max(usual, large, math.ceil(needed)))


def bare_level(darkness: Array, leaf: Array, stroke: float) -> Array:
    """The background through the middle of the noise, from the pixels that lie near its foot."""
    foot = without_strokes(darkness, stroke)
    excess = darkness - foot
    height = grey(excess)
    sample = _on_leaf(height, leaf)
    low, middle = np.quantile(sample[sample <= np.quantile(sample, 0.6)], [0.16, 0.5]).tolist()
    bare = (height < middle + TUNING.clear * (middle - low + TUNING.least_noise)) * leaf
    return foot + local_mean(excess, bare, TUNING.centring * stroke)


def _on_leaf(planes: Array, leaf: Array) -> Array:
    at = np.flatnonzero(leaf) if leaf.any() else np.arange(leaf.size)
    return planes.reshape(*planes.shape[:-2], -1)[..., at[:: len(at) // (2 * SAMPLE) | 1]]


def _side(
    image: Image,
    outline: Outline,
    darkness: Array,
    step: int,
    stroke: float,
    scale: Scale,
    spec: SheetSpec,
) -> Side:
    leaf, stroke = outline.on(whole(darkness), step), max(stroke / step, 1.5)
    level = bare_level(darkness, leaf, stroke)
    detail = _on_leaf(darkness - level, leaf)
    depth = np.abs(detail.mean(0))
    axes = Axes.of(detail[:, depth <= np.quantile(depth, 0.8)].T)
    detail = axes.from_channels @ detail
    # Marks only darken, so the lightest pixels show the noise: these lie one sd apart.
    lightest, light = np.quantile(detail[0], [0.023, 0.16])
    noise = np.append(light - lightest, detail[1:, detail[0] <= light].std(1))
    first = Parameters(noise, 0 * noise, 0 * noise, 2.0)
    return Side(
        image=image,
        outline=outline,
        step=step,
        stroke=stroke,
        spec=spec,
        scale=scale,
        axes=axes,
        parameters=first,
        darkness=darkness,
        level=level,
        leaf=leaf,
    )


def _add_back(side: Side, other: Side, number: int, overlay: Overlay) -> None:
    """Its first estimate also takes in whatever is much paler than the marks behind it."""
    backed = side.leaf * overlay(other.leaf)
    strength = edge_strength(grey(side.darkness), overlay(grey(other.darkness)), _inner(backed))
    shape = first_shape(side, min(other.parameters.ink[0], 1.5), len(other.darkness), _FIRST_BLUR)
    side.ghosts.append(Ghost("back", number, overlay, shape, strength))
    own, behind = (np.maximum(each.darkness - each.level, 0) * each.leaf for each in (side, other))
    behind = mixed(shape.colour, overlay(behind))
    ratio = grey(own) / (dilated(grey(behind), 2) + 1e-6)
    darker = ramp(ratio, min(1.5 * strength, 0.6), min(2.2 * strength + 0.15, 0.8))
    usual = np.minimum(strength * blurred(behind, _FIRST_BLUR), own)
    side.ghost = np.maximum(usual, own * (1 - darker))
    side.usual = grey(usual)


def _first_ink(side: Side) -> None:
    marks = side.axes.from_channels @ (
        _on_leaf(side.darkness, side.leaf) - _on_leaf(side.ghost + side.level, side.leaf)
    )
    inked = marks[0] > max(ink_threshold(marks[0]), 2 * TUNING.clear * side.parameters.noise[0])
    first = side.parameters._replace(ink=ink_level(marks, inked))
    side.parameters = within_limits(side, first, 1.5 * TUNING.first_scatter)


def _inner(weight: Array) -> Array:
    return cv2.erode(weight, np.ones((9, 9), np.uint8)) > 0.99


def edge_strength(own: Array, behind: Array, where: Array) -> float:
    """The ratio of this side's gradient to that `behind` on which most of the steep edges agree.

    Lines of writing that lie on lines don't inflate it, as they do a regression of the levels.
    """
    effect, cause = gradient(blurred(own, 0.7)), gradient(blurred(behind, _FIRST_BLUR))
    power = dot(cause, cause) * where
    at = np.flatnonzero(power > max(np.quantile(_on_leaf(power, where), 0.85), 1e-6))
    if not len(at):
        return float(_STRENGTHS[0])
    effect, cause = (
        p.reshape(2, -1, 1)[:, at[:: 4 * len(at) // SAMPLE + 1]] for p in (effect, cause)
    )
    miss, scale = effect - _STRENGTHS * cause, np.quantile(dot(effect, effect), 0.3) / 4 + 1e-8
    return float(_STRENGTHS[(1 / (scale + dot(miss, miss))).sum(0).argmax()])


def _is_additive(small: Reduced, outlines: Sequence[Outline]) -> bool:
    """Whether a ghost takes as much light from a dark background as from paper.

    It compares the two distributions' likelihoods for the edges on such a background. Their tails
    are heavy, so that a few blotches or the edges of a picture can't decide it.
    """

    def log_ratios(s: int) -> Array:
        own, overlay, ratios = small.planes[s], small.behind[s], [np.zeros(0)]
        seen = _inner(outlines[s].inside * overlay(outlines[1 - s].inside.astype(np.float32)))
        white = np.quantile(_on_leaf(own, seen), 0.9, axis=1).astype(np.float32)[:, None, None]
        dark = seen & (dilated(own, 5) < 0.6 * white) & (dilated(-own, 1) < -BLACK / 2)
        if not dark.any() or len(own) != len(behind := overlay(small.planes[1 - s])):
            return ratios[0]
        if (strength := edge_strength(grey(own), grey(behind), seen)) > _STRONGEST_ADDITIVE:
            return ratios[0]
        for plane, backing, level, at in zip(own, behind, own / white, dark, strict=True):
            effect = gradient(blurred(plane, 0.7))[:, at] / strength
            cause = gradient(blurred(backing, _FIRST_BLUR))[:, at]
            power = dot(cause, cause)
            edges = (power > TUNING.writing_slope**2) & (dot(effect, effect) < 4 * power)
            multiplied, subtracted = (
                (dot(miss, miss) + 0.05 * power)[edges]
                for miss in (effect - level[at] * cause, effect - cause)
            )
            ratios.append(np.log(multiplied / subtracted))
        return np.concatenate(ratios)

    ratios = np.concatenate([[], *in_threads(log_ratios, range(len(small.behind)))])
    return bool(len(ratios) > 300 and ratios.mean() > TUNING.additive_odds)
