import cv2
import numpy as np
import pytest

from unbleed.scans.grids import Box, shrink
from unbleed.scans.paper import absorbance, stroke_width
from unbleed.scans.planes import enlarged

SHAPE = (400, 500)


@pytest.mark.parametrize("width", [3, 8])
def test_the_width_of_strokes(width):
    pixels = np.full(SHAPE, 0.9, np.float32)
    for x in range(60, 460, 60):
        cv2.circle(pixels, (x, 200), 20 + width, 0.2, -1)
        cv2.circle(pixels, (x, 200), 20, 0.9, -1)
    assert stroke_width(np.log(0.9 / pixels)) == pytest.approx(width, rel=0.15)


@pytest.mark.parametrize("step", [1, 2, 5])
def test_enlarging_undoes_shrinking_on_a_slope(step):
    slope = np.add.outer(np.arange(60), 2 * np.arange(80)).astype(np.float32)
    box = Box(7, 11, 50, 63)
    np.testing.assert_allclose(
        enlarged(shrink(slope, step), step, box), slope[box.slices], atol=1e-3
    )


def test_black_in_many_bands_has_a_finite_absorbance():
    np.testing.assert_allclose(absorbance(np.zeros((2, 2, 24), np.float32)), np.log(255), 1e-5)
