import errno
import shutil

import numpy as np
import pytest
import tifffile
from filelock import FileLock
from numpy.testing import assert_array_equal
from PIL import Image, ImageCms

from unbleed import InputError, read_scan, restore, restore_book
from unbleed.book import leaf_task
from unbleed.scans import page_count


def run(scans, out, **options):
    return restore_book(scans, out, workers=0, **options)


def layout(book):
    return [(leaf.status, *(side.stem for side in leaf.sides)) for leaf in book.leaves]


def keep_only(scans, *numbers):
    for path in scans.iterdir():
        if int(path.stem) not in numbers:
            path.unlink()


def test_a_leaf_in_a_book_is_what_restore_gives(finished, scans):
    assert layout(finished) == [("restored", str(n), str(n + 1)) for n in (1, 3, 5, 7)]
    alone = restore(scans / "3.png", scans / "4.png").back
    page = read_scan(finished.folder / "pages/4.png")
    assert abs(page.pixels - alone.pixels).max() <= 0.51 / 255
    assert abs(page.pixels - alone.scan.pixels).max() > 0.05
    assert page.dpi == (150, 150)
    assert_array_equal(read_scan(finished.folder / "ink/4.png").pixels[..., 0] == 0, alone.ink)


def test_no_ghost_is_taken_from_a_neighbour_that_casts_none(finished):
    assert {name for leaf in finished.leaves for s in leaf.sides for name in s.sources} == {None}


def test_a_rerun_of_a_moved_and_touched_book_does_no_work(scans, out):
    (scans / "1.png").touch()
    steps = []
    assert run(scans, out, progress=lambda *step: steps.append(step)).reused == 4
    assert steps == []


def test_only_the_leaf_whose_scan_changed_is_redone(scans, out, contents):
    before = contents(out / "pages")
    with Image.open(scans / "4.png") as image:
        image.point(lambda value: 0.9 * value).save(scans / "4.png")
    assert run(scans, out).reused == 3
    changed = {name for name, data in contents(out / "pages").items() if data != before[name]}
    assert "4.png" in changed and changed <= {"3.png", "4.png"}


def test_a_lost_or_broken_result_is_redone_and_a_retouched_one_kept(scans, out, contents):
    before = contents(out / "pages")
    (out / "pages/1.png").unlink()
    (out / "pages/4.png").write_bytes(before["4.png"][:999])
    Image.new("RGB", (320, 260), "white").save(out / "pages/5.png")
    retouched = (out / "pages/5.png").read_bytes()
    assert run(scans, out).reused == 2
    assert contents(out / "pages") == before | {"5.png": retouched}


def test_new_settings_redo_a_leaf_and_void_its_old_record(scans, out, contents, monkeypatch):
    keep_only(scans, 1, 2)
    before = contents(out / "pages")

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(leaf_task, "write_mask", interrupt)  # after the front's page is written
        run(scans, out, strength=0.5)
    assert not any((out / name).exists() for name in ("pages/1.png", "pages/2.png", "book.csv"))
    assert run(scans, out).reused == 0
    assert contents(out / "pages") == before


def test_a_missing_first_scan_shifts_no_leaf(scans, out):
    (scans / "1.png").unlink()
    book = run(scans, out)
    assert layout(book) == [
        ("unpaired", "2"),
        *(("restored", str(n), str(n + 1)) for n in (3, 5, 7)),
    ]
    assert_array_equal(read_scan(out / "pages/2.png").pixels, read_scan(scans / "2.png").pixels)
    assert 0.02 < 1 - read_scan(out / "ink/2.png").pixels.mean() < 0.5
    assert (out / "pages/1.png").exists() and "pages/1.png" in book.notes[0]


def test_a_redone_leaf_removes_its_old_files_and_no_others(scans, out):
    (out / "pages/1.tif").write_text("the user's own conversion")
    keep_only(scans, 1)
    run(scans, out)
    assert (out / "pages/1.tif").exists() and not (out / "reports/1.html").exists()


@pytest.mark.slow
def test_fronts_then_backs_reversed(scans, tmp_path):
    (tmp_path / "piles").mkdir()
    for place, number in enumerate((1, 3, 5, 6, 2), 8):  # the back of 3 was not scanned
        shutil.copy(scans / f"{number}.png", tmp_path / f"piles/{place} is {number}.png")
    assert layout(run(tmp_path / "piles", tmp_path / "new", order="backs-reversed")) == [
        ("restored", "8 is 1", "12 is 2"),
        ("unpaired", "9 is 3"),
        ("restored", "10 is 5", "11 is 6"),
    ]


