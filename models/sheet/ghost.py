"""How one side's marks show on another: on what scale, and by what response, blur and colour."""

from typing import Any, NamedTuple, Self

import cv2
import numpy as np

from unbleed.models.sheet.tuning import TUNING
from unbleed.scans.paper import BLACK
from unbleed.scans.planes import blurred


class Scale(NamedTuple):
    """Darkness: optical density, or if `additive` the light that is missing."""

    additive: bool = False

    def darkness(self, pixels: np.ndarray) -> np.ndarray:
        if self.additive:
            return 1 - pixels
        darkness = pixels + np.float32(BLACK)
        cv2.log(darkness.ravel(), darkness.ravel())
        return np.negative(darkness, out=darkness)

    def pixels(self, darkness: np.ndarray) -> np.ndarray:
        return 1 - darkness if self.additive else np.exp(-darkness) - BLACK

    def without(self, pixels: np.ndarray, ghost: np.ndarray) -> np.ndarray:
        """`pixels` with a `ghost` taken out. They stay exactly as they are where there is none."""
        gain = np.maximum(ghost, 0)
        if not self.additive:
            gain = (np.exp(gain, out=gain) - 1) * (pixels + np.float32(BLACK))
        gain += pixels
        return np.minimum(gain, 1, out=gain)


class Axes(NamedTuple):
    """The first axis is grey, the channels' mean. The others are hues that don't vary with it."""

    from_channels: np.ndarray  # (axis, channel)
    to_channels: np.ndarray

    @classmethod
    def of(cls, detail: np.ndarray) -> Self:
        """From a sample (pixel, channel) of how the paper varies."""
        channels = detail.shape[1]
        covariance = detail.T.astype(float) @ detail / max(len(detail), 1) + 1e-7
        grey = np.full(channels, 1 / channels)
        colour = covariance @ grey / (grey @ covariance @ grey)
        rest = np.eye(channels) - np.outer(colour, grey)
        # Orthonormal among the differences between channels, even if those never vary.
        contrasts = np.linalg.svd(grey[None])[2][1:]
        turn = np.linalg.eigh(contrasts @ rest @ covariance @ rest.T @ contrasts.T)[1][:, ::-1]
        forward = np.vstack([grey, turn.T @ contrasts @ rest / np.sqrt(channels)])
        return cls(forward, np.linalg.inv(forward))


# The response is a mixture of these curves (saturation, toe): in proportion to the density behind
# or to the light that it stops, and with or without pale marks. See `curve`.
RESPONSES = ((0.0, 0.0), (1.0, 0.0), (0.0, 0.35), (1.0, 0.35), (3.0, 0.15))


class GhostShape(NamedTuple):
    """The ghost of the marks behind, at strength 1. Planes are (channel, y, x)."""

    unit: float  # the darkness behind that passes the response curve unchanged
    curves: np.ndarray  # the share of each of the `RESPONSES`
    widths: np.ndarray  # standard deviations of the blurs, in pixels
    shares: np.ndarray  # of each blur
    colour: np.ndarray  # (this side's plane, the other's channel)

    @classmethod
    def none(cls) -> Self:
        """For a side that has nothing behind it."""
        widths = np.array(TUNING.blur_widths)
        return cls(1.0, np.eye(len(RESPONSES))[0], widths, np.eye(len(widths))[0], np.zeros((1, 1)))

    def response(self, marks: Any, xp: Any = np) -> Any:
        """For arrays, or with `xp` for tensors."""
        terms = zip(self.curves.tolist(), RESPONSES, strict=True)
        return sum(share * curve(marks, self.unit, *kind, xp) for share, kind in terms if share)

    def blur(self, planes: np.ndarray) -> np.ndarray:
        total = np.zeros_like(planes)
        for width, share in zip(self.widths.tolist(), self.shares.tolist(), strict=True):
            if share:
                total += share * blurred(planes, width)
        return total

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


def less_grain(ghost: np.ndarray, expected: np.ndarray, stroke: float) -> np.ndarray:
    """A ghost is soft, so fine detail that was not expected stays: grain, or a pale line."""
    return expected + blurred(ghost - expected, TUNING.grain * stroke)


def bounded(ghost: np.ndarray, bound: np.ndarray) -> np.ndarray:
    """Scaled down to where its grey is within the `bound`: the mode under the truncated prior."""
    return ghost * np.minimum(np.maximum(bound, 0) / np.maximum(ghost[0], 1e-6), 1)


def curve(marks: Any, unit: float, saturation: float, toe: float, xp: Any = np) -> Any:
    """A response that is 0 at 0, and `unit` at `unit`."""
    return _rise(marks, unit, saturation, toe, xp) * curve_scale(unit, saturation, toe)


def curve_scale(unit: float, saturation: float, toe: float) -> float:
    return float(unit / _rise(unit, unit, saturation, toe, np))


def _rise(marks: Any, unit: float, saturation: float, toe: float, xp: Any) -> Any:
    stopped = -xp.expm1(-saturation * marks) if saturation else marks
    return stopped * marks**2 / (marks**2 + (toe * unit) ** 2) if toe else stopped
