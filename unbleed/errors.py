"""The error and the warning that unbleed raises, and the checks and phrases that lead to them."""

import errno
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral
from typing import Any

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


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def some(names: list[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")


ENGINES = ("mean-field", "gibbs")
PILES = ("backs-reversed", "backs-in-order")  # all the fronts were scanned, and then the backs
ORDERS = ("auto", "reading", *PILES)
GHOSTS = ("back", "facing", "beneath")
MATCHED = "restored", "undecided", "unchanged"  # the statuses of scans taken for one leaf
STRONGEST = 2.0  # the share of a ghost that may be removed
# Past these, a count is a slip of the keyboard, which would only fill the memory or never end.
_MOST = dict.fromkeys(("draws", "max_draws", "tune", "iterations", "replicates"), 1_000_000)
_MOST |= dict.fromkeys(("chains", "workers", "processes", "threads"), 1024)


def whole_number(name: str, value: Any, low: int, high: int | None = None) -> int:
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if high is None and whole and int(value) > _MOST.get(name, int(value)):
        high = _MOST[name]
    if not whole or int(value) < low or (high is not None and int(value) > high):
        allowed = f"of {low} or more" if high is None else f"from {low} to {high}"
        raise InputError(f"{name} must be a whole number {allowed}, not {value!r}")
    return int(value)


def optional_count(name: str, value: Any) -> int | None:
    return None if value is None else whole_number(name, value, 1)


def removal_strength(strength: float) -> None:
    if not 0 <= strength <= STRONGEST:
        raise InputError(f"strength must be from 0 to {STRONGEST:g}, not {strength}")


def one_of(name: str, value: Any, allowed: Sequence[Any]) -> None:
    if value not in allowed:
        raise InputError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}")
