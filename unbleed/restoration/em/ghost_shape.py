"""The M-step of a ghost's blur, response and colour: weighted regressions on a sample of patches.

Each patch has its own tone and strength, so that fields which were fitted to the old shape don't
hold it in place. The side's own marks have a haze too, which is a further regressor.
"""

import numpy as np
from scipy import optimize

from unbleed.models.sheet.ghost import RESPONSES, GhostShape
from unbleed.models.sheet.spec import SheetSpec
from unbleed.models.sheet.tuning import TUNING
from unbleed.restoration.em.side import Side
from unbleed.scans.grids import Box, cut
from unbleed.scans.planes import block_means, blurred, each, falloff, grey, mixed, per_plane

Array = np.ndarray
_SAMPLE, _PATCH = 150_000, 12  # pixels, and the side of a patch in strokes
_NEGLIGIBLE = 0.02  # a share of a mixture that is not worth computing
_TABLE, _DARKEST = 4096, 6.0  # entries of the response's table, and the darkness at its end


def first_shape(side: Side, unit: float, channels: int, width: float) -> GhostShape:
    """With the blur that is nearest to `width` pixels."""
    widths = np.multiply(TUNING.blur_widths, max(side.stroke, 3))
    shares = np.eye(len(widths))[np.abs(widths - width).argmin() * side.spec.blurred_ghost]
    colour = _plain_colour(len(side.darkness), channels, side.spec)
    return GhostShape(unit, np.eye(len(RESPONSES))[0], widths, shares, colour)


def _plain_colour(own: int, other: int, spec: SheetSpec) -> Array:
    return np.eye(own) if own == other and spec.ghost_colour else np.full((own, other), 1 / other)


def cast(shape: GhostShape, marks: Array) -> Array:
    """The ghost of the `marks` (channel, y, x) that lie behind, at strength 1. It uses them up."""
    for plane in marks:
        plane[...] = shape.blur(_response(shape, plane))
    return mixed(shape.colour, marks)


def _response(shape: GhostShape, marks: Array) -> Array:
    table = shape.response(np.arange(_TABLE, dtype=np.float32) * (_DARKEST / _TABLE))
    return table.astype(np.float32).take(
        (marks * (_TABLE / _DARKEST) + 0.5).astype(np.intp), mode="clip"
    )


def better_shape(
    side: Side,
    shape: GhostShape,
    marks: Array,
    strength: Array,
    others: list[Array],
    weight: Array,
) -> GhostShape:
    """The `marks` behind cast this ghost: what the `others` leave of the side's darkness."""
    patches = _Patches(side, marks, strength, others, weight, int(3 * shape.widths[-1]) + 1)
    spec = side.spec

    def in_grey(each: GhostShape) -> Array:
        return mixed(each.colour.mean(0, keepdims=True), _response(each, patches.marks))[0]

    if spec.blurred_ghost:
        plain, widths = in_grey(shape), shape.widths[: None if spec.haze else -1]
        shares = patches.best_mix(
            [blurred(plain, width) for width in widths.tolist()], shape.shares[: len(widths)]
        )
        shape = shape._replace(shares=np.pad(shares, (0, len(shape.widths) - len(widths))))
    if spec.ink_response:
        basis = [shape.blur(in_grey(shape._replace(curves=one))) for one in np.eye(len(RESPONSES))]
        shape = shape._replace(curves=patches.best_mix(basis, shape.curves))
    if spec.ghost_colour and len(side.darkness) > 1:
        plain = _plain_colour(len(side.darkness), len(marks), spec)
        shape = shape._replace(
            colour=patches.best_colour(shape.blur(_response(shape, patches.marks)), plain)
        )
    return shape


