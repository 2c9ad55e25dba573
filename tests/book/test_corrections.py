"""The table of corrections: how it is read, and what it does."""

import csv
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image

from unbleed import InputError, UnbleedWarning, read_scan, restore_book
from unbleed.book.corrections import Correction, Named, applied
from unbleed.book.kept_corrections import Entry, KeptCorrections
from unbleed.book.pages import Page, halves_of
from unbleed.book.typed_table import Row

NAMES = ["0007.tif", "Fólio 8.tif", "scan_9.png", "ü.tif"]
PAGES = [Page(Path(name), 0, name, Path(name).stem) for name in NAMES]
TABLE = "page,skip,strength,pair,notes\n0007.tif,yes,,,torn\nFólio 8.tif,,0.5,ü.tif,\n"
MEANT = [("0007", "skip", True), ("Fólio 8", "pair", "ü"), ("Fólio 8", "strength", 0.5)]


def read(folder, content, pages=PAGES):
    (folder / "fix.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    table = KeptCorrections(folder, pages)
    table.take(folder / "fix.csv", ())
    table.save()  # so what is kept must read the same
    return [
        (page.scan.stem, column, value.scan.stem if column == "pair" else value)
        for _, page, column, value in KeptCorrections(folder, pages).corrections()
    ]


@pytest.mark.parametrize(
    "content",
    [
        *(TABLE.encode(coding) for coding in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        *(TABLE.replace(",", separator) for separator in (";", "\t", " | ", ", ")),
        *(TABLE.replace("\n", ending) for ending in ("\r\n", "\r", "\n\n,,,,\n", ",,\n")),
        TABLE.upper(),
        TABLE.replace("notes", "notes,Remarks").replace("torn", "torn,see the register"),
        TABLE.replace("0.5", "\uff15\uff10\uff05"),
        "sep=;\nMy corrections;;\n\n" + TABLE.replace(",", ";").replace("0.5", "0,5"),
        "# checked in May\n" + TABLE.replace("0.5", "50 %").replace("yes", "X"),
        TABLE.replace("0007.tif", "7").replace("Fólio 8.tif", "'Fo\u0301lio_8"),
        TABLE.replace("0007.tif", "C:\\scans\\0007.tif").replace("pair", "Pair with"),
    ],
)
def test_any_ordinary_form_reads_the_same(tmp_path, content):
    assert read(tmp_path, content) == MEANT


@pytest.mark.parametrize("coding", ["mac-roman", "cp850", "cp932", "cp1251"])
def test_notes_may_be_in_any_code_page(tmp_path, coding):
    table = "page,skip,notes\nscan_9,x,für 表紙 Лист".encode(coding, "ignore")
    assert read(tmp_path, table) == [("scan_9", "skip", True)]


def test_pages_of_one_file_go_by_number(tmp_path):
    pages = [Page(Path("v.pdf"), n, f"v.pdf, page {n + 1}", f"v_{n + 1:04}") for n in range(3)]
    found = read(tmp_path, 'page,skip\n1,x\n"v.pdf, page 2",x\nv_0003,no', pages)
    assert found == [("v_0001", "skip", True), ("v_0002", "skip", True), ("v_0003", "skip", False)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("page,strenght\n7,1", "line 1: there is no column 'strenght'; is strength meant"),
        ("page,skip,Skip\n7,x,", "line 1: the column skip is there twice"),
        ("\n", "the file is empty"),
        (b"", "the file is empty"),
        ("7,skip", "line 1: a line of headings is missing"),
        ("page,skip\n\nscan_99,x", "line 3: the book has no page 'scan_99'.*'scan_9.png'"),
        ('page,notes,skip\n7,"two\nlines",\n7,,perhaps', "line 4: 'perhaps' is neither yes nor no"),
        ("page,strength\n7,0,5", "line 2: '5' is under no heading"),
        ("page,strength,notes\n7,1,5", "line 2: '1,5' may be one number"),
        ("page,strength\n7,50", "line 2: strength must be from 0 to 2"),
        ("page,strength\n7,nan", "line 2: strength must be from 0 to 2"),
        ("page,strength\n7,weak", "line 2: strength must be a number"),
        ("page,skip\n,x", "line 2: the page is missing"),
        *(
            (f"page,protect\n7,{box}", "line 2: a box is four")
            for box in ("1 2 3", "-1 2 3 4", "1.5 2 3 4")
        ),
        ("page,protect\n7,gone.png", "line 2: the mask 'gone.png' is not there"),
        ('page,notes,skip\n7,"open,x\nscan_9,,x', "line 2: a quotation mark"),
        ("page,skip\n02-Jan,x", "format the column as text"),
        ("<?xml version='1.0'?><Workbook/>", "save it as CSV"),
        (b"PK\3\4workbook", "save it as CSV"),
        *((TABLE.encode(c), "line 3: .* no page .* CSV UTF-8") for c in ("mac-roman", "cp850")),
        pytest.param("page\n" + "7\n" * 5_000_000, "too large.* 10 MB", id="long"),
    ],
)
def test_a_mistake_is_named_with_its_line(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def run(scans, out, table, **options):
    (scans / "fix.csv").write_text(table)
    return restore_book(scans, out, workers=0, corrections=scans / "fix.csv", **options)


@pytest.fixture
def tiny(tmp_path):
    """Six pages that are too small to match, so that only their places pair them."""
    (tmp_path / "tiny").mkdir()
    for number in range(1, 7):
        noise = np.random.default_rng(number).integers(0, 256, (20, 20), np.uint8)
        Image.fromarray(noise).save(tmp_path / f"tiny/{number}.png")
    Image.new("L", (5, 5)).save(tmp_path / "small.png")
    return tmp_path / "tiny"


@pytest.mark.parametrize(
    ("table", "leaves"),
    [
        ("page,skip\n1,x\n4,x", "1 23 4 56"),
        ("page,pair\n3,2", "1 23 4 5 6"),
        ("page,pair\n1,6", "16 23 45"),
        ("page,no pair\n4,3", "1 2 3 4 5 6"),
    ],
)
def test_pairs_are_forced_and_forbidden(tiny, tmp_path, table, leaves):
    book = run(tiny, tmp_path / "out", table, reports=False)
    assert ["".join(side.stem for side in leaf.sides) for leaf in book.leaves] == leaves.split()
    assert "fix.csv" not in " ".join(book.notes)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("page,pair\n1,2\n3,2", "line 3: line 2 has another pair for '2.png'"),
        ("page,pair,skip\n1,2,\n2,,x", "line 2: .* as line 3 skips one"),
        ("page,pair,no_pair\n1,2,\n2,,1", "line 2: .* as line 3 forbids it"),
        ("page,pair\n1,1.png", "line 2: .* its own other side"),
        ("page,strength\n1,1\n1.png,0", "line 3: line 2 has another strength"),
        ("page,skip\n1 left,x", "line 2: '1.png' has no left half"),
        ("page,protect\n1,../small.png", "line 2: small.png: the mask is 5 x 5 pixels"),
        ("page,protect\n1,20 0 5 5", "line 2: the box 20 0 5 5 holds none of the 20 x 20"),
        ("page,protect\n1,1.png", "line 2: .* the scan itself"),
    ],
)
def test_corrections_that_cannot_hold_change_no_result(tiny, tmp_path, table, message):
    with pytest.raises(InputError, match=message):
        run(tiny, tmp_path / "out", table)
    assert not (tmp_path / "out/pages").exists()


