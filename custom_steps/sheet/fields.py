"""The Gaussian conditional of the tone and of each ghost's strength, given labels and shades.

Each field is a mean plus levels of independent knots, interpolated bilinearly. The levels nest,
so the pixels matter only through sums over the cells of the finest. Coefficients are kept flat,
as (field, coefficient): the knots of each level, then the mean.
"""

import math

import numpy as np

from unbleed.custom_steps.sheet import knot_kernels
from unbleed.models.sheet.tuning import FIELD_MEAN_SD, LEVEL_RATIO, LEVELS


class KnotGrid:
    """The knots over `patches` of `rows` by `columns` cells."""

    def __init__(self, patches: int, rows: int, columns: int) -> None:
        ratios = [LEVEL_RATIO**level for level in range(len(LEVELS))]
        self.shapes = [(patches, rows // ratio + 1, columns // ratio + 1) for ratio in ratios]
        self.counts = np.array([*(np.prod(shape) for shape in self.shapes), 1])
        self.starts = np.cumsum(self.counts) - self.counts
        self.size = int(self.counts.sum())

    def levels(self, flat: np.ndarray) -> list[np.ndarray]:
        """Views of one field's knots, a level each."""
        parts = zip(self.starts, self.counts, self.shapes, strict=False)
        return [flat[start : start + count].reshape(shape) for start, count, shape in parts]

    def scales(self, field_sd: np.ndarray) -> np.ndarray:
        """The prior standard deviation of each coefficient, from those of (field, level)."""
        with_mean = np.column_stack([field_sd, np.full(len(field_sd), FIELD_MEAN_SD)])
        return np.repeat(with_mean, self.counts, axis=1)

    def traded(self, gradient: np.ndarray, field_sd: np.ndarray) -> np.ndarray:
        """Newton's steps along the trades of a level's average for the mean, standardised.

        No pixel feels those, so a step that is damped by the pixels would hardly make them.
        """
        counts, ratio = self.counts[:-1], field_sd / FIELD_MEAN_SD
        totals = np.add.reduceat(gradient, self.starts, axis=1)
        lengths = (totals[:, :-1] - ratio * totals[:, -1:]) / (counts + ratio**2) * (ratio > 0)
        steps = np.column_stack([lengths, -(ratio * lengths).sum(1)])
        return np.repeat(steps, self.counts, axis=1)

    def expand(self, values: np.ndarray) -> np.ndarray:
        """The fields at the finest knots (field, patch, y, x), from unstandardised values."""
        values = values.copy()
        for flat in values:
            levels = self.levels(flat)
            levels[-1] += flat[-1]
            for level in reversed(range(1, len(levels))):
                knot_kernels.refine_knots(levels[level], levels[level - 1])
        return values[:, : self.counts[0]].reshape(-1, *self.shapes[0])

    def gather(self, finest: np.ndarray) -> np.ndarray:
        """The transpose of `expand`."""
        values = np.zeros((len(finest), self.size))
        for flat, first in zip(values, finest, strict=True):
            levels = self.levels(flat)
            levels[0][...] = first.reshape(self.shapes[0])
            for level in range(1, len(levels)):
                knot_kernels.gather_knots(levels[level - 1], levels[level])
            flat[-1] = levels[-1].sum()
        return values


class FieldEvidence:
    """The log-likelihood as a quadratic in the fields, from `sum_cells` of each patch.

    The planes summed are the upper triangle of each pixel's precision, and then its linear terms.
    """

    def __init__(self, sums: np.ndarray) -> None:
        patches, planes, *_, rows, columns = sums.shape
        self.count = count = (math.isqrt(9 + 8 * planes) - 3) // 2
        pairs, (first, second) = planes - count, np.triu_indices(count)
        self.plane_of = np.zeros((count, count), int)  # the stencil that couples two fields
        self.plane_of[first, second] = self.plane_of[second, first] = range(pairs)
        self.grid = KnotGrid(patches, rows, columns)
        cells = np.moveaxis(sums, 0, 3)
        stencil = np.zeros((pairs, 4, *self.grid.shapes[0]))
        linear = np.zeros((count, *self.grid.shapes[0]))
        for down in range(2):
            y = slice(down, rows + down)
            stencil[:, 1, :, y, :-1] += cells[:pairs, 2 * down, 1]
            stencil[:, 2, :, :-1, down : columns + down] += cells[:pairs, 1, 2 * down]
            for across in range(2):
                x = slice(across, columns + across)
                stencil[:, 0, :, y, x] += cells[:pairs, 2 * down, 2 * across]
                # 1 - u is (1 - u)^2 + u (1 - u), and u is u (1 - u) + u^2.
                linear[:, :, y, x] += cells[pairs:, down : down + 2, across : across + 2].sum(
                    (1, 2)
                )
        stencil[:, 3, :, :-1, :-1] = cells[:pairs, 1, 1]
        self.stencil = stencil.reshape(pairs, 4, -1)
        self.linear = self.grid.gather(linear)

    def _apply(self, plane: int, knots: np.ndarray, out: np.ndarray) -> None:
        knot_kernels.apply_stencil(self.stencil[plane], knots.ravel(), self.grid.shapes[0][2], out)

    def times(self, values: np.ndarray) -> np.ndarray:
        """The likelihood's precision times unstandardised `values`."""
        finest = self.grid.expand(values)
        product = np.zeros((self.count, self.grid.counts[0]))
        for field, other in np.ndindex(self.count, self.count):
            self._apply(int(self.plane_of[field, other]), finest[other], product[field])
        return self.grid.gather(product)

    def diagonal(self) -> np.ndarray:
        """The diagonal of that precision; for the wider levels, as if the weights were even."""
        totals = np.zeros((self.count, self.grid.counts[0]))
        for field, plane in enumerate(self.plane_of.diagonal().tolist()):
            self._apply(plane, np.ones(self.grid.counts[0]), totals[field])
        diagonal = self.grid.gather(totals)
        diagonal[:, :-1] *= 4 / 9
        diagonal[:, : self.grid.counts[0]] = self.stencil[self.plane_of.diagonal(), 0]
        return diagonal

    def variance(self, field_sd: np.ndarray) -> np.ndarray:
        """At the finest knots (field, patch, y, x), with the knots taken as independent."""
        scales = self.grid.scales(field_sd) ** 2
        return self.grid.expand(scales / (1 + scales * self.diagonal()))

    def better_scales(self, field_sd: np.ndarray, values: np.ndarray) -> np.ndarray:
        """MacKay's update of `field_sd`, towards the greatest marginal likelihood."""
        told = self.grid.scales(field_sd) ** 2 * self.diagonal()
        squares, counts = (
            np.add.reduceat(each, self.grid.starts, axis=1)[:, :-1]
            for each in (values**2, told / (1 + told))
        )
        return np.sqrt((squares + field_sd**2) / (counts + 1))

    def conditional_mean(self, field_sd: np.ndarray, start: np.ndarray, steps: int) -> np.ndarray:
        """Move unstandardised values towards their conditional mean, by conjugate gradients."""
        scales = self.grid.scales(field_sd)
        damping = 1 / (1 + scales**2 * self.diagonal())

        def damped(gradient: np.ndarray) -> np.ndarray:
            return damping * gradient + self.grid.traded(gradient, field_sd)

        solution = np.divide(start, scales, out=np.zeros_like(start), where=scales > 0)
        gradient = scales * (self.linear - self.times(scales * solution)) - solution
        direction = damped(gradient)
        size = _inner(gradient, direction)
        for _ in range(steps):
            if size < 1e-12:
                break
            curved = scales * self.times(scales * direction) + direction
            length = size / _inner(direction, curved)
            solution += length * direction
            gradient -= length * curved
            step = damped(gradient)
            size, before = _inner(gradient, step), size
            direction = step + size / before * direction
        return scales * solution


def _inner(left: np.ndarray, right: np.ndarray) -> float:
    # Not BLAS, whose sum depends on its number of threads.
    return float(np.einsum("i,i", left.ravel(), right.ravel()))
