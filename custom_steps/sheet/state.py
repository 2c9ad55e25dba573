"""The region's model in NumPy, at one point of a chain."""

from functools import cached_property

import numpy as np

from unbleed.models.family import Values
from unbleed.models.sheet.likelihood import INK, Classes, ghost_mean, ghost_variance, pixel_variance
from unbleed.models.sheet.naming import pair_in
from unbleed.models.sheet.region import FIELDS, KNOTS, PARAMETERS, STRENGTH, TONE, Region


class Constants:
    """What stays the same from one point to the next."""

    def __init__(self, region: Region) -> None:
        self.region, self.seen = region, region.seen
        self.hats = [region.hats(level) for level in range(len(KNOTS))]
        self.is_mark = region.tables.sd[0, :, 0] > 0
        self.clear = region.clear > 0
        self.background_variance = np.where(self.seen, region.background_variance, np.inf)
        self.coupling = region.spec.beta * np.eye(len(self.is_mark)) + region.coupling
        self._last_cast: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def cast(self, side: int, marks: np.ndarray) -> np.ndarray:
        last = self._last_cast.get(side)  # most steps leave the marks as they were
        if last is None or not np.array_equal(last[0], marks):
            last = self._last_cast[side] = marks.copy(), self.region.cast(side, marks)
        return last[1]


class State:
    """Arrays are (side, axis, y, x), or broadcast to that. See `likelihood` for their names."""

    def __init__(self, constants: Constants, point: Values) -> None:
        self.constants, self.region, self.point = constants, constants.region, point
        self.labels = np.asarray(point["labels"], np.int8)
        self.marked = constants.is_mark[self.labels][:, None]
        self.marks = point["marks"] * self.marked
        self.bare = ~self.marked & constants.clear[:, None]

    def pair(self, parameter: str) -> np.ndarray:
        return pair_in(self.point, parameter, self.region)

    def relative(self, name: str) -> np.ndarray:
        """One of the `PARAMETERS` over the page's estimate."""
        on_page = self.region.estimates[:, PARAMETERS.index(name)]
        return self.pair(name) / on_page if name in self.point else np.zeros(2)

    @cached_property
    def noise(self) -> np.ndarray:
        return (self.region.noise * self.relative("noise")[:, None])[..., None, None]

    @cached_property
    def tables(self) -> Classes:
        """As `Region.tables`, at this point's parameters."""
        tables = self.region.tables
        mean = tables.mean.copy()
        mean[:, INK] *= self.relative("ink_level")[:, None]
        return tables._replace(
            mean=mean, scatter=tables.scatter * self.relative("scatter")[:, None, None]
        )

    def by_class(self, name: str) -> np.ndarray:
        tables = getattr(self.tables, name).swapaxes(1, 2)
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
        means = np.stack([self.pair(name) for name in FIELDS], axis=1)
        fields = means[..., None, None] + self.region.slow
        for level, (name, (down, across)) in enumerate(
            zip(KNOTS, self.constants.hats, strict=True)
        ):
            fields += self.region.field_sd[..., level, None, None] * (
                down @ self.point[name] @ across.T
            )
        return fields

    @cached_property
    def effective(self) -> np.ndarray:
        """The fields as each pixel's class has them."""
        return np.where(self.bare, self.fields, self.region.held)

    @cached_property
    def behind(self) -> np.ndarray:
        cast = np.stack([self.constants.cast(side, self.marks[1 - side]) for side in range(2)])
        return (cast + self.region.beyond) * self.region.exposure[:, None]

    @cached_property
    def nearby(self) -> np.ndarray:
        return self.behind[:, :1] + self.region.rim[:, None]

    @cached_property
    def background(self) -> np.ndarray:
        """With what goes through."""
        background = self.region.background.copy()
        background[:, 0] += self.region.through_sd * self.point["through"]
        return background

    @cached_property
    def unghosted(self) -> np.ndarray:
        mean = self.background + self.marks
        mean[:, 0] += self.effective[:, TONE]
        return mean

    @cached_property
    def strength(self) -> np.ndarray:
        return self.effective[:, STRENGTH, None] - self.marked * self.region.confined[:, None]

    @cached_property
    def ghost(self) -> np.ndarray:
        """Its mean."""
        return ghost_mean(self.strength, self.by_class("shift"), self.behind)

    @cached_property
    def ghost_variance(self) -> np.ndarray:
        return ghost_variance(
            self.by_class("scatter"), self.nearby, self.by_class("gain_sd"), self.behind
        )

    @cached_property
    def mean(self) -> np.ndarray:
        return self.unghosted + self.ghost

    @cached_property
    def variance(self) -> np.ndarray:
        return pixel_variance(self.noise, self.region.background_variance, self.ghost_variance)

    @cached_property
    def miss(self) -> np.ndarray:
        """Zero where nothing was seen."""
        return np.where(self.constants.seen, self.region.darkness - self.mean, 0)
