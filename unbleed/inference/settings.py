"""How a fit is run: its options, checked, and its progress bar."""

import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Self

import numpy as np
from rich.console import Console
from rich.progress import Progress

from unbleed.errors import InputError, optional_count, whole_number

_DRAWS = 400  # with fewer, R-hat passes 1.01 by chance even on independent draws
_DRAWS_IN_REACH = 8 * _DRAWS


class RunOptions(NamedTuple):
    """How to run, as opposed to the settings that a result keeps."""

    max_draws: int | None
    processes: int | None
    threads: int | None
    progress: bool
    reach: int = 0  # it may pass `max_draws` if convergence is expected within so many draws

    @classmethod
    def checked(cls, max_draws: Any, processes: Any, threads: Any, progress: Any) -> Self:
        counts = {"max_draws": max_draws, "processes": processes, "threads": threads}
        most, processes, threads = (optional_count(name, value) for name, value in counts.items())
        return cls(most, processes, threads, bool(progress))


def checked_settings(
    run_options: RunOptions,
    *,
    seed: Any,
    chains: Any,
    draws: Any,
    tune: Any,
    keep_labels: Any = None,
) -> tuple[dict[str, Any], RunOptions]:
    """Without `draws`, the default number, and more if those have not converged.

    `tune` may be None, for the family's default.
    """
    if draws is None:
        draws = _DRAWS
        if not run_options.max_draws:
            run_options = run_options._replace(max_draws=2 * _DRAWS, reach=_DRAWS_IN_REACH)
    draws = whole_number("draws", draws, 1)
    settings = {
        "seed": secrets.randbits(32) if seed is None else whole_number("seed", seed, 0),
        "chains": whole_number("chains", chains, 1),
        "draws": min(draws, run_options.max_draws or draws),
        "tune": None if tune is None else whole_number("tune", tune, 0),
    }
    if isinstance(keep_labels, bool | np.bool_):
        raise InputError("keep_labels is a number of draws for each chain, such as 100")
    if keep_labels is not None:
        settings["keep_labels"] = whole_number("keep_labels", keep_labels, 0)
    return settings, run_options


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
