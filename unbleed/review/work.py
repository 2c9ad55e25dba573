"""What is under review: the results of `book`, or those of `restore` as a book of one leaf."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from unbleed.book.journal import Journal
from unbleed.book.kept_corrections import Entry
from unbleed.book.ownership import OwnFiles
from unbleed.book.results import SUMMARIES, PageFiles, Side
from unbleed.book.run import Finished, Options, Run
from unbleed.book.stages import Progress
from unbleed.book.tasks import scan_of
from unbleed.errors import InputError
from unbleed.outputs import one_line
from unbleed.result_sets import CORRECTIONS
from unbleed.scans import Scan
from unbleed.scans.remembered import file_sha256, remembered

_MOST_SCANS = 100_000  # whose digests are remembered


class Work(ABC):
    """`finished` is as the last correction left it. `usual` is the strength and the caution."""

    folder: Path
    title: str
    finished: Finished
    usual: tuple[float, bool]
    is_book: bool

    @abstractmethod
    def correct(self, removed: Collection[Entry], added: Collection[Entry]) -> None:
        """Change the kept corrections, and redo what they change. Or raise, and change nothing."""

    @abstractmethod
    def pictures(self, side: Side) -> tuple[Scan, Path, Path]:
        """Its scan, and the files of its result and of its ink."""

    @abstractmethod
    def files(self) -> set[str]:
        """The results, by their names in the folder."""

    @abstractmethod
    def retouched(self, page: str) -> str | None:
        """A result that someone has changed, and that a correction of `page` would replace."""

    def require_untouched(self, page: str) -> None:
        if name := self.retouched(page):
            advice = "to have it redone, move it out of the folder and reload this page"
            raise InputError(one_line(f"{name} was changed by someone else, so it stays; {advice}"))

    def complete(self) -> None:
        """Write what is too slow to write after each correction."""
        return None


class BookWork(Work):
    """Each correction is a rerun with the last run's options, but for the PDF."""

    is_book = True

    def __init__(self, folder: Path, scans: Path | None, progress: Progress | None) -> None:
        self.folder, self._digest_of = folder, remembered(file_sha256, _MOST_SCANS)
        run, self._pdf_is_due = self._as_last_run(scans), False
        self.title = run.source.resolve().name
        # This finishes whatever a kill has left undone.
        self.finished = replace(run, workers=None, progress=progress)(with_pdf=False)

    def _as_last_run(self, scans: Path | None = None) -> Run:
        """Read each time, as `unbleed book` may have been run meanwhile."""
        journal = Journal(self.folder)
        journal.load()
        if "options" not in journal.sections["run"] or not journal.source:
            advice = "run the same `unbleed book` command once more, which redoes nothing"
            raise InputError(one_line(f"{self.folder}: its options are not on record; {advice}"))
        if not (source := scans or Path(journal.source)).exists():
            raise InputError(one_line(f"{source}: the scans are not there; give them as --scans"))
        options = Options(**journal.sections["run"]["options"])
        self.usual = options.strength, options.cautious
        return Run(source, self.folder, options, digest_of=self._digest_of)

    def correct(self, removed: Collection[Entry], added: Collection[Entry]) -> None:
        self.finished = self._as_last_run()(change=(removed, added), with_pdf=False)
        self._pdf_is_due = True

    def pictures(self, side: Side) -> tuple[Scan, Path, Path]:
        scan, files = scan_of(self.finished.pages[side.name]), PageFiles(side.stem, bool(side.half))
        result = files.page(scan.suffix) if side.half else side.output or ""
        return scan, self.folder / result, self.folder / files.ink

    def retouched(self, page: str) -> str | None:
        journal, known = Journal(self.folder), self.finished.pages.get(page)
        journal.load()
        return OwnFiles(self.folder, journal).retouched(known.whole.stem) if known else None

    def files(self) -> set[str]:
        stems = {each.stem for page in self.finished.pages.values() for each in (page, page.whole)}
        return {*SUMMARIES, CORRECTIONS, *(name for stem in stems for name in PageFiles(stem))}

    def complete(self) -> None:
        if (pdf := self.finished.book.pdf) and (self._pdf_is_due or not pdf.exists()):
            self.finished, self._pdf_is_due = self._as_last_run()(), False
