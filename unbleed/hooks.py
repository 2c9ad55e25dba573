"""Where a lower layer calls a higher one without importing it."""

from collections.abc import Callable

on_potts_variable: list[Callable[[], object]] = []  # called whenever one is made or unpickled
