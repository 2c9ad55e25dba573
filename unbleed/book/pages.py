"""Which pages a book has, in which order, and what their results are called."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise, zip_longest
from pathlib import Path
from typing import NamedTuple

from natsort import natsort_keygen, ns

from unbleed.book.journal import NAME as JOURNAL
from unbleed.book.journal import key_of
from unbleed.book.results import FOLDERS
from unbleed.errors import InputError, some
from unbleed.outputs import identity, one_line
from unbleed.scans import Scan
from unbleed.scans.gutters import HALVES, HALVES_ON_ITS_SIDE, half_name
from unbleed.scans.likeness import same_picture
from unbleed.scans.reading import blaming, holds_a_scan, page_count, read_quietly
from unbleed.scans.remembered import file_sha256
from unbleed.threads import in_threads

# A file with such a suffix was meant as a page, so failing to read it is reported.
_PAGE_SUFFIXES = {
    *(".tif", ".tiff", ".png", ".jpg", ".jpeg", ".jpe", ".jp2", ".j2k", ".jpx", ".jpf", ".webp"),
    *(".bmp", ".pbm", ".pgm", ".ppm", ".pnm", ".pdf", ".gif", ".heic", ".heif", ".avif", ".jxl"),
}


@dataclass(frozen=True)
class Page:
    """`stem` names the page's results. `error` says why its file can't be opened.

    A page may be the "left" or "right" `half` of an `opening`, cut at the column `gutter`; or
    the "top" or "bottom" one, cut at that row.
    """

    path: Path
    index: int
    name: str
    stem: str
    file_digest: str = ""
    error: str = ""
    opening: "Page | None" = None
    half: str | None = None
    gutter: int = 0

    @property
    def whole(self) -> "Page":
        return self.opening or self


def half_stems(page: Page) -> list[str]:
    return [f"{page.stem}_{half}" for half in (*HALVES, *HALVES_ON_ITS_SIDE)]


def halves_of(
    page: Page, gutter: int, taken: set[str], names: Sequence[str] = HALVES
) -> tuple[Page, Page]:
    """Their stems are none of those `taken`, which are `folded`."""
    left, right = (
        replace(
            page,
            name=half_name(page.name, half),
            stem=_free(f"{page.stem}_{half}", taken),
            opening=page,
            half=half,
            gutter=gutter,
        )
        for half in names
    )
    return left, right


class Found(NamedTuple):
    """With the names of the files that were passed over, and `notes` on the rest."""

    pages: list[Page]
    strays: list[str]
    copies: list[str]
    notes: tuple[str, ...] = ()

    def without(self, files: Sequence[Path], source: Path) -> "Found":
        """Less these `files`, which are no pages although they may lie among the scans."""
        others = set(map(identity, files))
        pages = [page for page in self.pages if identity(page.path) not in others]
        strays = [name for name in self.strays if identity(source / name) not in others]
        return self._replace(pages=pages or self.pages, strays=strays)


def find_pages(
    source: Path,
    known_copies: dict[str, str] | None = None,
    digest_of: Callable[[Path], str] = file_sha256,
) -> Found:
    """The pages of a folder or a file, in order. See `find_copies` for `known_copies`."""
    digest = cache(digest_of)
    if not source.is_dir():
        return Found(_pages_of(source, source.name, source.stem, digest), [], [])
    known, found = {} if known_copies is None else known_copies, Found([], [], [])
    folders, notes = _folders(source)
    for folder in folders:
        files = [path for path in _listed(folder) if not path.is_dir()]
        names = {path: path.relative_to(source).as_posix() for path in files}
        scans = dict.fromkeys(in_order(list(filter(_is_scan, files))))
        copies = find_copies(list(scans), digest, known)
        masters = [path for path in scans if path not in copies]
        repeats = Counter(folded(path.stem) for path in masters)
        for path in masters:
            stem = path.stem if folder == source else f"{folder.name}_{path.stem}"
            stem += f"_{path.suffix[1:]}" * (repeats[folded(path.stem)] > 1)
            try:
                found.pages.extend(_pages_of(path, names[path], stem, digest))
            except InputError as error:
                found.pages.append(Page(path, 0, names[path], stem, error=str(error)))
        found.strays.extend(names[path] for path in in_order(files) if path not in scans)
        found.copies.extend(names[path] for path in scans if path in copies)
        if not in_natural_order(masters):
            notes.append("The order follows the roman numerals, sides or counter in the names.")
    if not found.pages:
        raise InputError(
            one_line(" ".join([f"{source}: there are no scans in this folder.", *notes]))
        )
    return found._replace(
        pages=_with_distinct_stems(found.pages), notes=tuple(dict.fromkeys(notes))
    )


def _listed(folder: Path) -> list[Path]:
    with blaming(folder):
        return [path for path in folder.iterdir() if not path.name.startswith(".")]


def _folders(source: Path) -> tuple[list[Path], list[str]]:
    """Those to read, and notes. Two subfolders that hold most of the scans are two cameras'."""

    def scans_in(folder: Path) -> int:
        with suppress(InputError):
            return sum(not path.is_dir() and _is_scan(path) for path in _listed(folder))
        return 0

    ours = {name.partition("/")[0] for name in FOLDERS} if (source / JOURNAL).exists() else set()
    inner = [path for path in _listed(source) if path.is_dir() and path.name not in ours]
    counts = {path: n for path in in_order(inner) if (n := scans_in(path))}
    named = [two for two in pairwise(counts) if are_two_sides([path.name for path in two])]
    both = list(counts) if len(counts) == 2 and min(counts.values()) > scans_in(source) else []
    piles, notes = list(named[0]) if len(named) == 1 else both, []
    if piles:
        notes.append(f"The subfolders {piles[0].name} and {piles[1].name} were read as one book.")
    if unread := [path.name for path in counts if path not in piles]:
        notes.append(f"Not read, although they hold scans: the subfolders {some(unread)}.")
    return [source, *piles], notes