class _Patches:
    """Squares spread evenly over the marks behind. Those with a margin lie one above another."""

    def __init__(
        self,
        side: Side,
        marks: Array,
        strength: Array,
        others: list[Array],
        weight: Array,
        margin: int,
    ) -> None:
        self.margin, self.size = margin, (size := min(int(_PATCH * side.stroke), *weight.shape))
        written = block_means(
            np.minimum(marks[len(marks) // 2], TUNING.palest_ink) * side.leaf, size
        )
        total, count = np.cumsum(written**2 + 1e-9, dtype=float), max(_SAMPLE // size**2, 16)
        chosen = np.unique(np.searchsorted(total / total[-1], (np.arange(count) + 0.5) / count))
        corners = size * np.column_stack(np.divmod(chosen, written.shape[1]))
        self.boxes = [Box(top, left, top + size, left + size) for top, left in corners.tolist()]
        self.marks, self.target = (
            self._with_margin(marks),
            self._inner(self._with_margin(side.darkness) - sum(map(self._with_margin, others))),
        )
        own = grey(
            self._with_margin(side.darkness)
            - self._with_margin(side.ghost)
            - self._with_margin(side.level)
        )
        self.haze = self._inner(
            np.stack([blurred(np.maximum(own, 0), k * side.stroke) for k in (0.6, 1.4)])
        )
        self.strength, weight, level = (
            self._inner(self._with_margin(p))
            for p in (np.broadcast_to(strength, weight.shape)[None], weight[None], side.level)
        )
        # One tone serves a patch, so what lies on another background is left out.
        level = level.mean(1, keepdims=True)
        usual = [np.median(own[w >= 0.3 * w.max()]) for own, w in zip(level, weight, strict=True)]
        weight *= (1 - self._inner(self._with_margin(side.picture[None]))) ** 4
        self.weight = weight * falloff(level - per_plane(usual), TUNING.other_background)

    def _with_margin(self, planes: Array) -> Array:
        return each(
            lambda p: np.concatenate([cut(p, box.grown(self.margin)) for box in self.boxes]), planes
        )

    def _inner(self, planes: Array) -> Array:
        """(patch, plane, pixel)"""
        squares = planes.reshape(len(planes), len(self.boxes), -1, planes.shape[-1]).swapaxes(0, 1)
        inner = np.s_[self.margin : -self.margin]
        return squares[..., inner, inner].reshape(*squares.shape[:2], -1).astype(np.float32)

    def _sums(self, basis: Array, target: Array) -> tuple[Array, Array]:
        """In each patch, the products of the centred regressors with each other and the target."""
        planes = np.concatenate([self._inner(basis) * self.strength, self.haze, target], axis=1)
        planes -= planes @ self.weight.mT / (self.weight.sum(2, keepdims=True) + 1e-9)
        sums, count = ((planes * self.weight) @ planes.mT).astype(float), -target.shape[1]
        return sums[:, :count, :count], sums[:, :count, count:]

    def best_mix(self, basis: list[Array], start: Array) -> Array:
        """Shares of the `basis` planes, fitted in turn with the patches' strengths."""
        gram, cross = self._sums(np.stack(basis), self.target.mean(1, keepdims=True))
        mix, haze, n = start, np.zeros(2), len(basis)
        for _ in range(4):
            power, pull = (
                gram[:, :n, :n] @ mix @ mix,
                (cross[:, :n, 0] - gram[:, :n, n:] @ haze) @ mix,
            )
            usual, held = pull.sum() / (power.sum() + 1e-9), 0.05 * power.mean() + 1e-9
            scales = np.ones(gram.shape[:2])
            scales[:, :n] = (np.maximum(pull + held * usual, 0) / (power + held))[:, None]
            pooled = np.einsum("bp,bq,bpq->pq", scales, scales, gram)
            mix, haze = np.split(_nonnegative(pooled, (scales * cross[..., 0]).sum(0)), [n])
            if not mix.any():
                return start
        mix *= mix > _NEGLIGIBLE * mix.sum()
        return mix / mix.sum()

    def best_colour(self, basis: Array, plain: Array) -> Array:
        """Each channel of the ghost from those behind, drawn towards the `plain` matrix."""
        gram, cross = (sums.sum(0) for sums in self._sums(basis, self.target))
        n = len(basis)
        ridge, size = (
            TUNING.colour_ridge * np.trace(gram[:n, :n]) + 1e-9,
            cross[:n].mean() / (gram[:n, :n].mean() + 1e-12),
        )
        gram[:n, :n] += ridge * np.eye(n)
        cross[:n] += ridge * max(size, 1e-3) * plain.T
        colour = np.array([_nonnegative(gram, pull)[:n] for pull in cross.T])
        return colour * len(colour) / colour.sum() if colour.any() else plain


def _nonnegative(gram: Array, cross: Array) -> Array:
    """Least squares from the normal equations. Regressors may be alike to within rounding."""
    sizes, turn = np.linalg.eigh(gram)
    roots = np.sqrt(np.maximum(sizes, 0) + 1e-6 * max(sizes[-1], 0) + 1e-30)
    return optimize.nnls((turn * roots).T, cross @ turn / roots)[0]
