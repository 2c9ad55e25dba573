"""What every command shares: messages, exit codes and common options."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from unbleed.errors import InputError, UnbleedWarning, is_lack_of_memory
from unbleed.outputs import one_line

SOME_FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130

Output = Annotated[Path, typer.Option("--output", "-o", help="Folder for the results.")]
Cautious = Annotated[
    bool, typer.Option("--cautious", help="Remove only what is nearly certain to be ghost.")
]
PageFormat = Annotated[
    Literal["tiff", "png", "jpeg", "jp2"] | None,
    typer.Option(
        "--format",
        case_sensitive=False,
        help="Of the pages. By default a TIFF gives a TIFF, and anything else a PNG.",
    ),
]
Quality = Annotated[
    int | None,
    typer.Option(min=1, max=100, help="For jpeg, where it is 90, or to make jp2 lossy."),
]
Force = Annotated[bool, typer.Option("--force", help="Replace results that are already there.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Print only warnings and errors.")]
Seed = Annotated[int, typer.Option(min=0, help="The same seed gives the same result.")]


def say(message: str) -> None:
    typer.echo(message, err=True)


@contextmanager
def compile_notice(quiet: bool = False) -> Iterator[None]:
    """Explain the wait if the block has to compile kernels."""
    from unbleed.compiled import announcing_compilation

    message = "Compiling for this machine; later runs skip this."
    with announcing_compilation(lambda: None if quiet else say(message)):
        yield


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    """Turn bad input, a lack of disk or memory, and Ctrl-C into one line and an exit code."""

    @wraps(command)
    def run(*args: Any, **kwargs: Any) -> None:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("always", UnbleedWarning)
                warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
                command(*args, **kwargs)
        except KeyboardInterrupt:
            say("Interrupted.")
            raise typer.Exit(INTERRUPTED) from None
        except Exception as error:
            if not (cause := _cause(error)):
                raise
            say(one_line(f"Error: {cause}"))
            raise typer.Exit(BAD_INPUT) from None

    return run


def _cause(error: Exception) -> str | None:
    """None for a fault of ours, whose traceback is needed."""
    if is_lack_of_memory(error):
        return "there is not enough memory; free some, or use smaller images"
    if isinstance(error, OSError):
        return f"{f'{error.filename}: ' if error.filename else ''}{error.strerror or error}"
    return str(error) if isinstance(error, InputError) else None
