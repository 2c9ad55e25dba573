"""The mixtures as users give them: arrays, scans, files, or one file of many bands."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from unbleed.errors import InputError
from unbleed.inference.linear.border import without_border
from unbleed.models.linear.mixtures import Mixtures
from unbleed.models.linear.spec import MAX_MIXTURES, ModelSpec
from unbleed.scans import Scan, page_count, read_scan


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
    if (bands := first._image.shape[2]) > MAX_MIXTURES:
        raise InputError(f"{first.name} has {bands} bands, and the limit is {MAX_MIXTURES}")
    if len(scans) == 1:
        return list(np.moveaxis(first.pixels, 2, 0))
    for scan in scans:
        if scan._image.shape[:2] != first._image.shape[:2]:
            sizes = ["{1} x {0}".format(*each._image.shape) for each in (first, scan)]
            raise InputError(
                f"{first.name} is {sizes[0]} and {scan.name} is {sizes[1]}: the images must be "
                "registered. For the raw scans of a leaf, use restore"
            )
        if (scan.pixels[0] == scan.pixels[0, 0]).all() and (scan.pixels == scan.pixels[0]).all():
            raise InputError(f"{scan.name} is constant, so there is nothing to separate")
    images = [np.asarray(scan._image) for scan in scans]
    if all(map(is_grey, images)):
        return [image[..., :1] for image in images]
    shape = max(image.shape for image in images)
    return [np.broadcast_to(i, shape) if i.shape[2] == 1 else i for i in images]


def gather(
    x: Any, mirror: int | Sequence[int] = (), mask: Any = None, specs: Iterable[ModelSpec] = ()
) -> Mixtures:
    """`mirror` numbers the mixtures to flip left to right, from 1 as on the command line.

    Files with no `mask` lose their border, if any of the `specs` is of a page.
    """
    flipped = frozenset({mirror} if isinstance(mirror, int | np.integer) else mirror)
    if not are_files(x):
        return Mixtures.of(x, flipped, mask)
    x = x if isinstance(x, list | tuple) else [x]
    scans: Any = read_images(x) if all(map(_is_path, x)) else x
    images = scan_pixels([read_scan(each) if _is_path(each) else each for each in scans])
    data = Mixtures.of(images, flipped, mask)
    is_page = any(spec.background for spec in specs)
    if mask is None and is_page and (inner := without_border(data)) is not data:
        return replace(inner, mirrored=flipped)
    return data
