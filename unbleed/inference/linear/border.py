"""The backdrop round a leaf, or the black that registration leaves at one image's edge.

Its step is too sharp for a smooth background, and black is too noisy in density, so a fit would
take it for ink. Writing in a shadow is no border, and nor is the paper round that writing.
"""

import cv2
import numpy as np

from unbleed.models.linear.mixtures import Mixtures
from unbleed.scans.planes import blurred, dilated, grey, local_mean, opened

Array = np.ndarray
_WINDOW = 31  # pixels: wider than a stroke
_DARK, _LIGHT = 0.6, 1.12  # in any channel: of the usual paper's light, and of the best lit's
_LEAST_RUN = 2 * _WINDOW  # pixels of the image's edge; a stroke that is cut off covers fewer
_LEAST_STEP = 0.15  # of the paper's light, across its rim; uneven light changes less
_RIM = 3  # pixels over which a scanner blurs the leaf's edge


class _Image:
    """One mixture, as (channel, y, x), with its paper and its border."""

    def __init__(self, planes: Array) -> None:
        smooth = np.pad(blurred(planes, 1), ((0, 0), *[(_WINDOW, _WINDOW)] * 2), "edge")
        inside = np.s_[:, _WINDOW:-_WINDOW, _WINDOW:-_WINDOW]
        background = -opened(-smooth, _WINDOW)[inside]
        self.depth = grey(background - smooth[inside])
        # The paper is what lies under the writing, however much of the image is backdrop.
        levels, weights = background[:, ::4, ::4], self.depth[::4, ::4].astype(float) ** 2 + 1e-30
        paper = np.quantile(levels, (0.5, 0.95), (1, 2), weights=weights, method="inverted_cdf")
        self.paper, lit = paper[..., None, None]
        other = (background < _DARK * self.paper) | (background > _LIGHT * lit)
        self.border = _border_among(other.any(0), background / (self.paper + 1e-6))

    def is_padded(self) -> bool:
        """Whether its border has no noise, as no scanner saw it."""
        return not self.border.any() or np.median(self.depth[self.border]) < 1e-4

    def near_marks(self, region: Array) -> Array:
        """Round those that stand clear of the noise, well within a `region`."""
        if not (within := ~_grown(~region, 2 * _RIM)).any():
            return within
        least = 3 * np.median(self.depth[within]) + 0.01 * self.paper.mean()
        return _grown(within & (self.depth > least), _WINDOW / 2)


def without_border(data: Mixtures) -> Mixtures:
    """Pixels on any image's border become missing, unless another has writing there.

    That writing must still be labelled, so the border is then filled with what it would show.
    """
    images = [_Image(planes) for planes in data.planes]
    if not any(image.border.any() for image in images):
        return data
    blank = np.array([_grown(i.border, _RIM) & ~i.near_marks(i.border) for i in images])
    # A backdrop lies in all images, though in some bands it has the paper's tone.
    backdrop = blank[[not image.is_padded() for image in images]].sum(0) > 1
    lost, written = blank.any(0), np.zeros(data.shape, bool)
    if np.count_nonzero(~lost) < _WINDOW**2:
        return data
    in_some = _grown(lost & ~backdrop, 2 * _RIM)
    for image, own in zip(images, blank, strict=True):
        written |= image.near_marks(in_some & ~own) & ~own
    seen = ~lost | (written & ~backdrop)
    planes = data.planes.copy()
    for number in np.flatnonzero((blank & seen).any((1, 2))).tolist():
        _fill(planes, number, blank, seen)
    return Mixtures.of(np.moveaxis(planes, 1, 3), mask=seen)


def _fill(planes: Array, number: int, blank: Array, seen: Array) -> None:
    """With its paper nearby, darkened by its usual share of the most alike image's marks."""
    whole, gap = ~blank.any(0), blank[number] & seen
    logs = np.log(planes[:, :, ::2, ::2][..., whole[::2, ::2]] + 0.02)
    likeness = np.corrcoef(logs.mean(1))[number] - 2 * blank[:, gap].mean(1)
    likeness[number] = -np.inf
    both = np.log(planes[[number, likeness.argmax()]] + 0.02)
    own, its = (-opened(-blurred(each, 1), _WINDOW) - each for each in both)
    marked = whole & (grey(its) >= np.quantile(grey(its)[whole], 0.995) / 2)
    # Under the median, as on some of those marks this image has ink of its own.
    share = np.quantile(own[:, marked] / (its[:, marked] + 1e-6), 0.3, 1)[:, None, None]
    bare = whole & (grey(own) <= np.quantile(grey(own)[whole], 0.7))
    paper = local_mean(both[0] + share * its, bare.astype(np.float32), _WINDOW)
    filled = np.exp(paper - share * its) - 0.02
    planes[number][:, gap] = np.rint(255 * filled[:, gap].clip(0, 1)) / 255


def _grown(mask: Array, reach: float) -> Array:
    return dilated(np.ascontiguousarray(mask).view(np.uint8), reach) > 0


def _border_among(other: Array, background: Array) -> Array:
    """The pieces of another tone that run along the image's edge, and end in a step."""
    count, found = cv2.connectedComponents(other.view(np.uint8))
    pieces = found.astype(np.int32)
    edges = np.concatenate([pieces[0], pieces[-1], pieces[:, 0], pieces[:, -1]])
    is_long = np.bincount(edges, minlength=count) >= _LEAST_RUN
    if not is_long[1:].any():
        return np.zeros_like(other)
    rim = other & _grown(~other, 1)
    step = (dilated(background, _RIM) + dilated(-background, _RIM))[:, rim].max(0)
    is_sharp = np.bincount(pieces[rim], step - _LEAST_STEP, count) > 0
    return other & (is_long & is_sharp)[pieces]
