"""The command itself, with real processes that get killed."""

import signal
import subprocess
import sys
import time
from contextlib import closing, contextmanager

import psutil
import pytest

from unbleed import InputError, restore_book
from unbleed.book import cluster

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals")


@contextmanager
def started(*arguments):
    command = [sys.executable, "-m", *map(str, arguments)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def outcome(process):
    message = process.communicate(timeout=600)[1]
    return process.returncode, message


def wait_until(condition):
    deadline = time.monotonic() + 600  # only so that a fault doesn't hang the suite
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def wait_for_a_leaf(process, out):
    record = out / ".unbleed-progress.jsonl"
    wait_until(
        lambda: process.poll() is not None or (record.exists() and '["leaf"' in record.read_text())
    )
    assert process.poll() is None


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def stopped(process, number):
    """Signal the command alone, and see that its workers end with it."""
    workers = psutil.Process(process.pid).children(recursive=True)
    process.send_signal(number)
    code, message = outcome(process)
    wait_until(lambda: all(map(has_ended, workers)))
    assert workers and "Traceback" not in message
    return code


def test_a_killed_run_carries_on_to_the_same_bytes(finished, tmp_path, contents):
    scans = finished.folder.with_name("scans")
    with started("unbleed", "book", scans, "-o", tmp_path, "--workers", 1) as process:
        wait_for_a_leaf(process, tmp_path)
        assert stopped(process, signal.SIGKILL) == -signal.SIGKILL
    assert 1 <= restore_book(scans, tmp_path, workers=0).reused < 4
    assert contents(tmp_path) == contents(finished.folder)


def test_ctrl_c_gives_exit_code_130(scans, tmp_path):
    with started("unbleed", "book", scans, "-o", tmp_path / "out", "--workers", 1) as process:
        assert process.stderr.readline().startswith("Reading 1/8")
        assert stopped(process, signal.SIGINT) == 130


@pytest.mark.slow
def test_one_bad_scan_gives_exit_code_1_and_spares_the_rest(scans, out):
    (scans / "3.png").write_bytes((scans / "3.png").read_bytes()[:5000])
    (scans / "Thumbs.db").write_text("stray")
    with started("unbleed", "book", scans, "-o", out) as process:
        code, message = outcome(process)
    assert (
        code == 1
        and "\nFailed: 3.png: the file is truncated" in message
        and "Traceback" not in message
    )
    rows = (out / "book.csv").read_text().splitlines()[1:]
    statuses = [row.split(",")[3].strip('"') for row in rows]
    assert statuses == ["restored", "failed", "unpaired", "restored", "restored"]


def test_a_bad_book_gives_one_line_and_exit_code_2(tmp_path):
    (tmp_path / "a.pdf").touch()
    with started("unbleed", "book", tmp_path / "a.pdf", "-o", tmp_path / "out") as process:
        assert outcome(process) == (2, f"Error: {tmp_path / 'a.pdf'}: the file is empty\n")
    assert not (tmp_path / "out").exists()


@pytest.fixture
def scheduler():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=0, protocol="tcp", scheduler_kwargs={"dashboard": False}, **options
    ) as running:
        yield running


def worker_of(scheduler, folder):
    return started(
        *("distributed.cli.dask_worker", scheduler.scheduler_address, "--host", "127.0.0.1"),
        *("--no-nanny", "--nthreads", 1, "--local-directory", folder),
        *("--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
    )


@pytest.mark.slow
def test_dask_survives_the_loss_of_a_worker(finished, tmp_path, contents, scheduler):
    scans, out = finished.folder.with_name("scans"), tmp_path / "out"
    state = scheduler.scheduler.workers
    with worker_of(scheduler, tmp_path) as first, worker_of(scheduler, tmp_path) as second:
        wait_until(lambda: len(state) == 2)
        address = scheduler.scheduler_address
        with started("unbleed", "book", scans, "-o", out, "--scheduler", address) as process:
            wait_for_a_leaf(process, out)
            busiest = max(state.values(), key=lambda worker: len(worker.processing))
            assert busiest.processing
            {worker.pid: worker for worker in (first, second)}[busiest.pid].kill()
            code, message = outcome(process)
        assert (code, len(state)) == (0, 1), message
        remote = cluster.Cluster(address, [tmp_path / "elsewhere"])
        with closing(remote), pytest.raises(InputError, match=r"can't see .*elsewhere"):
            list(remote.run(abs, [(1,)], 0))
    assert contents(out) == contents(finished.folder)


def test_losing_the_scheduler_is_one_line_not_a_book_of_failures(tmp_path, scheduler):
    with (
        worker_of(scheduler, tmp_path),
        closing(cluster.Cluster(scheduler.scheduler_address, [])) as remote,
    ):
        results = remote.run(time.sleep, [(0.2,)] * 50, 0)
        next(results)
        scheduler.close()
        with pytest.raises(InputError, match="scheduler was lost"):
            list(results)


def test_a_scheduler_without_workers_and_one_that_is_gone(scans, tmp_path, scheduler, monkeypatch):
    monkeypatch.setattr(cluster, "_PATIENCE", 2)
    address = scheduler.scheduler_address
    with pytest.raises(InputError, match="has no workers"):
        restore_book(scans, tmp_path / "out", scheduler=address)
    scheduler.close()
    with pytest.raises(InputError, match="no Dask scheduler answers"):
        restore_book(scans, tmp_path / "out", scheduler=address)
