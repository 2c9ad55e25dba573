import cv2
import numpy as np
import pytest

from unbleed.custom_steps.sheet.survey.ground import without_strokes
from unbleed.models.text import render_text
from unbleed.scans.grids import Box, enlarge, shrink
from unbleed.scans.paper import absorbance, measure_paper

SHAPE = (400, 500)
WHOLE = Box(0, 0, *SHAPE)


@pytest.fixture
def ink():
    return np.pad(render_text(np.random.default_rng(0), (280, 380), 30), 60)


def test_the_ground_follows_the_lighting_and_not_the_strokes(ink):
    light = np.linspace(0.05, 0.6, SHAPE[1], dtype=np.float32)
    ground, bare = without_strokes((light + ink)[..., None], 3)
    np.testing.assert_allclose(ground[..., 0] - light, 0, atol=0.03)
    assert not bare[ink > 0.1].any() and bare[ink == 0].mean() > 0.9


def test_a_blot_is_on_the_page_and_a_dark_surround_is_not_the_page(ink):
    pixels = 0.9 * np.exp(-ink)[..., None]
    pixels[150:250, 200:300] = pixels[:, :30] = 0.1
    paper = measure_paper(pixels)
    on_page = paper.on_page(WHOLE)
    assert not on_page[:, :30].any()
    assert on_page[:, 50:].all()


def test_the_edge_of_the_leaf_is_found_and_a_printed_rule_is_not(ink):
    pixels = 0.9 * np.exp(-ink)
    cv2.line(pixels, (478, 0), (484, 399), 0.4, 2)
    cv2.line(pixels, (60, 30), (420, 30), 0.3, 2)
    edges = measure_paper(pixels[..., None]).edges
    assert edges[50:350, 481].min() == 1
    assert not edges[:, :425].any()


@pytest.mark.parametrize("width", [3, 8])
def test_the_width_of_strokes(width):
    pixels = np.full(SHAPE, 0.9, np.float32)
    for x in range(60, 460, 60):
        cv2.circle(pixels, (x, 200), 20 + width, 0.2, -1)
        cv2.circle(pixels, (x, 200), 20, 0.9, -1)
    assert measure_paper(pixels[..., None]).stroke == pytest.approx(width, rel=0.15)


@pytest.mark.parametrize("step", [1, 2, 5])
def test_enlarging_undoes_shrinking_on_a_slope(step):
    slope = np.add.outer(np.arange(60), 2 * np.arange(80)).astype(np.float32)
    box = Box(7, 11, 50, 63)
    np.testing.assert_allclose(
        enlarge(shrink(slope, step), step, box), slope[box.slices], atol=1e-3
    )


def test_black_in_many_bands_has_a_finite_absorbance():
    np.testing.assert_allclose(absorbance(np.zeros((2, 2, 24), np.float32)), np.log(255), 1e-5)
