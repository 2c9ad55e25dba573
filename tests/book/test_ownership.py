"""No run loses work that is not its own, or leaves the results of two runs mixed."""

import csv
import hashlib
import os
import shutil

import numpy as np
import pikepdf
import pytest
from PIL import Image

from unbleed import InputError, UnbleedWarning, read_scan, restore_book


def volume(folder, seed, pages=4, fillers=1, prefix=""):
    folder.mkdir(exist_ok=True)
    for number in range(1, pages + fillers + 1):
        noise = np.random.default_rng([seed, number]).integers(0, 256, (20, 20), np.uint8)
        Image.fromarray(noise * (number <= pages)).save(folder / f"{prefix}{number}.tif")
    return folder


def run(scans, out, **options):
    return restore_book(scans, out, workers=0, **{"reports": False, **options})


@pytest.fixture
def book(tmp_path):
    run(volume(tmp_path / "one", 1), tmp_path / "out")
    return tmp_path / "one", tmp_path / "out"


def retouch(path):
    """An uncompressed TIFF keeps its size."""
    data = bytearray(path.read_bytes())
    with Image.open(path) as image:
        data[image.tag_v2[273][0]] ^= 255
    path.write_bytes(data)
    return bytes(data)


@pytest.mark.parametrize("folder", ["one", "two"])
@pytest.mark.parametrize("other", [{}, {"prefix": "b"}, {"pages": 3, "fillers": 9}])
def test_another_volume_is_refused_whatever_it_shares(book, tmp_path, contents, folder, other):
    shutil.rmtree(book[0])
    before = contents(book[1])
    for _ in range(2):
        with pytest.raises(InputError, match="holds the results of"):
            run(volume(tmp_path / folder, 2, **other), book[1])
    assert contents(book[1]) == before


def test_a_book_that_grew_and_was_renumbered_is_the_same_book(book):
    scans, out = book
    for number in range(5, 0, -1):
        (scans / f"{number}.tif").rename(scans / f"{number + 1}.tif")
    volume(scans, 7, pages=1, fillers=0)
    assert not run(scans, out).failed
    assert (read_scan(out / "pages/2.tif").pixels == read_scan(scans / "2.tif").pixels).all()


def test_a_retouched_page_does_not_stay_under_another_scans_name(book):
    scans, out = book
    mine = retouch(out / "pages/1.tif")
    (scans / "1.tif").rename(scans / "6.tif")
    volume(scans, 7, pages=1, fillers=0)
    with pytest.warns(UnbleedWarning, match="kept/pages/1.tif"):
        run(scans, out)
    assert (out / "kept/pages/1.tif").read_bytes() == mine != (out / "pages/1.tif").read_bytes()


def test_a_retouched_cover_reaches_the_pdf_in_any_format(tmp_path):
    Image.new("L", (20, 30), 200).save(tmp_path / "a.pdf")
    run(tmp_path / "a.pdf", tmp_path / "out")
    Image.new("L", (20, 30), 51).save(tmp_path / "out/pages/a.png")
    for format in (None, "jpeg"):
        book = run(tmp_path / "a.pdf", tmp_path / "out", format=format)
        assert read_scan(book.pdf).pixels == pytest.approx(0.2)


def test_force_leaves_nothing_of_the_other_volume_but_the_users_own_files(book, tmp_path, contents):
    scans = volume(tmp_path / "two", 2, pages=2, fillers=0, prefix="b")
    (book[1] / "pages/notes.txt").write_text("mine")
    run(scans, book[1], force=True)
    run(scans, tmp_path / "fresh")
    assert contents(book[1]) == contents(tmp_path / "fresh") | {"pages/notes.txt": b"mine"}


@pytest.mark.parametrize("cause", ["thumbnail", "settings", "scan", "format"])
def test_a_retouched_page_outlives_every_rerun_without_force(book, cause):
    scans, out = book
    mine = retouch(out / "pages/1.tif")
    options = {"settings": {"strength": 0.5}, "format": {"format": "png"}}.get(cause, {})
    if cause == "thumbnail":
        (out / "thumbnails/after/1.jpg").unlink()
    if cause == "scan":
        retouch(scans / "1.tif")
    if cause == "settings":  # which only a leaf of two pages depends on
        (scans / "5.tif").unlink()
        options["reports"] = True
    for _ in range(2):
        assert "pages/1.tif was changed" in run(scans, out, **options).leaves[0].warnings[-1]
        assert (out / "pages/1.tif").read_bytes() == mine
    run(scans, out, force=True, **options)
    assert all(path.read_bytes() != mine for path in (out / "pages").iterdir())


def test_changed_files_that_must_be_made_again_are_set_aside(book):
    scans, out = book
    for name in ("book.csv", "pages/2.tif"):
        (out / name).write_text("my work")
    (scans / "5.tif").unlink()
    with pytest.warns(UnbleedWarning, match="kept/pages/2.tif, kept/book.csv"):
        run(scans, out)
    assert {(out / "kept" / n).read_text() for n in ("book.csv", "pages/2.tif")} == {"my work"}
    (out / "book.csv").write_text("more work")
    run(scans, out)
    assert (out / "book.csv").read_text() == "more work"  # the new table would be as the last was


def test_another_format_replaces_the_pages(book):
    run(*book, format="jpeg", quality=70)
    assert sorted(os.listdir(book[1] / "pages")) == [f"{n}.jpg" for n in range(1, 6)]
    assert run(*book, format="jpeg", quality=80).reused == 0


def test_the_table_and_the_page_give_the_digest_of_the_file_as_it_is_now(book):
    scans, out = book
    with Image.open(scans / "1.tif") as image:
        image.copy().save(scans / "1.tif", copyright="The Library")
    run(scans, out)
    digest = hashlib.sha256((scans / "1.tif").read_bytes()).hexdigest()
    with (out / "book.csv").open(encoding="utf-8-sig") as file:
        assert next(csv.DictReader(file))["front_sha256"] == digest
    page = (out / "pages/1.tif").read_bytes()
    assert digest.encode() in page and b"The Library" in page


@pytest.mark.parametrize(("format", "coding"), [("jpeg", "/DCTDecode"), ("jp2", "/JPXDecode")])
def test_a_restored_pdf_holds_the_pages_as_they_are_coded(scans, tmp_path, format, coding):
    first, second = (Image.open(scans / f"{n}.png") for n in (1, 2))
    first.save(tmp_path / "a.pdf", save_all=True, append_images=[second], quality=90)
    book = run(tmp_path / "a.pdf", tmp_path / "new", format=format, quality=80)
    page = read_scan(book.folder / book.leaves[0].back.output)
    assert (read_scan(book.pdf, 1).pixels == page.pixels).all()
    assert book.pdf.stat().st_size < 1.5 * (tmp_path / "a.pdf").stat().st_size
    with pikepdf.open(book.pdf) as pdf:
        assert [each.Filter for _, each in pdf.pages[1].Resources.XObject.items()] == [coding]
        assert page_digest(tmp_path / "a.pdf") in pdf.Root.Metadata.read_bytes()


def page_digest(path):
    return hashlib.sha256(path.read_bytes()).hexdigest().encode()
