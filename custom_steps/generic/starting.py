"""From a model's initial point, at which all labels are zero, to one that fits the data."""

from collections.abc import Collection

import numpy as np
from scipy.special import softmax

from unbleed.custom_steps.generic.plan import Plan
from unbleed.models.blueprint import blueprint_of
from unbleed.models.family import Point
from unbleed.models.generic.pixel_terms import PixelTerms

_ROUNDS, _SWEEPS = 3, 3


def settled(rng: np.random.Generator, plan: Plan, point: Point, held: Collection[str]) -> Point:
    """Fit the labels and the continuous variables to each other, leaving those that are `held`.

    Each pixel first takes its likeliest class. Drawn under a vague first guess of the noise, the
    labels would forget which class is which.
    """
    step = plan.labels

    def with_labels(now: Point, drawn: Point) -> Point:
        return {**now, **{name: value for name, value in drawn.items() if name not in held}}

    for terms in step.blocks if step else ():
        if not any(map(blueprint_of, terms.stack.variables)):  # which would bring a start
            labels = terms.stack.fields(point)
            labels[terms.block] = np.moveaxis(terms.joint[_scores(terms, point).argmax(0)], -1, 0)
            point = with_labels(point, terms.stack.split(labels))
    for _ in range(_ROUNDS if plan.continuous else 0):
        assert plan.continuous
        point = plan.continuous.climbed(point, held)
        for _ in range(_SWEEPS if step else 0):
            assert step
            step.rng = rng
            point = with_labels(point, step.update(point))
    return point


def sureness(terms: PixelTerms, point: Point) -> np.ndarray:
    """Of each pixel's likeliest class, without its neighbours."""
    with np.errstate(invalid="ignore"):
        return softmax(_scores(terms, point), axis=0).max(0)


def _scores(terms: PixelTerms, point: Point) -> np.ndarray:
    return np.nan_to_num(np.add(*terms.scores(point)), nan=-np.inf, neginf=-np.inf)
