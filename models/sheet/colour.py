"""The scale on which ghosts add, and the colour axes along which pixels vary independently."""

from typing import NamedTuple, Self

import cv2
import numpy as np

from unbleed.scans.paper import BLACK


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
