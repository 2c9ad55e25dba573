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

from unbleed.models.neighbourhood import Lattice, Neighbourhood

CLOSE = 6.0  # in log posterior mass; the scores are no more accurate than this
# Each class's least intersection over union: for one mode, and for rough labels that lead to it.
SAME_MODE, SAME_BASIN = 0.85, 0.5
_MERGES, _SPLITS = 2, 2  # that a round tries, for each view
_SAMPLE = 10_000  # pixels that choose a cut, or compare two labellings


class Mode(NamedTuple):
    score: float  # approximately the log of its posterior mass, up to a constant
    labels: np.ndarray  # (field, *sites)
    state: Any


class Search(ABC):
    """A model says how to `climb` from some labels, and what to cluster."""

    classes: Sequence[int]  # of each label field
    home: Mode  # where the first mode's labels lead

    @abstractmethod
    def climb(self, labels: np.ndarray) -> Mode:
        """To the nearest mode, keeping the numbering."""

    @abstractmethod
    def views(self, mode: Mode, field: int) -> list[np.ndarray]:
        """Images (feature, *sites) that may tell a field's classes apart, the plainest first."""

    @abstractmethod
    def numbered(self, labels: np.ndarray, field: int, view: np.ndarray) -> np.ndarray:
        """One field's `labels`, with the classes numbered as the model means them."""

    def run(self, first: Mode) -> list[Mode]:
        """The best mode found, and then a rival if one is close."""
        self.home, self._kept, self._met = first, [first], [first.labels]
        for field, classes in enumerate(self.classes):
            if classes < 2 or not np.isfinite(first.score):
                continue
            viewed, views = self._kept[0], self.views(self._kept[0], field)
            for view in views:
                for even in (False, True):
                    self._try(_divided(view, classes, even), field, views[0], SAME_BASIN)
            for _ in range(classes):
                if (best := self._kept[0]) is not viewed:
                    viewed, views = best, self.views(best, field)
                for labels in _split_and_merged(best.labels[field], classes, views):
                    self._try(labels, field, views[0], SAME_MODE)
                    if self._kept[0].score > best.score + CLOSE:
                        break
                else:
                    break
        best, *rivals = self._kept
        best = self.renumbered(best)
        return [best, *(self.climb(aligned(each.labels, best.labels)) for each in rivals)]

    def renumbered(self, mode: Mode) -> Mode:
        """The same clusters in their best numbering, if that matters to the model."""
        return mode

    def _try(self, own: np.ndarray, field: int, view: np.ndarray, known: float) -> None:
        """Climb with these labels for one field, unless they overlap a mode by `known`."""
        labels = self._kept[0].labels.copy()
        labels[field] = own
        if any(likeness(labels, each) >= known for each in self._met):
            return
        if len(self._met) == 1:  # the first mode's score may be on another footing
            self.home = self.climb(self.home.labels)
            self._kept = [self.home]
            self._met.append(self.home.labels)
        labels[field] = self.numbered(own, field, view)
        found = self.climb(labels)
        self._met.append(found.labels)
        self._kept = best_and_rival([*self._kept, found])


def best_and_rival(found: Sequence[Mode]) -> list[Mode]:
    best, *others = sorted(found, key=lambda mode: -mode.score)
    close = [mode for mode in others if mode.score > best.score - CLOSE]
    return [best, *(mode for mode in close if likeness(mode.labels, best.labels) < SAME_MODE)][:2]


def mode_for[T](modes: Sequence[T], chain: int, chains: int) -> T:
    """The best, but any rival for the last chain: R-hat then tells if the two are really apart."""
    return modes[-1 if 0 < chain == chains - 1 else 0]


def rival_note(modes: Sequence[Mode], chains: int) -> str:
    if len(modes) < 2:
        return ""
    started = f" Chain {chains - 1} was started there." if chains > 1 else ""
    gap = abs(modes[0].score - modes[1].score)
    return f"A rival mode is nearly as probable as the best (log ratio {gap:.1f}).{started}"


def smoothed(view: np.ndarray, sites: Neighbourhood) -> list[np.ndarray]:
    """`view`, and two local averages of it, in which noisy classes stand apart."""
    window = (1, *(3,) * len(sites.shape))

    def averaged(values: np.ndarray) -> np.ndarray:
        if isinstance(sites, Lattice):
            return ndimage.uniform_filter(values, window)
        joined = sites.matrix.sign()
        return (values + values @ joined) / (1 + joined.sum(0))

    seen = ~np.isnan(view)
    total, share = averaged(np.nan_to_num(view)), averaged(1.0 * seen)
    overall = np.nanmean(view, sites.axes, keepdims=True)
    mean = np.where(seen, total / np.where(seen, share, 1), overall)
    is_lattice = isinstance(sites, Lattice)
    return [view, mean, ndimage.median_filter(mean, window) if is_lattice else averaged(mean)]


