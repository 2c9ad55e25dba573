"""Where label draws are exact, and yet may mislead in a way that R-hat can't show."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pymc as pm

from unbleed.models.generic.pixel_terms import PixelTerms, terms_on, ties
from unbleed.models.graph import UNCOMPILED, parents, variables_in
from unbleed.models.potts import potts_parameters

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
    tied = dict.fromkeys(repr(t.name) for pair in combinations(blocks, 2) for t in ties(*pair))
    return [one_at_a_time(" and ".join(tied))] if tied else []


def odds_cautions(model: pm.Model, blocks: Sequence[PixelTerms]) -> list[str]:
    """If a potential may be meant as part of the labels' prior, whose normaliser it would change.

    That matters only beside something learnt. Pins, and a potential that is the only likelihood,
    are no such thing.
    """
    suspects = []
    for block in blocks:
        labels = block.stack.variables
        learnt = variables_in(model, [p for each in labels for p in potts_parameters(each)])
        terms = [term for term in terms_on(model, labels) if term in block.sums.terms]
        for term in [term for term in terms if term in model.potentials]:
            if parents(model, term).difference(labels):
                suspects.append(term)
            elif learnt:
                point = model.initial_point(0)
                alone = PixelTerms(
                    model, [term], block.stack, [*block.block], point, mode=UNCOMPILED
                )
                scores = alone.of_terms(point).total()
                suspects += [term] * bool((np.isfinite(scores) & (scores < scores.max(0))).any())
    suspects = list(dict.fromkeys(suspects))
    data = [term for block in blocks for term in terms_on(model, block.stack.variables)]
    if not suspects or (len(suspects) == 1 and set(data) <= set(model.potentials)):
        return []
    return [
        f"{OPENING} under {' and '.join(repr(each.name) for each in suspects)} as written, with no "
        "normaliser. Class odds or covariates in a potential bias what is learnt beside them: "
        "write those as Potts(..., field=)."
    ]


def one_at_a_time(ties: str) -> str:
    return f"{OPENING} one field at a time, while {ties} ties the fields together, {_ADVICE}."
