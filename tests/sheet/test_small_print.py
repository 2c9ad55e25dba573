"""A large page is surveyed at a reduced size, at which its words may run together."""

import cv2
import numpy as np
import pytest

from unbleed import restore
from unbleed.models.sheet import simulate_sheet
from unbleed.scans import paper


@pytest.mark.parametrize(
    ("text_size", "survey_edge", "largest_survey", "least_gain"),
    [(30, 300, paper.LARGEST_SURVEY, 15), (46, 100, 0, 19)],
    ids=["a finer survey", "too large for one"],
)
def test_small_print_loses_its_ghost(
    text_size, survey_edge, largest_survey, least_gain, monkeypatch
):
    """Taken for marks through the leaf, these gain 9 and 15 dB."""
    monkeypatch.setattr(paper, "SURVEY_EDGE", survey_edge)
    monkeypatch.setattr(paper, "LARGEST_SURVEY", largest_survey)
    sheet = simulate_sheet(0, (900, 700), text_size=text_size)
    page = np.rint(255 * restore(sheet.front, sheet.back).front.pixels).astype(np.uint8)
    assert cv2.PSNR(page, sheet.front_clean) - cv2.PSNR(sheet.front, sheet.front_clean) > least_gain
