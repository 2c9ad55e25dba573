"""Whole processes, timed, of this checkout or of the last release."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import psutil

RELEASE = "d16f5d5"


class Cost(NamedTuple):
    wall: float
    gibibytes: float

    def __str__(self) -> str:
        return f"{self.wall:6.1f} s {self.gibibytes:5.2f} GiB"


def python(*arguments: object) -> list[str]:
    return [sys.executable, "-P", *map(str, arguments)]  # -P: nothing from the working folder


def run(*arguments: object, **environment: str) -> Cost:
    """The memory is the peak of its largest process."""
    start = time.perf_counter()
    process = subprocess.Popen(python(*arguments), env=os.environ | environment)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"a run failed with status {status}")
    peak = usage.ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    return Cost(time.perf_counter() - start, peak)


def resident(process: psutil.Process) -> int:
    """Bytes, summed over the process and all below it."""
    with suppress(psutil.Error):
        return sum(each.memory_info().rss for each in (process, *process.children(recursive=True)))
    return 0


@contextmanager
def release() -> Iterator[dict[str, str]]:
    """The environment in which `import unbleed` gives a release, taken from git."""
    command = ["git", "-C", str(Path(__file__).parents[1]), "archive", RELEASE]
    archive = subprocess.run(command, check=True, capture_output=True).stdout
    with tempfile.TemporaryDirectory() as name, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(name, filter="data")
        for package in ("models", "custom_steps", "analysis"):
            Path(name, package).rename(Path(name, "unbleed", package))
        yield {"PYTHONPATH": name}
