"""The mixtures as users give them: arrays, scans, files, or one file of many bands."""

import os
from collections.abc import Iterable, Sequence
from typing import Any

import cv2
import numpy as np

from unbleed.errors import InputError
from unbleed.models.linear.mixtures import Mixtures
from unbleed.models.linear.spec import MAX_MIXTURES, ModelSpec
from unbleed.scans import Scan, page_count, read_scan
from unbleed.scans.planes import blurred, dilated, grey, opened


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def are_files(x: Any) -> bool:
    """Paths or scans, as opposed to arrays."""
    items = x if isinstance(x, list | tuple) else [x]
    return bool(items) and all(_is_path(item) or isinstance(item, Scan) for item in items)


def read_images(paths: Sequence[Any]) -> list[Scan]:
    """One mixture from each file; from a lone file, one from each of its pages."""
    pages = page_count(paths[0]) if len(paths) == 1 else 1
    if (count := len(paths) * pages) > MAX_MIXTURES:
        raise InputError(f"{count} images are too many: the limit is {MAX_MIXTURES} mixtures")
    return [read_scan(path, page) for path in paths for page in range(pages)]


def is_grey(image: np.ndarray) -> bool:
    """A few rows usually settle it."""
    return all((rows == rows[..., :1]).all() for rows in (image[::50], image))


def scan_pixels(scans: Sequence[Scan]) -> list[np.ndarray]:
    """The bands of a lone scan are its mixtures. Grey stored as colour counts as one channel."""
    first = scans[0]
    if (bands := first.pixels.shape[2]) > MAX_MIXTURES:
        raise InputError(f"{first.name} has {bands} bands, and the limit is {MAX_MIXTURES}")
    if len(scans) == 1:
        return list(np.moveaxis(first.pixels, 2, 0))
    for scan in scans:
        if scan.pixels.shape[:2] != first.pixels.shape[:2]:
            sizes = ["{1} x {0}".format(*each.pixels.shape) for each in (first, scan)]
            raise InputError(
                f"{first.name} is {sizes[0]} and {scan.name} is {sizes[1]}: the images must be "
                "registered. For the raw scans of a leaf, use restore"
            )
        if (scan.pixels[0] == scan.pixels[0, 0]).all() and (scan.pixels == scan.pixels[0]).all():
            raise InputError(f"{scan.name} is constant, so there is nothing to separate")
    images = [scan.pixels for scan in scans]
    if all(map(is_grey, images)):
        return [image[..., :1] for image in images]
    shape = max(image.shape for image in images)
    return [np.broadcast_to(i, shape) if i.shape[2] == 1 else i for i in images]


def gather(
    x: Any, mirror: int | Sequence[int] = (), mask: Any = None, specs: Iterable[ModelSpec] = ()
) -> Mixtures:
    """`mirror` numbers the mixtures to flip left to right, from 1 as on the command line.

    Files with no `mask` lose their dark border, if any of the `specs` is of a page.
    """
    flipped = frozenset({mirror} if isinstance(mirror, int | np.integer) else mirror)
    if not are_files(x):
        return Mixtures.of(x, flipped, mask)
    x = x if isinstance(x, list | tuple) else [x]
    scans: Any = read_images(x) if all(map(_is_path, x)) else x
    images = scan_pixels([read_scan(each) if _is_path(each) else each for each in scans])
    data = Mixtures.of(images, flipped, mask)
    if mask is None and any(spec.background for spec in specs):
        border = dark_border(data.planes)
        if 0 < border.sum() < border.size - 1:
            return Mixtures.of(data, mask=~border)
    return data


_WINDOW = 31  # pixels: wider than a stroke
_DARK = 0.6  # of the paper's light, in any channel
_LEAST_RUN = 2 * _WINDOW  # pixels of the image's edge; a stroke that is cut off covers fewer
_RIM = 3  # pixels over which a scanner blurs the leaf's edge


def dark_border(planes: np.ndarray) -> np.ndarray:
    """Where (y, x) any of the mixtures (mixture, channel, y, x) shows one, and none has a mark.

    Its step is too sharp for a smooth background, and its noise too great in density, so a fit
    would take it for ink. Writing in a shadow is no border, and nor is the paper round it.
    """
    border, marks = np.zeros(planes.shape[2:], bool), []
    for image in planes:
        smooth = np.pad(blurred(image, 1), ((0, 0), *[(_WINDOW, _WINDOW)] * 2), "edge")
        inside = np.s_[:, _WINDOW:-_WINDOW, _WINDOW:-_WINDOW]
        background = -opened(-smooth, _WINDOW)[inside]
        depth = grey(background - smooth[inside])
        # The paper is what lies under the writing, however much of the image is backdrop.
        levels, weights = background[:, ::4, ::4], depth[::4, ::4].astype(float) ** 4 + 1e-30
        paper = np.quantile(levels, 0.5, (1, 2), weights=weights, method="inverted_cdf")
        border |= _along_the_edge((background < _DARK * paper[:, None, None]).any(0))
        marks.append((depth, paper.mean()))
    if not border.any():
        return border
    within = dilated((~border).view(np.uint8), _RIM) == 0
    written = np.zeros_like(border)
    for depth, paper in marks if within.any() else ():
        written |= within & (depth > 3 * np.median(depth[within]) + 0.01 * paper)
    return dilated(border.view(np.uint8), _RIM) > dilated(written.view(np.uint8), _WINDOW / 2)


def _along_the_edge(dark: np.ndarray) -> np.ndarray:
    count, pieces = cv2.connectedComponents(dark.view(np.uint8))
    edges = pieces[0], pieces[-1], pieces[:, 0], pieces[:, -1]
    runs = np.bincount(np.concatenate(edges).astype(int), minlength=count)
    return dark & (runs >= _LEAST_RUN).take(pieces.astype(np.intp))
