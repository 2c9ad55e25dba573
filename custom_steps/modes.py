"""A search for the posterior's best mode, from the data's own clusters and by split and merge.

Gibbs chains don't leave a mode in which two classes share one of the data's clusters while
another class covers two, and R-hat can't see it if they all start there.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage
from scipy.optimize import linear_sum_assignment

CLOSE = 6.0  # in log posterior mass; the scores are no more accurate than this
_SAME_CLASS = 0.5  # the least intersection over union
_MERGES, _SPLITS = 2, 2  # that a round tries, for each view
_SAMPLE = 30_000  # pixels that choose a cut, or compare two labellings


class Mode(NamedTuple):
    score: float  # approximately the log of its posterior mass, up to a constant
    labels: np.ndarray  # (field, y, x)
    state: Any


class Search(ABC):
    """A model says how to `climb` from some labels, and what to cluster."""

    classes: Sequence[int]  # of each label field

    @abstractmethod
    def climb(self, labels: np.ndarray) -> Mode:
        """To the nearest mode, keeping the numbering."""

    @abstractmethod
    def views(self, mode: Mode, field: int) -> list[np.ndarray]:
        """Images (feature, y, x) that may tell a field's classes apart, the plainest first."""

    @abstractmethod
    def numbered(self, labels: np.ndarray, field: int, view: np.ndarray) -> np.ndarray:
        """One field's `labels` (y, x), with the classes numbered as the model means them."""

    def run(self, first: Mode) -> list[Mode]:
        """The best mode found, and then a rival if one is close."""
        self._kept, self._met = [first], [_sample(first.labels)]
        for field, classes in enumerate(self.classes):
            if classes < 2 or not np.isfinite(first.score):
                continue
            views = self.views(self._kept[0], field)
            for view in views:
                for even in (False, True):
                    self._try(_divided(view, classes, even), field, views[0])
            for _ in range(classes if classes > 2 else 0):
                best, views = self._kept[0], self.views(self._kept[0], field)
                for labels in _split_and_merged(best.labels[field], classes, views):
                    self._try(labels, field, views[0])
                    if self._kept[0].score > best.score + CLOSE:
                        break
                else:
                    break
        best, *rivals = self._kept
        best = self.renumbered(best)
        return [best, *(self.climb(_aligned(each.labels, best.labels)) for each in rivals[:1])]

    def renumbered(self, mode: Mode) -> Mode:
        """The same clusters in their best numbering, if that matters to the model."""
        return mode

    def _try(self, own: np.ndarray, field: int, view: np.ndarray) -> None:
        labels = self._kept[0].labels.copy()
        labels[field] = own
        if any(_is_alike(_sample(labels), each) for each in self._met):
            return
        labels[field] = self.numbered(own, field, view)
        found = self.climb(labels)
        self._met.append(_sample(found.labels))
        # A start that was near no mode may yet have led to one that is known.
        ranked = sorted([*self._kept, found], key=lambda mode: -mode.score)
        top = _sample(ranked[0].labels)
        self._kept = ranked[:1] + [
            mode
            for mode in ranked[1:]
            if mode.score > ranked[0].score - CLOSE and not _is_alike(_sample(mode.labels), top)
        ]


def rival_note(modes: Sequence[Mode], chains: int) -> str:
    if len(modes) < 2:
        return ""
    started = f" Chain {chains - 1} was started there." if chains > 1 else ""
    gap = abs(modes[0].score - modes[1].score)
    return f"A rival mode, with other classes, is within {gap:.1f} of the best's log mass.{started}"


def smoothed(view: np.ndarray) -> list[np.ndarray]:
    """`view`, and two local averages of it, in which noisy classes stand apart."""
    seen = ~np.isnan(view)
    total, count = (ndimage.uniform_filter(a, (1, 3, 3)) for a in (np.nan_to_num(view), 1.0 * seen))
    mean = np.where(seen, total / np.maximum(count, 0.1), np.nanmean(view, (1, 2), keepdims=True))
    return [view, mean, ndimage.median_filter(mean, (1, 3, 3))]


def class_centres(labels: np.ndarray, classes: int, view: np.ndarray) -> np.ndarray:
    """Each class's mean over the features; infinite if it is empty."""
    values = np.nan_to_num(view, nan=float(np.nanmean(view))).mean(0).ravel()
    count = np.bincount(labels.ravel(), minlength=classes)
    return np.where(count, np.bincount(labels.ravel(), values, classes) / count.clip(1), np.inf)


