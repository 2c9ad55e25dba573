"""The steps for smooth sources, which can't be integrated out of the whole image."""

from functools import cached_property
from itertools import combinations

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import block_diag

from unbleed.custom_steps.base import Update
from unbleed.custom_steps.kernels.lane_math import stream_keys
from unbleed.custom_steps.kernels.lanes import WIDTH
from unbleed.custom_steps.kernels.smooth import MARGIN, Fields, Parameters, draw_rows, squared_steps
from unbleed.custom_steps.label_fields import frozen
from unbleed.custom_steps.linear.base import LinearStep
from unbleed.custom_steps.linear.labels import LabelStep
from unbleed.custom_steps.linear.parameters import (
    ConjugateStep,
    Quadratic,
    free_entries,
    regression,
    updated_variance,
)
from unbleed.custom_steps.user_models.potts_gibbs import one_at_a_time
from unbleed.errors import InputError
from unbleed.models.family import Point
from unbleed.models.lattice import inside_region, neighbour_offsets
from unbleed.models.linear.graph_match import LinearMatch
from unbleed.models.priors import Normal, Prior
from unbleed.threads import run_bands

_PIXELS_A_THREAD = 3000
_FAR_BELOW = -1e6
_FORBIDDEN = -1e30  # minus infinity would turn to NaN in the kernel


