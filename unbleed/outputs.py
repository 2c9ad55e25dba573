"""Writing results without harm: a guard before the work, and atomic writes after it."""

import errno
import json
import math
import os
import platform
import re
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import fields, is_dataclass
from functools import cache
from pathlib import Path
from typing import Any

from unbleed import __version__
from unbleed.errors import InputError

__all__ = ["atomic_write", "guard_outputs", "write_result", "write_text"]

type AnyPath = str | os.PathLike[str]

_LIBRARIES = ("numpy", "scipy", "numba", "pymc", "pytensor", "arviz", "opencv-python-headless")
_UNFINISHED = re.compile(r"\..*\.([0-9a-f]{8})\.unbleed-part", re.DOTALL)


def guard_outputs(
    outputs: Iterable[AnyPath], *, inputs: Iterable[AnyPath | None] = (), force: bool = False
) -> None:
    """Raise `InputError` unless every file in `outputs` may be written. Call it before any work.

    An input is never overwritten, under any name or link and even with `force`. Any other
    existing file is replaced only with `force`. `None` among the inputs is skipped. Nothing is
    created: `atomic_write` makes the folders.
    """
    targets = [Path(output) for output in outputs]
    protected = {identity(Path(source)) for source in inputs if source is not None} - {None}
    for target in targets:
        if identity(target) in protected:
            raise InputError(one_line(f"{target}: this is an input; choose another output folder"))
        if target.is_dir():
            raise InputError(one_line(f"{target}: a folder is in the way of this result"))
    for folder in {target.parent for target in targets}:
        _check_writable(folder)
    existing = next(filter(os.path.lexists, targets), None)
    if existing and not force:
        advice = "use --force, or force=True in Python, to replace it"
        raise InputError(one_line(f"{existing}: already exists; {advice}"))


def identity(path: Path) -> tuple[int, int] | None:
    try:
        # realpath first: "new/../front.png" names a file although "new" is not there yet.
        status = Path(os.path.realpath(path)).stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _check_writable(folder: Path) -> None:
    nearest = next(filter(os.path.lexists, (folder, *folder.absolute().parents)))
    if not nearest.is_dir():
        raise InputError(one_line(f"{nearest}: this is not a folder"))
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(one_line(f"{nearest}: no permission to write in this folder"))


@contextmanager
def atomic_write(path: AnyPath) -> Iterator[Path]:
    """Give a temporary path to write to, and move it to `path` once the block has succeeded.

    Missing folders are made. The temporary file is hidden and ends in `.unbleed-part`, so that
    one left by a kill doesn't pass for a result; tell a library that goes by suffix the format.

    Yields
    ------
    Path

    Examples
    --------
    >>> with atomic_write("notes/leaf.txt") as temporary:
    ...     _ = temporary.write_text("torn")
    >>> Path("notes/leaf.txt").read_text()
    'torn'
    """
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = unfinished_path(path)
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())  # or a power cut could keep the name and lose the content
        temporary.replace(path)
    except OSError as error:
        if error.filename not in (None, str(temporary)):
            raise
        # Name the file the user asked for; a full disk's error names none.
        asked = Path(*(part for part in path.parts if not _UNFINISHED.fullmatch(part)))
        raise OSError(error.errno or errno.EIO, error.strerror or str(error), str(asked)) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def unfinished_path(path: Path) -> Path:
    """A hidden name beside `path`, which ends with this process's number."""
    return path.with_name(f".{path.name[:40]}.{os.urandom(4).hex()}.{os.getpid():08x}.unbleed-part")


def remove_unfinished(folder: Path, only_abandoned: bool = False) -> None:
    """Delete the temporary files and folders that a killed run left in `folder`."""
    import psutil

    for path in folder.glob(".*"):
        found = _UNFINISHED.fullmatch(path.name)
        if not found or (only_abandoned and psutil.pid_exists(int(found[1], 16) % 2**31)):
            continue
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink(missing_ok=True)


def write_text(path: AnyPath, text: str) -> Path:
    """Write UTF-8 text atomically, with its line ends as they are.

    Returns
    -------
    Path
    """
    with atomic_write(path) as temporary:
        # A file name that isn't valid UTF-8 arrives with surrogates in it.
        temporary.write_bytes(text.encode(errors="backslashreplace"))
    return Path(path)


def write_result(path: AnyPath, content: Mapping[str, Any]) -> Path:
    """Write `content` as strict JSON, with the libraries' `versions`.

    Arrays, numpy scalars, paths and dataclasses are converted; NaN and infinity become null.
    The `format_version` is 1 unless `content` states it.

    Returns
    -------
    Path
    """
    whole = {"format_version": 1, **content, "versions": _versions()}
    text = json.dumps(_plain(whole), indent=2, ensure_ascii=False, allow_nan=False)
    return write_text(path, text + "\n")


def _plain(value: Any) -> Any:
    if is_dataclass(value) and not isinstance(value, type):
        value = {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if hasattr(value, "__array__"):
        value = value.__array__().tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value


@cache
def _versions() -> dict[str, str]:
    from importlib import metadata

    versions = {"unbleed": __version__, "python": platform.python_version()}
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[library] = metadata.version(library)
    return versions


def one_line(text: str) -> str:
    """Spell out line breaks and control characters, which a file name may hold."""
    return re.sub(
        r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]", lambda m: ascii(m[0])[1:-1], text
    )
