"""The region's model in NumPy, at one point of a chain."""

from functools import cached_property

import cv2
import numpy as np

from unbleed.models.family import Values
from unbleed.models.sheet import tuning
from unbleed.models.sheet.classes import extra_coupling
from unbleed.models.sheet.naming import pair_in
from unbleed.models.sheet.region import KNOTS, Region
from unbleed.models.sheet.tuning import INK, STRENGTH, TONE


class Laws:
    """What stays the same from one point to the next."""

    def __init__(self, region: Region) -> None:
        self.region, self.tables, self.seen = region, region.tables(), region.seen
        self.hats = [region.hats(level) for level in range(len(KNOTS))]
        self.is_mark = self.tables["spread"][0, :, 0] > 0
        self.plain = region.covered < tuning.BARE
        self.blurs = [region.blurs(side) for side in range(2)]
        self.roughness = np.where(self.seen, region.rough[:, None], np.inf)  # a variance
        self.class_odds = region.class_odds()
        self.coupling = region.spec.beta * np.eye(len(tuning.CLASSES)) + extra_coupling(region.spec)
        self._last_cast: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def cause(self, source: int, marks: np.ndarray) -> np.ndarray:
        """The `marks` (axis, y, x) of side `source`, as the other side's response takes them."""
        own = np.tensordot(self.region.to_channels[source], marks, 1) + self.region.wash[source]
        return self.region.ghost(1 - source).response(np.maximum(own, 0))

    def cast(self, side: int, marks: np.ndarray) -> np.ndarray:
        """On `side`, from the other's `marks` within the region and within reach."""
        last = self._last_cast.get(side)  # most steps leave the marks as they were
        if last is None or not np.array_equal(last[0], marks):
            last = self._last_cast[side] = marks.copy(), self._blurred(side, marks)
        return last[1]

    def _blurred(self, side: int, marks: np.ndarray) -> np.ndarray:
        coloured = np.tensordot(self.region.colour[side], self.cause(1 - side, marks), 1)
        ghost = np.zeros_like(coloured)
        for share, taps in self.blurs[side]:
            for total, plane in zip(ghost, coloured, strict=True):
                total += share * cv2.sepFilter2D(
                    plane, -1, taps, taps, borderType=cv2.BORDER_CONSTANT
                )
        return ghost


class State:
    """Arrays are (side, axis, y, x), or broadcast to that."""

    def __init__(self, laws: Laws, point: Values) -> None:
        self.laws, self.region, self.point = laws, laws.region, point
        self.labels = np.asarray(point["labels"], np.int8)
        self.marked = laws.is_mark[self.labels][:, None]
        self.marks = point["marks"] * self.marked
        self.bare = ~self.marked & laws.plain[:, None]

    def pair(self, parameter: str) -> np.ndarray:
        return pair_in(self.point, parameter, self.region)

    def relative(self, name: str, on_page: np.ndarray) -> np.ndarray:
        return self.pair(name) / on_page[:, 0] if name in self.point else np.zeros(2)

    @cached_property
    def tables(self) -> dict[str, np.ndarray]:
        """As `Region.tables`, at this point's parameters."""
        region, tables = self.region, dict(self.laws.tables)
        size = np.ones((2, len(tuning.CLASSES), 1))
        size[:, INK, 0] = self.relative("ink_level", region.ink)
        return tables | {
            "marks": tables["marks"] * size,
            "noise": tables["noise"] * self.relative("noise", region.noise)[:, None],
            "scatter": tables["scatter"] * self.relative("scatter", region.scatter)[:, None, None],
        }

    def by_class(self, name: str) -> np.ndarray:
        tables = self.tables[name].reshape(2, len(tuning.CLASSES), -1).swapaxes(1, 2)
        found = np.empty((*tables.shape[:2], *self.labels.shape[1:]))
        for table, labels, out in zip(tables, self._indices, found, strict=True):
            table.take(labels, 1, out, "clip")
        return found

    @cached_property
    def _indices(self) -> np.ndarray:
        return self.labels.astype(np.intp)

    @cached_property
    def fields(self) -> np.ndarray:
        """(side, field, y, x)"""
        means = np.stack([self.pair(name) for name in tuning.FIELDS], axis=1)
        fields = means[..., None, None] + self.region.slow
        for level, (name, (down, across)) in enumerate(zip(KNOTS, self.laws.hats, strict=True)):
            fields += self.region.field_sd[..., level, None, None] * (
                down @ self.point[name] @ across.T
            )
        return fields

    @cached_property
    def felt(self) -> np.ndarray:
        """The fields as each pixel's class has them."""
        return np.where(self.bare, self.fields, self.region.held)

    @cached_property
    def behind(self) -> np.ndarray:
        cast = np.stack([self.laws.cast(side, self.marks[1 - side]) for side in range(2)])
        return (cast + self.region.beyond) * self.region.exposure[:, None]

    @cached_property
    def through_slope(self) -> np.ndarray:
        return tuning.THROUGH_SPREAD * self.region.through_depth

    @cached_property
    def level(self) -> np.ndarray:
        """The ground, with what goes through."""
        level = self.region.ground.copy()
        level[:, 0] += self.through_slope * self.point["through"]
        return level

    @cached_property
    def gain(self) -> np.ndarray:
        confined = self.marked * self.region.confined[:, None]
        return self.felt[:, STRENGTH, None] + self.by_class("shift") - confined

    @cached_property
    def unghosted(self) -> np.ndarray:
        mean = self.level + self.marks
        mean[:, 0] += self.felt[:, TONE]
        return mean

    @cached_property
    def mean(self) -> np.ndarray:
        return self.unghosted + self.gain * self.behind

    @cached_property
    def unsure(self) -> np.ndarray:
        return self.behind[:, :1] + self.region.rim[:, None]

    @cached_property
    def variances(self) -> tuple[np.ndarray, ...]:
        """Of the grain, of the ghost's scatter, of its swing and of a dark ground."""
        return (
            self.tables["noise"][..., None, None] ** 2,
            (self.by_class("scatter") * self.unsure) ** 2,
            (self.by_class("swing") * self.behind) ** 2,
            self.region.rough[:, None],
        )

    @cached_property
    def variance(self) -> np.ndarray:
        return sum(self.variances[1:], self.variances[0])

    @cached_property
    def miss(self) -> np.ndarray:
        """Zero where nothing was seen."""
        return np.where(self.laws.seen, self.region.darkness - self.mean, 0)
