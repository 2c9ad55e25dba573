"""The Potts step for any model, and warnings where its exact draws may yet mislead."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import Competence
from pytensor.graph.basic import Variable

from unbleed.custom_steps.base import ModelStep, Update
from unbleed.custom_steps.scored_labels import Fields
from unbleed.errors import InputError
from unbleed.models.family import Point
from unbleed.models.graph.pixel_terms import PixelTerms, label_stacks, read_blocks, terms_on, ties
from unbleed.models.graph.queries import UNCOMPILED, parents, variables_in
from unbleed.models.potts import is_potts, potts_parameters

PREFACE = "The labels are drawn"
# In a draw: the Gibbs sweeps, and the chance of a cluster move. An image's tuned sweeps cost a
# tenth as much as that move, and any others about the same.
_FOR_IMAGES, _FOR_OTHERS = (3, 0.25), (1, 1.0)
_ADVICE = "which can hold them at their start. Compare fits from other initvals"


def latent_cautions(model: pm.Model, blocks: Sequence[PixelTerms]) -> list[str]:
    latent = dict.fromkeys(t.name for b in blocks for t in b.sums.terms if t in model.free_RVs)
    if not latent:
        return []
    return [
        f"{PREFACE} given {' and '.join(map(repr, latent))}, {_ADVICE}, or integrate that out. "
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
        f"{PREFACE} under {' and '.join(repr(each.name) for each in suspects)} as written, with no "
        "normaliser. Class odds or covariates in a potential bias what is learnt beside them: "
        "write those as Potts(..., field=)."
    ]


def one_at_a_time(ties: str) -> str:
    return f"{PREFACE} one field at a time, while {ties} ties the fields together, {_ADVICE}."


def priors_of(terms: PixelTerms, point: Point) -> Fields:
    stack, block = terms.stack, terms.block.tolist()
    classes, sites = (tuple(of[at] for at in block) for of in (stack.classes, stack.neighbourhoods))
    return Fields(stack.beta(point)[block], classes, sites)


class PottsGibbs(ModelStep):
    """Exact Gibbs sweeps over `Potts` labels, with the class scores read off the model's graph.

        p(z(r) | the rest) ∝ exp(β n(z(r)) + h_r(z(r)) + the logp's terms at r)

    n(k) is the weight of the neighbours with the label k.

    `pm.sample` assigns it by itself. Any likelihood or potential will do in which each pixel's
    terms depend on that pixel's labels alone; they may be summed, weighted or minus infinity.

    A cluster move follows the sweeps. It bonds each equal edge with probability 1 - exp(-β w), and
    draws each cluster's label with the odds of all its sites together. So a region can change its
    class at once, where strong coupling would hold each site in place.

    Parameters
    ----------
    vars : list of Potts variables, optional
        By default all of the model's.
    clusters : bool
        False leaves the cluster move out.
    model : pm.Model, optional
    rng : seed or Generator, optional
    initial_point : dict, optional
        Where the graph is evaluated to learn its shapes.
    compile_kwargs : dict, optional
        For PyTensor.

    Raises
    ------
    InputError
        If a term ties the labels of different pixels together. The message names it.

    Warns
    -----
    UnbleedWarning
        If the labels are drawn given something that can hold them in place, or a potential looks
        like class odds that belong in the prior's `field`.

    References
    ----------
    D. M. Higdon (1998), Auxiliary variable methods for Markov chain Monte Carlo with applications,
    JASA 93, after Swendsen and Wang (1987).

    Examples
    --------
    >>> from unbleed.models import Potts
    >>> with pm.Model() as model:
    ...     labels = Potts("labels", 0.5, classes=(2,), lattice=(1, 3))
    ...     _ = pm.Normal("image", labels[0], 0.05, observed=[[0.1, 0.9, 1.0]])
    ...     step = PottsGibbs([labels], compile_kwargs={"mode": "FAST_COMPILE"})
    >>> step.step(model.initial_point())[0]["labels"].tolist()
    [[[0, 1, 1]]]
    """

    name = "potts_gibbs"

    def __init__(
        self,
        vars: Sequence[Variable] | Variable | None = None,
        *,
        clusters: bool = True,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
    ) -> None:
        model = pm.modelcontext(model)
        if vars is None:
            vars = list(filter(is_potts, model.free_RVs))
        given = vars if isinstance(vars, Sequence) else [vars]
        variables = [model.values_to_rvs.get(variable, variable) for variable in given]
        if not variables or not all(is_potts(v) and v in model.free_RVs for v in variables):
            raise InputError(f"PottsGibbs needs free Potts variables, not {variables}")
        super().__init__(variables, model, rng)
        self.clusters = clusters
        point = model.initial_point(0) if initial_point is None else initial_point
        self.blocks = [
            block
            for stack in label_stacks(model, variables)
            for block in read_blocks(
                model, terms_on(model, stack.variables), stack, point, **(compile_kwargs or {})
            )
        ]
        blocks = self.blocks
        self.caution(
            latent_cautions(model, blocks) + tie_cautions(blocks) + odds_cautions(model, blocks)
        )

    @staticmethod
    def competence(var: Variable, has_grad: bool = False) -> Competence:
        return Competence.IDEAL if is_potts(var) else Competence.INCOMPATIBLE

    def update(self, point: Point) -> Update:
        drawn: Update = {}
        for terms in self.blocks:
            stack, block, now = terms.stack, terms.block, {**point, **drawn}
            labels, scores = stack.fields(now), terms.scores(now).total()
            priors = priors_of(terms, now)
            sweeps, chance = _FOR_IMAGES if priors.image else _FOR_OTHERS
            own = priors.draw(self.rng, labels[block], scores, sweeps)
            if self.clusters and self.rng.random() < chance:
                priors.move_clusters(self.rng, own, scores)
            labels[block] = own
            drawn |= stack.split(labels)
        return drawn
