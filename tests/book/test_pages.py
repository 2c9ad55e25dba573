import numpy as np
import pytest
import tifffile
from PIL import Image

from unbleed import InputError
from unbleed.book.pages import find_pages
from unbleed.models.sheet import simulate_sheet


def folder_of(folder, *names):
    for name in names:
        Image.new("L", (2, 2)).save(folder / name, "PNG")
    return folder


def test_natural_order(tmp_path):
    names = ["p1r.png", "p1v.png", "P2.PNG", "p2-bis.png", "p2a.png", "p10.png", "p011"]
    pages = find_pages(folder_of(tmp_path, *names)).pages
    assert [page.name for page in pages] == names


def test_strays_are_passed_over_but_a_broken_scan_is_not(tmp_path):
    folder_of(tmp_path, "1.png", "._1.png")
    (tmp_path / "older").mkdir()
    (tmp_path / "4.tif").symlink_to("nowhere")
    for name in ("Thumbs.db", "mets.xml", ".DS_Store", "2.TIF", "3.heic"):
        (tmp_path / name).write_text("something else")
    pages, ignored, *_ = find_pages(tmp_path)
    assert [page.name for page in pages if not page.error] == ["1.png"]
    assert [page.name for page in pages if page.error] == ["2.TIF", "3.heic", "4.tif"]
    assert ignored == ["mets.xml", "Thumbs.db"]


def test_no_two_pages_share_a_result_on_any_file_system(tmp_path):
    folder_of(tmp_path, "a.jpg", "A.png", "a_jpg.png", "b_0001.png", "c.1.png")
    with tifffile.TiffWriter(tmp_path / "b.tif") as file:
        for _ in range(2):
            file.write(np.zeros((2, 2), np.uint8))
    stems = [page.stem for page in find_pages(tmp_path)[0]]
    assert stems == ["A_png", "a_jpg", "a_jpg_2", "b_0001", "b_0002", "b_0001_2", "c.1"]


def test_a_copy_is_passed_over_but_another_picture_of_the_same_name_is_not(tmp_path):
    first, second = (simulate_sheet(seed, (200, 240), text_size=16).front for seed in (0, 1))
    for name, image in {"1.tif": first, "1.png": first, "2.jp2": second, "3.png": first}.items():
        Image.fromarray(image).save(tmp_path / name)
    Image.fromarray(first).reduce(2).save(tmp_path / "1.jpg", quality=50)
    for name in ("2.jpg", "3.jpg"):
        Image.fromarray(second).save(tmp_path / name)
    known = {}
    for _ in range(2):
        found = find_pages(tmp_path, known)
        assert [page.stem for page in found.pages] == ["1", "2", "3_jpg", "3_png"]
        assert found.copies == ["1.jpg", "1.png", "2.jpg"] and len(known) == 5


def test_a_bitonal_tiff_is_no_master_of_a_colour_jpeg(tmp_path):
    image = Image.fromarray(simulate_sheet(0, (200, 240), text_size=16).front)
    image.save(tmp_path / "1.jpg")
    image.convert("1", dither=Image.Dither.NONE).save(tmp_path / "1.tif")
    assert find_pages(tmp_path).copies == ["1.tif"]


def test_nothing_to_restore(tmp_path):
    with pytest.raises(InputError, match="no scans in this folder"):
        find_pages(tmp_path)
    with pytest.raises(InputError, match="absent: no such file"):
        find_pages(tmp_path / "absent")
