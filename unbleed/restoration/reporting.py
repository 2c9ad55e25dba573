"""A restoration in plain words and pictures."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from unbleed.report import Layer, Panel, Report, Table
from unbleed.restoration.restored_side import PLUGGED_IN, RestoredSide
from unbleed.scans.alignment import MATCH_THRESHOLD
from unbleed.scans.grids import shrink
from unbleed.scans.paper import BLACK

LAYER_PIXELS = 2_500_000  # the soft layers are shown no larger than this
MEANINGS = {
    "ghost_strength": "Share of the other side's ink density that shows here",
    "ghost_width": "Blur of the ghost, in pixels",
    "halo_width": "Blur of its halo, in pixels",
    "halo_share": "Share of the ghost that is halo",
    "scatter": "How much that share varies from pixel to pixel",
    "ink_level": "Mean optical density of this side's ink",
    "noise": "Grain of the paper, in optical density",
    "stroke_width": "Width of a stroke, in pixels",
}


def describe(
    leaf: tuple[RestoredSide, RestoredSide],
    status: str,
    confidence: float,
    warnings: list[str],
    alignment: Mapping[str, Any] | None,
    diagnostics: Mapping[str, Any] | None,
) -> Report:
    sides = dict(zip(("Front", "Back"), leaf, strict=True))
    messages = [f"The {name.lower()} is blank." for name, side in sides.items() if side.blank]
    tables = []
    if alignment:
        messages.insert(
            0,
            f"The two scans match with a confidence of {confidence:.2f} "
            f"({MATCH_THRESHOLD} is needed). Each side's ghost was taken out of the other.",
        )
        rows = [(name.replace("_", " ").capitalize(), x) for name, x in alignment.items()]
        tables.append(Table("How the back lay", ["", "Value"], rows))
    if flags := [
        (name, *flag.box, flag.lightened, flag.reason)
        for name, side in sides.items()
        for flag in side.flags
    ]:
        columns = ["Side", "Left", "Top", "Width", "Height", "Levels lighter", "Why"]
        caption = "The side's own marks may have been lightened here. Compare with the scan."
        tables.insert(0, Table("Places to look at", columns, flags, caption=caption))
    front, back = (side.parameters for side in leaf)
    tables.append(
        Table(
            "Fitted parameters",
            ["Parameter", "Front", "Back", "Meaning"],
            [(name, front[name], back[name], MEANINGS[name]) for name in front],
            caption="The pages come from a mean-field approximation, which understates "
            f"uncertainty. These are point estimates taken as known: {', '.join(PLUGGED_IN)}.",
        )
    )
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
    return Report(
        " and ".join(side.scan.name for side in leaf),
        status=status,
        messages=messages,
        warnings=warnings,
        panels=[_panel(name, side) for name, side in sides.items()],
        tables=tables,
    )


def _panel(title: str, side: RestoredSide) -> Panel:
    step = math.ceil(math.sqrt(side.ink_probability.size / LAYER_PIXELS))
    before, after = (shrink(x, step) + np.float32(BLACK) for x in (side.scan.pixels, side.pixels))
    doubt = 1 - side.ink_probability
    doubt *= side.ink_probability
    layers = [
        Layer("Removed", before / after, caption="What was taken out, as if on white paper."),
        Layer("Ink", side.ink, caption="Black is this side's own ink."),
        Layer(
            "Uncertainty",
            shrink(doubt, step),
            limits=(0.25, 0),
            caption="Black is where ink is as likely as not.",
        ),
    ]
    return Panel(title, side.scan.pixels, side.pixels, layers=layers, caption=side.scan.name)
