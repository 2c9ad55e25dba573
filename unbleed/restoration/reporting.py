"""A restoration in plain words and pictures."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage

from unbleed.errors import GHOSTS, MATCHED
from unbleed.report import Layer, Panel, Report, Table
from unbleed.report.description import LazyLayers, Place
from unbleed.restoration.restored_side import PLUGGED_IN, FoundGhost, RestoredSide
from unbleed.scans.alignment import MATCH_THRESHOLD
from unbleed.scans.derived import Derived, deferred, held

MEANINGS = {
    "ghost_strength": "Share of the other side's ink density that shows here",
    "ghost_width": "Blur of the ghost, in pixels",
    "halo_width": "Blur of its halo, in pixels",
    "halo_share": "Share of the ghost that is halo",
    "scatter": "How much the ghost varies from pixel to pixel, as a share of it",
    "ink_level": "Mean optical density of this side's ink",
    "noise": "Standard deviation of the paper, in optical density",
    "stroke_width": "Width of a stroke, in pixels",
}
_SOURCES = {"back": "the other side", "facing": "the facing page", "beneath": "the page beneath"}
_LOOKS = {
    "back": "the other side's writing, mirrored",
    "facing": "the facing page's writing, mirrored",
    "beneath": "the writing of the page beneath, blurred but the right way round",
}
_OUTLINE_SIZE, _VEIL = 1000, np.array([0.1, 0.35, 0.9], np.float32)
_WHAT_TO_TRY = (
    "Check that these are the two sides of one leaf. If they are, and nothing shows through, "
    "there is nothing to remove.",
    "Give the whole scans, as they came. The back may lie any way up, but not be shifted by over "
    "a fifth of the page, turned by over 5 degrees, or over 5% larger or smaller at its stated "
    "DPI. A small crop may hold too little to match.",
    "A ghost that is too faint, or was lost when the scan was made black and white, can't be "
    "found. Scan again in grey or colour, with the scanner's own cleaning turned off.",
    "In a book, look for a missing or misplaced scan. Name the right pair with --corrections.",
)


def describe(
    leaf: Sequence[RestoredSide],
    status: str,
    confidence: float | None,
    warnings: list[str],
    alignment: Mapping[str, Any] | None,
    diagnostics: Mapping[str, Any] | None,
) -> Report:
    """The report of a leaf's two sides, or of a page on its own."""
    sides = dict(zip(("Front", "Back") if len(leaf) > 1 else ("Page",), leaf, strict=True))
    panels = [_panel(name, side, status) for name, side in sides.items()]
    unmatched = len(leaf) > 1 and not alignment
    messages, tables = [], []
    if alignment:
        messages.append(
            f"The two scans match with a confidence of {confidence:.2f} "
            f"({MATCH_THRESHOLD} is needed)."
        )
        rows = [(name.replace("_", " ").capitalize(), x) for name, x in alignment.items()]
        tables.append(Table("How the back lay", ["", "Value"], rows))
    elif status in ("partial", "unchanged"):
        cause = "The two scans don't match" if unmatched else "No scan was paired with this one"
        messages.append(f"{cause}, so whatever shows through from the back is still there.")
    if any(ghost.kind != "back" for side in leaf for ghost in side._ghosts):
        tables.insert(0, _ghost_table(sides))
    if status in (*MATCHED, "partial"):
        tables.append(_parameter_table(sides))
    if diagnostics:
        messages.append(diagnostics["verdict"])
        for name, gaps in diagnostics["against_mean_field"].items():
            messages.append(
                f"On the sampled region of the {name}, Gibbs and mean field label "
                f"{gaps['labels_that_differ']:.2%} of the pixels differently, and their pages "
                f"differ by {gaps['page_rms_difference']:.2f} levels (RMS)."
            )
        summary = diagnostics["parameters"]
        columns = list(summary[0])
        tables.append(Table("Posterior", columns, [list(row.values()) for row in summary]))
    tones: dict[str, Any] = {"restored": "good", "unchanged": "plain"}
    return Report(
        " and ".join(side.scan.name for side in leaf),
        status=status,
        tone="doubtful" if warnings else tones.get(status, "doubtful"),
        messages=messages,
        warnings=warnings,
        advice=_WHAT_TO_TRY if unmatched else (),
        panels=panels,
        tables=tables,
        correctable=True,
    )


