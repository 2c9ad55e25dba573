"""Which draws of the label fields a fit keeps, and how much it keeps with them."""

import math
from typing import NamedTuple

from unbleed.errors import InputError
from unbleed.models.family import LABEL_DRAWS, UNTRACED, Draw, Sampled, Values

_GIB = 1 << 30
_MOST_LABELS, _MOST_LATENT = 4 * _GIB, _GIB  # bytes, in all chains
_SMALL = 20_000  # bytes a draw, which are kept unasked


def evenly_spread(draws: int, count: int) -> frozenset[int]:
    """So many of the draws' numbers, by van der Corput's order. Those that a longer run keeps of
    its beginning are therefore among those that a shorter run has kept."""
    return frozenset(sorted(range(draws), key=lambda number: f"{number:032b}"[::-1])[:count])


def require_room(family: Sampled, count: int, chains: int) -> None:
    each = chains * len(family.classes) * family.sites.size
    if count * each > _MOST_LABELS:
        raise InputError(
            f"keep_labels={count} would take {count * each / _GIB:.1f} GiB in {chains} chains, and "
            f"the limit is {_MOST_LABELS // _GIB}; keep at most {math.floor(_MOST_LABELS / each)}"
        )


class Thinning(NamedTuple):
    """Of `chains` that will reach `draws` each. `keep` is the user's `keep_labels`, or 0."""

    keep: int
    draws: int
    chains: int

    def kept(self) -> frozenset[int]:
        return evenly_spread(self.draws, self.keep or self.draws)

    def groups(self, draw: Draw) -> dict[str, Values]:
        """What is stored of a draw that is kept."""
        if not self.keep:
            return {UNTRACED: draw.untraced} if _bytes(draw.untraced) <= _SMALL else {}
        rest = {**draw.untraced, **draw.integrated}
        fits = _bytes(rest) * self.keep * self.chains <= _MOST_LATENT
        return {LABEL_DRAWS: {"labels": draw.labels}} | ({UNTRACED: rest} if fits else {})


def _bytes(values: Values) -> int:
    return sum(each.nbytes for each in values.values())