def test_a_rerun_redoes_only_the_corrected_leaf_and_records_it(scans, out, contents):
    before, mask = contents(out / "pages"), np.zeros((260, 320), np.uint8)
    mask[:, 160:] = 255
    Image.fromarray(mask).save(scans / "keep.png")
    table = "page;strength;cautious;protect;notes\n3;0;;;\n4;;;keep.png;\n7;;;;looks fine"
    assert run(scans, out, table).reused == 3
    changed = {name for name, data in contents(out / "pages").items() if data != before[name]}
    assert changed == {"3.png", "4.png"}
    assert_array_equal(*(read_scan(folder / "3.png").pixels for folder in (scans, out / "pages")))
    lifted = read_scan(out / "pages/4.png").pixels - read_scan(scans / "4.png").pixels
    assert lifted[:, :160].max() == 0 and lifted[:, 160:].max() > 0.05
    with (out / "book.csv").open(encoding="utf-8-sig") as file:
        row = list(csv.DictReader(file))[1]
    assert (row["front_corrections"], row["back_corrections"]) == (
        "strength 0",
        "protected by keep.png",
    )
    assert run(scans, out, table.replace("fine", "good")).reused == 4
    Image.fromarray(255 - mask).save(scans / "keep.png")
    assert run(scans, out, table).reused == 3


@pytest.mark.parametrize(
    "cell", ["1 2 3 4; 5 6 7 8", '"(1, 2, 3, 4);(5,6,7,8);"', " 1  2 3 4;5 6 7 8"]
)
def test_boxes_read_the_same_however_they_are_typed(tmp_path, cell):
    assert read(tmp_path, f"page,protect\n7,{cell}") == [
        ("0007", "protect", ((1, 2, 3, 4), (5, 6, 7, 8)))
    ]


