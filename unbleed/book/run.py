"""One run over a book, from the guard to the index."""

import errno
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Literal

from filelock import FileLock, Timeout

from unbleed.book import first_format
from unbleed.book.binding import Asked, bound_sheets
from unbleed.book.corrections import read_corrections
from unbleed.book.journal import Journal
from unbleed.book.ownership import OwnFiles, guard_folder, opened_journal, require_same_book
from unbleed.book.pages import Found, Page, find_pages
from unbleed.book.restoring import Restoring
from unbleed.book.results import (
    CHANGED,
    FOLDERS,
    INDEX,
    LOCK,
    NAVIGATION,
    PDF,
    SUMMARIES,
    TABLE,
    Book,
    Leaf,
)
from unbleed.book.sheets import Engine, Settings, ghost_kinds
from unbleed.book.spreads import SPREADS
from unbleed.book.stages import Progress, Stages
from unbleed.book.summary import write_index, write_navigation, write_table
from unbleed.book.workers import LocalProcesses, ThisProcess, Workers
from unbleed.errors import (
    ENGINES,
    GHOSTS,
    ORDERS,
    PILES,
    InputError,
    one_of,
    removal_strength,
    some,
    warn,
    whole_number,
)
from unbleed.outputs import one_line, remove_unfinished, unfinished_path, write_text
from unbleed.scans.metadata.carried import Provenance
from unbleed.scans.reading import file_format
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
    layers
        Also write what was removed, each ghost apart, the ink probability and the pale marks.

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
    _check_options(order, spreads, engine, strength, seed, workers, scheduler)
    settings = Settings(
        engine=engine,
        strength=float(strength),
        seed=int(seed),
        reports=reports,
        cautious=bool(cautious),
        form=Form(format, quality),
        ghosts=ghost_kinds(ghosts),
        layers=bool(layers),
    )
    source, folder = Path(source).absolute(), Path(output).absolute()
    journal = opened_journal(folder, force)
    known_copies = {} if force else journal.sections["copy"]
    found = find_pages(source, known_copies)
    table = [] if corrections is None else [Path(corrections).absolute()]
    cells = [cell for path in table for cell in read_corrections(path, found.pages)]
    masks = [cell.value for cell in cells if cell.column == "protect"]
    found = found.without([*table, *masks], source)
    asked, inputs = Asked(order, spreads, settings.sought, cells), [*table, *masks]
    is_pdf = source.is_file() and file_format(source) == "PDF"
    summaries = [name for name in SUMMARIES if is_pdf or name != PDF]
    # Once before anything is created, and again once no other run can change the answer.
    guard_folder(source, journal, found.pages, inputs, summaries, force)
    shared = [source, journal.path, *masks]
    with closing(_workers(workers, scheduler, shared)) as pool, _locked(folder):
        journal = opened_journal(folder, force)
        guard_folder(source, journal, found.pages, inputs, summaries, force)
        stages = Stages(_own_files(journal, source, found.pages, force), pool, progress)
        stages.journal.sections["copy"] = known_copies
        _tidy(folder)
        try:
            errors = _read(stages, source, found.pages)
            bound = bound_sheets(stages, found.pages, errors, asked)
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
            book = summarised(book, source, found, stages.files, order)
            stages.journal.save()
        finally:
            pool.close()
            _tidy(folder)
    return book


def _check_options(
    order: str,
    spreads: str,
    engine: str,
    strength: float,
    seed: int,
    workers: int | None,
    scheduler: str | None,
) -> None:
    one_of("order", order, ORDERS)
    one_of("spreads", spreads, SPREADS)
    if spreads == "yes" and order in PILES:
        raise InputError("openings come in reading order, so --spreads yes takes no other --order")
    one_of("engine", engine, ENGINES)
    removal_strength(strength)
    whole_number("seed", seed, 0)
    whole_number("workers", workers or 0, 0)
    if scheduler and workers is not None:
        raise InputError("give --workers or --scheduler, not both")


