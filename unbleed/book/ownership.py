"""Which files of an output folder are a book's own. A run that would replace others is refused."""

import errno
import itertools
import shutil
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from unbleed.book.journal import Journal, key_of
from unbleed.book.pages import Page, half_stems
from unbleed.book.results import FOLDERS, KEPT, LOCK, SUMMARIES, PageFiles
from unbleed.errors import InputError
from unbleed.outputs import atomic_write, guard_outputs, identity, one_line
from unbleed.scans.reading import read_quietly
from unbleed.scans.remembered import file_sha256

UNKNOWN = "unknown"  # in place of a digest: the file may or may not have been changed


@dataclass
class OwnFiles:
    """Names are relative to the `folder`. `set_aside` lists what this run moved out of its way."""

    folder: Path
    journal: Journal
    force: bool = False
    set_aside: list[str] = field(default_factory=list)

    @property
    def digests(self) -> dict[str, str]:
        return self.journal.sections["file"]

    def of(self, stem: str) -> list[str]:
        """Those of a page's files that a run wrote and that are still there, changed or not."""
        names = dict.fromkeys([*PageFiles(stem), *PageFiles(stem, halved=True)])
        return [name for name in names if name in self.digests and (self.folder / name).is_file()]

    def _is_untouched(self, name: str) -> bool:
        path = self.folder / name
        return name in self.digests and path.is_file() and file_sha256(path) == self.digests[name]

    def withdraw(self, names: Iterable[str], *, misnamed: bool = False) -> None:
        """Remove results that no longer hold. Changed ones stay, unless they are `misnamed` now."""
        for name in names:
            if self._is_untouched(name):
                (self.folder / name).unlink()
            elif (misnamed or self.digests.get(name) == UNKNOWN) and (self.folder / name).is_file():
                self.put_aside(name)

    def remove_all(self, inputs: Iterable[Path]) -> None:
        protected = set(map(identity, inputs))
        for name in sorted(self.digests, key=lambda name: name not in SUMMARIES):
            path, place = self.folder / name, name.rpartition("/")[0]
            is_result = (name in SUMMARIES or place in FOLDERS) and path.is_file()
            if is_result and identity(path) not in protected:
                path.unlink()

    def install(self, name: str, new: Path) -> bool:
        """Put `new` in its place, unless a changed picture is there. Other files are set aside."""
        path, digest = self.folder / name, file_sha256(new)
        if path.is_file() and not (self.force or self._is_untouched(name) or _begins(path, new)):
            is_current = name in SUMMARIES and self.digests.get(name) == digest
            if is_current or (name not in SUMMARIES and opens(path)):
                self.journal.add("file", name, digest)
                return False
            self.put_aside(name)
        path.unlink(missing_ok=True)
        self.journal.add("file", name, digest)  # first, so that no file of ours lacks a record
        _move(new, path)
        return True

    def put_aside(self, name: str) -> None:
        self.set_aside.append(put_aside(self.folder, name))

    def retouched(self, stem: str) -> str | None:
        """A page that someone has changed, in whichever format."""
        pages = (name for name in self.of(stem) if name.startswith("pages/"))
        changed = (n for n in pages if self.digests[n] != UNKNOWN and not self._is_untouched(n))
        return next((name for name in changed if opens(self.folder / name)), None)


def put_aside(folder: Path, name: str) -> str:
    """Move a file to a free name under `KEPT`, and return that."""
    path = folder / KEPT / name
    numbered = (path.with_stem(f"{path.stem} ({n})") for n in itertools.count(2))
    free = next(each for each in itertools.chain([path], numbered) if not each.exists())
    _move(folder / name, free)
    return free.relative_to(folder).as_posix()


def opens(path: Path) -> bool:
    try:
        read_quietly(path)
    except InputError:
        return False
    return True


def _begins(part: Path, whole: Path) -> bool:
    """Whether it is only a copy, or one that was cut short."""
    with part.open("rb") as first, whole.open("rb") as second:
        return all(
            block == second.read(len(block)) for block in iter(lambda: first.read(2**20), b"")
        )


def _move(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        source.replace(target)
    except OSError as error:
        if error.errno != errno.EXDEV:  # a folder that is a link to another disk
            raise
        with atomic_write(target) as temporary:
            shutil.copyfile(source, temporary)
        source.unlink()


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


def shares_a_scan(journal: Journal, pages: Sequence[Page]) -> bool:
    return any(key_of(page.file_digest, page.index) in journal.sections["page"] for page in pages)


def require_same_source(source: Path, journal: Journal, pages: Sequence[Page]) -> None:
    """Or one with the same files."""
    if journal.source not in (None, str(source.resolve())) and not shares_a_scan(journal, pages):
        raise _another_book(journal, source)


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
    if not force:
        require_same_source(source, journal, pages)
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
