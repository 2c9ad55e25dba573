"""Checks on the engines' options."""

from numbers import Integral
from typing import Any

from unbleed.errors import InputError


def at_least(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of {least} or more, not {value!r}")
    return int(value)


def check_optional(**counts: int | None) -> None:
    for name, value in counts.items():
        if value is not None:
            at_least(name, value, 1)
