"""The backdrop round a leaf, or the black that registration leaves at an image's edge."""

import cv2
import numpy as np

from unbleed.scans.planes import blurred, dilated, grey, opened

_WINDOW = 31  # pixels: wider than a stroke
_DARK = 0.6  # of the paper's light, in any channel
_LEAST_RUN = 2 * _WINDOW  # pixels of the image's edge; a stroke that is cut off covers fewer
_RIM = 3  # pixels over which a scanner blurs the leaf's edge


def dark_border(planes: np.ndarray) -> np.ndarray:
    """Where (y, x) any of the mixtures (mixture, channel, y, x) shows one, and none has a mark.

    Its step is too sharp for a smooth background, and its noise too great in density, so a fit
    would take it for ink. Writing in a shadow is no border, and nor is the paper round it.
    """
    border, marks = np.zeros(planes.shape[2:], bool), []
    for image in planes:
        smooth = np.pad(blurred(image, 1), ((0, 0), *[(_WINDOW, _WINDOW)] * 2), "edge")
        inside = np.s_[:, _WINDOW:-_WINDOW, _WINDOW:-_WINDOW]
        background = -opened(-smooth, _WINDOW)[inside]
        depth = grey(background - smooth[inside])
        # The paper is what lies under the writing, however much of the image is backdrop.
        levels, weights = background[:, ::4, ::4], depth[::4, ::4].astype(float) ** 4 + 1e-30
        paper = np.quantile(levels, 0.5, (1, 2), weights=weights, method="inverted_cdf")
        border |= _along_the_edge((background < _DARK * paper[:, None, None]).any(0))
        marks.append((depth, paper.mean()))
    if not border.any():
        return border
    within = dilated((~border).view(np.uint8), _RIM) == 0
    written = np.zeros_like(border)
    for depth, paper in marks if within.any() else ():
        written |= within & (depth > 3 * np.median(depth[within]) + 0.01 * paper)
    return dilated(border.view(np.uint8), _RIM) > dilated(written.view(np.uint8), _WINDOW / 2)


def _along_the_edge(dark: np.ndarray) -> np.ndarray:
    count, pieces = cv2.connectedComponents(dark.view(np.uint8))
    edges = pieces[0], pieces[-1], pieces[:, 0], pieces[:, -1]
    runs = sum(np.bincount(edge, minlength=count) for edge in edges)
    return dark & (runs >= _LEAST_RUN)[pieces]
