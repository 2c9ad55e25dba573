import shutil
from pathlib import Path

import pytest

from unbleed import InputError, restore_book
from unbleed.book.journal import NAME, Journal

FIXTURE = Path(__file__).with_name("progress_v1")


def test_a_run_stored_in_format_1_carries_on(tmp_path):
    """The fixture is what a user has on disk. A new format gets a new one; this one stays."""
    shutil.copytree(FIXTURE, tmp_path, dirs_exist_ok=True)
    steps = []
    book = restore_book(
        tmp_path / "scans", tmp_path / "out", reports=False, progress=lambda *s: steps.append(s)
    )
    (leaf,) = book.leaves
    assert (book.reused, steps) == (1, [])
    assert (leaf.status, leaf.back.name, leaf.back.output) == ("no-match", "2.pgm", "pages/2.png")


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
    ("header", "cause"), [('{"format_version": 2}', "newer unbleed"), ("\0\0", "is damaged")]
)
def test_a_record_that_cannot_be_used_is_left_alone(tmp_path, header, cause):
    (tmp_path / NAME).write_text(header)
    with pytest.raises(InputError, match=cause):
        restore_book(FIXTURE / "scans", tmp_path)
    assert (tmp_path / NAME).read_text() == header
