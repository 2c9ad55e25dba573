import io
import re
import subprocess
import sys
import weakref

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image

from unbleed.report import Layer, Panel, Report, Table, write_report
from unbleed.report.description import LazyLayers
from unbleed.report.images import WORST_ERROR, code, pictures_of, thumbnail


def decoded(coded):
    picture = Image.open(io.BytesIO(coded.data))
    return np.asarray(picture.convert("L") if picture.mode == "1" else picture)


def shown(image, limits=None):
    return decoded(code(image, limits))


def paper(height, width, grain=3):
    noise = np.random.default_rng(0).normal(0, grain, (height, width, 1))
    return (noise + np.array([200, 180, 150])).clip(0, 255).astype(np.uint8)


@pytest.mark.parametrize(
    ("image", "limits", "expected"),
    [
        (np.array([[-1, 0.2, 2]]), None, [0, 51, 255]),
        (np.array([[0, 7, 255]], np.uint8), None, [0, 7, 255]),
        (np.array([[0, 257, 65535]], np.uint16), None, [0, 1, 255]),
        (np.array([[True, False]]), None, [0, 255]),
        (np.array([[0, 0.1, 0.5]]), (0.5, 0), [255, 204, 0]),
        (np.array([[[0, 0, 0, 0, 1.0]]]), None, [51]),
    ],
)
def test_values_become_greys(image, limits, expected):
    assert_array_equal(shown(image, limits), [expected])


def test_a_large_page_keeps_its_size_and_states_its_true_error(tmp_path):
    page = paper(3300, 3100)
    coded = code(page)
    error = decoded(coded) - page.astype(np.float32)
    assert coded.kind == "jpeg" and coded.worst == abs(error).max() <= WORST_ERROR
    assert coded.rms == pytest.approx(np.sqrt(np.mean(error**2, dtype=float)), rel=1e-3)
    text = write_report(tmp_path / "a", Report("", panels=[Panel("", page, page)])).read_text()
    assert f"off by {coded.rms:.1f} of" in text and f"more than {coded.worst}." in text


def test_a_page_is_exact_alone_but_smaller_in_a_book():
    page = paper(700, 700)
    panel = Panel("", page, page // 2, layers=[Layer("Ink", page[..., 0] > 200)])
    alone, in_book = (pictures_of(panel, in_book) for in_book in (False, True))
    assert_array_equal(decoded(alone[0].coded), page)
    assert_array_equal(decoded(alone[1].coded), page // 2)
    assert [picture.coded.kind for picture in in_book] == ["jpeg", "jpeg", "png"]
    assert len(in_book[0].coded.data) < len(alone[0].coded.data) / 2


def test_what_jpeg_would_spoil_is_coded_more_finely():
    page = paper(400, 400, grain=1)
    page[100:120, 100:120] = np.random.default_rng(0).integers(0, 2, (20, 20, 3)) * 255
    assert abs(decoded(code(page, affordable=0)) - page.astype(int)).max() <= WORST_ERROR


def test_only_what_no_browser_opens_is_reduced(tmp_path):
    strip = np.zeros((2, 40_000), np.uint8)
    assert shown(strip).shape == (1, 20_000)
    path = write_report(tmp_path / "a.html", Report("", panels=[Panel("", strip, strip)]))
    assert "Shown at 1/2" in path.read_text()


def test_lazy_layers_are_made_once_and_one_at_a_time(tmp_path):
    made = []

    def make():
        assert not any(earlier() is not None for earlier in made)
        image = np.ones((4, 4))
        made.append(weakref.ref(image))
        return Layer("", image)

    panel = Panel("", np.ones((4, 4)), np.ones((4, 4)), layers=LazyLayers([make] * 3))
    write_report(tmp_path / "a.html", Report("", panels=[panel]))
    assert len(made) == 3


@pytest.mark.parametrize("shape", [(1, 1), (1, 70_001), (70_001, 1, 3), (3, 5, 2)])
def test_odd_shapes_can_be_shown(shape):
    assert shown(np.ones(shape)).min() == 255
    assert np.min(Image.open(io.BytesIO(thumbnail(np.ones(shape))))) == 255


def test_numbers_in_tables(tmp_path):
    row = [np.float32(0.123456), 12345.6, np.int64(4000), np.True_, None, np.nan, "0.123456"]
    path = write_report(tmp_path / "a.html", Report("", tables=[Table("", "abcdefg", [row])]))
    cells = re.findall(r"<td[^>]*>(.*?)</td>", path.read_text(encoding="utf-8"))
    assert cells == ["0.1235", "12,346", "4,000", "yes", *"\N{EN DASH}" * 2, "0.123456"]


def test_a_report_loads_no_model_and_no_plotting(tmp_path):
    code = "import sys, unbleed.report as r; r.write_report('a', r.Report('')); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True).split()
    assert "jinja2" in loaded and not {"pymc", "numba", "matplotlib"} & set(loaded)
