import io
import re
import subprocess
import sys
from base64 import b64decode

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from unbleed.report import Panel, Report, Table, write_report
from unbleed.report.images import data_uri, thumbnail


def shown(image, limits=None):
    return np.asarray(Image.open(io.BytesIO(b64decode(data_uri(image, limits).split(",")[1]))))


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


def test_a_large_picture_keeps_its_colours_and_a_huge_one_is_reduced(tmp_path):
    colour = np.float32([0.8, 0.4, 0.2])
    assert_allclose(shown(np.broadcast_to(colour, (700, 700, 3)))[9, 9], colour * 255, atol=2)
    huge = np.zeros((3300, 3301), np.uint8)
    assert shown(huge).shape == (1650, 1650)
    path = write_report(tmp_path / "a.html", Report("", panels=[Panel("", huge, huge)]))
    assert "Shown at 1/2" in path.read_text()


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
