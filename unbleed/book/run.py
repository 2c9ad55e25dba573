"""One run over a book, from the guard to the index."""

import errno
import os
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple

from filelock import FileLock, Timeout

from unbleed.book import migration
from unbleed.book.binding import Asked, bound_sheets
from unbleed.book.finishing import blank_scans, summarised, write_pdf
from unbleed.book.journal import Journal, key_of
from unbleed.book.kept_corrections import Entry, KeptCorrections
from unbleed.book.ownership import (
    OwnFiles,
    guard_folder,
    opened_journal,
    require_same_book,
    require_same_source,
    shares_a_scan,
)
from unbleed.book.pages import Page, find_pages
from unbleed.book.restoring import Restoring
from unbleed.book.results import (
    FOLDERS,
    LOCK,
    PDF,
    SUMMARIES,
    Book,
)
from unbleed.book.sheets import Engine, Settings, ghost_kinds
from unbleed.book.spreads import SPREADS
from unbleed.book.stages import Progress, Stages
from unbleed.book.workers import LocalProcesses, ThisProcess, Workers
from unbleed.errors import (
    ENGINES,
    ORDERS,
    PILES,
    InputError,
    one_of,
    removal_strength,
    some,
    warn,
    whole_number,
)
from unbleed.outputs import identity, one_line, remove_unfinished, write_text
from unbleed.result_sets import CORRECTIONS
from unbleed.scans.reading import file_format
from unbleed.scans.remembered import file_sha256
from unbleed.scans.writing import Form, Format


def restore_book(
    source: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    order: str = "auto",
    engine: Engine = "mean-field",
    strength: float = 1.0,
    cautious: bool = False,
    seed: int = 0,
    reports: bool = True,
    workers: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
    progress: Progress | None = None,
    format: Format | None = None,
    quality: int | None = None,
    ghosts: str | Iterable[str] | None = None,
    spreads: Literal["auto", "yes", "no"] = "auto",
    corrections: str | os.PathLike[str] | None = None,
    layers: bool = False,
    drop_blank: bool = False,
) -> Book:
    """Restore every leaf in a folder of scans, a multi-page TIFF or a PDF.

    A leaf that fails is listed in the result and doesn't stop the others. Called again on the
    same `output`, it redoes only leaves that are unfinished or whose scans or settings changed.

    Parameters
    ----------
    order
        With "auto", the ghosts tell. "reading" is front, back, front, back. "backs-in-order" is all
        the fronts and then all the backs, and "backs-reversed" the same with the last back first.
    engine, strength, cautious, seed
        As for `restore`.
    reports
        Whether each leaf gets a report of its own.
    workers
        Local processes; by default as many as the cores and memory allow. 0 works in this process.
    scheduler
        The address of a Dask scheduler, to use instead of local processes.
    force
        Start again: remove all earlier results, changed or not, and replace other files in the way.
    progress
        Called with the stage's name, the jobs done and the jobs in all. With it, a first run
        also says on stderr that it is compiling.
    format, quality
        Of the pages, as for `write_scan`, and so of the pictures in a restored PDF.
    ghosts
        Which of "back", "facing" and "beneath" to remove: a list, or a string with commas. By
        default all three, wherever they are found.
    spreads
        Whether the scans are two-page openings. With "auto", their ghosts tell.
    corrections
        A CSV file that skips pages, forces or forbids pairs, or sets a page's strength, caution
        or mask. Its columns are page, skip, pair, no_pair, strength, cautious, protect and notes.
        Its lines join those in the output's corrections.csv, which every run applies.
    layers
        Also write what was removed, each ghost apart, the ink probability and the pale marks.
    drop_blank
        Leave pages that have no writing of their own out of the restored PDF.

    Returns
    -------
    Book

    Examples
    --------
    >>> from PIL import Image
    >>> from unbleed.models.sheet import simulate_sheet
    >>> sheet = simulate_sheet(0, (300, 400))
    >>> front, back = map(Image.fromarray, (sheet.front, sheet.back))
    >>> front.save("volume.tif", save_all=True, append_images=[back])
    >>> (leaf,) = restore_book("volume.tif", "restored", workers=0, reports=False).leaves
    >>> leaf.status, leaf.front.output
    ('restored', 'pages/volume_0001.tif')
    """
    options = Options(
        order,
        engine,
        strength,
        cautious,
        seed,
        reports,
        format,
        quality,
        ghost_kinds(ghosts),
        spreads,
        layers,
        drop_blank,
    )
    whole_number("workers", workers or 0, 0)
    if scheduler and workers is not None:
        raise InputError("give --workers or --scheduler, not both")
    run = Run(
        Path(source).absolute(), Path(output).absolute(), options, workers, scheduler, progress
    )
    return run(
        force=force, given=None if corrections is None else Path(corrections).absolute()
    ).book


