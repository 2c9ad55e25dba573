"""Where a book's tasks run: in local processes, or in this one."""

import errno
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import psutil

from unbleed.errors import InputError
from unbleed.outputs import one_line

type Task = Callable[..., Any]
type Jobs = Sequence[tuple[Any, ...]]

WORKER_DIED = "its worker process died, perhaps for lack of memory"
_NO_USE_GOING_ON = (errno.ENOSPC, errno.EDQUOT, errno.EROFS)
_THREAD_SETTINGS = ("UNBLEED_THREADS", "OPENCV_FOR_THREADS_NUM", "OMP_NUM_THREADS")
_THREAD_SETTINGS_OF_BLAS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
# A container is told its host's free memory, but is held to the limit in one of these.
_MEMORY_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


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
    except MemoryError:
        return Failure("there was not enough memory")
    except Exception as error:
        if isinstance(error, OSError) and error.errno in _NO_USE_GOING_ON:
            raise
        return Failure(one_line(f"{type(error).__name__}: {error}"))


def worker_count(cores: int, free_memory: int, memory_each: int) -> int:
    return max(1, min(cores, int(0.8 * free_memory) // memory_each))


def _free_memory() -> int:
    limits = [psutil.virtual_memory().available]
    for name in _MEMORY_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(name).read_text()))
    return int(min(limits))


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
        from loky import cpu_count

        cores = cpu_count()
        count = min(jobs, self._count or worker_count(cores, _free_memory(), memory))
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
        self._pools[slot] = ProcessPoolExecutor(
            1, initializer=_start_worker, initargs=(os.getpid(),), env=limits
        )
        return self._pools[slot].submit(attempt, task, *job)

    def close(self) -> None:
        while self._pools:
            self._pools.popitem()[1].shutdown(kill_workers=True)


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
