"""What the sheet model says of each pixel, once the fields and shades are given."""

import numpy as np

from unbleed.custom_steps.label_fields import mean_field_probability
from unbleed.custom_steps.sheet import kernels
from unbleed.models.sheet.spec import CLASSES, Shades, SheetSpec, SideData, Y, class_moments

LABEL_PASSES = 3
LABEL_REACH = 2 * LABEL_PASSES  # how far a pixel's influence travels in those passes


class Pixels:
    """`data` under the fields' finest `knots` (field, patch, y, x)."""

    def __init__(self, data: SideData, knots: np.ndarray, shades: Shades, spec: SheetSpec) -> None:
        self.data, self.spec = data, spec
        self.shape = data.density.shape
        self.density, self.seen, self.behind = (
            data.density.ravel(),
            data.seen.ravel(),
            data.doubt.ravel(),
        )
        fields = np.empty((2, *self.shape), np.float32)
        knots = np.ascontiguousarray(knots, np.float32)
        for at in np.ndindex(fields.shape[:2]):
            kernels.interpolate_knots(knots[at], data.cell, fields[at])
        self.tone, self.strength = fields
        self.ghost = self.strength * data.behind
        self.residual = (data.density - self.tone - self.ghost).ravel()
        self.use(shades)

    def use(self, shades: Shades) -> None:
        mean, variance = (part.astype(np.float32) for part in class_moments(shades, self.spec.edge))
        self.law = mean, variance, np.float32(shades.noise**2), np.float32(shades.scatter**2)

    def class_scores(self) -> np.ndarray:
        """Log-likelihoods (class, patch, y, x), less a constant."""
        scores = np.empty((len(CLASSES), *self.shape), np.float32)
        kernels.score_classes(self.residual, self.behind, self.seen, self.law, scores.ravel())
        scores += np.float32(Y["prior"])[:, None, None, None]
        return scores

    def class_probability(self) -> np.ndarray:
        """The mean-field posterior of the labels, as (class, pixel)."""
        scores, beta = self.class_scores(), self.spec.beta
        patches = [
            mean_field_probability(None, scores[:, patch], beta, [len(CLASSES)], 4, LABEL_PASSES)[0]
            for patch in range(self.shape[0])
        ]
        joined = patches[0] if len(patches) == 1 else np.stack(patches, axis=1)
        return joined.reshape(len(CLASSES), -1)

    def weights(self, probability: np.ndarray) -> np.ndarray:
        """Each pixel's precision, and that times what the fields have to explain there."""
        out = np.empty((2, self.density.size), np.float32)
        kernels.weigh_pixels(probability, self.density, self.behind, self.seen, self.law, out)
        return out.reshape(2, *self.shape)

    def cell_sums(self, weights: np.ndarray) -> np.ndarray:
        """What `FieldEvidence` is made from."""
        patches, cell = self.shape[0], self.data.cell
        sums = np.empty((patches, 5, 3, 3, *(size // cell for size in self.shape[1:])), np.float32)
        for patch in range(patches):
            kernels.sum_cells(*weights[:, patch], self.data.behind[patch], cell, sums[patch])
        return sums

    def layers(self, probability: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Posterior mean densities of the side's own marks and of the ghost."""
        out = np.empty((2, self.density.size), np.float32)
        kernels.share_residual(probability, self.residual, self.behind, self.law, out)
        marks, ghost = out.reshape(2, *self.shape)
        ghost += self.ghost
        return marks, ghost
