"""`unbleed compare`"""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from unbleed.cli.console import INTERRUPTED, Force, Output, Quiet, Seed, compile_notice
from unbleed.cli.fitting import (
    PRESETS,
    Chains,
    Draws,
    Mirror,
    Preset,
    Tune,
    assignments,
    draw_off_screen,
)
from unbleed.errors import InputError

_FILES = ("comparison.csv", "comparison.png")


def compare(
    images: Annotated[
        list[Path], typer.Argument(help="Registered images, or saved fits (.nc) of the same ones.")
    ],
    output: Output,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FIELD=A,B",
            help="Values to try for a model option of separate; a single value sets it. May be "
            "repeated.  [default: class-variance and, for colour, channel-mixing]",
        ),
    ] = None,
    mirror: Mirror = None,
    chains: Chains = 4,
    draws: Draws = None,
    tune: Tune = 60,
    seed: Seed = 0,
    force: Force = False,
    quiet: Quiet = False,
    preset: Preset = "default",
    by: Annotated[
        Literal["loo", "blocks"],
        typer.Option(help="Leave out single pixels, or blocks, which is better for scans."),
    ] = "loo",
) -> None:
    """Fit variants of the model and rank them by how well they predict each pixel."""
    draw_off_screen()
    from unbleed.outputs import atomic_write, guard_outputs, write_text
    from unbleed.result_sets import write_set

    grid, complete = assignments("--vary", vary), True
    guard_outputs([output / name for name in _FILES], inputs=images, force=force)
    if any(path.suffix.lower() == ".nc" for path in images):
        if grid or mirror or preset != "default":
            raise InputError(
                "saved fits are compared as they are, without --vary or --mirror or a --preset"
            )
        table = _compare_saved(images, by)
    else:
        options = {"chains": chains, "draws": draws, "tune": tune, "seed": seed, "by": by}
        with compile_notice(quiet):
            table, complete = _fit_grid(
                images, preset, grid, mirror or [], progress=not quiet, **options
            )
    from unbleed.analysis.plots import plot_comparison, png_bytes

    plot = png_bytes(plot_comparison(table))

    def write_plot(path: Path) -> None:
        with atomic_write(path) as temporary:
            temporary.write_bytes(plot)

    writers = {_FILES[0]: lambda path: write_text(path, table.to_csv()), _FILES[1]: write_plot}
    write_set(output, writers, None, inputs=images, force=force)
    if not quiet:
        typer.echo(table.to_string(float_format="{:.2f}".format, index_names=False))
    if not complete:
        raise typer.Exit(INTERRUPTED)


def _compare_saved(paths: list[Path], by: Any) -> Any:
    from unbleed.analysis.comparison import compare as rank
    from unbleed.inference.result import load
    from unbleed.outputs import one_line

    # Numbered, so that a spreadsheet never takes a file's name for a formula.
    return rank({one_line(f"{n}: {path}"): load(path) for n, path in enumerate(paths, 1)}, by=by)


def _fit_grid(
    images: list[Path], preset: str, grid: dict[str, Any], mirror: list[int], **options: Any
) -> Any:
    from unbleed.inference.linear.inputs import gather
    from unbleed.models.linear.spec import CHOICES
    from unbleed.separation.grid import compare_specs, expand

    data = gather(images, mirror, specs=[PRESETS[preset]()])
    if not any(isinstance(values, tuple) for values in grid.values()):
        varied = ["class_variance", "channel_mixing"][: 1 + (data.channels > 1)]
        grid = {name: CHOICES[name] for name in varied} | grid
    specs = expand(grid, PRESETS[preset]())
    table, fits = compare_specs(data, specs, **options)
    return table, len(fits) == len(specs)
