"""The whole sweep: which steps a model gets, and in what order."""

import pymc as pm
from pytensor.graph.traversal import ancestors

from unbleed.custom_steps.base import ModelStep
from unbleed.custom_steps.beta import BetaStep
from unbleed.custom_steps.collapsed import CollapsedStep
from unbleed.custom_steps.conjugate import ClassMeanStep, ClassVarianceStep, NoiseStep
from unbleed.custom_steps.labels import PottsLabelStep
from unbleed.custom_steps.mixing import MixingStep, PositiveMixingStep
from unbleed.custom_steps.shift import LevelShiftStep
from unbleed.custom_steps.smooth import SmoothFieldStep, SmoothVarianceStep
from unbleed.custom_steps.sources import SourceStep
from unbleed.custom_steps.step_scale import StepScaleStep
from unbleed.errors import InputError
from unbleed.models.build import problem_of
from unbleed.models.problem import Problem

# The first two integrate the sources out, so the third redraws them before any step uses them.
_ORDER: tuple[type[ModelStep], ...] = (
    PottsLabelStep,
    CollapsedStep,
    SourceStep,
    SmoothFieldStep,
    MixingStep,
    PositiveMixingStep,
    NoiseStep,
    ClassMeanStep,
    ClassVarianceStep,
    SmoothVarianceStep,
    StepScaleStep,
    LevelShiftStep,
    BetaStep,
)


def gibbs_steps(model: pm.Model | None = None, *, collapsed: bool = True) -> list[ModelStep]:
    """The step methods for a model from `build_model`, in an order that keeps its posterior.

    Add steps of your own at the end of the list. A parameter with a prior of your own, or one that
    a term you added depends on, gets no step here; PyMC assigns one unless you do.

    Parameters
    ----------
    collapsed : bool
        False leaves only the paper's conditional updates, which mix very slowly.

    Examples
    --------
    >>> from unbleed.models import build_model, simulate
    >>> [step.name for step in gibbs_steps(build_model(simulate(shape=(20, 30)).x))]
    ['potts_labels', 'collapsed', 'sources', 'mixing', 'noise', 'class_mean', 'class_var']
    """
    model = pm.modelcontext(model)
    problem = problem_of(model)
    _release_extended(model, problem)
    skipped = () if collapsed else (CollapsedStep, StepScaleStep, LevelShiftStep)
    return [step(model=model) for step in _ORDER if step not in skipped and step.applies(problem)]


def _release_extended(model: pm.Model, problem: Problem) -> None:
    """Give up the parameters whose conditionals a user's own terms have changed."""
    ours = {"observed", "sources", "labels"}
    added = [*model.potentials]
    for variable in model.basic_RVs:
        role = next((r for r, p in problem.parameters.items() if p.variable == variable.name), None)
        if variable.name not in ours and (role is None or problem[role].prior is None):
            added.extend(variable.owner.inputs)
    touched = {str(variable.name) for variable in ancestors(added, blockers=model.basic_RVs)}
    if fields := sorted(touched & ours):
        raise InputError(
            f"a term added to the model depends on {' and '.join(fields)}, "
            "which these steps would ignore; it needs steps of its own"
        )
    for role, parameter in problem.parameters.items():
        if parameter.variable in touched:
            problem.release(role)
