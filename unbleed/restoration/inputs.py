"""What `restore` accepts as a leaf and as a mask."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from unbleed.errors import InputError
from unbleed.models.sheet.region import SIDES
from unbleed.outputs import one_line
from unbleed.scans import Scan, page_count
from unbleed.scans.reading import read_quietly
from unbleed.threads import in_threads

type Image = str | os.PathLike[str] | Scan | ArrayLike
type Protect = Image | tuple[Image | None, Image | None] | None


def as_scan(image: Image, name: str) -> Scan:
    if isinstance(image, Scan):
        return image
    if isinstance(image, str | os.PathLike):
        return read_quietly(image)
    return Scan.from_array(image, name=name)


def read_leaf(front: Image, back: Image | None) -> tuple[Scan, Scan]:
    """Two images, or one file of two pages."""
    if back is None:
        if not isinstance(front, str | os.PathLike):
            raise InputError("the back is missing: give both sides, or a TIFF or PDF of two pages")
        if (pages := page_count(front)) != 2:
            advice = "give the back too" if pages == 1 else "use `unbleed book`"
            count = "one page" if pages == 1 else f"{pages} pages"
            raise InputError(one_line(f"{front}: this has {count}, and a leaf has two; {advice}"))
        return read_quietly(front, 0), read_quietly(front, 1)
    for image in (front, back):
        if isinstance(image, str | os.PathLike) and (pages := page_count(image)) > 1:
            advice = "give it alone as the leaf" if pages == 2 else "use `unbleed book`"
            raise InputError(one_line(f"{image}: this has {pages} pages, not one; {advice}"))
    first, second = in_threads(lambda side: as_scan(*side), zip((front, back), SIDES, strict=True))
    return first, second


def read_masks(
    protect: Protect, scans: tuple[Scan, Scan]
) -> tuple[list[np.ndarray | None], list[Path | None]]:
    """Each side's protected pixels, and the file that they were read from."""
    given = protect if isinstance(protect, tuple) else (protect, None)
    if len(given) != 2:
        raise InputError("protect must be the front's mask, or a pair (front's, back's)")
    read = [
        (None, None) if image is None else read_mask(image, [scan._image.shape], f"the {side}")
        for image, scan, side in zip(given, scans, SIDES, strict=True)
    ]
    return [mask for mask, _ in read], [path for _, path in read]


def read_mask(
    image: Image, shapes: Sequence[tuple[int, ...]] = (), of: str = ""
) -> tuple[np.ndarray, Path | None]:
    """The protected pixels and the file read. `shapes` are those allowed, if there are any."""
    mask, flagged = _as_mask(image)
    if shapes and mask.pixels.shape[:2] not in (shape[:2] for shape in shapes):
        own, due = (" x ".join(map(str, shape[1::-1])) for shape in (mask.pixels.shape, shapes[0]))
        raise InputError(one_line(f"{mask.name}: the mask is {own} pixels, but {of} is {due}"))
    return mask.pixels.max(2) > 0 if flagged else mask.pixels.mean(2) < 0.5, mask.path


def _as_mask(image: Any) -> tuple[Scan, bool]:
    """The mask, and whether it holds flags. If not it is a picture, in which black protects."""
    if isinstance(image, str | os.PathLike | Scan) or hasattr(image, "getpixel"):
        mask = as_scan(image, "protect")
        return mask, bool(0 < mask.pixels.max() < 1.5 / 255)  # a picture of 0 and 1 out of 255
    if {"y", "x"} <= set(getattr(image, "dims", ())):
        image = image.transpose("y", "x", ...)
    try:
        values = np.asarray(image)
    except ValueError:
        raise InputError("protect must be a mask, or a tuple (front's, back's)") from None
    if values.dtype.kind in "iu" and values.size and values.min() >= 0 and values.max() <= 1:
        # All zeros, in the types that pictures have, is a black picture.
        values = values > 0 if values.any() or values.dtype not in (np.uint8, np.uint16) else values
    return as_scan(values, "protect"), values.dtype == bool
