"""Worker processes, for a book's leaves and for a fit's chains.

Each has a pipe of its own and one job at a time. So a death costs only that job, and there is no
shared queue whose locks could be left behind. A worker ends when its parent does.
"""

import multiprocessing
import os
import signal
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, wait
from typing import Any, NamedTuple

import cloudpickle
import psutil

from unbleed.errors import ignoring
from unbleed.threads import use_threads

type Task = Callable[..., Any]
type Jobs = Sequence[tuple[Any, ...]]

_THREAD_SETTINGS = ("UNBLEED_THREADS", "OPENCV_FOR_THREADS_NUM", "OMP_NUM_THREADS")
_THREAD_SETTINGS_OF_BLAS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


class WorkerDied(ChildProcessError):
    def __init__(self) -> None:
        super().__init__("a worker process died, perhaps for lack of memory")


class _Worker(NamedTuple):
    process: Any
    pipe: Connection

    def stop(self) -> None:
        with suppress(psutil.Error):
            psutil.Process(self.process.pid).kill()
        self.process.join()
        self.pipe.close()


class Processes:
    """Up to `count` workers of so many `threads`. A task gets `shared` before its job's arguments.

    They `start` by "fork", which keeps the compiled kernels; by "spawn", which can share memory
    on any system; or by "loky", which needs no guard in the user's script.
    """

    def __init__(
        self, count: int, threads: int, shared: tuple[Any, ...] = (), *, start: str = "loky"
    ) -> None:
        self.count, self.threads, self._shared, self._start = count, threads, shared, start
        self._workers: list[_Worker] = []

    def run(
        self, task: Task, jobs: Jobs, meanwhile: Callable[[], None] = lambda: None
    ) -> Iterator[tuple[int, Any]]:
        """Yield each job's number as it ends, with its result or an instance of `WorkerDied`."""
        waiting, busy = deque(enumerate(jobs)), dict[Any, tuple[_Worker, int]]()
        while waiting or busy:
            while waiting and len(busy) < self.count:
                idle = (worker for worker in self._workers if worker.pipe not in busy)
                worker, (number, job) = next(idle, None) or self._started(), waiting.popleft()
                busy[worker.pipe] = worker, number
                with suppress(ConnectionError):  # it has died, which the answer will show
                    worker.pipe.send_bytes(cloudpickle.dumps((task, job)))
            for pipe in wait(list(busy), timeout=0.1):
                worker, number = busy.pop(pipe)
                yield number, self._answer(worker)
            meanwhile()

    def _answer(self, worker: _Worker) -> Any:
        try:
            result, error = worker.pipe.recv()
        except (EOFError, OSError):
            self._workers.remove(worker)
            worker.stop()
            return WorkerDied()
        if error:
            raise error
        return result

    def _started(self) -> _Worker:
        ours, theirs = multiprocessing.Pipe()
        arguments = theirs, os.getpid(), self.threads, self._shared
        given: dict[str, Any] = {"target": _serve, "args": arguments}
        if self._start != "loky":
            process = multiprocessing.get_context(self._start).Process(**given)  # type: ignore[attr-defined]
        else:
            from multiprocessing import resource_tracker

            from loky.backend import get_context
            from loky.backend import resource_tracker as lokys_tracker

            for tracker in (resource_tracker, lokys_tracker):  # starting these unblocks Ctrl-C
                tracker.ensure_running()
            # BLAS stays on one thread, because its sums round differently on several.
            limits = dict.fromkeys(_THREAD_SETTINGS, str(self.threads))
            limits |= dict.fromkeys(_THREAD_SETTINGS_OF_BLAS, "1")
            process = get_context("loky").Process(**given, env=limits)
        # Our own threads are idle at a fork, and the worker starts new ones.
        with theirs, _interrupts_held(), ignoring(".*use of fork", DeprecationWarning):
            process.start()
            self._workers.append(_Worker(process, ours))
        return self._workers[-1]

    def close(self) -> None:
        while self._workers:
            self._workers.pop().stop()


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Put Ctrl-C off until the block ends. A process that starts in it never gets one."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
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


def _serve(pipe: Connection, parent: int, threads: int, shared: tuple[Any, ...]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C for all
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    with use_threads(threads), suppress(EOFError, ConnectionError):
        while True:
            pipe.send(_outcome(pipe.recv_bytes(), shared))


def _outcome(message: bytes, shared: tuple[Any, ...]) -> tuple[Any, Exception | None]:
    try:
        task, job = cloudpickle.loads(message)
        return task(*shared, *job), None
    except Exception as error:
        error.add_note(f"In the worker:\n{traceback.format_exc()}")
        return None, error


def _end_with(parent: int) -> None:
    """A parent that is killed can't stop its workers, so they watch it."""
    with suppress(psutil.Error):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.2)
    os._exit(1)
