"""The command line. Each command imports its heavy libraries only when it runs."""

from typing import Annotated

import typer

from unbleed import __version__
from unbleed.cli import book, compare, restore, review, separate
from unbleed.cli.console import guarded

app = typer.Typer(
    help="Remove what shows through a leaf, or separate the layers of a document.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"unbleed {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


for _command in (
    restore.demo,
    restore.restore,
    book.book,
    review.review,
    separate.separate,
    compare.compare,
):
    app.command()(guarded(_command))


def main() -> None:
    app(prog_name="unbleed")
