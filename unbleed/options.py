"""The checks that every option goes through."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

from unbleed.errors import InputError

ENGINES = ("mean-field", "gibbs")
PILES = ("backs-reversed", "backs-in-order")  # all the fronts were scanned, and then the backs
ORDERS = ("auto", "reading", *PILES)
GHOSTS = ("back", "facing", "beneath")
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
