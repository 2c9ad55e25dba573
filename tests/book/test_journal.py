import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from unbleed import InputError, restore_book
from unbleed.book.journal import NAME, Journal
from unbleed.book.migration import recover_flags
from unbleed.book.results import FlaggedPlace, leaf_from_record
from unbleed.report import Panel, Report, write_report
from unbleed.restoration.reporting import place_of
from unbleed.review.work import BookWork

FIXTURE = Path(__file__).with_name("progress_v1")


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_run_carries_on(tmp_path, version):
    """A fixture is what a user has on disk. A new format gets a new one; the old ones stay."""
    shutil.copytree(FIXTURE.with_name(f"progress_v{version}"), tmp_path, dirs_exist_ok=True)
    steps = []
    book = restore_book(
        tmp_path / "scans", tmp_path / "out", reports=False, progress=lambda *s: steps.append(s)
    )
    (leaf,) = book.leaves
    assert (book.reused, steps) == (1, [])
    assert (leaf.status, leaf.back.name, leaf.back.output) == ("no-match", "2.pgm", "pages/2.png")
    assert "earlier release made 1 of the leaves" in book.notes[-1]
    options = {"reports": False, "workers": 0, "ghosts": "back,facing,beneath"}
    again = restore_book(tmp_path / "scans", tmp_path / "out", **options)
    assert (again.reused, again.notes) == (0, ())


@pytest.mark.filterwarnings("ignore::unbleed.UnbleedWarning")
@pytest.mark.parametrize("edit", ["", "checked"])
def test_format_1_loses_no_change_and_sets_nothing_else_aside(tmp_path, edit):
    shutil.copytree(FIXTURE, tmp_path, dirs_exist_ok=True)
    out = tmp_path / "out"
    table = (FIXTURE / "table.csv").read_bytes() + edit.encode()
    (out / "book.csv").write_bytes(table)
    with (out / "pages/1.png").open("ab") as file:
        file.write(edit.encode())
    restore_book(tmp_path / "scans", out, workers=0, format="tiff")
    assert sorted(os.listdir(out / "pages")) == ["1.png"] * bool(edit) + ["1.tif", "2.tif"]
    assert [path.read_bytes() for path in out.glob("kept/*")] == [table] * bool(edit)


def test_progress_of_format_3_keeps_its_options_and_corrections(tmp_path):
    shutil.copytree(FIXTURE.with_name("progress_v3"), tmp_path, dirs_exist_ok=True)
    work = BookWork(tmp_path / "out", tmp_path / "scans", None)
    assert work.finished.book.reused == 1 and work.usual == (0.8, False)
    assert work.finished.book.leaves[0].front.corrections == "kept as scanned at x 1, y 0, 2 x 1"


def test_flags_that_format_2_only_counted_are_recovered_from_the_report(tmp_path):
    places = [
        FlaggedPlace((8 * n, 2, 3, 4), "the side's marks are paler", 20.0 + n) for n in range(3)
    ]
    image, journal = np.ones((30, 30)), Journal(tmp_path)
    panels = [
        Panel("", image, image, places=[place_of(*p) for p in own])
        for own in (places[:1], places[1:])
    ]
    write_report(tmp_path / "1.html", Report("", panels=panels))
    front, back = ({"name": "", "stem": "", "flags": count} for count in (1, 2))
    record = {"status": "restored", "front": front, "back": back, "report": "1.html"}
    journal.sections["leaf"]["key"] = {"leaf": record}
    recover_flags(journal)
    assert [list(side.places) for side in leaf_from_record(record).sides] == [
        places[:1],
        places[1:],
    ]


def test_a_torn_last_line_loses_only_itself(tmp_path):
    journal = Journal(tmp_path)
    journal.save()
    journal.add("match", "a", 0.5)
    journal.add("match", "b", 0.25)
    journal.path.write_bytes(journal.path.read_bytes()[:-3])
    again = Journal(tmp_path)
    again.load()
    assert again.sections["match"] == {"a": 0.5}


@pytest.mark.parametrize(
    ("header", "cause"), [('{"format_version": 4}', "newer unbleed"), ("\0\0", "is damaged")]
)
def test_a_record_that_cannot_be_used_is_left_alone(tmp_path, header, cause):
    (tmp_path / NAME).write_text(header)
    with pytest.raises(InputError, match=cause):
        restore_book(FIXTURE / "scans", tmp_path)
    assert (tmp_path / NAME).read_text() == header
