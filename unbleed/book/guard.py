"""Refusing, before any result is touched, a run that would replace what is not its own."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from unbleed.book.journal import Journal, key_of
from unbleed.book.ownership import OwnFiles
from unbleed.book.pages import Page, half_stems
from unbleed.book.results import FOLDERS, LOCK, PageFiles
from unbleed.errors import InputError
from unbleed.outputs import guard_outputs, one_line

# The share of its scans that may have changed in what is still the same book.
_CHANGED, _CHANGED_AND_MOVED = 0.5, 0.25


def opened_journal(folder: Path, force: bool) -> Journal:
    journal = Journal(folder)
    try:
        journal.load()
    except InputError:
        if not force:
            raise
    return journal


def guard_folder(
    source: Path,
    journal: Journal,
    pages: Sequence[Page],
    other_inputs: Sequence[Path],
    summaries: Sequence[str],
    force: bool,
) -> None:
    folder, inputs = journal.path.parent, {*(page.path for page in pages), *other_inputs}
    if source.resolve() in [(folder / name).resolve() for name in FOLDERS]:
        raise InputError(one_line(f"{source}: results would be written among these scans"))
    moved, seen = journal.source not in (None, str(source.resolve())), journal.sections["page"]
    if moved and not force and not any(key_of(p.file_digest, p.index) in seen for p in pages):
        raise _another_book(journal, source)
    ours, new = (list(summaries), []) if journal.source else ([], list(summaries))
    for page in pages:
        (ours if page.stem in journal.stems else new).extend(PageFiles(page.stem))
        ours.extend(name for stem in half_stems(page) for name in PageFiles(stem, halved=True))
    every = [folder / name for name in (*ours, *new, LOCK)]
    guard_outputs([*every, journal.path], inputs=inputs, force=True)
    guard_outputs([folder / name for name in new], force=force)


def require_same_book(source: Path, files: OwnFiles, digests: Mapping[Page, str]) -> None:
    """By the scans' content, in which a filler page that two volumes share counts for little."""
    journal, now = files.journal, set(digests.values())
    if not (journal.scans and files.digests):
        return
    moved, same = journal.source != str(source.resolve()), len(now & journal.scans)
    changed = sum(d not in journal.scans and bool(files.of(p.stem)) for p, d in digests.items())
    too_many = changed > (_CHANGED_AND_MOVED if moved else _CHANGED) * (changed + same)
    if too_many or 2 * same < min(len(now), len(journal.scans)):
        raise _another_book(journal, source)


def _another_book(journal: Journal, source: Path) -> InputError:
    whose = journal.source if journal.source != str(source.resolve()) else "other scans"
    advice = "choose another folder, or use --force to replace them all"
    return InputError(one_line(f"{journal.path.parent}: it holds the results of {whose}; {advice}"))
