"""`unbleed restore`, and `unbleed demo`, which runs it on a made-up leaf."""

import json
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from unbleed.cli.console import (
    Cautious,
    Force,
    Output,
    PageFormat,
    Quality,
    Quiet,
    Seed,
    compile_notice,
    say,
)
from unbleed.errors import MATCHED, InputError

if TYPE_CHECKING:
    from unbleed.restoration import Restoration


def restore(
    front: Annotated[Path, typer.Argument(help="The front, or a TIFF or PDF of both sides.")],
    back: Annotated[Path | None, typer.Argument(help="The back, as it was scanned.")] = None,
    output: Output = Path("restored"),
    strength: Annotated[float, typer.Option(help="Share of the ghost to remove, 0 to 2.")] = 1.0,
    cautious: Cautious = False,
    protect: Annotated[
        Path | None, typer.Option(help="A mask of the front: where it is black, nothing changes.")
    ] = None,
    protect_back: Annotated[Path | None, typer.Option(help="The same for the back.")] = None,
    layers: Annotated[
        bool,
        typer.Option(
            "--layers",
            help="Also write what was removed, the ink probability and pale marks.",
        ),
    ] = False,
    engine: Annotated[
        Literal["mean-field", "gibbs"],
        typer.Option(help="gibbs adds a fit of a region, with diagnostics."),
    ] = "mean-field",
    region: Annotated[
        tuple[int, int, int, int] | None,
        typer.Option(metavar="LEFT TOP WIDTH HEIGHT", help="Where on the front gibbs samples."),
    ] = None,
    draws: Annotated[int, typer.Option(min=1, help="Draws in each of gibbs's four chains.")] = 500,
    seed: Seed = 0,
    force: Force = False,
    quiet: Quiet = False,
    format: PageFormat = None,
    quality: Quality = None,
) -> None:
    """Remove from each side of a leaf what shows through from the other."""
    from unbleed import restoration
    from unbleed.outputs import guard_outputs
    from unbleed.restoration.inputs import read_leaf
    from unbleed.restoration.leaf import Fitting
    from unbleed.restoration.result import output_paths
    from unbleed.restoration.subtraction.page import Removal
    from unbleed.result_sets import CORRECTIONS
    from unbleed.scans.writing import Form

    if region and engine != "gibbs":
        raise InputError("--region only chooses where to sample, so it needs --engine gibbs")
    form, scans = Form(format, quality), read_leaf(front, back)
    masks = protect, protect_back
    paths = output_paths(output, scans, form, layers=layers, sampled=engine == "gibbs")
    guard_outputs(paths, inputs=[front, back, *masks], force=force)
    if engine == "gibbs" and not quiet:
        say(f"Sampling four chains of {draws} draws on a region; this may take a minute or two.")
    with compile_notice(quiet) if engine == "gibbs" else nullcontext():
        if (output / CORRECTIONS).exists():
            from unbleed.review.single_leaf import restore_corrected

            fitting = Fitting(engine=engine, seed=seed, region=region, draws=draws)
            result = restore_corrected(scans, output, Removal(strength, cautious), masks, fitting)
        else:
            result = restoration.restore(
                *scans,
                engine=engine,
                strength=strength,
                cautious=cautious,
                protect=masks,
                seed=seed,
                region=region,
                draws=draws,
            )
    result.write(output, force, layers=layers, format=format, quality=quality)
    if not quiet:
        announce(result, output)


def announce(result: "Restoration", output: Path) -> None:
    if result.status == "restored":
        say(f"Restored; the sides match with a confidence of {result.confidence:.2f}.")
    elif result.status == "partial":
        say("Partial: these seem to be facing pages, and only their set-off was removed.")
    elif result.status == "undecided":
        say("Undecided: these may be facing pages. What each shows of the other was removed.")
    for name, side in (("front", result.front), ("back", result.back)):
        if side.blank:
            say(f"The {name} is blank.")
        if result.status in MATCHED and not side.changed:
            say(f"The {name} is unchanged: no ghost was worth removing, or none was to be removed.")
    if "corrections" in result.settings:
        say("The corrections that are kept in that folder were applied.")
    if result._diagnostics and result._diagnostics["status"] == "converged":
        say(result._diagnostics["verdict"])
    say(f"Open {output / 'report.html'} to compare before and after.")


SCANS = ("demo_front", "demo_back")


def demo(
    output: Output = Path("unbleed-demo"),
    seed: Seed = 0,
    force: Force = False,
    quiet: Quiet = False,
) -> None:
    """Make up the two scans of a leaf, and restore them."""
    from dataclasses import replace
    from functools import partial

    from unbleed.models.sheet import simulate_sheet
    from unbleed.outputs import guard_outputs
    from unbleed.restoration import restore
    from unbleed.restoration.result import output_paths
    from unbleed.scans import Scan
    from unbleed.scans.writing import Form, write_page

    sheet = simulate_sheet(seed)
    front, back = (
        replace(Scan.from_array(image), name=f"{name}.png")
        for image, name in zip((sheet.front, sheet.back), SCANS, strict=True)
    )
    paths = output_paths(output, (front, back), Form(), layers=False, sampled=False)
    paths += [output / front.name, output / back.name]
    force = force or _holds_a_demo(output, paths)
    guard_outputs(paths, force=force)
    result = restore(front, back, seed=seed)
    scans = {
        s.name: partial(write_page, pixels=s.pixels, like=s, form=Form()) for s in (front, back)
    }
    result._write(output, force, Form(), layers=False, report=True, **scans)
    if not quiet:
        say(f"Made up a leaf: {output / front.name} and {output / back.name}.")
        announce(result, output)


def _holds_a_demo(folder: Path, paths: list[Path]) -> bool:
    """An earlier demo may be replaced unasked, if nothing of it has been changed since."""
    try:
        summary = json.loads((last := folder / "result.json").read_bytes())
        changed = any(p.exists() and p.stat().st_mtime > last.stat().st_mtime for p in paths)
        # `restore` on the demo's scans would give their digests.
        is_demo = summary["front"]["input"] == f"{SCANS[0]}.png" and not summary["front"].get(
            "sha256"
        )
        return is_demo and not changed
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return False
