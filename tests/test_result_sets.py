import errno
import json
import os
import subprocess
import sys
import threading
import warnings
from pathlib import Path

import pytest

from unbleed import InputError, UnbleedWarning, machine
from unbleed.errors import muted, warn
from unbleed.outputs import write_text
from unbleed.result_sets import write_set

OLD, NEW = ["front.png", "front_pale.png", "report.html"], ["front.tif", "report.html"]


def write(folder, names, text, inputs=(), force=True):
    writers = {name: lambda path: write_text(path, text) for name in names}
    return write_set(folder, writers, {"run": text}, inputs=inputs, force=force)


def runs_in(folder):
    return {path.read_text() for path in folder.glob("[!.]*") if path.name != "result.json"}


def test_a_new_set_removes_the_old_one_and_nothing_else(tmp_path):
    write(tmp_path, [*OLD, "back.png"], "old")
    (tmp_path / "back.jpg").write_text("mine")
    write(tmp_path, NEW, "new", inputs=[tmp_path / "back.png"])
    assert set(os.listdir(tmp_path)) == {*NEW, "result.json", "back.jpg", "back.png"}


def test_a_list_of_files_cannot_reach_others(tmp_path):
    for name in ("front.png", "out/thesis.txt"):
        write_text(tmp_path / name, "mine")
    write_text(tmp_path / "out/result.json", json.dumps({"files": ["../front.png", "thesis.txt"]}))
    write(tmp_path / "out", NEW, "new")
    assert (tmp_path / "front.png").exists() and (tmp_path / "out/thesis.txt").exists()


def test_the_first_releases_separation_is_removed_too(tmp_path):
    fixture = Path(__file__).parent / "separation/result_format_1.json"
    write_text(tmp_path / "result.json", fixture.read_text())
    for name in ("source_1.png", "source_2.png", "labels_2.png", "posterior.nc"):
        write_text(tmp_path / name, "old")
    write(tmp_path, NEW, "new")
    assert runs_in(tmp_path) == {"new"}


def test_a_full_disk_leaves_the_old_set_whole(tmp_path):
    def fail(path):
        raise OSError(errno.ENOSPC, "No space left on device")

    write(tmp_path, OLD, "old")
    with pytest.raises(OSError):
        write_set(tmp_path, {"report.html": Path.touch, "x": fail}, {}, inputs=(), force=True)
    assert set(os.listdir(tmp_path)) == {*OLD, "result.json"} and runs_in(tmp_path) == {"old"}


@pytest.mark.parametrize("step", range(1, 20, 2))
def test_a_kill_at_any_step_mixes_nothing_and_the_next_run_clears_up(tmp_path, step):
    write(tmp_path, OLD, "old")
    if not (child := os.fork()):
        count = iter(range(step))

        def dying(method):
            return lambda *a, **k: os._exit(9) if next(count, None) is None else method(*a, **k)

        Path.unlink, Path.replace = dying(Path.unlink), dying(Path.replace)
        try:
            write(tmp_path, NEW, "new")
        finally:
            os._exit(0)
    os.waitpid(child, 0)
    assert len(runs_in(tmp_path)) <= 1
    if (tmp_path / "result.json").exists():
        assert all(
            (tmp_path / name).exists()
            for name in json.loads((tmp_path / "result.json").read_text())["files"]
        )
    write(tmp_path, ["back.png"], "third")
    assert set(os.listdir(tmp_path)) == {"back.png", "result.json"}


def test_results_that_appear_during_the_work_are_not_replaced(tmp_path):
    def meanwhile(path):
        write_text(tmp_path / "front.png", "another run's")

    with pytest.raises(InputError, match="already exists"):
        write_set(tmp_path, {"front.png": meanwhile}, {}, inputs=(), force=False)


def test_a_saved_fit_on_a_full_disk_raises_and_does_not_crash(tmp_path):
    code = (
        "import resource, sys, unbleed\n"
        "fit = unbleed.load(sys.argv[1])\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000))\n"
        "try: fit.save('a.nc')\n"
        "except OSError as error: sys.exit(error.errno)"
    )
    fixture = Path(__file__).parent / "analysis/fixtures/fit_format_2.nc"
    done = subprocess.run([sys.executable, "-c", code, fixture], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stderr, os.listdir(tmp_path)) == (errno.EFBIG, b"", [])


def test_muting_one_thread_silences_no_other():
    with warnings.catch_warnings(record=True) as seen, muted():
        warnings.simplefilter("always", UnbleedWarning)
        warn("mine")
        (other := threading.Thread(target=warn, args=("theirs",))).start()
        other.join()
    assert [str(each.message) for each in seen] == ["theirs"]


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/batch/job",
            {
                "batch/cpu.max": "50000 100000",
                "batch/job/cpu.max": "max 100000",
                "batch/job/memory.max": "9000",
                "batch/job/memory.current": "5000",
                "batch/job/memory.stat": "anon 4000\ninactive_file 1000",
                "batch/memory.max": "max",
            },
        ),
        (
            "0::/",
            {
                "cpu.max": "100000 100000",
                "memory.max": "max",
                "memory.high": "9000",
                "memory.current": "8000",
                "memory.stat": "anon 4000\nactive_file 3000\ninactive_file 1000",
            },
        ),
        (
            "4:cpu,cpuacct:/docker/f00\n2:memory:/docker/f00",
            {
                "cpu/cpu.cfs_quota_us": "100000",
                "cpu/cpu.cfs_period_us": "100000",
                "memory/memory.limit_in_bytes": "9000",
                "memory/memory.usage_in_bytes": "4000",
                "memory/memory.stat": "total_inactive_file 0",
            },
        ),
    ],
)
def test_a_containers_limits_count(tmp_path, monkeypatch, membership, files):
    for name, text in {**files, "membership": membership}.items():
        write_text(tmp_path / name, text + "\n")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    assert (machine.usable_cores.__wrapped__(), machine.free_memory()) == (1, 5000)
