"""Optical density, and a first measure of the page in a scan."""

from typing import NamedTuple

import cv2
import numpy as np

from unbleed.scans.derived import Image
from unbleed.scans.grids import Box, blur, enlarge, shrink

BLACK = 1 / 255  # added before taking a log, so that pure black has a finite density
SURVEY_EDGE = 1400  # longer edge at which the strokes are measured
COARSEST_SURVEY = 4  # but no scan is reduced further, or small print would melt into the paper
THINNEST_STROKE = 2.2  # blocks; below it words run together, and pass for marks through the leaf
LARGEST_SURVEY = 6_000_000  # blocks, up to which such print gets a finer one
SMALLEST_LEAF = 400  # pixels; anything less is a detail, whose long lines are not the leaf's edges
WIDEST_MARK = 8  # in stroke widths; a wider stain counts as the paper's own tone
DARKEST_PAPER = 0.6  # density over the middle of the page, past which nothing is paper


def absorbance(pixels: np.ndarray) -> np.ndarray:
    """Minus the log of (y, x, channel) pixels, averaged over the channels."""
    channels = pixels.shape[2]
    if channels > 8:  # their product would underflow
        return -np.log(pixels + np.float32(BLACK)).mean(2)
    product = pixels[..., 0] + np.float32(BLACK)
    for channel in range(1, channels):
        product *= pixels[..., channel] + np.float32(BLACK)
    np.log(product, out=product)
    product *= np.float32(-1 / channels)
    return product


def without_marks(absorbed: np.ndarray, window: int) -> np.ndarray:
    """Remove what is darker than its surroundings and narrower than `window`."""
    square = np.ones((window | 1, window | 1), np.uint8)
    opened = cv2.morphologyEx(blur(absorbed, 1), cv2.MORPH_OPEN, square)
    return blur(opened.reshape(absorbed.shape), 1.5)


def ink_threshold(density: np.ndarray) -> float:
    """The density that best splits dark from light, by Otsu's rule on reflectance."""
    darkness = (255 * (1 - np.exp(-np.maximum(density, 0)))).astype(np.uint8)
    level, _ = cv2.threshold(darkness.reshape(1, -1), 0, 255, cv2.THRESH_OTSU)
    return float(-np.log1p(-(level + 1) / 257))


class Paper(NamedTuple):
    """Where the page lies in a scan, and how wide its strokes are."""

    page: np.ndarray  # in blocks of `step` pixels: 1 on the page, 0 on a dark surround
    edges: np.ndarray  # in the same blocks: 1 along the edges of the leaf and of the book
    step: int
    stroke: float  # typical width of a stroke, in pixels
    shape: tuple[int, ...]

    def on_page(self, box: Box) -> np.ndarray:
        """1 where `box` lies on the scan and off its dark surround, else 0."""
        plane, inside = np.zeros(box.shape, np.float32), box.clipped(self.shape)
        if min(inside.shape) > 0:
            near = self.page[
                inside.grown(2 * self.step).blocks(self.step).clipped(self.shape).slices
            ]
            plane[inside.within(box)] = near.all() or enlarge(self.page, self.step, inside) > 0.5
        return plane


def survey_steps(shape: tuple[int, ...]) -> tuple[int, int]:
    """By how much a scan is reduced for its survey, and by how much if its print is small."""
    step = min(-(-max(shape[:2]) // SURVEY_EDGE), COARSEST_SURVEY)
    finer = max(step - 1, 1)
    return step, finer if shape[0] * shape[1] / finer**2 <= LARGEST_SURVEY else step


def measure_paper(pixels: Image) -> Paper:
    """Estimate the paper under (y, x, channel) pixels."""
    usual_step, finest_step = survey_steps(pixels.shape)
    for step in range(usual_step, finest_step - 1, -1):
        absorbed = absorbance(shrink(pixels, step))
        edges = _leaf_edges(absorbed) * (max(absorbed.shape) >= SMALLEST_LEAF)
        stroke = stroke_width((absorbed - without_marks(absorbed, 31)) * (1 - edges))
        if stroke >= THINNEST_STROKE:
            break
    level = without_marks(absorbed, max(round(WIDEST_MARK * stroke), 15))
    rows, columns = level.shape
    usual = np.quantile(
        level[rows // 4 : rows - rows // 4, columns // 4 : columns - columns // 4], 0.3
    )
    dark = level > usual + DARKEST_PAPER
    surround = _reaching_border(dark)
    rim = np.ones((2 * round(stroke) + 3,) * 2, np.uint8)
    page = 1 - cv2.dilate(surround.astype(np.uint8), rim)
    return Paper(page.astype(np.float32), edges, step, stroke * step, pixels.shape[:2])


def _leaf_edges(absorbed: np.ndarray) -> np.ndarray:
    """Long lines outside the writing. Both sides have them in one place, yet they are no ghost."""
    smooth = blur(np.exp(-absorbed), 1)
    x, y = (cv2.Sobel(smooth, -1, *axis, ksize=1) for axis in ((1, 0), (0, 1)))
    xx, xy, yy = (blur(shrink(product, 4), 1.5) for product in (x * x, x * y, y * y))
    # The structure tensor: a line varies in one direction, writing in all.
    one_way = np.hypot(xx - yy, 2 * xy)
    every_way = np.maximum(xx + yy - one_way, 0)
    lines = (one_way > 2.5 * every_way) & (one_way > 1e-5)
    writing = every_way * (one_way < every_way)
    outside = np.zeros_like(lines)
    for axis in range(2):
        share = writing.sum(1 - axis).cumsum() / (writing.sum() + 1e-12)
        first, last = np.searchsorted(share, [0.01, 0.99])
        at, slack = np.arange(len(share)), 0.02 * len(share)
        outside |= np.expand_dims((at < first - slack) | (at > last + slack), 1 - axis)
    grown = cv2.dilate((lines & outside).astype(np.uint8), np.ones((3, 3), np.uint8))
    _, regions, stats, _ = cv2.connectedComponentsWithStats(grown)
    long = (stats[:, 2:4] > np.divide(grown.shape[::-1], 4)).any(1)
    # A printed rule stands free in the margin.
    edges = long[regions] & (grown > 0)
    edges &= _reaching_border(edges | (shrink(absorbed, 4) > np.median(absorbed) + DARKEST_PAPER))
    return enlarge(edges.astype(np.float32), 4, Box(0, 0, *absorbed.shape))


def _reaching_border(dark: np.ndarray) -> np.ndarray:
    count, regions = cv2.connectedComponents(dark.astype(np.uint8))
    touches = np.zeros(count, bool)
    touches[np.concatenate([regions[[0, -1]].ravel(), regions[:, [0, -1]].ravel()])] = True
    return touches.take(regions.astype(int)) & dark


def stroke_width(density: np.ndarray) -> float:
    """The typical width of the strokes in a plane of density, in its pixels."""
    ink = density > ink_threshold(density)
    outline = np.count_nonzero(ink[1:] != ink[:-1]) + np.count_nonzero(ink[:, 1:] != ink[:, :-1])
    # Twice the area over the perimeter, which a count along both axes overstates by 4 / pi.
    return float(np.clip(8 / np.pi * np.count_nonzero(ink) / max(int(outline), 1), 1.5, 16))
