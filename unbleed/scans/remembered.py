"""What is known of a long file as a whole, so that reading a page costs only that page."""

import hashlib
import os
import threading
import time
from collections.abc import Callable
from pathlib import Path

_TICK = 20_000_000  # nanoseconds; two writes closer than this may get the same time


def remembered[T](learn: Callable[[Path], T], files: int = 2) -> Callable[[Path], T]:
    """`learn`, asked again only of a file that has changed or was not among the last `files`."""
    known: dict[tuple[object, ...], T] = {}
    lock = threading.Lock()

    def recall(path: Path) -> T:
        status = path.stat()
        times = status.st_mtime_ns, status.st_ctime_ns
        key = (os.getpid(), path.absolute(), status.st_ino, status.st_size, times)
        with lock:
            if key in known:
                return known[key]
        found = learn(path)
        with lock:
            if abs(time.time_ns() - status.st_ctime_ns) > _TICK:
                known[key] = found
            if len(known) > files:
                del known[next(iter(known))]
        return found

    return recall


def file_sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


sha256_of = remembered(file_sha256)
