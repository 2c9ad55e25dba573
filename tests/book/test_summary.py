import csv
from dataclasses import replace

import pytest

from unbleed import __version__
from unbleed.book import Book, Leaf, Side
from unbleed.book.progress import ProgressLines
from unbleed.book.summary import write_table

MORE = ("facing_strength", "facing_source", "beneath_strength", "beneath_source", "corrections")
MORE += ("ghost_left", "ink_change")


def row_of(folder, leaf):
    write_table(folder / "book.csv", Book(folder=folder, leaves=(leaf,)))
    with (folder / "book.csv").open(encoding="utf-8-sig", newline="") as file:
        (row,) = csv.DictReader(file)
    return row


def test_a_row(tmp_path):
    front = Side(name="a.tif", stem="a", output="pages/a.tif", ghost_strength=0.0123, blank=False)
    back = Side(name="b.tif", stem="b", output="pages/b.tif", ghost_strength=0.25, blank=True)
    leaf = Leaf(
        status="restored",
        front=replace(front, sha256="a1", facing_strength=0.1234, facing_source="z.tif"),
        back=replace(back, flags=2, corrections="strength 0.5", ghost_left=0.5, ink_change=12.0),
        confidence=0.9,
        warnings=("Look here.",),
    )
    assert row_of(tmp_path, leaf) == {
        "leaf": "1",
        "front": "a.tif",
        "back": "b.tif",
        "status": "restored",
        "confidence": "0.9",
        "front_ghost_strength": "0.012",
        "back_ghost_strength": "0.25",
        "front_blank": "no",
        "back_blank": "yes",
        "front_output": "pages/a.tif",
        "back_output": "pages/b.tif",
        "notes": "Look here.",
        "front_sha256": "a1",
        "back_sha256": "",
        "software": f"unbleed {__version__}",
        "settings": "{}",
        **{f"{side}_{what}": "" for side in ("front", "back") for what in MORE},
        "front_facing_strength": "0.123",
        "front_facing_source": "z.tif",
        "front_flags": "0",
        "back_flags": "2",
        "back_ghost_left": "0.5",
        "back_ink_change": "12.0",
        "back_corrections": "strength 0.5",
    }


@pytest.mark.parametrize(
    "name", ["=1+1.png", "+a.png", "-a.png", "@a.png", " =a.png", "0012", "1.e5", "3-4", "TRUE"]
)
def test_what_a_spreadsheet_would_compute_is_marked_as_text(tmp_path, name):
    row = row_of(tmp_path, Leaf(status="failed", front=Side(name=name, stem=""), warnings=(name,)))
    assert row["front"] == row["notes"] == f"'{name}"


@pytest.mark.parametrize("name", ["0012.tif", "1.jp2", 'Fólio "3", a;b.PNG', "a.pdf, page 2"])
def test_other_names_are_left_as_they_are(tmp_path, name):
    assert row_of(tmp_path, Leaf(status="failed", front=Side(name=name, stem="")))["front"] == name


def test_progress_in_a_log_gives_the_time_left():
    lines = []
    progress = ProgressLines(lines.append, clock=iter([100, 104, 108, 130, 131]).__next__)
    for done in range(5):
        progress("Restoring", done, 4)
    assert lines == ["Restoring 1/4, 0:00:12 left", "Restoring 3/4, 0:00:10 left", "Restoring 4/4"]