class Options(NamedTuple):
    """Those of `restore_book` that decide its results. The progress file has the last run's."""

    order: str
    engine: Engine
    strength: float
    cautious: bool
    seed: int
    reports: bool
    format: Format | None
    quality: int | None
    ghosts: Sequence[str] | None
    spreads: str
    layers: bool
    drop_blank: bool

    def settings(self) -> Settings:
        one_of("order", self.order, ORDERS)
        one_of("spreads", self.spreads, SPREADS)
        if self.spreads == "yes" and self.order in PILES:
            raise InputError(
                "openings come in reading order, so --spreads yes takes no other --order"
            )
        one_of("engine", self.engine, ENGINES)
        removal_strength(self.strength)
        return Settings(
            engine=self.engine,
            strength=float(self.strength),
            seed=whole_number("seed", self.seed, 0),
            reports=bool(self.reports),
            cautious=bool(self.cautious),
            form=Form(self.format, self.quality),
            ghosts=ghost_kinds(self.ghosts),
            layers=bool(self.layers),
        )


class Finished(NamedTuple):
    book: Book
    pages: dict[str, Page]  # by the names of the book's sides
    corrections: list[Entry]


@dataclass(frozen=True)
class Run:
    """It may be called again and again. `digest_of` may then remember the scans."""

    source: Path
    folder: Path
    options: Options
    workers: int | None = 0
    scheduler: str | None = None
    progress: Progress | None = None
    digest_of: Callable[[Path], str] = file_sha256

    def __call__(
        self,
        *,
        force: bool = False,
        given: Path | None = None,
        change: tuple[Collection[Entry], Collection[Entry]] = ((), ()),
        with_pdf: bool = True,
    ) -> Finished:
        """`given` is the user's file of corrections, and `change` has entries to remove and add."""
        source, folder, options = self.source, self.folder, self.options
        settings = options.settings()
        journal = opened_journal(folder, force)
        known_copies, last = {} if force else journal.sections["copy"], journal.sections["run"]
        found = find_pages(source, known_copies, self.digest_of)
        is_pdf = source.is_file() and file_format(source) == "PDF"
        if options.drop_blank and not is_pdf:
            raise InputError(
                "--drop-blank is for a PDF; for other scans, book.csv lists the blank pages"
            )
        if not force:
            require_same_source(source, journal, found.pages)
        is_kept = given is None or (identity(given) or "") == identity(folder / CORRECTIONS)
        # The corrections of another book must not pass to pages of the same names.
        is_another = force and journal.sections["page"] and not shares_a_scan(journal, found.pages)
        disowned = bool(is_another) and not (given and is_kept)
        table = KeptCorrections(folder, found.pages, afresh=disowned)
        if given and not is_kept:
            record = f"given {key_of(str(given.resolve()))}"  # each file answers for its own lines
            last[record] = table.take(given, last.get(record, ()))
        table.change(*change)
        cells = table.corrections()
        masks = [cell.value for cell in cells if isinstance(cell.value, Path)]
        inputs = [table.path, *masks, *([given] if given else [])]
        found = found.without(inputs, source)
        summaries = [name for name in SUMMARIES if is_pdf or name != PDF]
        # Once before anything is created, and again once no other run can change the answer.
        guard_folder(source, journal, found.pages, inputs, summaries, force)
        shared = [source, journal.path, *masks]
        with closing(_workers(self.workers, self.scheduler, shared)) as pool, locked(folder):
            journal = opened_journal(folder, force)
            guard_folder(source, journal, found.pages, inputs, summaries, force)
            files = _own_files(journal, source, found.pages, force)
            stages = Stages(files, pool, self.progress)
            stages.journal.sections["copy"] = known_copies
            _tidy(folder)
            try:
                if disowned and table.path.is_file():
                    files.put_aside(CORRECTIONS)
                errors = _read(stages, source, found.pages)
                asked = Asked(options.order, options.spreads, settings.sought, cells)
                bound = bound_sheets(stages, found.pages, errors, asked)
                table.save()  # now that they hold, and before any page depends on them
                stages.journal.sections["run"] = last | {"options": _plain(options)}
                leaves, reused = Restoring(stages, settings, bound.treatments)(bound.sheets)
                pool.close()
                book = Book(
                    folder=folder,
                    leaves=tuple(leaves),
                    reused=reused,
                    pdf=folder / PDF if is_pdf else None,
                    settings={"order": bound.order, **settings.stated()},
                    notes=(*found.notes, *bound.notes),
                )
                pages = {page.name: page for sheet in bound.sheets for page in sheet.pages}
                dropped = blank_scans(book, pages, files) if options.drop_blank else []
                book = summarised(book, source, found, files, options.order, dropped)
                if is_pdf and with_pdf:
                    write_pdf(source, found.pages, book, files, dropped)
                if files.set_aside:
                    moved = one_line(some(files.set_aside))
                    warn(
                        f"Files that may hold your changes were moved, not replaced: {moved}.",
                        stacklevel=3,
                    )
                stages.journal.save()
            finally:
                pool.close()
                _tidy(folder)
        return Finished(book, pages, table.entries())


