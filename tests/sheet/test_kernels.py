"""The sheet model's compiled loops against plain NumPy and OpenCV."""

import cv2
import numba
import numpy as np
import pytest
from scipy import ndimage, stats

from unbleed.custom_steps.sheet import ghost_window
from unbleed.custom_steps.sheet.blurring import finely_blurred
from unbleed.custom_steps.sheet.casting import cast
from unbleed.models.sheet.ghost import GhostShape, taps
from unbleed.models.sheet.tuning import MARK_UNIT
from unbleed.scans.alignment import Warp
from unbleed.scans.grids import Box


@numba.njit
def ratios_of_changes(other, blur, changes):
    window = ghost_window.empty_window(other, len(blur))
    found = np.empty(other.rim.shape)
    for y in range(-(len(blur) // 2), len(found)):
        ghost_window.move_window(window, other, blur, y)
        for x in range(found.shape[1] if y >= 0 else 0):
            found[y, x] = ghost_window.ghost_log_ratio(window, changes[y, x], x)
            ghost_window.cast_change(window, changes[y, x], x)
    return found


@pytest.mark.parametrize(("reach", "lattice"), [(0, (2, 3)), (8, (3, 5)), (8, (21, 19))])
def test_the_window_gives_the_likelihood_of_each_change_in_turn(reach, lattice):
    rng, span = np.random.default_rng(0), 2 * reach + 1
    planes = rng.uniform(0.1, 1, (6, 3, *lattice))
    other = ghost_window.Other(*planes, *rng.uniform(0, 1, (2, *lattice)))
    unseen = rng.random(other.fixed.shape) < 0.2
    other.fixed[unseen], other.rest[unseen] = np.inf, np.nan
    blur, changes = rng.uniform(0, 1 / span, (span, span)), rng.normal(0, 0.2, (*lattice, 3))

    def log_likelihood(behind):
        variance = (other.scatter * (behind[0] + other.rim)) ** 2 + (other.swing * behind) ** 2
        sd = np.sqrt(other.fixed + variance)
        return stats.norm.logpdf(*(a[~unseen] for a in (other.rest, other.gain * behind, sd))).sum()

    behind, wanted = other.behind, [log_likelihood(other.behind)]
    for y, x in np.ndindex(lattice):
        weight = np.zeros(np.add(lattice, 2 * reach))
        weight[y : y + span, x : x + span] = blur
        weight = weight[reach : reach + lattice[0], reach : reach + lattice[1]] * other.exposure
        behind = behind + weight * changes[y, x, :, None, None]
        wanted.append(log_likelihood(behind))
    found = ratios_of_changes(other, blur, changes)
    np.testing.assert_allclose(found.ravel(), np.diff(wanted), atol=1e-4)


@pytest.mark.parametrize("shape", [(1, 1), (2, 5), (9, 32), (40, 71)])
@pytest.mark.parametrize("width", [0.6, 3.0])
def test_a_blur_is_opencvs(shape, width):
    plane = np.random.default_rng(1).random(shape, np.float32)
    wanted = cv2.sepFilter2D(plane, -1, taps(width), taps(width))
    np.testing.assert_allclose(finely_blurred(plane, width), wanted, atol=1e-5)


@pytest.mark.parametrize("channels", [1, 3])
def test_a_ghost_is_the_blurred_response_to_the_marks_behind(channels):
    """The warp turns and mirrors, and leads partly off the other page."""
    rng, box, curves = np.random.default_rng(2), Box(8, 12, 72, 88), np.array([0.5, 0, 0, 0.5, 0])
    noise = rng.normal(0, 3, (90, 100, channels))
    marks = ndimage.gaussian_filter(noise, (2, 2, 0)).clip(0) // MARK_UNIT
    widths, shares = np.array([0.8, 2.0, 6.0]), np.array([0.5, 0.3, 0.2])
    shape = GhostShape(0.6, curves, widths, shares, rng.uniform(0, 0.5, (channels, channels)))
    matrix = np.array([[-0.99, 0.08, 80.3], [0.08, 0.99, -4.6], [0, 0, 1]])
    exposed, found = rng.random(box.shape, np.float32), np.empty((channels, *box.shape), "f4")
    cast(shape, marks.astype(np.uint16), Warp.flat(matrix, (96, 96), 8), box, exposed, found)

    outer = box.grown(shape.reach)
    y, x = np.mgrid[outer.top : outer.bottom, outer.left : outer.right]
    places = np.tensordot(matrix, [x, y, np.ones_like(x)], 1)[1::-1]
    behind = [
        ndimage.map_coordinates(plane, places, order=1, mode="grid-constant")
        for plane in np.moveaxis(marks * MARK_UNIT, 2, 0)
    ]
    causes = np.tensordot(shape.colour, shape.response(np.array(behind)), 1)
    blurs = [ndimage.gaussian_filter(causes, (0, width, width), truncate=2.8) for width in widths]
    wanted = np.tensordot(shares, blurs, 1)[:, *box.inside(outer).slices] * exposed
    np.testing.assert_allclose(found, wanted, atol=0.01 * wanted.max())
