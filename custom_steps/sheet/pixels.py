"""What the sheet model says of each pixel, once the fields and shades are given."""

import cv2
import numpy as np

from unbleed.custom_steps.label_fields import mean_field_probability
from unbleed.custom_steps.sheet import kernels
from unbleed.models.sheet.spec import (
    CLASS_ODDS,
    CLASSES,
    INK_SPREAD,
    SHADE_FLOORS,
    Shades,
    SheetSpec,
    SideData,
    Strokes,
)

LABEL_PASSES = 2  # each carries a pixel's influence two pixels farther
FULL_INK = 1.5  # a stroke this dense is never thought faded, however black the rest
PALEST_STROKE = 0.5  # as a share of the ink level


class Pixels:
    """`data` under the fields' finest `knots` (field, patch, y, x).

    Unless they are given, `strokes` are read off what the fields leave unexplained.
    """

    def __init__(
        self,
        data: SideData,
        knots: np.ndarray,
        shades: Shades,
        spec: SheetSpec,
        strokes: Strokes | None = None,
    ) -> None:
        self.data, self.spec, self.shades = data, spec, shades
        self.shape = data.density.shape
        fields = np.empty((2, *self.shape), np.float32)
        knots = np.ascontiguousarray(knots, np.float32)
        for at in np.ndindex(fields.shape[:2]):
            kernels.interpolate_knots(knots[at], data.cell, fields[at])
        self.tone, self.ghost = fields
        self.ghost *= data.behind
        self.residual = data.density - self.tone
        self.residual -= self.ghost
        self.strokes = strokes or self._nearby_strokes()

    def _nearby_strokes(self) -> Strokes:
        depth, fringe = np.empty((2, *self.shape), np.float32)
        _, scatter, ink_level = self.shades
        if self.spec.soft_strokes:
            window = np.ones((self.data.cell // 2 + 1,) * 2, np.uint8)
            for patch, doubt in enumerate(self.data.doubt):
                surely_own = cv2.scaleAdd(doubt, -2 * scatter, self.residual[patch])
                cv2.dilate(surely_own, window, depth[patch])
            depth *= np.float32(1 / min(ink_level, FULL_INK))
            np.greater(depth, 0.6, out=fringe)
            depth.clip(max(PALEST_STROKE, min(SHADE_FLOORS.ink_level / ink_level, 1)), 1, out=depth)
        else:
            depth[...], fringe[...] = 1, 0
        return Strokes(depth, fringe, self.spec.pale_level(ink_level))

    def _terms(self) -> tuple[tuple[np.ndarray, ...], tuple[np.float32, ...]]:
        noise, scatter, ink_level = self.shades
        depth, fringe, pale_level = self.strokes
        given = self.data.seen, self.data.doubt, depth, fringe
        law = noise, scatter, pale_level, ink_level, INK_SPREAD
        return tuple(plane.ravel() for plane in given), tuple(map(np.float32, law))

    def class_scores(self) -> np.ndarray:
        """Log-likelihood, less a constant, plus prior log odds: (class, patch, y, x)."""
        scores = np.empty((len(CLASSES), *self.shape), np.float32)
        odds = np.array(CLASS_ODDS, np.float32)
        kernels.score_classes(self.residual.ravel(), *self._terms(), odds, scores.ravel())
        return scores

    def class_probability(self) -> np.ndarray:
        """The mean-field posterior of the labels, as (class, patch, y, x)."""
        patches = [
            mean_field_probability(None, scores, self.spec.beta, [len(CLASSES)], 4, LABEL_PASSES)[0]
            for scores in self.class_scores().swapaxes(0, 1)
        ]
        return patches[0][:, None] if len(patches) == 1 else np.stack(patches, axis=1)

    def weights(self, probability: np.ndarray) -> np.ndarray:
        """Each pixel's precision, and that times what the fields have to explain there."""
        out = np.empty((2, *self.shape), np.float32)
        density = self.data.density.ravel()
        kernels.weigh_pixels(probability.ravel(), density, *self._terms(), out.ravel())
        return out

    def cell_sums(self, weights: np.ndarray) -> np.ndarray:
        """What `FieldEvidence` is made from."""
        patches, cell = self.shape[0], self.data.cell
        sums = np.empty((patches, 5, 3, 3, *(size // cell for size in self.shape[1:])), np.float32)
        for patch in range(patches):
            kernels.sum_cells(*weights[:, patch], self.data.behind[patch], cell, sums[patch])
        return sums

    def layers(self, probability: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Posterior mean densities of the side's own marks and of the ghost."""
        out = np.empty((2, *self.shape), np.float32)
        residual = self.residual.ravel()
        kernels.share_residual(probability.ravel(), residual, *self._terms(), out.ravel())
        out[1] += self.ghost
        return out[0], out[1]
