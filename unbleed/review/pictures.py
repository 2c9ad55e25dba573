"""A leaf as its files now are, whatever its report shows and if it has none."""

from contextlib import suppress

import numpy as np

from unbleed.book.overview import facts_of, tone_of
from unbleed.book.results import Leaf, Side
from unbleed.errors import InputError
from unbleed.report import Layer, Panel, Report
from unbleed.restoration.reporting import place_of, removed_caption
from unbleed.review.work import Work
from unbleed.scans.derived import Derived, Image, deferred, row_bands
from unbleed.scans.paper import BLACK
from unbleed.scans.reading import read_quietly
from unbleed.threads import in_threads


def leaf_report(work: Work, leaf: Leaf) -> Report:
    warnings, titles = [*leaf.warnings], ("Front", "Back") if leaf.back else ("Page",)

    def panel(shown: tuple[str, Side]) -> Panel | None:
        try:
            return _panel(work, leaf, *shown)
        except InputError as error:
            warnings.append(str(error))
            return None

    panels = in_threads(panel, zip(titles, leaf.sides, strict=True)) if leaf.front.output else []
    return Report(
        " and ".join(side.name for side in leaf.sides) if work.is_book else work.title,
        status=leaf.status,
        tone=tone_of(leaf),
        warnings=warnings,
        panels=[each for each in panels if each] if all(panels) else [],
        in_book=work.is_book,
    )


def _panel(work: Work, leaf: Leaf, title: str, side: Side) -> Panel:
    scan, result, ink = work.pictures(side)
    before, after, layers = scan._image, read_quietly(result)._image, []
    if before.shape[:2] != after.shape[:2]:
        raise InputError(f"{result.name} no longer has the size of its scan.")
    if changed := _differ(before, after):
        caption = removed_caption("What was taken out", "other pages' writing")
        layers.append(Layer("Removed", deferred(Derived(_passed, before, after)), caption=caption))
    with suppress(InputError):  # a user may have deleted it
        own = np.asarray(Derived(lambda part: part[..., 0] < 0.5, read_quietly(ink)._image))
        layers.append(Layer("Ink", own, caption="Black is what was taken for this page's own ink."))
    return Panel(
        title,
        deferred(before),
        deferred(after if changed else before),
        layers=layers,
        caption=scan.name,
        notes=[facts_of(side, leaf)],
        places=[place_of(*place) for place in side.places],
    )


def _differ(before: Image, after: Image) -> bool:
    return any((before[rows] != after[rows]).any() for rows in row_bands(before))


def _passed(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The share of the light that the ghost let through, of a negative too."""
    return (np.minimum(before, after) + np.float32(BLACK)) / (
        np.maximum(before, after) + np.float32(BLACK)
    )
