"""How work is spread over threads."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

from unbleed.errors import InputError
from unbleed.machine import usable_cores

HUGE_PAGE = 130_000_000  # values; whole copies of a larger page are made in turn, to spare memory
_threads: ContextVar[int | None] = ContextVar("threads", default=None)


def thread_count() -> int:
    """Threads for one kernel: `use_threads`, else `UNBLEED_THREADS`, else every usable core."""
    setting = os.environ.get("UNBLEED_THREADS", "").strip() or "0"
    if not (setting.isdecimal() and len(setting) < 5):
        raise InputError(f"UNBLEED_THREADS must be a number of threads, not {setting!r}")
    return _threads.get() or int(setting) or usable_cores()


@contextmanager
def use_threads(count: int | None) -> Iterator[None]:
    """Run kernels on `count` threads inside the block. No result depends on the number."""
    token = _threads.set(count or _threads.get())
    try:
        yield
    finally:
        _threads.reset(token)


@cache
def _pool(process: int, workers: int) -> ThreadPoolExecutor:
    # Keyed by process: a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(workers, thread_name_prefix="unbleed")


def run_bands(function: Callable[..., Any], count: int, *args: Any, grain_size: int = 1) -> None:
    """Call `function(start, stop, *args)` on bands that cover `range(count)`, one a thread.

    `grain_size` is the fewest items worth a thread. What `function` does for an item must not
    depend on its band: random numbers are keyed by pixel, and sums are kept for each item.
    """
    most = count // max(grain_size, 1)
    if most <= 1 or (bands := min(thread_count(), most)) <= 1:
        function(0, count, *args)
        return
    edges = [count * band // bands for band in range(bands + 1)]
    pool = _pool(os.getpid(), thread_count() - 1)
    jobs = [pool.submit(function, edges[i], edges[i + 1], *args) for i in range(1, bands)]
    try:
        function(0, edges[1], *args)
    finally:
        for job in jobs:
            job.result()


def in_threads(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """`function` of each item, in order. Threads take the next item as they come free."""
    queue = list(enumerate(items))[::-1]
    results: list[Any] = [None] * len(queue)

    def work(start: int, stop: int) -> None:
        try:
            while queue:
                try:
                    number, item = queue.pop()
                except IndexError:
                    return
                with use_threads(1):
                    results[number] = function(item)
        finally:
            queue.clear()  # after an error or Ctrl-C, the other threads stop too

    run_bands(work, len(queue))
    return results
