"""Show how far a run is, and how long its current stage has left."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TimeRemainingColumn

_SECONDS_BETWEEN_LINES = 10


class ProgressLines:
    """For a log file, where a bar can't redraw itself: a line now and then."""

    def __init__(
        self, write: Callable[[str], None], clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._write, self._clock = write, clock
        self._started = self._written = 0.0

    def __call__(self, stage: str, done: int, total: int) -> None:
        now = self._clock()
        if not done:
            self._started = self._written = now
        elif done in (1, total) or now - self._written >= _SECONDS_BETWEEN_LINES:
            left = timedelta(seconds=round((now - self._started) * (total - done) / done))
            self._write(f"{stage} {done}/{total}" + (f", {left} left" if done < total else ""))
            self._written = now


@contextmanager
def showing_progress(write: Callable[[str], None]) -> Iterator[Callable[[str, int, int], None]]:
    console = Console(stderr=True)
    if not console.is_terminal:
        yield ProgressLines(write)
        return
    columns = "{task.description:<10}", BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    # Rich's usual half minute would hold too few leaves to judge the speed by.
    with Progress(*columns, "left", console=console, speed_estimate_period=900) as bars:
        tasks: dict[str, TaskID] = {}

        def update(stage: str, done: int, total: int) -> None:
            if stage not in tasks:
                tasks[stage] = bars.add_task(stage, total=total)
            elif not done:
                bars.reset(tasks[stage], total=total)
            bars.update(tasks[stage], completed=done)

        yield update