def _parameter_table(sides: Mapping[str, RestoredSide]) -> Table:
    fitted = [side.parameters for side in sides.values()]
    names = dict.fromkeys(name for each in fitted for name in each)
    return Table(
        "Fitted parameters",
        ["Parameter", *sides, "Meaning"],
        [(name, *(each.get(name) for each in fitted), MEANINGS.get(name, "")) for name in names],
        caption="The pages come from a mean-field approximation, which understates "
        f"uncertainty. These are point estimates taken as known: {', '.join(PLUGGED_IN)}.",
    )


def _ghost_table(sides: Mapping[str, RestoredSide]) -> Table:
    figures = "ghost_strength", "ghost_width", "halo_width", "halo_share"
    return Table(
        "Ghosts found",
        ["On", "From", "Scan", "Strength", "Blur", "Halo's blur", "Halo's share"],
        [
            (name, _SOURCES[ghost.kind], ghost.source, *map(ghost.parameters.get, figures))
            for name, side in sides.items()
            for ghost in side._ghosts
        ],
        caption="The strength is the share of that scan's ink density that shows. Blurs are in "
        "pixels.",
    )


def _panel(title: str, side: RestoredSide, status: str) -> Panel:
    scan, changed = side.scan._image, side.changed
    gone = [ghost for ghost in side._ghosts if ghost.kind in side._removal.ghosts]
    makers = [partial(_removed, side, gone)] if changed else []
    if changed and len(gone) > 1:
        makers += [partial(_one_ghost, side, ghost) for ghost in gone]
    if changed and side._removal.protect is not None:
        caption = "Black is what your mask protects: nothing was changed there."
        makers.append(partial(Layer, "Protected", side._removal.protect, caption=caption))
    makers += [partial(_ink, side), partial(_uncertainty, side), partial(_outline, side)]
    told = _what_was_done(side, gone) if changed else _why_unchanged(side, gone, status)
    return Panel(
        title,
        deferred(scan),
        deferred(side._image if changed else scan),
        layers=LazyLayers(makers),
        caption=side.scan.name,
        notes=[" ".join([*told, *_what_else(side)])],
        places=[place_of(flag.box, flag.reason, flag.lightened) for flag in side.flags],
    )


def place_of(box: tuple[int, int, int, int], reason: str, lightened: float) -> Place:
    return Place(box, f"{reason[:1].upper()}{reason[1:]} ({lightened:.0f} of 255 levels lighter).")


def _named(ghosts: Sequence[FoundGhost]) -> str:
    each = [
        f"of {_SOURCES[ghost.kind]} ({ghost.source}, "
        f"showing at {_percent(ghost.parameters['ghost_strength'])})"
        for ghost in ghosts
    ]
    return f"the {'ghosts' if len(each) > 1 else 'ghost'} {_listed(each)}".strip()


def _listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, (", ".join(words[:-1]), *words[-1:])))


def _percent(share: float) -> str:
    """Never 0% for some, or 100% for not quite all."""
    if 0 < share < 0.01:
        return "under 1%"
    return "over 99%" if 0.99 < share < 1 else f"{share:.0%}"


def _what_was_done(side: RestoredSide, gone: Sequence[FoundGhost]) -> Iterator[str]:
    removal = side._removal
    strength = removal.strength
    if strength == 1 and not removal.cautious:
        yield f"Removed {_named(gone)}."
    elif strength == 1:
        yield f"Removed part of {_named(gone)}."
    else:
        most = "at most " if removal.cautious else ""
        yield f"At strength {strength:g}, removed {most}{_percent(strength)} of {_named(gone)}."
    if strength > 1:
        yield "That is more than was found, so look for patches that are lighter than the paper."
    if removal.cautious:
        yield "This was a cautious run: it took only what is nearly certain to be ghost."
    if removal.protect is not None:
        yield f"A mask protects {_percent(removal.protect.mean())} of the page, which is unchanged."


