"""The joint move of smooth sources and the scale of their steps inside regions."""

import math
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state

from unbleed.custom_steps.base import Update, acceptance
from unbleed.custom_steps.linear.base import LinearStep
from unbleed.custom_steps.linear.whitened import WhitenedChannel
from unbleed.models.family import Point

_DURATIONS, _MOST_LEAPS = (1.5, 3.5), 24
_TARGET_ACCEPTANCE, _FIRST_STEP_SIZE = 0.8, 0.2


@dataclass_state
class StepScaleState(StepMethodState):
    tune: bool
    tuned: int
    step_size: float
    reference: np.ndarray | None


class StepScaleStep(LinearStep):
    """Move a channel's sources and `smooth_var` together, by Hamiltonian Monte Carlo.

    Pixel by pixel, the broad shapes of a smooth field take hundreds of sweeps to change, and they
    hold every parameter back. The variance that whitens the field is fixed when tuning ends.
    """

    name = "step_scale"
    roles = ("smooth_var", "sources")
    stats_dtypes_shapes: ClassVar[Any] = {"step_scale_acceptance": (np.float64, [])}
    _state_class = StepScaleState

    @cached_property
    def posterior(self) -> WhitenedChannel:
        return WhitenedChannel(self.problem)

    def reset(self) -> None:
        super().reset()
        self.tune, self.tuned, self.step_size = True, 0, _FIRST_STEP_SIZE
        self.reference: np.ndarray | None = None
        self.acceptance = 0.0

    def update(self, point: Point) -> Update:
        problem, posterior, rng = self.problem, self.posterior, self.rng
        sources, variance = point["sources"].copy(), point["smooth_var"].copy()
        if self.reference is None:
            self.reference = variance.copy()
        self.acceptance, matrices, channels = 0.0, problem.matrices(point), problem.data.channels
        for panel, labels in problem.by_panel(point["labels"]):
            posterior.take_labels(labels)
            for c in range(channels)[panel.groups]:
                posterior.take_channel(c, matrices, self.reference)
                posterior.move_to(sources[:, c], variance[:, c])
                size = self.step_size * rng.uniform(0.8, 1.2)
                leaps = min(math.ceil(rng.uniform(*_DURATIONS) / size), _MOST_LEAPS)
                with np.errstate(all="ignore"):
                    chance = acceptance(posterior.propose(rng, size, leaps))
                self.acceptance += chance / channels
                if rng.random() < chance:
                    sources[:, c] = posterior.sources
                    variance[:, c] = posterior.reference * np.exp(posterior.change)
                elif not chance:  # it may have left infinities in the cells between the pixels
                    posterior.clear()
        if self.tune:
            self.tuned += 1
            gain = self.tuned**-0.5
            self.step_size *= math.exp(gain * (self.acceptance - _TARGET_ACCEPTANCE))
            self.step_size = min(max(self.step_size, 0.01), 1.0)
            self.reference = self.reference * (variance / self.reference) ** gain
        return {"sources": sources, "smooth_var": variance}

    def stats(self) -> dict[str, Any]:
        return {"step_scale_acceptance": self.acceptance}