def class_centres(labels: np.ndarray, classes: int, view: np.ndarray) -> np.ndarray:
    """Each class's mean over the features; infinite if it is empty."""
    values = np.nan_to_num(view, nan=float(np.nanmean(view))).mean(0).ravel()
    count = np.bincount(labels.ravel(), minlength=classes)
    return np.where(count, np.bincount(labels.ravel(), values, classes) / count.clip(1), np.inf)


def _sample(images: np.ndarray, leading: int = 1) -> np.ndarray:
    """Some of the sites, along one last axis, after so many `leading` axes."""
    flat = images.reshape(*images.shape[:leading], -1)
    if flat.shape[-1] <= _SAMPLE:
        return flat
    return flat.take(np.random.default_rng(0).integers(flat.shape[-1], size=_SAMPLE), -1)


def _overlap(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Intersection over union for each pair of classes. Two that are all but empty agree."""
    size = int(max(first.max(), second.max())) + 1
    pairs = first.ravel().astype(np.intp) * size + second.ravel()
    both = np.bincount(pairs, minlength=size * size).reshape(size, size)
    return (both + 2) / (both.sum(0) + both.sum(1)[:, None] - both + 2)


def likeness(first: np.ndarray, second: np.ndarray) -> float:
    """Of labels (field, *sites): the least overlap of a class, in the best numbering."""
    overlaps = map(_overlap, _sample(first), _sample(second))
    return min(each[linear_sum_assignment(each, maximize=True)].min() for each in overlaps)


def aligned(labels: np.ndarray, target: np.ndarray) -> np.ndarray:
    """`labels` (field, *sites), renumbered to agree best with `target`."""
    orders = [linear_sum_assignment(o, maximize=True)[1] for o in map(_overlap, labels, target)]
    return np.array([order[each] for order, each in zip(orders, labels, strict=True)], labels.dtype)


class _Cut(NamedTuple):
    gain: float
    axis: np.ndarray
    level: float

    def beyond(self, view: np.ndarray) -> np.ndarray:
        return np.einsum("f,f...->...", self.axis, view) > self.level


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
    """Labels by cutting, time after time, the class that gains most."""
    labels, some = np.zeros(view.shape[1:], np.int16), _sample(view)
    cuts = [_cut(some, even)]
    for new in range(1, classes):
        old = int(np.argmax([cut.gain for cut in cuts]))
        labels[(labels == old) & cuts[old].beyond(view)] = new
        if new < classes - 1:
            cuts[old], last = (_cut(some[:, _sample(labels, 0) == k], even) for k in (old, new))
            cuts.append(last)
    return labels


def _split_and_merged(
    labels: np.ndarray, classes: int, views: Sequence[np.ndarray]
) -> Iterator[np.ndarray]:
    """Labels with a class split in two, and then two of the most similar classes merged."""
    values, members = _sample(views[0]), _sample(labels, 0)
    for view in views[::-1]:
        some = _sample(view)
        cuts = [_cut(some[:, members == label], even=False) for label in range(classes)]
        for label in np.argsort([-cut.gain for cut in cuts])[:_SPLITS]:
            if cuts[label].gain > CLOSE:
                split = np.where((labels == label) & cuts[label].beyond(view), classes, labels)
                pairs = _similar_pairs(values, _sample(split, 0), classes + 1)
                for kept, freed in [each for each in pairs if each != (label, classes)][:_MERGES]:
                    merged = np.where(split == freed, kept, split)
                    yield np.where(merged == classes, freed, merged)


def _similar_pairs(values: np.ndarray, members: np.ndarray, classes: int) -> list[tuple[int, int]]:
    """In the order of the likelihood that one normal for both would lose, in `values`."""
    seen = ~np.isnan(values).any(0)
    values, members = values[:, seen].astype(float), members[seen]
    values = (values - values.mean(1, keepdims=True)) / (values.std(1, keepdims=True) + 1e-30)
    sums = np.array([[np.bincount(members, v**p, classes) for v in values] for p in range(3)])

    def log_likelihood(*merged: int) -> float:
        count, total, squares = sums[..., merged].sum(-1)
        variance = (squares - total**2 / count.clip(1)) / count.clip(1)
        return -(count * np.log(variance + 1e-6)).sum() / 2

    return sorted(
        combinations(range(classes), 2),
        key=lambda pair: sum(map(log_likelihood, pair)) - log_likelihood(*pair),
    )