def _why_unchanged(side: RestoredSide, gone: Sequence[FoundGhost], status: str) -> Iterator[str]:
    removal = side._removal
    if status not in MATCHED and not side._ghosts:
        cause = "no ghost was found on it"
    elif removal.strength == 0:
        cause = "the strength was 0"
    elif removal.protect is not None and removal.protect.all():
        cause = "a mask protects all of it"
    elif not gone:
        cause = "no ghost that was to be removed was found on it"
    elif removal.protect is not None:
        cause = (
            f"a mask protects {_percent(removal.protect.mean())} of it, and no ghost lay outside"
        )
    elif removal.cautious:
        cause = "this was a cautious run, and nothing was nearly certain to be ghost"
    else:
        cause = "it has no ghost worth removing"
    yield f"Unchanged: {cause}."
    if gone and "no ghost worth" not in cause:
        yield f"Found, but left on the page: {_named(gone)}."


def _what_else(side: RestoredSide) -> Iterator[str]:
    asked = side._removal.ghosts
    if left := [ghost for ghost in side._ghosts if ghost.kind not in asked]:
        yield f"Left on the page, as asked: {_named(left)}."
    elif asked and set(asked) != set(GHOSTS):
        yield f"Removal was limited to {_listed([_SOURCES[kind] for kind in asked])}."
    if side.blank:
        yield "This side is blank."


def _removed(side: RestoredSide, gone: Sequence[FoundGhost]) -> Layer:
    expected = _LOOKS[gone[0].kind if gone else "back"] if len(gone) < 2 else "other pages' writing"
    caption = removed_caption("What was taken out", expected)
    return Layer("Removed", deferred(side._removed()), caption=caption)


def _one_ghost(side: RestoredSide, ghost: FoundGhost) -> Layer:
    source = _SOURCES[ghost.kind]
    caption = removed_caption(f"The part that came from {ghost.source}", _LOOKS[ghost.kind])
    name = source.removeprefix("the ").capitalize()
    return Layer(name, deferred(side._removed(ghost)), caption=caption)


def removed_caption(what: str, expected: str) -> str:
    return (
        f"{what}, as if on white paper. You should see only {expected}. If this page's own "
        "writing, pencil, stamps or paint show here, they have been lightened."
    )


def _outline(side: RestoredSide) -> Layer:
    step = -(-max(side._image.shape[:2]) // _OUTLINE_SIZE)
    picture, inside = side.scan._image[::step, ::step].mean(2), side.on_leaf[::step, ::step]
    edge = np.pad(inside, 3)
    edge = (edge ^ ndimage.binary_erosion(edge, iterations=3))[3:-3, 3:-3]
    picture = np.where(inside[..., None], picture[..., None], (picture[..., None] + _VEIL) / 2)
    picture[edge] = _VEIL
    caption = (
        "The blue line is the leaf's outline. What lies outside it is veiled here, and was neither "
        "used nor changed. If part of the leaf is veiled, its ghost is still there."
    )
    return Layer("Outline", picture, caption=caption)


def _ink(side: RestoredSide) -> Layer:
    caption = (
        "Black is what was taken for this page's own ink. Look for strokes that are missing, and "
        "for another page's writing that was kept."
    )
    return Layer("Ink", side.ink, caption=caption)


def _uncertainty(side: RestoredSide) -> Layer:
    doubt = Derived(lambda chance: chance * (1 - chance), held(side, "ink_probability"))
    caption = (
        "Dark where it was hard to tell this page's ink from paper or ghost. Thin outlines round "
        "letters are normal. Where whole strokes or patches are dark, check the result against "
        "the scan."
    )
    return Layer("Uncertainty", deferred(doubt), limits=(0.25, 0), caption=caption)
