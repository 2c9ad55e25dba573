"""The two pages of an opening, and which of them are one leaf with a page of the next."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from unbleed.scans.gutters import Gutter
from unbleed.scans.scan import Scan

HALVES, HALVES_ON_ITS_SIDE = ("left", "right"), ("top", "bottom")
# Confidences: that two halves are one leaf, and the most that unrelated pages reach.
SURE, CHANCE = 0.3, 0.12
# The least ratio of the odds of a wide leaf's two halves. Running heads alone match far worse.
ALIKE = 0.1

type Lay = Literal["left-to-right", "right-to-left", "one leaf"]


def columns_of(half: str, gutter: int) -> slice:
    return slice(gutter) if half in ("left", "top") else slice(gutter, None)


def part_of(half: str, gutter: int) -> tuple[slice, slice]:
    cut = columns_of(half, gutter)
    return (slice(None), cut) if half in HALVES else (cut, slice(None))


def half_of(scan: Scan, half: str, gutter: int) -> Scan:
    part, stored = part_of(half, gutter), scan._raster
    return replace(
        scan,
        pixels=np.array(scan._image[part]),
        name=half_name(scan.name, half),
        _raster=stored and replace(stored, samples=stored.samples[part].copy()),
    )


def half_name(name: str, half: str) -> str:
    return f"{name}, {half} half"


def lay_of(
    onward: float, backward: float, gutters: Sequence[Gutter], alike: float = ALIKE
) -> Lay | None:
    """How two scans in a row lie, or None if nothing tells.

    `onward` is the confidence that the first's right half and the second's left are one leaf, and
    `backward` the same for the other two. On the two sides of a wide leaf, both match.
    """
    weak, strong = sorted((onward, backward))
    if weak > CHANCE and weak * (1 - strong) > alike * strong * (1 - weak):
        return "one leaf"
    if strong < SURE:
        return None
    idle = int(backward > onward)  # the first scan's half that matched nothing
    could_match = gutters[0].written[idle] or gutters[-1].written[1 - idle]
    if not (could_match or all(gutter.folded for gutter in gutters)):
        return None
    return "right-to-left" if idle else "left-to-right"
