"""The options of a run, checked."""

import secrets
from typing import Any, NamedTuple, Self

from unbleed.options import optional_count, whole_number

_DRAWS = 400  # with fewer, R-hat passes 1.01 by chance even on independent draws
_DRAWS_IN_REACH = 8 * _DRAWS


class Running(NamedTuple):
    """How to run, as opposed to the settings that a result keeps."""

    max_draws: int | None
    processes: int | None
    threads: int | None
    progress: bool
    reach: int = 0  # it may pass `max_draws` if convergence is expected within so many draws

    @classmethod
    def checked(cls, max_draws: Any, processes: Any, threads: Any, progress: Any) -> Self:
        counts = {"max_draws": max_draws, "processes": processes, "threads": threads}
        most, processes, threads = (optional_count(name, value) for name, value in counts.items())
        return cls(most, processes, threads, bool(progress))


def checked_settings(
    running: Running, *, seed: Any, chains: Any, draws: Any, tune: Any
) -> tuple[dict[str, Any], Running]:
    """Without `draws`, the default number, and more if those have not converged.

    `tune` may be None, for the family's default.
    """
    if draws is None:
        draws = _DRAWS
        if not running.max_draws:
            running = running._replace(max_draws=2 * _DRAWS, reach=_DRAWS_IN_REACH)
    draws = whole_number("draws", draws, 1)
    settings = {
        "seed": secrets.randbits(32) if seed is None else whole_number("seed", seed, 0),
        "chains": whole_number("chains", chains, 1),
        "draws": min(draws, running.max_draws or draws),
        "tune": None if tune is None else whole_number("tune", tune, 0),
    }
    return settings, running
