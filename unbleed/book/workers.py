"""Where a book's tasks run: in local processes, or in this one."""

import errno
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from unbleed.errors import InputError, is_lack_of_memory
from unbleed.machine import free_memory
from unbleed.outputs import one_line
from unbleed.threads import thread_count
from unbleed.workers import Jobs, Processes, Task, WorkerDied

_NO_USE_GOING_ON = (errno.ENOSPC, errno.EDQUOT, errno.EROFS)


@dataclass(frozen=True)
class Failure:
    """What a task gives instead of raising, so that the others carry on."""

    cause: str


class Workers(ABC):
    def run(self, task: Task, jobs: Jobs, memory: int) -> Iterator[tuple[int, Any]]:
        """Yield each job's number and result as it ends. One job needs up to `memory` bytes."""
        lost = []
        for number, result in self._once(task, jobs, memory) if jobs else ():
            if isinstance(result, WorkerDied):
                lost.append(number)
            else:
                yield number, result
        for number in lost:  # alone, it has all the memory and is blamed for no other job
            ((_, result),) = self._once(task, [jobs[number]], memory)
            yield number, Failure(str(result)) if isinstance(result, WorkerDied) else result

    @abstractmethod
    def _once(self, task: Task, jobs: Jobs, memory: int) -> Iterator[tuple[int, Any]]:
        """As `run`, with an instance of `WorkerDied` for each job that was lost."""

    @abstractmethod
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


class ThisProcess(Workers):
    def _once(self, task: Task, jobs: Jobs, memory: int) -> Iterator[tuple[int, Any]]:
        return ((number, attempt(task, *job)) for number, job in enumerate(jobs))

    def close(self) -> None:
        pass


class LocalProcesses(Workers):
    def __init__(self, count: int | None = None) -> None:
        self._count, self._pool = count, Processes(0, 0)

    def _once(self, task: Task, jobs: Jobs, memory: int) -> Iterator[tuple[int, Any]]:
        cores = thread_count()
        count = min(len(jobs), self._count or worker_count(cores, free_memory(), memory))
        threads = max(1, cores // count)
        if threads != self._pool.threads or count < self._pool.count:
            self.close()
        self._pool.count, self._pool.threads = count, threads
        return self._pool.run(attempt, [(task, *job) for job in jobs])

    def close(self) -> None:
        self._pool.close()
