"""Run a book's tasks on Dask distributed. The workers must see the same files at the same paths."""

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any

from unbleed.book.workers import Workers, attempt
from unbleed.errors import InputError
from unbleed.outputs import one_line
from unbleed.workers import Jobs, Task, WorkerDied

_PATIENCE = 30  # seconds to wait for the scheduler, and then for a first worker


class Cluster(Workers):
    def __init__(self, address: str, shared: Sequence[Path]) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("--scheduler needs Dask: pip install 'unbleed[cluster]'") from None
        self._address, self._shared = address, list(shared)
        try:
            self._client = Client(address, timeout=_PATIENCE, set_as_default=False)
        except (OSError, ValueError) as error:
            raise self._error(f"no Dask scheduler answers there ({error})") from None

    def _error(self, cause: str) -> InputError:
        return InputError(one_line(f"{self._address}: {cause}"))

    def _once(self, task: Task, jobs: Jobs, memory: int) -> Iterator[tuple[int, Any]]:
        from distributed import KilledWorker, as_completed

        self._check_workers()
        numbers = {
            self._client.submit(_attempt_on_one_thread, task, *job, pure=False): number
            for number, job in enumerate(jobs)
        }
        # Dask blames a death on every job that the worker held, begun or not.
        for future in as_completed(list(numbers), loop=self._client.loop):
            try:
                result = future.result()
            except KilledWorker:
                result = WorkerDied()
            except CancelledError:
                raise self._error("the scheduler was lost; run again to carry on") from None
            yield numbers.pop(future), result
            future.release()  # or losing its worker would have it computed again

    def _check_workers(self) -> None:
        try:
            self._client.wait_for_workers(1, timeout=_PATIENCE)
        except TimeoutError:
            raise self._error("the scheduler has no workers") from None
        for path in self._shared:
            answers = self._client.run(os.path.exists, path, on_error="ignore")
            for worker in (worker for worker, sees in answers.items() if not sees):
                raise self._error(f"worker {worker} can't see {path}; it needs a shared disk")

    def close(self) -> None:
        self._client.close()


def _attempt_on_one_thread(task: Task, *arguments: Any) -> Any:
    # Dask already runs one job for each core.
    import cv2

    from unbleed.threads import use_threads

    cv2.setNumThreads(1)
    with use_threads(1):
        return attempt(task, *arguments)
