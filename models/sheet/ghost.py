"""How one side's marks show on another: through a response curve, a blur and a colour."""

from typing import Any, NamedTuple, Self

import cv2
import numpy as np

from unbleed.models.sheet.tuning import BLUR_WIDTHS, RESPONSES

_SLIGHT = 1e-4  # a darkness or a strength that no scan shows


class GhostShape(NamedTuple):
    """The ghost of the marks behind, at strength 1. Planes are (channel, y, x)."""

    unit: float  # the darkness behind that passes the response curve unchanged
    curves: np.ndarray  # the share of each of the `RESPONSES`
    widths: np.ndarray  # standard deviations of the blurs, in pixels
    shares: np.ndarray  # of each blur
    colour: np.ndarray  # (this side's axis, the other's channel)

    @classmethod
    def none(cls) -> Self:
        """For a side that has nothing behind it."""
        curves, shares = np.eye(len(RESPONSES))[0], np.eye(len(BLUR_WIDTHS))[0]
        return cls(1.0, curves, np.array(BLUR_WIDTHS), shares, np.zeros((1, 1)))

    @property
    def reach(self) -> int:
        return reach_of(self.widths[self.shares > 0].max(initial=0))

    def response(self, marks: Any, xp: Any = np) -> Any:
        """For arrays, or with `xp` for tensors."""
        terms = zip(self.curves.tolist(), RESPONSES, strict=True)
        return sum(share * curve(marks, self.unit, *kind, xp) for share, kind in terms if share)

    def core_and_halo(self) -> tuple[float, float, float]:
        """The blur in brief: the widths of its core and of its halo, and the halo's share."""
        usual = self.widths[np.searchsorted(self.shares.cumsum(), 0.4 * self.shares.sum())]
        halo = self.widths > 2 * max(usual, self.widths[1])

        def width(part: np.ndarray) -> float:
            return float(
                np.sqrt(self.shares[part] @ self.widths[part] ** 2 / self.shares[part].sum())
            )

        share = float(self.shares[halo].sum())
        return width(~halo), width(halo) if share else width(~halo), share


def as_one_ghost(
    parts: np.ndarray, strengths: np.ndarray, mixed_as_usual: np.ndarray, usual: float
) -> tuple[np.ndarray, np.ndarray]:
    """A strength (y, x) and a ghost (axis, y, x) whose product is the sum of several ghosts.

    `parts` (ghost, axis, y, x) have `strengths` (ghost, y, x). The result's grey is that of their
    usual mix, so that they scatter, soak and spare marks as one ghost of the `usual` strength does.
    """
    whole, floor = np.einsum("gyx,gayx->ayx", strengths, parts), np.float32(_SLIGHT)
    strength = (whole[0] + floor * np.float32(usual)) / (mixed_as_usual[0] + floor)
    hues = whole[1:] / np.maximum(strength, floor)
    whole[1:] = np.where(strength > floor, hues, mixed_as_usual[1:])
    whole[0] = mixed_as_usual[0]
    return strength, whole


def curve(marks: Any, unit: float, saturation: float, toe: float, xp: Any = np) -> Any:
    """A response that is 0 at 0, and `unit` at `unit`."""
    return _rise(marks, unit, saturation, toe, xp) * curve_scale(unit, saturation, toe)


def curve_scale(unit: float, saturation: float, toe: float) -> float:
    return float(unit / _rise(unit, unit, saturation, toe, np))


def _rise(marks: Any, unit: float, saturation: float, toe: float, xp: Any) -> Any:
    stopped = -xp.expm1(-saturation * marks) if saturation else marks
    return stopped * marks**2 / (marks**2 + (toe * unit) ** 2) if toe else stopped


def reach_of(width: float) -> int:
    return 4 * int(np.ceil(2.8 * width / 4)) + 4 * int(width > 2)


def taps(width: float) -> np.ndarray:
    return cv2.getGaussianKernel(2 * int(2.8 * width + 0.5) + 1, width or 1).ravel()