def _sample(images: np.ndarray) -> np.ndarray:
    """Some of the pixels of (..., y, x), as (..., pixel)."""
    flat = images.reshape(*images.shape[:-2], -1)
    if flat.shape[-1] <= _SAMPLE:
        return flat
    return flat[..., np.random.default_rng(0).integers(flat.shape[-1], size=_SAMPLE)]


def _overlap(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Intersection over union for each pair of classes. Two that are all but empty agree."""
    size = int(max(first.max(), second.max())) + 1
    pairs = first.ravel().astype(np.intp) * size + second.ravel()
    both = np.bincount(pairs, minlength=size * size).reshape(size, size)
    return (both + 2) / (both.sum(0) + both.sum(1)[:, None] - both + 2)


def _is_alike(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether labels (field, pixel) have the same classes, in whatever numbering."""
    overlaps = map(_overlap, first, second)
    return all(o[linear_sum_assignment(o, maximize=True)].min() >= _SAME_CLASS for o in overlaps)


def _aligned(labels: np.ndarray, target: np.ndarray) -> np.ndarray:
    orders = [linear_sum_assignment(o, maximize=True)[1] for o in map(_overlap, labels, target)]
    return np.array([order[each] for order, each in zip(orders, labels, strict=True)], labels.dtype)


class _Cut(NamedTuple):
    gain: float
    axis: np.ndarray
    level: float

    def beyond(self, view: np.ndarray) -> np.ndarray:
        return np.tensordot(self.axis, view, 1) > self.level


def _cut(values: np.ndarray, even: bool) -> _Cut:
    """The best threshold on the main axis of `values` (feature, pixel).

    If `even`, it is that of k-means. Otherwise it is the likeliest under two normals with shares
    of their own, which finds a small class beside a large one.
    """
    values = values[:, ~np.isnan(values).any(0)].astype(float)
    if (size := values.shape[1]) < 4 or not np.ptp(values, 1).any():
        return _Cut(-np.inf, np.zeros(len(values)), 0)
    axis = np.linalg.eigh(np.atleast_2d(np.cov(values)))[1][:, -1]
    line = np.sort(axis @ values)
    below, total = np.arange(1, size), size * line.var()
    between = np.cumsum(line - line.mean())[:-1] ** 2 * size / (below * (size - below))
    shares = below * np.log(below / size) + (size - below) * np.log1p(-below / size)
    gain = between if even else shares - size / 2 * np.log(1 + 1e-9 - between / total)
    at = np.where(np.diff(line) > 0, gain, -np.inf).argmax()
    return _Cut(gain[at], axis.astype(np.float32), (line[at] + line[at + 1]) / 2)


def _divided(view: np.ndarray, classes: int, even: bool) -> np.ndarray:
    """Labels (y, x) by cutting, time after time, the class that gains most."""
    labels, some = np.zeros(view.shape[1:], np.int16), _sample(view)
    cuts = [_cut(some, even)]
    for new in range(1, classes):
        old = int(np.argmax([cut.gain for cut in cuts]))
        labels[(labels == old) & cuts[old].beyond(view)] = new
        if new < classes - 1:
            cuts[old], last = (_cut(some[:, _sample(labels) == k], even) for k in (old, new))
            cuts.append(last)
    return labels


def _split_and_merged(
    labels: np.ndarray, classes: int, views: Sequence[np.ndarray]
) -> Iterator[np.ndarray]:
    """Labels with two similar classes merged, and the number so freed given to part of another."""
    members, values = _sample(labels), np.nan_to_num(_sample(views[0]))
    floor = 1e-6 * values.var(1) + 1e-30

    def log_likelihood(*merged: int) -> float:
        own = values[:, np.isin(members, merged)]
        return -own.shape[1] / 2 * np.log(own.var(1) + floor).sum() if own.size else 0.0

    alone = [log_likelihood(label) for label in range(classes)]
    pairs = sorted(
        combinations(range(classes), 2),
        key=lambda pair: alone[pair[0]] + alone[pair[1]] - log_likelihood(*pair),
    )
    for kept, freed in pairs[:_MERGES]:
        merged = np.where(labels == freed, kept, labels)
        for view in views[::-1]:
            some, held = _sample(view), _sample(merged)
            cuts = {label: _cut(some[:, held == label], False) for label in np.unique(held)}
            for label in sorted(cuts, key=lambda label: -cuts[label].gain)[:_SPLITS]:
                yield np.where((merged == label) & cuts[label].beyond(view), freed, merged)