def test_a_leaf_that_fails_is_stated_and_tried_again(scans, out, monkeypatch):
    (out / "ink/3.png").unlink()
    with monkeypatch.context() as patch:
        patch.setattr("unbleed.restoration.leaf.restore_scans", lambda *_, **__: [][0])
        (failed,) = run(scans, out).failed
    assert [side.output for side in failed.sides] == [None, None]
    assert "IndexError" in failed.warnings[0] and "IndexError" in (out / "book.csv").read_text()
    assert not run(scans, out).failed


def test_a_multi_page_tiff_keeps_its_form_and_redoes_by_page(scans, tmp_path):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    pages = [np.asarray(Image.open(scans / f"{n}.png")) * np.uint16(257) for n in (1, 2, 3)]
    for reused in (0, 1):
        with tifffile.TiffWriter(tmp_path / "Vol 1.TIF") as file:
            for page in pages:
                file.write(page, resolution=(400, 400), iccprofile=profile)
        book = run(tmp_path / "Vol 1.TIF", tmp_path / "new")
        assert layout(book) == [
            ("restored", "Vol 1_0001", "Vol 1_0002"),
            ("unpaired", "Vol 1_0003"),
        ]
        assert book.reused == reused
        pages[2] = pages[2] // 2
    page = read_scan(tmp_path / "new/pages/Vol 1_0002.tif")
    assert (page.bit_depth, page.dpi, page.icc_profile) == (16, (400, 400), profile)


def test_a_pdf_gives_a_pdf(scans, tmp_path):
    first, *rest = (Image.open(scans / f"{n}.png") for n in (2, 3, 4))
    first.save(tmp_path / "a.pdf", save_all=True, append_images=rest, resolution=150)
    book = run(tmp_path / "a.pdf", tmp_path, reports=False)
    assert layout(book) == [("unpaired", "a_0001"), ("restored", "a_0002", "a_0003")]
    assert page_count(book.pdf) == 3 and not (tmp_path / "reports").exists()
    for number in range(3):
        page = read_scan(book.pdf, number)
        assert_array_equal(page.pixels, read_scan(tmp_path / f"pages/a_000{number + 1}.png").pixels)
        assert page.dpi == (150, 150)


@pytest.mark.parametrize("name", ["book.csv", "pages/2.png"])
def test_files_from_elsewhere_are_replaced_only_with_force(scans, tmp_path, contents, name):
    keep_only(scans, 2)
    (tmp_path / "new/pages").mkdir(parents=True)
    (tmp_path / "new" / name).write_text("mine")
    with pytest.raises(InputError, match="already exists"):
        run(scans, tmp_path / "new")
    assert contents(tmp_path / "new") == {name: b"mine"}
    run(scans, tmp_path / "new", force=True)
    assert (tmp_path / "new" / name).read_bytes() != b"mine"


def test_another_book_with_the_same_names_is_not_a_rerun(out, tmp_path):
    (tmp_path / "other").mkdir()
    Image.new("L", (9, 9)).save(tmp_path / "other/1.png")
    with pytest.raises(InputError, match="holds the results of"):
        run(tmp_path / "other", out)


def test_scans_are_never_overwritten(scans, out, tmp_path, contents):
    before = contents(out)
    with pytest.raises(InputError, match="among these scans"):
        run(out / "pages", out, force=True)
    (scans / "1.png").unlink()
    (scans / "1.png").symlink_to(out / "pages/1.png")
    with pytest.raises(InputError, match="this is an input"):
        run(scans, out, force=True)
    assert contents(out) == before


def test_a_folder_that_cannot_be_locked_is_named(scans, tmp_path, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", no_locks)
    with pytest.raises(InputError, match="share: its file system can't lock"):
        run(scans, tmp_path / "share")


def test_one_run_at_a_time(scans, out):
    with FileLock(out / ".unbleed-lock"), pytest.raises(InputError, match="another run"):
        run(scans, out)


@pytest.mark.parametrize(
    "options",
    [{"order": "x"}, {"engine": "x"}, {"strength": np.nan}, {"seed": -1}, {"scheduler": "x"}],
)
def test_bad_options_are_refused_before_anything_is_made(scans, tmp_path, options):
    with pytest.raises(InputError, match=next(iter(options))):
        run(scans, tmp_path / "new", **options)
    assert not (tmp_path / "new").exists()


@pytest.mark.slow
def test_a_real_book_without_its_first_scan(shared_data, tmp_path):
    """At half size. Two of these facing pages carry each other's ink."""
    (tmp_path / "scans").mkdir()
    for number in (12, 13, 14):
        with Image.open(shared_data / f"book/scan_{number}.jpg") as image:
            image.reduce(2).save(tmp_path / f"scans/{number}.tif")
    book = run(tmp_path / "scans", tmp_path / "new", reports=False)
    assert layout(book) == [("partial", "12"), ("restored", "13", "14")]
    assert [side.sources for leaf in book.leaves for side in leaf.sides] == [
        ["13.tif", None],
        ["12.tif", None],
        [None, "12.tif"],
    ]
