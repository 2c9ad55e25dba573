"""How kernels are compiled and cached."""

import ast
import hashlib
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` on first use, release the GIL in it, and keep it on disk.

    numba caches beside the source, or in the user's cache folder when the install is read-only.
    `parallel=True` is avoided throughout: a process that has used it can't fork.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        compiled: Any = numba.jit(cache=True, **options)(function)
    except RuntimeError:  # nowhere to write a cache
        return numba.jit(**options)(function)
    # numba would notice a change to the kernel's own file alone, and keep its old helpers. It reads
    # the stamp along with the old arguments' types, which may be gone, but the version first.
    index = compiled._cache._cache_file
    index._source_stamp = _digest(function.__module__)
    index._version = f"{numba.__version__} {index._source_stamp}"
    return compiled


def _digest(module: str) -> str:
    """Of the source of a `module`, and of all ours that it imports at its top, however deep."""
    names = [module]
    for name in names:  # which grows
        names += [each for each in _read(name)[1] if each not in names]
    return hashlib.sha256(b"".join(_read(name)[0] for name in names)).hexdigest()


@cache
def _read(module: str) -> tuple[bytes, list[str]]:
    """Its source, and the names that it imports from us, some of which are modules."""
    path = getattr(sys.modules.get(module), "__file__", None)
    source = Path(path).read_bytes() if path else b""
    imports = [each for each in ast.parse(source).body if isinstance(each, ast.ImportFrom)]
    names = [str(each.module) for each in imports]
    names += [f"{each.module}.{alias.name}" for each in imports for alias in each.names]
    return source, [name for name in names if name.startswith("unbleed.")]


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper that is only called from kernels, into its caller."""
    options: dict[str, Any] = {
        "no_cpython_wrapper": True,
        "no_cfunc_wrapper": True,
        "forceinline": True,
    }
    return numba.jit(error_model="numpy", **options)(function)


class _CompileNotice(event.Listener):
    def __init__(self, announce: Callable[[], None]) -> None:
        self.announce: Callable[[], None] | None = announce

    def on_start(self, compiling: event.Event) -> None:
        if self.announce and compiling.data["dispatcher"].py_func.__module__.startswith("unbleed"):
            announce, self.announce = self.announce, None
            announce()

    def on_end(self, compiling: event.Event) -> None:
        pass


@contextmanager
def announcing_compilation(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` once if a kernel has to be compiled inside the block."""
    with event.install_listener("numba:compile", _CompileNotice(announce)):
        yield
