"""What every command shares: messages, exit codes and common options."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from unbleed.errors import InputError, UnbleedWarning

SOME_FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130

Output = Annotated[Path, typer.Option("--output", "-o", help="Folder for the results.")]
Cautious = Annotated[
    bool, typer.Option("--cautious", help="Remove only what is nearly certain to be ghost.")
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
    """Turn bad input, a failing disk and Ctrl-C into one line and an exit code."""

    @wraps(command)
    def run(*args: Any, **kwargs: Any) -> None:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("always", UnbleedWarning)
                warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
                command(*args, **kwargs)
        except InputError as error:
            say(f"Error: {error}")
            raise typer.Exit(BAD_INPUT) from None
        except OSError as error:
            where = f"{error.filename}: " if error.filename else ""
            say(f"Error: {where}{error.strerror or error}")
            raise typer.Exit(BAD_INPUT) from None
        except KeyboardInterrupt:
            say("Interrupted.")
            raise typer.Exit(INTERRUPTED) from None

    return run
