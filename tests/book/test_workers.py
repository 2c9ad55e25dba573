import errno
import logging
import os
import subprocess
import sys
import time
from contextlib import closing, suppress
from subprocess import PIPE

import pytest
from distributed import LocalCluster

from unbleed import InputError
from unbleed.book.cluster import Cluster
from unbleed.book.workers import Failure, LocalProcesses, ThisProcess, worker_count
from unbleed.threads import thread_count
from unbleed.workers import WorkerDied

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
        Failure(str(WorkerDied())),
        True,
        Failure("a.tif: the file is empty"),
        Failure("ZeroDivisionError: division by zero"),
        True,
    ]


def test_workers_keep_to_the_limit_on_threads(monkeypatch):
    monkeypatch.setenv("UNBLEED_THREADS", "1")
    with closing(LocalProcesses()) as workers:
        results = dict(workers.run(lambda: (os.getpid(), thread_count()), [(), ()], 1))
    assert results[0] == results[1] and results[0][1] == 1


def test_dask_fails_only_the_job_that_killed_its_worker(tmp_path):
    def task(number):
        with suppress(FileExistsError), (tmp_path / "first").open("x") as mark:
            mark.write(str(number))
        time.sleep(0.3)  # so that the worker holds the others too
        return os._exit(1) if (tmp_path / "first").read_text() == str(number) else number

    options = {"dashboard_address": None, "scheduler_kwargs": {"allowed_failures": 0}}
    options |= {"host": "127.0.0.1", "local_directory": tmp_path, "silence_logs": logging.CRITICAL}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **options) as own,
        closing(Cluster(own.scheduler_address, [])) as cluster,
    ):
        results = dict(cluster.run(task, [(number,) for number in range(3)], 1))
    failed = [number for number, result in results.items() if result != number]
    assert failed == [int((tmp_path / "first").read_text())] and len(results) == 3


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
@pytest.mark.parametrize("start", ["loky", "fork"])
def test_a_killed_parent_leaves_no_worker_and_no_warning(start):
    script = f"""import time
from unbleed.workers import Processes
list(Processes(2, 1, start={start!r}).run(lambda: [print(flush=True), time.sleep(600)], [(), ()]))
"""
    with subprocess.Popen([sys.executable, "-Pc", script], stdout=PIPE, stderr=PIPE) as parent:
        assert parent.stdout.read(2) == b"\n\n"
        parent.kill()
        assert parent.communicate(timeout=60) == (b"", b"")  # the workers hold these pipes too


def test_a_full_disk_stops_the_run():
    def task():
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(OSError, match="No space"):
        list(ThisProcess().run(task, [(), ()], GB))
