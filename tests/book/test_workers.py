import errno
import os
import time
from contextlib import closing

import pytest

from unbleed import InputError
from unbleed.book.workers import WORKER_DIED, Failure, LocalProcesses, ThisProcess, worker_count

GB = 10**9


@pytest.mark.parametrize(
    ("cores", "free", "each", "expected"), [(8, 64, 1, 8), (8, 10, 2, 4), (8, 1, 6, 1)]
)
def test_workers_fit_the_cores_and_the_memory(cores, free, each, expected):
    assert worker_count(cores, free * GB, each * GB) == expected


def test_a_worker_that_dies_costs_only_its_own_job(tmp_path):
    def task(kind):
        if kind == "dies" or (kind == "dies once" and not (tmp_path / "died").exists()):
            (tmp_path / ("died" if kind == "dies once" else "other")).touch()
            os._exit(1)
        if kind == "bad input":
            raise InputError("a.tif: the file is empty")
        return 1 / 0 if kind == "bug" else os.environ["UNBLEED_THREADS"].isdecimal()

    jobs = [("fine",), ("dies",), ("dies once",), ("bad input",), ("bug",), ("fine",)]
    with closing(LocalProcesses(2)) as workers:
        results = dict(workers.run(task, jobs, GB))
    assert [results[number] for number in range(6)] == [
        True,
        Failure(WORKER_DIED),
        True,
        Failure("a.tif: the file is empty"),
        Failure("ZeroDivisionError: division by zero"),
        True,
    ]


def test_a_worker_that_has_grown_is_kept():
    def task(megabytes):
        os.held = b"x" * megabytes * 10**6
        time.sleep(1.1 * bool(megabytes))  # loky looks at its workers' size once a second
        return os.getpid()

    with closing(LocalProcesses(1)) as workers:
        assert len({pid for _, pid in workers.run(task, [(0,), (350,), (0,)], GB)}) == 1


def test_a_full_disk_stops_the_run():
    def task():
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(OSError, match="No space"):
        list(ThisProcess().run(task, [(), ()], GB))
