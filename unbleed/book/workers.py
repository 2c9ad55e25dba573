"""Where a book's tasks run: in local processes, or in this one."""

import errno
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Protocol

import psutil

from unbleed.errors import InputError, is_lack_of_memory
from unbleed.machine import free_memory, usable_cores
from unbleed.outputs import one_line

type Task = Callable[..., Any]
type Jobs = Sequence[tuple[Any, ...]]

WORKER_DIED = "its worker process died, perhaps for lack of memory"
_NO_USE_GOING_ON = (errno.ENOSPC, errno.EDQUOT, errno.EROFS)
_THREAD_SETTINGS = ("UNBLEED_THREADS", "OPENCV_FOR_THREADS_NUM", "OMP_NUM_THREADS")
_THREAD_SETTINGS_OF_BLAS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


@dataclass(frozen=True)
class Failure:
    """What a task gives instead of raising, so that the others carry on."""

    cause: str


class Workers(Protocol):
    def run(self, task: Task, jobs: Jobs, memory: int) -> Iterator[tuple[int, Any]]:
        """Yield each job's number and result as it ends. One job needs up to `memory` bytes."""

    def close(self) -> None: ...


def attempt(task: Task, *arguments: Any) -> Any:
    try:
        return task(*arguments)
    except InputError as error:
        return Failure(str(error))
    except Exception as error:
        if is_lack_of_memory(error):
            return Failure("there was not enough memory")
        if isinstance(error, OSError) and error.errno in _NO_USE_GOING_ON:
            raise
        return Failure(one_line(f"{type(error).__name__}: {error}"))


def worker_count(cores: int, free_memory: int, memory_each: int) -> int:
    return max(1, min(cores, int(0.8 * free_memory) // memory_each))


class ThisProcess:
    def run(self, task: Task, jobs: Jobs, memory: int) -> Iterator[tuple[int, Any]]:
        return ((number, attempt(task, *job)) for number, job in enumerate(jobs))

    def close(self) -> None:
        pass


class LocalProcesses:
    """Each process has a pool to itself, so one that dies takes only its own job with it."""

    def __init__(self, count: int | None = None) -> None:
        self._count = count
        self._threads = 0
        self._pools: dict[int, Any] = {}

    def run(self, task: Task, jobs: Jobs, memory: int) -> Iterator[tuple[int, Any]]:
        if not jobs:
            return
        idle = list(reversed(range(self._resize(len(jobs), memory))))
        waiting, retried = deque(range(len(jobs))), set()
        running: dict[Future[Any], tuple[int, int]] = {}
        while waiting or running:
            while waiting and idle:
                slot, number = idle.pop(), waiting.popleft()
                running[self._submit(slot, task, jobs[number])] = slot, number
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                slot, number = running.pop(future)
                idle.append(slot)
                if not isinstance(future.exception(), BrokenExecutor):
                    yield number, future.result()
                elif number in retried:
                    yield number, Failure(WORKER_DIED)
                else:  # once more at the end, when there may be more memory
                    retried.add(number)
                    waiting.append(number)

    def _resize(self, jobs: int, memory: int) -> int:
        cores = usable_cores()
        count = min(jobs, self._count or worker_count(cores, free_memory(), memory))
        threads = max(1, cores // count)
        if threads != self._threads or count < len(self._pools):
            self.close()
        self._threads = threads
        return count

    def _submit(self, slot: int, task: Task, job: tuple[Any, ...]) -> Future[Any]:
        from loky import ProcessPoolExecutor

        if slot in self._pools:
            try:
                return self._pools[slot].submit(attempt, task, *job)
            except BrokenExecutor:
                self._pools.pop(slot).shutdown(kill_workers=True)
        # BLAS stays on one thread, because its sums round differently on several.
        limits = dict.fromkeys(_THREAD_SETTINGS, str(self._threads))
        limits |= dict.fromkeys(_THREAD_SETTINGS_OF_BLAS, "1")
        # loky would take the step from reading pages to restoring them for a leak, and restart.
        limits["LOKY_MAX_MEMORY_LEAK_SIZE"] = str(psutil.virtual_memory().total)
        with _interrupts_held():
            self._pools[slot] = ProcessPoolExecutor(
                1, initializer=_start_worker, initargs=(os.getpid(),), env=limits
            )
            return self._pools[slot].submit(attempt, task, *job)

    def close(self) -> None:
        while self._pools:
            self._pools.popitem()[1].shutdown(kill_workers=True)


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Put Ctrl-C off until the block ends. A process that starts in it never gets one."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    from loky.backend import resource_tracker as lokys_tracker

    for tracker in (resource_tracker, lokys_tracker):  # starting these would unblock it
        tracker.ensure_running()
    pressed, handler = [], signal.getsignal(signal.SIGINT)
    # Blocking it is not enough for this process, whose other threads would take it.
    if defers := threading.current_thread() is threading.main_thread() and callable(handler):
        signal.signal(signal.SIGINT, lambda *_: pressed.append(True))
    blocked = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, blocked)
        if defers:
            signal.signal(signal.SIGINT, handler)
        if pressed:
            signal.raise_signal(signal.SIGINT)


def _start_worker(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C for all
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()


def _end_with(parent: int) -> None:
    """A parent that is killed can't stop its workers, so they watch it."""
    with suppress(psutil.Error):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.2)
    os._exit(1)
