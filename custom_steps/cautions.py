"""Where label draws are exact, and yet may never leave their start, which R-hat can't show."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pymc as pm

from unbleed.models.generic.ownership import NONE
from unbleed.models.generic.pixel_terms import PixelTerms

OPENING = "The labels are drawn"
_ADVICE = "which can hold them at their start. Compare fits from other initvals"


def latent_cautions(model: pm.Model, blocks: Sequence[PixelTerms]) -> list[str]:
    latent = dict.fromkeys(t.name for b in blocks for t in b.sums.terms if t in model.free_RVs)
    if not latent:
        return []
    return [
        f"{OPENING} given {' and '.join(map(repr, latent))}, {_ADVICE}, or integrate that out. "
        "For missing pixels, observe only the others."
    ]


def tie_cautions(blocks: Sequence[PixelTerms]) -> list[str]:
    """If a term has elements that depend on fields in different `blocks`."""
    shared = Counter(term for block in blocks for term in block.sums.terms)
    tied = []
    for term in (term for term, count in shared.items() if count > 1):
        owners = [block.sums.owners[term] != NONE for block in blocks if term in block.sums.owners]
        if len(owners) < shared[term] or (np.sum(owners, axis=0) > 1).any():
            tied.append(repr(term.name))
    return [one_at_a_time(" and ".join(tied))] if tied else []


def one_at_a_time(ties: str) -> str:
    return f"{OPENING} one field at a time, while {ties} ties the fields together, {_ADVICE}."