def _own_files(journal: Journal, source: Path, pages: Sequence[Page], force: bool) -> OwnFiles:
    files = OwnFiles(journal.path.parent, journal, force)
    if journal.version == 1:
        journal.sections["file"] = first_format.file_digests(journal)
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
def _locked(folder: Path) -> Iterator[None]:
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


_WAYS: dict[str | None, str] = {"left": "left to right", "right": "right to left"}
_WAYS |= {"top": "top to bottom", "bottom": "bottom to top"}


def summarised(book: Book, source: Path, found: Found, files: OwnFiles, order: str) -> Book:
    """`order` is the one that was asked for."""
    notes = *book.notes, *_notes(book, found, files, order)
    book = replace(book, notes=tuple(map(one_line, notes)))
    aside = unfinished_path(book.folder / "summaries")
    write_table(aside / TABLE, book)
    write_index(aside / INDEX, book, title=source.resolve().name)
    write_navigation(aside / NAVIGATION, book)
    for name in (TABLE, INDEX, NAVIGATION):
        files.install(name, aside / name)
    if book.pdf:
        _write_pdf(source, aside / PDF, found.pages, book, files)
        files.install(PDF, aside / PDF)
    if files.set_aside:
        moved = one_line(some(files.set_aside))
        warn(f"Files that may hold your changes were moved, not replaced: {moved}.", stacklevel=3)
    return book


def _write_pdf(source: Path, target: Path, pages: list[Page], book: Book, files: OwnFiles) -> None:
    from pikepdf import PdfError

    from unbleed.scans.pdf_writing import replace_pages

    restored = _outputs(leaf for leaf in book.leaves if leaf.status in CHANGED)
    names = {page.index: files.retouched(page.stem) or restored.get(page.stem) for page in pages}
    pictures = {number: book.folder / name for number, name in names.items() if name}
    made = Provenance("restored", book.settings, ((source.name, pages[0].file_digest),))
    try:
        replace_pages(source, target, pictures, made)
    except PdfError as error:
        cause = f"its pages are restored, but it is too damaged to hold them ({error})"
        raise InputError(one_line(f"{source}: {cause}")) from error


def _notes(book: Book, found: Found, files: OwnFiles, order: str) -> Iterator[str]:
    if found.strays:
        yield f"Ignored, because they are not scans: {some(found.strays)}."
    if found.copies:
        yield f"Ignored, because they are copies of other scans: {some(found.copies)}."
    names = Counter(path.with_suffix("") for path in {page.path for page in found.pages})
    if twice := sorted(path.name for path, count in names.items() if count > 1):
        yield (
            f"Taken as different pages, although they differ only in suffix: {some(twice)}. "
            "If some are copies, move those to another folder and use --force."
        )
    gone = files.journal.stems - _outputs(book.leaves).keys()
    left = [name for stem in sorted(gone) for name in files.of(stem)]
    if pages := [name for name in left if name.startswith("pages/")]:
        yield f"Kept from an earlier run, although their scans are gone or failed: {some(pages)}."
    leaves = book.leaves
    if halves := [side for leaf in leaves for side in leaf.sides if side.half]:
        count, way = len(halves) // 2, _WAYS[halves[0].half]
        scans = "One scan is an opening" if count == 1 else f"{count} scans are openings"
        yield f"{scans} of two pages, read from {way}. If that is wrong, use --spreads no."
    done = [leaf for leaf in leaves if leaf.status not in ("failed", "skipped")]
    if older := sum(leaf.ghosts != book.settings["ghosts"] for leaf in done):
        yield (
            f"An earlier release made {older} of the leaves, and removed only the back's ghost. "
            f"To redo them, use --ghosts {','.join(GHOSTS)}."
        )
    if (
        not halves
        and len(leaves) > 2
        and sum(leaf.status == "restored" for leaf in leaves) < len(leaves) / 3
    ):
        advice = "name some pairs with --corrections" if order == "auto" else "leave out --order"
        yield f"Few scans match in this order. If these pages do show through, {advice}."


def _outputs(leaves: Iterable[Leaf]) -> dict[str, str]:
    """By the stem of the whole scan."""
    names = (side.output for leaf in leaves for side in leaf.sides if side.output)
    return {PurePosixPath(name).stem: name for name in names}
