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
            labels[terms.block] = np.moveaxis(
                terms.joint[terms.scores(point).total().argmax(0)], -1, 0
            )
            point = with_labels(point, terms.stack.split(labels))
    if plan.continuous is None:
        return point
    for _ in range(_ROUNDS):
        point = plan.continuous.climbed(point, held)
        if step:
            step.setup_chain(rng, _SWEEPS, 0)
            for _ in range(_SWEEPS):
                point = with_labels(point, step.update(point))
    return point


def sureness(terms: PixelTerms, point: Point) -> np.ndarray:
    """Of each pixel's likeliest class, without its neighbours."""
    with np.errstate(invalid="ignore"):
        return softmax(terms.scores(point).total(), axis=0).max(0)
