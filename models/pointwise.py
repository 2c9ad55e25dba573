"""Each pixel's likelihood with its own labels and sources integrated out, given all the others."""

from typing import NamedTuple

import numpy as np

from unbleed.models.lattice import joint_classes, neighbour_offsets
from unbleed.models.parameter import Point
from unbleed.models.problem import Matrices, Problem


class LocalLaw(NamedTuple):
    """A pixel's labels and sources before its data are seen: a mixture for each source."""

    log_weight: np.ndarray  # (source, label, pixel), not normalised
    mean: np.ndarray  # (channel, source, label, pixel)
    variance: np.ndarray


def _log_sum_exp(values: np.ndarray) -> np.ndarray:
    highest = values.max(0)
    return highest + np.log(np.exp(np.maximum(values - highest, -50)).sum(0))  # exp is slow far out


def _log_normal(miss: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return -0.5 * (miss**2 / variance + np.log(variance))


class PixelSample:
    """A fixed set of `pixels`, given as flat positions."""

    def __init__(self, problem: Problem, pixels: np.ndarray) -> None:
        self.problem, self.pixels = problem, pixels
        self.data = problem.data.flat[:, pixels][problem.groups.data].astype(float)
        self.offsets = neighbour_offsets(problem.spec.neighbours)
        height, width = problem.data.shape
        y, x = np.divmod(pixels, width)
        self._near = {
            (dy, dx): (
                pixels + dy * width + dx,
                (y + dy >= 0) & (y + dy < height) & (x + dx >= 0) & (x + dx < width),
            )
            for dy in range(-2, 3)
            for dx in range(-2, 3)
        }

    def _at(self, fields: np.ndarray, dy: int, dx: int) -> np.ndarray:
        """Fields (..., y, x) at an offset from each pixel; -1 outside the image."""
        positions, inside = self._near[dy, dx]
        flat = fields.reshape(*fields.shape[:-2], -1)
        return np.where(inside, flat.take(positions, axis=-1, mode="clip"), -1)

    def _alike(self, labels: np.ndarray) -> np.ndarray:
        """The number of neighbours with each label: (source, label, pixel)."""
        classes = np.arange(max(self.problem.spec.class_counts), dtype=np.int8)[:, None]
        near = np.array([self._at(labels, *step) for step in self.offsets])
        return (near[:, :, None] == classes).sum(0, dtype=np.int8)

    def smooth_law(self, point: Point, labels: np.ndarray, channels: slice) -> LocalLaw:
        matrices, at = self.problem.matrices(point), self._at
        mean, variance = matrices.mean[channels, ..., None], matrices.variance[channels, ..., None]
        step_var = self.problem["smooth_var"].grouped(point)[channels, :, None, None]
        sources = point["sources"].swapaxes(0, 1)[channels, :, None]
        alike, classes = self._alike(labels), np.arange(mean.shape[2])[:, None]
        inside = alike == len(self.offsets)
        centre = np.where(inside, (at(sources, -1, 0) + at(sources, 0, -1)) / 2, mean)
        spread = np.where(inside, step_var, variance)
        log_weight = self.problem["beta"].value(point)[:, None, None] * alike
        for dy, dx in self.offsets:
            # With this label, is that neighbour inside a region instead of on a contour?
            others = [(dy + a, dx + b) for a, b in [(0, 0), *self.offsets] if (a, b) != (-dy, -dx)]
            freed = np.all([at(labels, *step)[:, None] == classes for step in others], axis=0)
            value, parents = at(sources, dy, dx), [(dy - 1, dx), (dy, dx - 1)]
            share = parents.count((0, 0)) / 2
            miss = value - sum(at(sources, *step) / 2 for step in parents if step != (0, 0))
            miss, width = miss - share * centre, step_var + share**2 * spread
            gain = _log_normal(miss, width) - _log_normal(value - mean, variance)
            log_weight = log_weight + np.where(freed, gain, 0).sum(0)
            pull = freed * share * spread / width
            centre, spread = centre + pull * miss, spread * (1 - pull * share)
        return LocalLaw(log_weight, centre, spread)

    def log_likelihood(self, point: Point) -> np.ndarray:
        problem, total = self.problem, np.zeros(self.pixels.size)
        matrices, joint = problem.matrices(point), joint_classes(problem.spec.class_counts)
        sources = np.arange(problem.spec.sources)
        for (_, groups), labels in problem.by_panel(point["labels"]):
            own, data = Matrices(*(matrix[groups] for matrix in matrices)), self.data[groups]
            if problem.smooth:
                log_weight, *law = self.smooth_law(point, labels, groups)
                by_pixel = [part[:, sources, joint].transpose(3, 0, 1, 2) for part in law]
                mean, covariance = own.observed(*by_pixel)
                miss = (data.transpose(2, 0, 1)[:, :, None] - mean)[..., None]
                distance = (miss * np.linalg.solve(covariance, miss)).sum((1, 3, 4)).T
                log_det = np.linalg.slogdet(covariance)[1].sum(1).T
            else:
                log_weight = problem["beta"].value(point)[:, None, None] * self._alike(labels)
                mean, covariance = own.observed(*own.by_joint_class(problem.plane_labels))
                whiten = np.linalg.inv(np.linalg.cholesky(covariance))
                white = whiten @ data[:, None]
                white -= whiten @ mean[..., None]
                distance = np.einsum("gqip,gqip->qp", white, white)
                log_det = np.linalg.slogdet(covariance)[1].sum(0)[:, None]
            prior = log_weight[sources, joint].sum(1)
            total += _log_sum_exp(prior - (distance + log_det) / 2) - _log_sum_exp(prior)
        return total - 0.5 * np.log(2 * np.pi) * problem.groups.data.size
