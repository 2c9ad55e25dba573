import os
import shutil
from pathlib import Path

import pytest

from unbleed import InputError, restore_book
from unbleed.book.journal import NAME, Journal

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
    ("header", "cause"), [('{"format_version": 3}', "newer unbleed"), ("\0\0", "is damaged")]
)
def test_a_record_that_cannot_be_used_is_left_alone(tmp_path, header, cause):
    (tmp_path / NAME).write_text(header)
    with pytest.raises(InputError, match=cause):
        restore_book(FIXTURE / "scans", tmp_path)
    assert (tmp_path / NAME).read_text() == header