def _is_scan(path: Path) -> bool:
    return path.suffix.lower() in _PAGE_SUFFIXES or holds_a_scan(path)


def _pages_of(path: Path, name: str, stem: str, digest_of: Callable[[Path], str]) -> list[Page]:
    count = page_count(path)
    with blaming(path):
        if not count:
            raise InputError("it has no pages")
        digest = digest_of(path)
    if count == 1:
        return [Page(path, 0, name, stem, digest)]
    return [
        Page(path, index, f"{name}, page {index + 1}", f"{stem}_{index + 1:04}", digest)
        for index in range(count)
    ]


def folded(stem: str) -> str:
    """What a file system that ignores case and the form of accents would compare."""
    return unicodedata.normalize("NFC", stem).casefold()


def _with_distinct_stems(pages: list[Page]) -> list[Page]:
    taken: set[str] = set()
    return [replace(page, stem=_free(page.stem, taken)) for page in pages]


def _free(wanted: str, taken: set[str]) -> str:
    """A stem that was not `taken`, and now is."""
    stem, number = wanted, 1
    while folded(stem) in taken:
        number += 1
        stem = f"{wanted}_{number}"
    taken.add(folded(stem))
    return stem


_NATURAL = natsort_keygen(alg=ns.IGNORECASE)
_WORD = re.compile(r"[^\W\d_]+")
_COUNTER = re.compile(r"(?<!\d)\d{4}$")
_ROMAN = re.compile(r"m{0,3}(cm|cd|d?c{0,3})(xc|xl|l?x{0,3})(ix|iv|v?i{0,3})")
_NUMERALS = dict(zip("ivxlcdm", (1, 5, 10, 50, 100, 500, 1000), strict=True))
# Words for a back that the alphabet puts before their word for a front.
_FRONT_OF = {"back": "front", "backs": "fronts", "even": "odd", "hinten": "vorne", "rs": "vs"}
_FRONT_OF |= {"rückseite": "vorderseite", "rueckseite": "vorderseite", "achter": "voor"}
# A pile of right-hand pages holds the fronts. Within one opening, the left page comes first.
_FRONT_PILE_OF = {"left": "right", "l": "r", "links": "rechts", "gauche": "droite"}
_RECTO_OF = {"verso": "recto", "versos": "rectos", "v": "r", "b": "f"}


def named_as_facing(pages: Sequence[Page]) -> set[tuple[Page, Page]]:
    """Each back with the next front, where the names give both leaves, as 1r 1v 2r 2v do."""

    def is_leaf(front: Page, back: Page) -> bool:
        first, second = (re.split(f"({_WORD.pattern})", folded(p.stem)) for p in (front, back))
        unlike = [(b, f) for f, b in zip_longest(first, second) if f != b]
        return len(unlike) == 1 and unlike[0] in (_FRONT_OF | _RECTO_OF).items()

    fours = (pages[n : n + 4] for n in range(len(pages) - 3))
    return {(four[1], four[2]) for four in fours if is_leaf(*four[:2]) and is_leaf(*four[2:])}