def _plain(options: Options) -> dict[str, Any]:
    """For JSON, which takes none of NumPy's numbers."""
    return {k: v.item() if hasattr(v, "item") else v for k, v in options._asdict().items()}


def _own_files(journal: Journal, source: Path, pages: Sequence[Page], force: bool) -> OwnFiles:
    files = OwnFiles(journal.path.parent, journal, force)
    if journal.version == 1:
        journal.sections["file"] = migration.file_digests(journal)
    if journal.version == 2:
        migration.recover_flags(journal)
    if force:
        files.remove_all(page.path for page in pages)
        files.journal = Journal(files.folder)
    files.journal.source = files.journal.source or str(source.resolve())
    files.journal.save()
    return files


def _workers(count: int | None, scheduler: str | None, shared: list[Path]) -> Workers:
    if scheduler:
        from unbleed.book.cluster import Cluster

        return Cluster(scheduler, shared)
    return ThisProcess() if count == 0 else LocalProcesses(count)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system releases this lock when its process ends, however it ends."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / LOCK).acquire(timeout=0)
    except Timeout:
        raise InputError(one_line(f"{folder}: another run is writing to this folder")) from None
    except OSError as error:
        if error.errno not in (errno.ENOLCK, errno.EOPNOTSUPP):
            raise
        cause = "its file system can't lock files, so nothing would keep two runs apart"
        raise InputError(one_line(f"{folder}: {cause}; write to a local disk instead")) from None
    with lock:
        yield


def _tidy(folder: Path) -> None:
    for name in (".", *FOLDERS):
        remove_unfinished(folder / name)


def _read(stages: Stages, source: Path, pages: list[Page]) -> dict[Page, str]:
    journal, before = stages.journal, stages.journal.path.read_text()
    errors = stages.read(pages)
    try:
        require_same_book(source, stages.files, stages.digests)
    except InputError:
        write_text(journal.path, before)
        raise
    journal.source = str(source.resolve())
    journal.stems |= {page.stem for page in pages}
    stages.withdraw_renumbered()
    journal.scans |= set(stages.digests.values())
    journal.save()
    return errors
