"""`unbleed book`"""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Literal

import typer

from unbleed.cli.console import SOME_FAILED, Cautious, Output, PageFormat, Quality, Quiet, Seed, say


def book(
    source: Annotated[
        Path,
        typer.Argument(metavar="INPUT", help="A folder of scans, a multi-page TIFF or a PDF."),
    ],
    output: Output,
    order: Annotated[
        Literal["auto", "reading", "backs-in-order", "backs-reversed"],
        typer.Option(
            help="auto: as the ghosts show. reading: front, back, front, back. backs-in-order: all "
            "the fronts, then all the backs. backs-reversed: the same, with the last back first."
        ),
    ] = "auto",
    strength: Annotated[float, typer.Option(help="Share of the ghost to remove, 0 to 2.")] = 1.0,
    cautious: Cautious = False,
    engine: Annotated[
        Literal["mean-field", "gibbs"], typer.Option(help="gibbs adds diagnostics to the reports.")
    ] = "mean-field",
    seed: Seed = 0,
    reports: Annotated[bool, typer.Option(help="Write a report for each leaf.")] = True,
    workers: Annotated[
        int | None,
        typer.Option(min=0, help="Worker processes. By default, what cores and memory allow."),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler instead.")
    ] = None,
    force: Annotated[
        bool, typer.Option("--force", help="Start again, removing all results that are there.")
    ] = False,
    quiet: Quiet = False,
    format: PageFormat = None,
    quality: Quality = None,
    ghosts: Annotated[
        str | None,
        typer.Option(
            metavar="back,facing,beneath",
            help="Which ghosts to remove: of the leaf's back, of the facing page, and of the "
            "page beneath. By default all three.",
        ),
    ] = None,
    spreads: Annotated[
        Literal["auto", "yes", "no"], typer.Option(help="Whether the scans are two-page openings.")
    ] = "auto",
    corrections: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="A CSV with the column page and any of skip, pair, no_pair, strength, cautious, "
            "protect and notes. They are kept with the results, and later runs apply them too.",
        ),
    ] = None,
    layers: Annotated[
        bool,
        typer.Option("--layers", help="Also write each ghost that was removed, and other layers."),
    ] = False,
    drop_blank: Annotated[
        bool, typer.Option("--drop-blank", help="Leave blank pages out of the restored PDF.")
    ] = False,
) -> None:
    """Restore every leaf of a book. Run it again to carry on where it stopped."""
    from unbleed.book import restore_book
    from unbleed.book.progress import showing_progress
    from unbleed.book.results import INDEX
    from unbleed.book.summary import tally
    from unbleed.outputs import one_line

    with nullcontext() if quiet else showing_progress(say) as progress:
        result = restore_book(
            source,
            output,
            order=order,
            engine=engine,
            strength=strength,
            cautious=cautious,
            seed=seed,
            reports=reports,
            workers=workers,
            scheduler=scheduler,
            force=force,
            progress=progress,
            format=format,
            quality=quality,
            ghosts=ghosts,
            spreads=spreads,
            corrections=corrections,
            layers=layers,
            drop_blank=drop_blank,
        )
    for leaf in (leaf for leaf in result.leaves if leaf.doubtful):
        names = " and ".join(side.name for side in leaf.sides)
        kind = "Failed" if leaf.status == "failed" else "Warning"
        say(one_line(f"{kind}: {names}: {' '.join(leaf.warnings) or leaf.status}"))
    if not quiet:
        kept = [f"{result.reused} kept from the last run."] if result.reused else []
        for line in (*result.notes, " ".join([tally(result), *kept]), f"See {output / INDEX}"):
            say(line)
    if result.failed:
        raise typer.Exit(SOME_FAILED)