def are_two_sides(names: Sequence[str]) -> bool:
    words = _FRONT_OF | _FRONT_PILE_OF | _RECTO_OF
    return any({name.casefold() for name in names} == set(both) for both in words.items())


def in_order(paths: Sequence[Path]) -> list[Path]:
    """Numbers count by value, roman ones before arabic, and a front comes before its back."""
    stems = {path: one_line(path.stem).casefold() for path in paths}
    counters = {found[0] for stem in stems.values() for found in _COUNTER.finditer(stem)}
    if counters & {"9998", "9999"} and not counters & {"4999", "5000"}:  # a camera's has wrapped
        stems = {path: _COUNTER.sub(_unwrapped, stem) for path, stem in stems.items()}
    after: dict[str, set[str]] = defaultdict(set)  # the words that follow each beginning
    for stem in stems.values():
        for word in _WORD.finditer(stem):
            after[stem[: word.start()]].add(word[0])
    numbered = {start for start, words in after.items() if _are_numerals(words)}

    def spelt(word: re.Match[str]) -> str:
        start = word.string[: word.start()]
        if start in numbered and _ROMAN.fullmatch(word[0]):
            return f"0.{_value(word[0])}"
        fronts = _FRONT_OF | ({} if re.search(r"\d", start) else _FRONT_PILE_OF)
        fronts |= {"b": "f"} if after[start] == {"b", "f"} else {}
        return f"{fronts[word[0]]}~" if fronts.get(word[0]) in after[start] else word[0]

    # The stem on its own first, so that "12.tif" comes before "12a.tif" and "12-verso.tif".
    return sorted(paths, key=lambda path: (_NATURAL(_WORD.sub(spelt, stems[path])), path.name))


def in_natural_order(paths: Sequence[Path]) -> bool:
    keys = [_NATURAL(one_line(path.stem)) for path in paths]
    return keys == sorted(keys)


def _unwrapped(counter: re.Match[str]) -> str:
    return "1" * (int(counter[0]) < 5000) + counter[0]


def _are_numerals(words: set[str]) -> bool:
    """A lone v may be a verso, and c and d may follow a and b."""
    numerals = [word for word in words if _ROMAN.fullmatch(word)]
    return 2 * len(numerals) > len(words) > 1 and max(map(len, numerals)) > 1


def _value(numeral: str) -> int:
    digits = [_NUMERALS[letter] for letter in numeral]
    return sum(-d if d < later else d for d, later in zip(digits, [*digits[1:], 0], strict=True))


_BEST_FIRST = ("TIFF", "PNG", "PNM", "BMP", "JPEG 2000", "WebP", "JPEG", "PDF")


def find_copies(
    scans: Sequence[Path], digest: Callable[[Path], str], known: dict[str, str]
) -> set[Path]:
    """Of files that differ only in suffix and show the same picture, all but the best.

    `known` remembers, for the digests of two files, that of the copy or "".
    """
    by_stem = defaultdict(list)
    for path in scans:
        by_stem[path.stem].append(path)

    def copy_among(first: Path, second: Path) -> Path | None:
        try:
            with blaming(first):
                digests = digest(first), digest(second)
                if (key := key_of(*digests)) not in known:
                    lesser = _lesser(first, second)
                    known[key] = digest(lesser) if lesser else ""
        except InputError:  # which the page that can't be read will report
            return None
        return second if known[key] == digests[1] else first if known[key] else None

    pairs = [(a, b) for same in by_stem.values() for n, a in enumerate(same) for b in same[n + 1 :]]
    return set(filter(None, in_threads(lambda pair: copy_among(*pair), pairs)))


def _lesser(*paths: Path) -> Path | None:
    """Files of several pages are compared by their first and last."""
    if (count := page_count(paths[0])) != page_count(paths[1]):
        return None
    for page in {count - 1, 0}:
        scans = [read_quietly(path, page) for path in paths]
        if not same_picture(*(scan.pixels for scan in scans)):
            return None
    return min(scans[::-1], key=_worth).path


def _worth(scan: Scan) -> tuple[int, ...]:
    height, _, channels = scan._image.shape
    return scan.bit_depth > 1, height, channels, scan.bit_depth, -_BEST_FIRST.index(scan.format)
