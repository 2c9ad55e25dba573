"""Small filters on images (y, x, channel), planes and masks."""

from functools import reduce

import cv2
import numpy as np

from unbleed.scans.grids import Box, blur, enlarge, shrink


def opened(image: np.ndarray, window: float, shape: int = cv2.MORPH_RECT) -> np.ndarray:
    """Without what is darker than its surroundings and narrower than `window`."""
    element = cv2.getStructuringElement(shape, (round(window) | 1,) * 2)
    return cv2.morphologyEx(image, cv2.MORPH_OPEN, element).reshape(image.shape)


def closed(mask: np.ndarray, reach: float) -> np.ndarray:
    """With the gaps filled that are narrower than twice `reach`."""
    margin = round(reach) + 1
    square = np.ones((2 * margin - 1,) * 2, np.uint8)
    wider = cv2.morphologyEx(np.pad(mask, margin).view(np.uint8), cv2.MORPH_CLOSE, square)
    return wider[margin:-margin, margin:-margin] > 0


def grey(image: np.ndarray) -> np.ndarray:
    return image @ np.full(image.shape[2], 1 / image.shape[2], np.float32)


def darkest(image: np.ndarray) -> np.ndarray:
    return reduce(np.maximum, np.moveaxis(image, 2, 0))


def slopes(plane: np.ndarray) -> np.ndarray:
    """The gradient, as complex numbers."""
    x, y = (cv2.Sobel(plane, -1, *axis, ksize=1, scale=0.5) for axis in ((1, 0), (0, 1)))
    return x + np.complex64(1j) * y


def bridged(image: np.ndarray, known: np.ndarray, width: float) -> np.ndarray:
    """Means over about `width` pixels of those that are `known`; wider ones where few are."""
    step = max(int(width / 1.5), 1)
    sums = shrink(np.dstack([image * known[..., None], known]), step)
    pyramid = [blur(sums, 1.5)]
    while min(pyramid[-1].shape[:2]) > 2:
        pyramid.append(cv2.pyrDown(pyramid[-1]))
    whole = sums.mean((0, 1))
    means = np.broadcast_to(whole[:-1] / (whole[-1] + 1e-9), (1, 1, image.shape[2])).copy()
    for level in reversed(pyramid):
        wider = cv2.resize(means, level.shape[1::-1]).reshape(*level.shape[:2], -1)
        means = (level[..., :-1] + 0.03 * wider) / (level[..., -1:] + 0.03)
    return enlarge(means.astype(np.float32), step, Box(0, 0, *known.shape))