@pytest.mark.parametrize(
    "name", ["=1+1.png", "# 3.png", "-a/3.png", "0012", 'a "b", c;d.png', "x\udcff\n.png"]
)
def test_any_name_is_kept_as_text_and_found_again(tmp_path, name):
    pages = [Page(Path(each), 0, each, f"stem {n}") for n, each in enumerate([name, "3.png"])]
    table = KeptCorrections(tmp_path, pages)
    table.change((), entries := [Entry(name, "skip", "yes"), Entry("3.png", "no_pair", name)])
    table.save()
    assert KeptCorrections(tmp_path, pages).entries() == entries
    with (tmp_path / "corrections.csv").open(encoding="utf-8-sig", newline="") as file:
        assert not any(
            cell.startswith(("=", "-", "00")) for row in csv.reader(file) for cell in row
        )


def test_a_box_of_an_opening_is_shared_between_its_halves():
    scan = Page(Path("o.png"), 0, "o.png", "o")
    left, right = halves = halves_of(scan, 100, set())

    def boxes(half, box):
        cell = Correction(Row(Path(), 1, {}), Named(scan, half), "protect", (box,))
        found = applied([cell], halves, {scan: (50, 220)}).treatments
        return [found[each].boxes if each in found else () for each in (left, right)]

    assert boxes(None, (90, 40, 30, 99)) == [((90, 40, 10, 10),), ((0, 40, 20, 10),)]
    assert boxes("right", (110, 0, 30, 5)) == [(), ((110, 0, 10, 5),)]


def said(book):
    return {
        side.stem: side.corrections
        for leaf in book.leaves
        for side in leaf.sides
        if side.corrections
    }


def test_corrections_stay_until_they_are_removed_on_purpose(tiny, tmp_path, contents):
    out, options = tmp_path / "out", {"reports": False}
    plain = partial(restore_book, tiny, out, workers=0, **options)
    table = "My list\npage,strength,protect,notes\n1,0.5,,pencil\n2,0,1 1 2 2,\n"
    first = said(run(tiny, out, table, **options))
    assert first == {"1": "strength 0.5", "2": "strength 0; kept as scanned at x 1, y 1, 2 x 2"}
    (tiny / "fix.csv").unlink()
    assert said(plain()) == said(plain(force=True)) == first
    before = contents(out)
    assert plain().reused == 3 and contents(out) == before

    kept = out / "corrections.csv"
    kept.write_bytes(kept.read_bytes().replace(b"0.5", b"0.7") + b"# seen by us\n3,yes\n")
    with pytest.warns(UnbleedWarning, match="For 1.png, .*counts instead of fix.csv"):
        assert said(run(tiny, out, table, **options)) == first | {
            "1": "strength 0.7",
            "3": "skipped",
        }
    assert said(run(tiny, out, "page,strength\n1,0.2", **options)) == {
        "1": "strength 0.2",
        "3": "skipped",
    }
    assert all(note in kept.read_text() for note in ("pencil", "# seen by us"))
    kept.unlink()
    assert said(run(tiny, out, "page,strength\n1,0.2", **options)) == {"1": "strength 0.2"}
    kept.unlink()
    assert not said(plain())


def test_a_second_file_adds_to_the_first(tiny, tmp_path):
    run(tiny, out := tmp_path / "out", "page,strength\n1,0.5\n2,0.5", reports=False)
    (tmp_path / "second.csv").write_text("page,strength\n2,0\n3,0")
    book = restore_book(tiny, out, workers=0, reports=False, corrections=tmp_path / "second.csv")
    assert said(book) == {"1": "strength 0.5", "2": "strength 0", "3": "strength 0"}


def test_another_book_does_not_inherit_them(tiny, tmp_path):
    run(tiny, out := tmp_path / "out", "page,skip\n1,x", reports=False)
    for path in tiny.glob("*.png"):
        Image.open(path).rotate(90).save(path)
    with pytest.warns(UnbleedWarning, match="kept/corrections.csv"):
        assert not said(restore_book(tiny, out, workers=0, reports=False, force=True))


def test_a_leaf_that_lost_nothing_has_one_status_and_all_its_ghost_left(scans, out):
    first, second, *_ = run(scans, out, "page,strength\n1,0\n2,0\n3,0.5").leaves
    assert first.status == "unchanged" and not first.doubtful
    assert 'status plain">unchanged<' in (out / first.report).read_text()
    assert 'status plain">unchanged<' in (out / "index.html").read_text()
    with (out / "book.csv").open(encoding="utf-8-sig") as file:
        one, two, *_ = csv.DictReader(file)
    assert (one["status"], one["front_ghost_left"], one["back_ink_change"]) == (
        "unchanged",
        "1.0",
        "0.0",
    )
    assert (
        float(two["front_ghost_left"]) == pytest.approx(0.5, abs=0.1)
        and second.back.ghost_left < 0.15
    )
    change = (read_scan(out / "pages/4.png").pixels - read_scan(scans / "4.png").pixels).mean(2)
    ink = read_scan(out / "ink/4.png").pixels[..., 0] < 0.5
    assert float(two["back_ink_change"]) == pytest.approx(255 * change[ink].max(), abs=1)
