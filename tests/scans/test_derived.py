import pickle
from dataclasses import replace

import numpy as np
import pytest

from unbleed.scans import Scan
from unbleed.scans.derived import Derived, as_shares, held, row_bands

SAMPLES = np.random.default_rng(0).integers(0, 256, (301, 500, 3), np.uint8)


def test_parts_and_the_whole_are_those_of_the_array():
    image = Derived(lambda shares: shares.max(2), as_shares(SAMPLES, 255))
    wanted = SAMPLES.max(2) / np.float32(255)
    assert (image.shape, image.dtype, image.size) == (wanted.shape, wanted.dtype, wanted.size)
    np.testing.assert_array_equal(image[5:90:2, ::-1], wanted[5:90:2, ::-1])
    np.testing.assert_array_equal(image, wanted)


def test_bands_cover_each_row_once():
    bands = [np.arange(len(SAMPLES))[rows] for rows in row_bands(SAMPLES, 4)]
    assert len(bands) > 1 and not any(len(band) % 4 for band in bands[:-1])
    assert np.concatenate(bands).tolist() == list(range(len(SAMPLES)))


def test_a_change_to_a_scans_pixels_is_seen_by_all_that_read_it():
    scan = replace(Scan.from_array(SAMPLES), pixels=as_shares(SAMPLES, 255))
    assert isinstance(held(scan, "pixels"), Derived)
    scan.pixels[0, 0] = 0.25
    for same in (scan, replace(scan, name="copy"), pickle.loads(pickle.dumps(scan))):
        assert (held(same, "pixels")[0, 0] == 0.25).all() and type(same.pixels) is np.ndarray


@pytest.mark.parametrize("kind", ["uint8", "uint16", "bool", "float32", "float64"])
def test_a_scan_does_not_follow_the_array_that_it_was_made_from(kind):
    array = np.ones((4, 5, 3), kind)
    scan, wanted = Scan.from_array(array), Scan.from_array(array.copy()).pixels
    array[:] = 0
    np.testing.assert_array_equal(scan.pixels, wanted)
