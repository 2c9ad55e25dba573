"""One run over a book, from the guard to the index."""

import os
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from unbleed.book.journal import Journal, key_of
from unbleed.book.pages import Page, find_pages
from unbleed.book.pairing import ORDERS
from unbleed.book.results import FOLDERS, INDEX, PDF, TABLE, Book, Leaf, PageFiles
from unbleed.book.stages import Progress, Stages, failed_leaf
from unbleed.book.summary import write_index, write_table
from unbleed.book.tasks import Engine, Settings
from unbleed.book.workers import LocalProcesses, ThisProcess, Workers
from unbleed.errors import InputError
from unbleed.options import one_of, whole_number
from unbleed.outputs import guard_outputs, one_line, remove_unfinished
from unbleed.scans.reading import file_format

_LOCK = ".unbleed-lock"


def restore_book(
    source: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    order: str = "reading",
    engine: Engine = "mean-field",
    strength: float = 1.0,
    cautious: bool = False,
    seed: int = 0,
    reports: bool = True,
    workers: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> Book:
    """Restore every leaf in a folder of scans, a multi-page TIFF or a PDF.

    A leaf that fails is listed in the result and doesn't stop the others. Called again on the
    same `output`, it redoes only leaves that are unfinished or whose scans or settings changed.

    Parameters
    ----------
    order
        "reading" for front, back, front, back; "backs-reversed" for all the fronts and then all
        the backs, last leaf first.
    engine, strength, cautious, seed
        As for `restore`.
    reports
        Whether each leaf gets a report of its own.
    workers
        Local processes; by default as many as the cores and memory allow. 0 works in this process.
    scheduler
        The address of a Dask scheduler, to use instead of local processes.
    force
        Start again, and replace results that no earlier run of this book made.
    progress
        Called with the stage's name, the jobs done and the jobs in all. With it, a first run
        also says on stderr that it is compiling.
    """
    _check_options(order, engine, strength, seed, workers, scheduler)
    settings = Settings(
        engine=engine,
        strength=float(strength),
        seed=int(seed),
        reports=reports,
        cautious=bool(cautious),
    )
    source, folder = Path(source).absolute(), Path(output).absolute()
    pages, ignored = find_pages(source)
    is_pdf = source.is_file() and file_format(source) == "PDF"
    # Once before anything is created, and again once no other run can change the answer.
    journal = _guarded_journal(source, folder, pages, is_pdf, force)
    with closing(_workers(workers, scheduler, [source, journal.path])) as pool, _locked(folder):
        journal = _guarded_journal(source, folder, pages, is_pdf, force)
        orphans = journal.stems - {page.stem for page in pages}
        journal.source = str(source.resolve())
        journal.stems |= {page.stem for page in pages}
        journal.save()
        _tidy(folder)
        stages = Stages(folder, journal, pool, progress)
        leaves = _leaves(stages, pages, order, settings)
        pool.close()
        journal.save()
        book = Book(
            folder=folder,
            leaves=tuple(leaves),
            reused=stages.reused,
            notes=tuple(_notes(folder, ignored, orphans, leaves, order)),
            pdf=folder / PDF if is_pdf else None,
        )
        write_table(folder / TABLE, book)
        write_index(folder / INDEX, book, title=source.resolve().name)
        if is_pdf:
            _write_pdf(source, folder, pages, leaves)
        _tidy(folder)  # after workers that died on the way
    return book


def _check_options(
    order: str, engine: str, strength: float, seed: int, workers: int | None, scheduler: str | None
) -> None:
    from unbleed.restoration.driver import check_options

    one_of("order", order, ORDERS)
    check_options(engine, strength, seed)
    whole_number("workers", workers or 0, 0)
    if scheduler and workers is not None:
        raise InputError("give --workers or --scheduler, not both")


def _guarded_journal(
    source: Path, folder: Path, pages: Sequence[Page], is_pdf: bool, force: bool
) -> Journal:
    """Open the record of earlier runs, and refuse to replace anything that they didn't make."""
    journal, inputs = Journal(folder), {page.path for page in pages}
    if source.resolve() in [(folder / name).resolve() for name in FOLDERS]:
        raise InputError(one_line(f"{source}: results would be written among these scans"))
    if not force:
        journal.load()
    moved = journal.source not in (None, str(source.resolve()))
    seen = journal.sections["page"]
    if moved and not any(key_of(page.file_digest, page.index) in seen for page in pages):
        cause = f"it holds the results of {journal.source}; use --force to replace them"
        raise InputError(one_line(f"{folder}: {cause}"))
    summaries = [folder / name for name in ((TABLE, INDEX, PDF) if is_pdf else (TABLE, INDEX))]
    ours, new = (summaries, []) if journal.source else ([], summaries)
    for page in pages:
        files = [folder / name for name in PageFiles.of(page.stem)]
        (ours if page.stem in journal.stems else new).extend(files)
    guard_outputs([*ours, journal.path, folder / _LOCK], inputs=inputs, force=True)
    guard_outputs(new, inputs=inputs, force=force)
    return journal


def _workers(count: int | None, scheduler: str | None, shared: list[Path]) -> Workers:
    if scheduler:
        from unbleed.book.cluster import Cluster

        return Cluster(scheduler, shared)
    return ThisProcess() if count == 0 else LocalProcesses(count)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """The system releases this lock when its process ends, however it ends."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / _LOCK).acquire(timeout=0)
    except Timeout:
        raise InputError(one_line(f"{folder}: another run is writing to this folder")) from None
    with lock:
        yield


def _tidy(folder: Path) -> None:
    for name in (".", *FOLDERS):
        remove_unfinished(folder / name)


def _leaves(stages: Stages, pages: list[Page], order: str, settings: Settings) -> list[Leaf]:
    errors = stages.read(pages)
    readable = [page for page in pages if page not in errors]
    leaves = stages.restore(readable, stages.pair(readable, order), settings)
    # An unreadable scan is listed after the leaf that holds the scan before it.
    places = {side.stem: number for number, leaf in enumerate(leaves) for side in leaf.sides}
    placed, place = list(enumerate(leaves)), -1
    for page in pages:
        place = places.get(page.stem, place)
        if page in errors:
            placed.append((place, failed_leaf([page], errors[page])))
    return [leaf for _, leaf in sorted(placed, key=lambda item: item[0])]


def _write_pdf(source: Path, folder: Path, pages: list[Page], leaves: list[Leaf]) -> None:
    from pikepdf import PdfError

    from unbleed.scans.pdf_writing import replace_pages

    numbers = {page.stem: page.index for page in pages}
    sides = [side for leaf in leaves if leaf.status == "restored" for side in leaf.sides]
    pictures = {numbers[side.stem]: folder / side.output for side in sides if side.output}
    try:
        replace_pages(source, folder / PDF, pictures)
    except PdfError as error:
        cause = f"its pages are restored, but it is too damaged to hold them ({error})"
        raise InputError(one_line(f"{source}: {cause}")) from error


def _notes(
    folder: Path, ignored: list[str], orphans: set[str], leaves: list[Leaf], order: str
) -> Iterator[str]:
    if ignored:
        yield f"Ignored, because they are not scans: {_some(ignored)}."
    files = [name for stem in sorted(orphans) for name in PageFiles.of(stem)[:2]]
    if left := [name for name in files if (folder / name).exists()]:
        yield f"Kept from an earlier run, although their scans are gone: {_some(left)}."
    if len(leaves) > 2 and sum(leaf.status == "restored" for leaf in leaves) < len(leaves) / 3:
        other = next(choice for choice in ORDERS if choice != order)
        yield f"Few scans match. If these pages do show through, try --order {other}."


def _some(names: list[str]) -> str:
    more = f" and {len(names) - 5} more" if len(names) > 5 else ""
    return one_line(", ".join(names[:5])) + more
