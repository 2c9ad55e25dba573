"""`unbleed review`"""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from unbleed.cli.console import say


def review(
    folder: Annotated[Path, typer.Argument(help="The results of `unbleed book` or `restore`.")],
    scans: Annotated[
        Path | None, typer.Option(metavar="PATH", help="Where the scans are, if they have moved.")
    ] = None,
    port: Annotated[int, typer.Option(min=0, max=65535, help="By default, any that is free.")] = 0,
    browser: Annotated[bool, typer.Option(help="Open the address in your browser.")] = True,
) -> None:
    """Look over the results in a browser, and correct them there. Ctrl-C ends it."""
    import webbrowser
    from threading import Thread

    from unbleed.book.progress import showing_progress
    from unbleed.review.server import reviewing

    with ExitStack() as stack:
        with showing_progress(say) as progress:
            moved = scans and scans.absolute()
            server, address = stack.enter_context(
                reviewing(folder.absolute(), moved, port, progress)
            )
        typer.echo(address)
        say("Open that address on this machine. Each act is saved at once. Ctrl-C ends the review.")
        if browser:  # some browsers return only when they are closed
            Thread(target=webbrowser.open, args=(address,), daemon=True).start()
        server.serve_forever()  # which returns on Ctrl-C
        say("Finishing.")
