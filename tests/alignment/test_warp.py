import numpy as np
import pytest

from unbleed.scans.alignment import Matches, Warp
from unbleed.scans.grids import Box

AFFINE = np.array([[-1.02, 0.03, 290], [0.04, 1.01, -6], [0, 0, 1]])
SHAPE = (200, 300)


def bend(points):
    return 2 * np.sin(points[:, ::-1] / 60)


@pytest.fixture(scope="module")
def warp():
    flat = Warp.flat(AFFINE, SHAPE, 12)
    here = np.random.default_rng(0).uniform(0, SHAPE[::-1], (3000, 2))
    precision = np.broadcast_to(np.eye(2), (len(here), 2, 2))
    return flat.fitted(Matches(here, flat(here) + bend(here), precision), 0.3)


@pytest.fixture
def points():
    return np.random.default_rng(1).uniform(30, (260, 170), (200, 2))


def test_a_fit_follows_its_matches(warp, points):
    expected = Warp.flat(AFFINE, SHAPE, 12)(points) + bend(points)
    np.testing.assert_allclose(warp(points), expected, atol=0.05)


def test_the_inverse_leads_back(warp, points):
    np.testing.assert_allclose(warp.inverse(SHAPE)(warp(points)), points, atol=0.02)


def test_pulling_an_image_of_coordinates_gives_the_warp(warp):
    coordinates = np.dstack(np.indices(SHAPE, np.float32)[::-1])
    box = Box(41, 53, 150, 222)
    expected = warp(coordinates[box.slices].reshape(-1, 2))
    np.testing.assert_allclose(warp.pull(coordinates, box).reshape(-1, 2), expected, atol=0.04)


def test_nothing_lies_behind_where_the_other_side_ends(warp):
    box = Box(0, 0, 200, 400)
    pulled, overlap = warp.pull(np.ones(SHAPE, np.float32), box), warp.overlap(SHAPE, box)
    assert overlap[20:180, 10:270].all()
    assert not overlap[:, 305:].any()
    assert np.mean(overlap != (pulled > 0.5)) < 1e-3
    assert not warp.pull(np.ones(SHAPE, np.float32), Box(0, 900, 50, 950)).any()
