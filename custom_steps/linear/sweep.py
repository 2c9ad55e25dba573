"""The Gibbs sweep: which steps a model gets, and in what order.

Steps are numbered as in docs/model.md. "The paper" is Su and Mohammad-Djafari (2007), whose
section 3.2 derives the conditionals from the posterior in its equation 6.
"""

from collections.abc import Sequence

import pymc as pm

from unbleed.custom_steps.linear.base import LinearStep, MomentCache
from unbleed.custom_steps.linear.collapsed import CollapsedStep
from unbleed.custom_steps.linear.labels import PottsLabelStep
from unbleed.custom_steps.linear.parameters import (
    BetaStep,
    ClassMeanStep,
    ClassVarianceStep,
    MixingStep,
    NoiseStep,
    PositiveMixingStep,
    PriorStep,
)
from unbleed.custom_steps.linear.real_paper import BackgroundStep, InkDepthStep
from unbleed.custom_steps.linear.smooth import LevelShiftStep, SmoothFieldStep, SmoothVarianceStep
from unbleed.custom_steps.linear.sources import SourceStep
from unbleed.custom_steps.linear.step_scale import StepScaleStep
from unbleed.custom_steps.user_models.corrected import CorrectedFieldStep
from unbleed.custom_steps.user_models.joint import JointStep
from unbleed.models.linear.graph_match import LinearMatch
from unbleed.models.linear.spec import require_steps

_GIVEN_SOURCES = (
    MixingStep,  # 4. A | s, R
    PositiveMixingStep,  # the same under a gamma prior
    NoiseStep,  # 5. R | s, A
    ClassMeanStep,  # 6. μ | s, z, v
    ClassVarianceStep,  # 7. v | s, z, μ
)
# By `source_prior`. Steps that integrate the sources out come just before the one that draws them.
# One that does not apply to a model is left out.
_SWEEPS: dict[str, tuple[type[LinearStep], ...]] = {
    "independent": (
        JointStep,  # step 2 for parameters with a user's priors
        PottsLabelStep,  # 1. z | A, R, μ, v
        CollapsedStep,  # 2. A, R, μ, v | z
        SourceStep,  # 3. s | z, A, R, μ, v
        CorrectedFieldStep,  # steps 1 and 3 where those conditionals are only proposals
        *_GIVEN_SOURCES,
    ),
    "smooth": (SmoothFieldStep, *_GIVEN_SOURCES, SmoothVarianceStep, StepScaleStep, LevelShiftStep),
}
# With any variant for real paper; see docs/real-paper.md.
_EXTENDED = (InkDepthStep, PottsLabelStep, BackgroundStep, JointStep, CollapsedStep, SourceStep)
_LAST = (BetaStep, PriorStep)  # 8. β | z, and whatever the data no longer depend on
_BEYOND_THE_PAPER = (JointStep, CollapsedStep, StepScaleStep, LevelShiftStep)


def gibbs_steps(model: pm.Model | None = None, *, collapsed: bool = True) -> list[LinearStep]:
    """The fast steps that are exact for a model from `build_model`, however it was changed.

    Their order keeps the posterior, so add steps of your own at the end. PyMC assigns a step to
    any variable that is left.

    Parameters
    ----------
    model : pm.Model, optional
    collapsed : bool
        False leaves only the paper's conditional updates, which mix very slowly.

    Returns
    -------
    list of step methods

    Examples
    --------
    >>> from unbleed.models import build_model, simulate
    >>> [step.name for step in gibbs_steps(build_model(simulate(shape=(20, 30)).x))]
    ['potts_labels', 'collapsed', 'sources', 'mixing', 'noise', 'class_mean', 'class_var']
    """
    return linear_steps(LinearMatch.of(pm.modelcontext(model)), collapsed)


def linear_steps(linear: LinearMatch, collapsed: bool = True) -> list[LinearStep]:
    moments, skipped = MomentCache(), () if collapsed else _BEYOND_THE_PAPER
    spec = linear.problem.spec
    require_steps(spec, collapsed)
    own = _EXTENDED if linear.problem.extended else _SWEEPS[spec.source_prior]
    sweep: list[type[LinearStep]] = [*own, *_LAST]
    return [
        step(model=linear.model, linear=linear, moments=moments)
        for step in sweep
        if step not in skipped and step.applies(linear)
    ]


def without_sources(steps: Sequence[LinearStep]) -> list[LinearStep]:
    """A shorter sweep that never draws the sources; empty unless it still moves every parameter."""
    kept = [step for step in steps if step.integrates or isinstance(step, BetaStep)]
    collapsed = [step for step in kept if isinstance(step, CollapsedStep)]
    moved = {name for step in kept for name in step.dtypes} | {"sources"}
    whole = all(moved.issuperset(step.dtypes) for step in steps)
    # The collapsed step leaves out the classes that only another source has.
    even = steps[0].problem.extended or len(set(steps[0].problem.spec.class_counts)) == 1
    return kept if whole and collapsed and even else []
