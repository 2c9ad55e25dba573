"""The region's model in NumPy, at one point of a chain."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from unbleed.models.family import Values
from unbleed.models.sheet.likelihood import INK, Classes, ghost_mean, ghost_variance, pixel_variance
from unbleed.models.sheet.region import (
    FIELDS,
    KNOTS,
    LEVEL_RATIO,
    PARAMETERS,
    STRENGTH,
    TONE,
    Region,
    pair_in,
)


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
    def deviation(self) -> np.ndarray:
        """Zero where nothing was seen."""
        return np.where(self.constants.seen, self.region.darkness - self.mean, 0)


# An exact joint draw of one side's knots and means, from their Gaussian conditional.
#
# Noise is added to the data and to the prior's mean, each with its own variance; the mode that
# results is a draw (Papandreou and Yuille's perturb-and-MAP).

_STEPS = np.array([-1, 0, 1])  # from a knot to those whose hats overlap its own


class FieldDraw:
    """Coefficients are standardised, as (field, coefficient): each level, then the mean."""

    def __init__(self, constants: Constants, side: int, free_means: Sequence[bool]) -> None:
        self.free, self.field_sd = np.array(free_means), constants.region.field_sd[side].copy()
        self.field_sd[:, -1] *= self.free
        self.side, self.shapes = side, [(d.shape[1], a.shape[1]) for d, a in constants.hats]
        self.down, self.across = constants.hats[0]
        # The levels nest, so each is a sum of the finest one's hats.
        blocks = [
            sparse.kron(
                *(
                    _coarser(n, m, LEVEL_RATIO**level)
                    for n, m in zip(self.shapes[0], shape, strict=True)
                )
            )
            for level, shape in enumerate(self.shapes)
        ]
        blocks.append(sparse.csr_array(np.ones((blocks[0].shape[0], 1))))
        self.to_finest = sparse.block_diag(
            [
                sparse.hstack([sd * block for sd, block in zip(of_field, blocks, strict=True)])
                for of_field in self.field_sd
            ],
            format="csr",
        )
        self.pairs_down, self.pairs_across = (
            np.hstack([hats * _shifted(hats, step) for step in _STEPS])
            for hats in constants.hats[0]
        )
        self.pattern = _pattern(*self.shapes[0])
        self.from_finest = sparse.csr_array(self.to_finest.T)
        self.prior = sparse.eye_array(self.from_finest.shape[0], format="csr")

    def _precision(self, planes: Sequence[np.ndarray]) -> sparse.csr_array:
        """From the pixels' weights for tone with tone, with strength, and strength with itself."""
        sums = np.ravel([self.pairs_down.T @ plane @ self.pairs_across for plane in planes])
        at = self.pattern
        finest = sparse.csr_array((sums[at.data], at.indices, at.indptr), at.shape)
        return self.from_finest @ (finest @ self.to_finest) + self.prior

    def draw(self, rng: np.random.Generator, state: State) -> list[np.ndarray]:
        """Each level's standard knots (field, row, column), and then both means."""
        side, region = self.side, state.region
        weight, behind = (
            (state.bare & state.constants.seen)[side] / state.variance[side],
            state.behind[side],
        )
        held = [state.pair(name)[side] for name in FIELDS]
        centre = np.where(self.free, region.field_mean[side], held)
        # What the coefficients have to explain: the miss, and what they explain of it now.
        now = state.fields[side] - region.slow[side] - centre[:, None, None]
        target = state.deviation[side] + now[STRENGTH] * behind
        target[0] += now[TONE]
        pull = weight * target + np.sqrt(weight) * rng.standard_normal(target.shape)
        linear = [self.down.T @ plane @ self.across for plane in (pull[0], (pull * behind).sum(0))]
        planes = weight[0], weight[0] * behind[0], (weight * behind**2).sum(0)
        right = self.from_finest @ np.ravel(linear) + rng.standard_normal(self.prior.shape[0])
        matrix = self._precision(planes).T  # the same, in the format that SuperLU takes
        drawn = splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve(right)
        ends = np.cumsum([rows * columns for rows, columns in self.shapes])
        *knots, means = np.split(drawn.reshape(2, -1), ends, axis=1)
        means = centre + self.field_sd[:, -1] * means[:, 0]
        return [
            *(k.reshape(2, *shape) for k, shape in zip(knots, self.shapes, strict=True)),
            *means,
        ]


def _pattern(rows: int, columns: int) -> sparse.csr_array:
    """For each pair of the finest knots that share pixels, its place among the sums of products."""
    place = np.arange(27 * rows * columns).reshape(3, 3, rows, 3, columns)
    first, second, down, y, across, x = np.indices((2, 2, 3, rows, 3, columns)).reshape(6, -1)
    v, u = y + _STEPS[down], x + _STEPS[across]
    inside = (v >= 0) & (v < rows) & (u >= 0) & (u < columns)
    pair = np.array([(first * rows + y) * columns + x, (second * rows + v) * columns + u])
    places = place[first + second, down, y, across, x]
    return sparse.csr_array((places[inside], tuple(pair[:, inside])), (2 * rows * columns,) * 2)


def _coarser(fine: int, coarse: int, ratio: int) -> sparse.csr_array:
    distance = np.arange(fine)[:, None] / ratio - np.arange(coarse)
    return sparse.csr_array(np.maximum(1 - np.abs(distance), 0))


def _shifted(hats: np.ndarray, step: int) -> np.ndarray:
    """Column j is the hat of knot j + `step`."""
    return np.pad(hats, ((0, 0), (1, 1)))[:, 1 + step : hats.shape[1] + 1 + step]
