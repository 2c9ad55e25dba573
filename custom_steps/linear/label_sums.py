"""The data's sums for each joint class, which is all that the collapsed moves need of them."""

import numpy as np

from unbleed.custom_steps.kernels.sources import move_between_classes
from unbleed.custom_steps.label_fields import frozen
from unbleed.custom_steps.linear.state_sums import drawn_sums
from unbleed.custom_steps.linear.states import StateLaws
from unbleed.models.family import Point
from unbleed.models.linear.problem import Problem


class LabelSums:
    """Kept from one call to the next, as few labels change in a sweep."""

    def __init__(self, problem: Problem) -> None:
        self.problem, planes = problem, problem.groups.data
        shape = (len(problem.panels), problem.spec.sources, problem.data.flat.shape[1])
        self.counted = np.full(shape, -1, np.int8)
        self.sums = np.zeros((len(planes), len(problem.plane_labels), *[planes.shape[1] + 1] * 2))
        self.centre = problem.data.median.ravel()[planes].astype(float)

    def gram(self, point: Point) -> np.ndarray:
        """The sums that `CollapsedPosterior` takes."""
        if self.problem.extended:  # every pixel's weight and background have changed
            return drawn_sums(StateLaws(self.problem, point), point, knots=False).gram()
        problem, data, planes = self.problem, self.problem.data, self.problem.groups.data
        classes, missing = np.array(problem.spec.class_counts), np.zeros(self.sums.shape[:2])
        for (number, own), fields in problem.by_panel(point["labels"]):
            flat = frozen(fields.reshape(len(fields), -1), np.int8)
            sums = self.counted[number], self.sums[own]
            move_between_classes(data.flat, planes[own], self.centre[own], classes, flat, *sums)
            if data.missing.size:  # they lie at the centre, so they are only in the counts
                joint = np.ravel_multi_index(tuple(flat[:, data.missing]), tuple(classes))
                missing[own] = np.bincount(joint, minlength=missing.shape[1])
        gram = self.sums.copy()
        gram[..., -1, -1] -= missing
        gram[..., 0, -1] = gram[..., -1, -1]
        return gram