class SmoothFieldStep(LabelStep):
    """Steps 1 and 3 for smooth sources: a source's label at a pixel, and then its values there.

        p(z_j(r) | the rest) ∝ exp(β n) ∫ N(x(r); A s(r), R) Π_r' p(s_j(r') | z_j, s_j) ds_j(r)

    r' runs over r and its neighbours, and p is in `models.linear.smooth`. It takes nine colours.

    References
    ----------
    Su and Mohammad-Djafari (2007), equation 4.
    """

    name = "smooth_fields"
    roles = ("labels", "sources")

    def _tie_cautions(self) -> list[str]:
        if self.has_terms and self._ties_sources():
            return [one_at_a_time("an added term")]
        return super()._tie_cautions()

    def _ties_sources(self) -> bool:
        """Whether the added terms are far from a sum of one part for each source."""
        scores = self.linear.added_scores(self.model.initial_point(0), 0)
        scores = np.maximum(scores, _FAR_BELOW)
        # Pins on two sources at one pixel count as a tie, which only warns too often.
        table = scores.reshape(*self.problem.spec.class_counts, -1)
        pairs = combinations(range(table.ndim - 1), 2)
        return any(
            abs(np.diff(np.diff(table, axis=a), axis=b)).max(initial=0) > 1 for a, b in pairs
        )

    @classmethod
    def applies(cls, linear: LinearMatch) -> bool:
        return linear.owns_sources

    def _padded(self, images: np.ndarray, fill: int, dtype: DTypeLike) -> np.ndarray:
        height, width = self.problem.data.shape
        shape = (height + 2 * MARGIN, -(-width // WIDTH) * WIDTH + 2 * MARGIN)
        padded = np.full((images.size // (height * width), *shape), fill, dtype)
        self._unpadded(padded)[:] = images.reshape(-1, height, width)
        return padded

    def _unpadded(self, padded: np.ndarray) -> np.ndarray:
        height, width = self.problem.data.shape
        return padded[:, MARGIN : MARGIN + height, MARGIN : MARGIN + width]

    @cached_property
    def data(self) -> np.ndarray:
        return self._padded(self.problem.data.planes, 0, np.float32)

    @cached_property
    def seen(self) -> np.ndarray:
        return self._padded(self.problem.data.seen, 0, np.float32)

    def _added(self, point: Point, labels: np.ndarray, panel: int) -> np.ndarray:
        """Further scores of a panel's joint classes, padded; empty if there are none."""
        if self.has_terms:
            scores = self.linear.added_scores({**point, "labels": labels}, panel)
            with np.errstate(invalid="ignore"):
                scores = scores - scores.max(0)
            if np.isnan(scores).any():
                raise InputError("the terms on the labels leave some pixel no possible class")
        elif not self.linear.moves_labels:
            scores = self.linear.pinning(labels[panel])
        else:
            return np.empty((0, 0, 0), np.float32)
        return self._padded(np.maximum(scores, _FORBIDDEN), 0, np.float32)

    def update(self, raw: Point) -> Update:
        point = self.linear.known(raw)
        problem, spec, (height, width) = self.problem, self.problem.spec, self.problem.data.shape
        matrices = problem.matrices(point)
        (mixing, noise, mean, _), variance = matrices, matrices.variance
        weighted, channels = np.linalg.solve(noise, mixing).mT, len(mixing)
        evidence = np.empty((spec.sources, channels, self.data[0].size), np.float32)
        by_channel = self.data.reshape(-1, channels, self.data[0].size).swapaxes(0, 1)
        np.matmul(weighted.astype(np.float32), by_channel, out=evidence.swapaxes(0, 1))
        step_var = problem["smooth_var"].grouped(point)
        tables = [
            np.ascontiguousarray(table, np.float32)
            for table in (
                weighted @ mixing,
                np.stack((mean, 1 / variance, -np.log(variance)), -1),
                np.stack((1 / step_var, -np.log(step_var)), -1),
            )
        ]
        stride = self.data.shape[2]
        lattice = (
            np.array(spec.class_counts),
            problem["beta"].value(point).astype(np.float32),
            np.array([dy * stride + dx for dy, dx in neighbour_offsets(spec.neighbours)]),
        )
        sources = self._padded(point["sources"], 0, np.float32)
        labels = self._padded(point["labels"], -1, np.int8)
        for number, own in problem.panels:
            now = self._unpadded(labels).reshape(-1, spec.sources, height, width)
            own_labels = labels[number * spec.sources :][: spec.sources]
            fields = Fields(own_labels, sources, evidence, self.seen, self._added(raw, now, number))
            given = Parameters(problem.groups.sources[own], *lattice, *(t[own] for t in tables))
            keys = stream_keys(self.rng, spec.sources, 2 * channels + 1)
            for phase in range(3):
                rows, grain_size = len(range(phase, height, 3)), _PIXELS_A_THREAD // width
                run_bands(draw_rows, rows, phase, fields, given, keys, grain_size=grain_size)
        drawn = {"labels": labels, "sources": sources}
        return {k: self._unpadded(drawn[k]).reshape(point[k].shape).copy() for k in self.dtypes}


class SmoothVarianceStep(ConjugateStep):
    """Draw the paper's σ²_j, given the n pixels inside regions and their neighbours' means m.

    smooth_var ~ InverseGamma(a + n / 2, b + Σ (s - m)² / 2)
    """

    name = "smooth_var"
    roles = ("smooth_var",)

    def conditional(self, point: Point) -> Prior:
        parameter = self.problem["smooth_var"]
        count, squares = np.empty(parameter.shape), np.empty(parameter.shape)
        for panel, labels in self.problem.by_panel(point["labels"]):
            regions = inside_region(labels, self.problem.spec.neighbours).view(np.int8)
            for source, inside in enumerate(regions):
                count[source, panel.groups] = np.count_nonzero(inside)
                for channel in range(parameter.shape[1])[panel.groups]:
                    plane = frozen(point["sources"][source, channel], np.float32)
                    squares[source, channel] = squared_steps(plane, inside)
        return updated_variance(parameter.prior, count, squares)


def hastings_correction(forward: Quadratic, backward: Quadratic, change: np.ndarray) -> float:
    return backward.logp(-change) - forward.logp(change)


class LevelShiftStep(LinearStep):
    """Change the mixing while adding a constant to each source plane and to its class means.

    Paper is far from zero, so with the sources held a small change of weight moves a mixture's
    whole level. The shift takes that up and leaves the sources' prior as it was. The proposal is
    the Gauss-Newton normal at the current state, corrected by Metropolis-Hastings.
    """

    name = "level_shift"
    roles = ("mixing", "class_mean", "sources")

    @cached_property
    def selection(self) -> np.ndarray:
        return free_entries(self.problem["mixing"])

    def _moved(self, point: Point, change: np.ndarray) -> tuple[Update, np.ndarray]:
        """The parameters after a `change` (free entries, then shifts), and the shifts by group."""
        free = point["mixing_free"].size
        shift = change[free:].reshape(self.problem.groups.sources.shape)
        means = point["class_mean"] + shift.T[:, None]
        return {"mixing_free": point["mixing_free"] + change[:free], "class_mean": means}, shift

    def around(self, point: Point, change: np.ndarray) -> tuple[float, Quadratic]:
        """The log density after `change`, and the proposal from there."""
        problem, (moved, shift) = self.problem, self._moved(point, change)
        mixing, weights = problem["mixing"].grouped(moved), problem["noise"].grouped(point)
        weights, width, chosen = np.linalg.inv(weights), mixing.shape[1], self.selection
        gram = self.moments(point).gram_at(mixing, shift)
        prior, mean_prior = problem["mixing"].prior, problem["class_mean"].prior
        assert prior is not None and isinstance(mean_prior, Normal)
        logp = prior.logp(moved["mixing_free"]).sum() + mean_prior.logp(moved["class_mean"]).sum()
        logp -= (weights * gram[:, :width, :width]).sum() / 2

        # A shift c acts on the residuals as a last column A c of the matrix would.
        each = regression(weights, gram[:, :width, width:], gram[:, width:, width:])
        groups, _, depth = mixing.shape
        effect = np.zeros((groups, width, depth + 1, change.size))
        effect[:, :, :depth, : chosen.shape[2]] = chosen.reshape(groups, width, depth, -1)
        effect[:, :, depth, chosen.shape[2] :] = block_diag(*mixing).reshape(groups, width, -1)
        effect = effect.reshape(groups, -1, change.size)
        tight = np.broadcast_to(1 / mean_prior.sigma**2, moved["class_mean"].shape)
        pull = (tight * (mean_prior.mu - moved["class_mean"])).sum(1).T.ravel()
        none = np.zeros(chosen.shape[2])
        slope = (each.slope[:, None] @ effect).sum((0, 1)) + np.concatenate((none, pull))
        precision = (effect.mT @ each.precision @ effect).sum(0)
        precision += np.diag(np.concatenate((none, tight.sum(1).T.ravel())))
        return float(logp), Quadratic(slope, precision)

    def update(self, point: Point) -> Update:
        size = point["mixing_free"].size + self.problem.groups.sources.size
        before, forward = self.around(point, np.zeros(size))
        change = forward.draw(self.rng)
        after, backward = self.around(point, change)
        log_ratio = after - before + hastings_correction(forward, backward, change)
        if not log_ratio >= -self.rng.exponential():
            return {}
        moved, shift = self._moved(point, change)
        return moved | {"sources": point["sources"] + shift.T[..., None, None].astype(np.float32)}
