"""The Potts step for any model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import Competence
from pytensor.graph.basic import Variable

from unbleed.custom_steps.base import ModelStep, Update
from unbleed.custom_steps.cautions import latent_cautions, odds_cautions, tie_cautions
from unbleed.custom_steps.label_fields import draw_from_scores
from unbleed.errors import InputError
from unbleed.models.family import Point
from unbleed.models.generic.label_stack import label_stacks
from unbleed.models.generic.pixel_terms import read_blocks, terms_on
from unbleed.models.potts import is_potts


class PottsGibbs(ModelStep):
    """Exact Gibbs sweeps over `Potts` labels, with the class scores read off the model's graph.

    `pm.sample` assigns it by itself. Any likelihood or potential will do in which each pixel's
    terms depend on that pixel's labels alone; they may be summed, weighted or minus infinity.

    Parameters
    ----------
    vars : list of Potts variables, optional
        By default all of the model's.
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
            labels, scores = stack.fields(now), terms.scores(now)
            labels[block] = draw_from_scores(
                self.rng,
                labels[block],
                scores.total(),
                stack.beta(now)[block],
                [stack.classes[field] for field in block],
                np.take(stack.neighbours, block),
            )
            drawn |= stack.split(labels)
        return drawn
