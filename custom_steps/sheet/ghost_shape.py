"""The mean field's update of a ghost's blur, response and colour. Each is a weighted regression.

Tone and strength are left free in each patch, so that fields which were fitted to the old shape
don't hold it in place.
"""

import numpy as np
from scipy import optimize

from unbleed.custom_steps.sheet.blurring import blurred
from unbleed.custom_steps.sheet.casting import blurred_as, responses
from unbleed.custom_steps.sheet.pixels import Pixels
from unbleed.models.sheet import tuning
from unbleed.models.sheet.colour import Axes, mixed
from unbleed.models.sheet.ghost import GhostShape, reach_of
from unbleed.models.sheet.spec import SheetSpec

ROUNDS = 6
NEGLIGIBLE = 0.02  # share of a blur that is not worth computing
STRENGTH_RIDGE = 0.05  # keeps patches with next to nothing behind them at the usual strength
COLOUR_RIDGE = 3e-3  # draws the colour towards that of the marks behind


def first_shape(unit: float, cell: int, axes: Axes, channels: int, spec: SheetSpec) -> GhostShape:
    widths = np.multiply(tuning.BLUR_WIDTHS, cell / 8)
    shares = np.eye(len(widths))[3 * spec.blurred_ghost]
    curves = np.eye(len(tuning.RESPONSES))[0]
    return GhostShape(unit, curves, widths, shares, plain_colour(axes, channels, spec))


def plain_colour(axes: Axes, channels: int, spec: SheetSpec) -> np.ndarray:
    """Each channel casts into the same channel, if the two sides have the same ones."""
    own = len(axes.from_channels)
    alike = own == channels and spec.ghost_colour
    return axes.from_channels @ (np.eye(own) if alike else np.full((own, channels), 1 / channels))


def margin_for(shape: GhostShape) -> int:
    return reach_of(shape.widths[-1])


def better_shape(
    shape: GhostShape,
    marks: np.ndarray,
    pixels: Pixels,
    number: int,
    axes: Axes,
    spec: SheetSpec,
) -> GhostShape:
    """`marks` (channel, y, x) lie behind square patches, each with its margin, one above another.

    They cast the ghost with this `number`.
    """
    patches = _Patches(pixels, number, margin_for(shape))
    plain = plain_colour(axes, len(marks), spec)
    marks = marks.astype(np.intp)  # or each look-up would convert them

    def in_grey(each: GhostShape) -> np.ndarray:
        return mixed(each.colour[:1], responses(each).take(marks, mode="wrap"))[0]

    if spec.blurred_ghost:
        grey = in_grey(shape)
        planes = [blurred(grey, width) for width in shape.widths]
        shares = patches.best_mix(planes, shape.shares)
        shares *= shares > NEGLIGIBLE * shares.sum()
        shape = shape._replace(shares=shares / shares.sum())
    if spec.ink_response:
        each = (shape._replace(curves=one) for one in np.eye(len(shape.curves)))
        planes = [blurred_as(shape, in_grey(one)) for one in each]
        curves = patches.best_mix(planes, shape.curves)
        shape = shape._replace(curves=curves / curves.sum())
    if spec.ghost_colour and len(plain) > 1:
        planes = [blurred_as(shape, plane) for plane in responses(shape).take(marks, mode="wrap")]
        shape = shape._replace(colour=patches.best_colour(planes, plain))
    return shape


class _Patches:
    def __init__(self, pixels: Pixels, number: int, margin: int) -> None:
        self.margin, self.width = margin, pixels.residual.shape[2]
        self.weight = self._split(pixels.shares.evidence[0])
        self.strength = self._split(pixels.strengths[number])
        others = np.delete(pixels.expected_ghosts, number, axis=0).sum(0)
        unexplained = pixels.patch.datum - others
        grey = (
            pixels.shares.evidence[3] / (pixels.shares.evidence[0] + np.float32(1e-9)) - others[0]
        )
        self.targets = np.stack([self._split(plane) for plane in (grey, *unexplained[1:])], axis=1)
        self.bare = self._split(pixels.probability[tuning.PAPER])

    def _split(self, plane: np.ndarray) -> np.ndarray:
        if (outer := plane.shape[1]) > self.width:
            inner = slice(self.margin, self.margin + self.width)
            plane = plane.reshape(-1, outer, outer)[:, inner, inner]
        return plane.reshape(-1, self.width**2)

    def _sums(self, planes: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In each patch, the products of centred `planes` with each other and with the targets."""
        planes = planes - (planes @ weight[..., None]) / (weight.sum(1)[:, None, None] + 1e-9)
        weighted = planes * weight[:, None]
        return tuple((weighted @ x.swapaxes(1, 2)).astype(float) for x in (planes, self.targets))

    def best_mix(self, basis: list[np.ndarray], start: np.ndarray) -> np.ndarray:
        """Weights of 0 or more for the `basis` planes."""
        gram, cross = self._sums(np.stack([self._split(p) for p in basis], axis=1), self.weight)
        mix, cross = start, cross[..., 0]
        for _ in range(ROUNDS):
            power, explained = gram @ mix @ mix, cross @ mix
            if min(explained.sum(), power.sum()) <= 0:
                return mix
            prior = STRENGTH_RIDGE * power.mean()
            strength = np.maximum(explained + prior * explained.sum() / power.sum(), 0) / (
                power + prior
            )
            pooled = np.einsum("b,bpq->pq", strength**2, gram)
            # The planes may be alike to within rounding, so no direction is left quite flat.
            sizes, turn = np.linalg.eigh(pooled)
            roots = np.sqrt(np.maximum(sizes, 0) + 1e-6 * sizes[-1] + 1e-30)
            best = optimize.nnls((turn * roots).T, strength @ cross @ turn / roots)[0]
            mix = best if best.any() else mix
        return mix

    def best_colour(self, basis: list[np.ndarray], plain: np.ndarray) -> np.ndarray:
        """The hues of the ghost, from each channel behind. Its grey stays their mean."""
        planes = np.stack([self._split(plane) * self.strength for plane in basis], axis=1)
        gram, cross = (each.sum(0) for each in self._sums(planes, self.weight * self.bare))
        ridge = COLOUR_RIDGE * np.trace(gram) + 1e-9
        colour = np.linalg.solve(gram + ridge * np.eye(len(gram)), cross + ridge * plain.T).T
        return np.vstack([plain[:1], colour[1:]])
