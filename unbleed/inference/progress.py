"""A progress bar that needs no thread of its own, so that the process can fork under it."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress

_SECONDS_BETWEEN_FRAMES = 0.1


@contextmanager
def progress_bar(title: str, total: int | None, shown: bool) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes the amount done. Nothing is drawn into a file or a pipe."""
    console = Console(stderr=True)
    if not (shown and (console.is_terminal or console.is_jupyter)):
        yield lambda done: None
        return
    with Progress(console=console, auto_refresh=False, transient=True) as bar:
        task, drawn_at = bar.add_task(title, total=total), 0.0

        def show(done: int) -> None:
            nonlocal drawn_at
            if time.monotonic() - drawn_at > _SECONDS_BETWEEN_FRAMES:
                drawn_at = time.monotonic()
                bar.update(task, completed=done, refresh=True)

        yield show
