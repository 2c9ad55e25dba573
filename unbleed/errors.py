"""The error and the warning that unbleed raises, and how warnings are held back."""

import errno
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_muted: ContextVar[tuple[str, ...]] = ContextVar("muted", default=())
_FILTERS = threading.RLock()
# From OpenCV, threads, the loader of shared libraries and C++.
_NO_MEMORY = (
    *("Insufficient memory", "can't start new thread", "failed to map segment", "bad_alloc"),
    *("Cannot allocate memory", "Resource temporarily unavailable"),
)


class InputError(ValueError):
    """Input or settings that can't be used. The message is one line and names the cause."""


class UnbleedWarning(UserWarning):
    """The work was done, but its result deserves a second look."""


def warn(message: str, stacklevel: int = 1) -> None:
    if not message.startswith(_muted.get()):
        warnings.warn(message, UnbleedWarning, stacklevel=stacklevel + 1)


@contextmanager
def muted(*openings: str) -> Iterator[None]:
    """Hold back, in this thread alone, what `warn` would say with these openings, or with any."""
    token = _muted.set((*_muted.get(), *(openings or ("",))))
    try:
        yield
    finally:
        _muted.reset(token)


@contextmanager
def ignoring(message: str = "", category: type[Warning] = Warning) -> Iterator[None]:
    """Ignore a library's warning. Threads take turns, as one would restore another's filters."""
    with _FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message, category)
        yield


def is_lack_of_memory(error: BaseException) -> bool:
    if isinstance(error, OSError) and error.errno:
        return error.errno == errno.ENOMEM
    said = not isinstance(error, InputError) and any(words in str(error) for words in _NO_MEMORY)
    behind = None if isinstance(error, InputError) else error.__cause__ or error.__context__
    return said or isinstance(error, MemoryError) or bool(behind and is_lack_of_memory(behind))
