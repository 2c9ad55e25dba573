"""How kernels are compiled and cached."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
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
        return numba.jit(cache=True, **options)(function)
    except RuntimeError:  # nowhere to write a cache
        return numba.jit(**options)(function)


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
