"""The passes that find a book's leaves: read each scan, split the openings, pair the pages."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import Any

from unbleed.book import tasks
from unbleed.book.journal import Journal, key_of
from unbleed.book.ownership import OwnFiles
from unbleed.book.pages import Page, folded, halves_of
from unbleed.book.pairing import Arrangement, Match, Pair, pair_scans
from unbleed.book.results import SUMMARIES
from unbleed.book.spreads import Outline, split_openings
from unbleed.book.workers import Failure, Workers
from unbleed.models.sheet.tuning import TUNING
from unbleed.scans.gutters import HALVES, HALVES_ON_ITS_SIDE, SURE, Gutter
from unbleed.workers import Task

type Progress = Callable[[str, int, int], None]

# A worker's peak memory: its libraries, and the book's largest page with the grid of its fit.
_LIBRARY_BYTES = 600_000_000
_BYTES_PER_PIXEL, _BYTES_PER_BLOCK = 40, 400
_BYTES_TO_READ = 1_000_000_000  # before any page's size is known
_SMALLEST_OPENING = 2 * 96**2  # pixels; smaller pages never match
_RUN = 8  # scans that one job searches for repeats


@dataclass
class Stages:
    """`unmeasured` says why a page could not be compared with another."""

    files: OwnFiles
    workers: Workers
    progress: Progress | None
    unmeasured: dict[Page, str] = field(default_factory=dict)
    scan_info: dict[Page, dict[str, Any]] = field(default_factory=dict)
    _matches_used: set[str] = field(default_factory=set)
    _memory: int = _BYTES_TO_READ

    @property
    def journal(self) -> Journal:
        return self.files.journal

    @property
    def digests(self) -> dict[Page, str]:
        return {page: info["digest"] for page, info in self.scan_info.items()}

    def read(self, pages: Sequence[Page]) -> dict[Page, str]:
        """Digest every page, and return why each unreadable one is so."""
        errors = {page: page.error for page in pages if page.error}
        keys = {page: key_of(page.file_digest, page.index) for page in pages if not page.error}
        # By page, not by key: two copies of a damaged file each get a message with their name.
        known = self.journal.sections["page"]
        unknown = [page for page, key in keys.items() if not _is_enough(known.get(key))]
        for number, result in self.run("Reading", tasks.inspect_page, [(p,) for p in unknown]):
            key = keys[unknown[number]]
            if isinstance(result, Failure):
                errors[unknown[number]] = result.cause
                continue
            if key in known and "described" not in known[key]:  # or its leaf's key would change
                del result["described"]
            self.journal.add("page", key, result)
        self.scan_info = {page: known[key] for page, key in keys.items() if page not in errors}
        self.journal.keep_only("page", keys.values())
        largest = max((info["pixels"] for info in self.scan_info.values()), default=0)
        blocks = int(min(largest, max(TUNING.large_grid[0], largest / 4), TUNING.largest_grid))
        self._memory = _LIBRARY_BYTES + _BYTES_PER_PIXEL * largest + _BYTES_PER_BLOCK * blocks
        return errors

    def withdraw_renumbered(self) -> None:
        """A retouched page must not stay under a name that has passed to another scan."""
        before, now = self.journal.sections["stem"], {p.stem: d for p, d in self.digests.items()}
        old, new = set(before.values()), set(now.values())
        for stem, digest in now.items():
            if before.get(stem, digest) != digest and (digest in old or before[stem] in new):
                self.files.withdraw(SUMMARIES)
                self.files.withdraw(self.files.of(stem), misnamed=True)
        before |= now

    def repeats(self, scans: Sequence[Page]) -> dict[Page, Page]:
        """For each scan whose page was shot again soon after, the last shot."""
        reach, known = tasks.REPEATED_WITHIN, self.journal.sections["match"]
        scans = [scan for scan in scans if "filled" in self.scan_info[scan]]
        runs = [scans[at : at + _RUN + reach] for at in range(0, len(scans) - 1, _RUN)]
        keys = [key_of("repeats", *map(self._picture, run)) for run in runs]
        self._matches_used.update(keys)
        unknown = [number for number, key in enumerate(keys) if key not in known]
        for job, result in self.run("Pairing", tasks.repeats_among, [(runs[n],) for n in unknown]):
            if not isinstance(result, Failure):
                self.journal.add("match", keys[unknown[job]], result)
        found = zip(runs, keys, strict=True)
        alike = [(run[a], run[b]) for run, key in found for a, b in known.get(key, [])]
        again: dict[Page, Page] = {}
        for first, second in reversed(alike):
            again[first] = again.get(second, second)
        # So many are no accidents, but blank forms or staves.
        return again if len(again) <= max(len(scans) // 4, reach) else {}

    def are_one_leaf(self, pairs: list[tuple[Page, Page]]) -> set[tuple[Page, Page]]:
        return {pair for pair, confidence in self._measured(pairs).items() if confidence >= SURE}

    def split(self, scans: Sequence[Page], spreads: str) -> dict[Page, tuple[Page, Page]]:
        """See `split_openings`. They may all lie on their sides."""
        if spreads == "no":
            return {}
        upright, turned = {}, {}
        for scan in scans:
            if "filled" in (each := self.scan_info[scan]):
                aspect, gutter = each["shape"][1] / each["shape"][0], each["gutter_on_its_side"]
                upright[scan] = Outline(
                    aspect, Gutter(*each["gutter"]), each["like_an_opening"], each["filled"]
                )
                turned[scan] = Outline(1 / aspect, Gutter(*gutter or each["gutter"]), bool(gutter))
        split = partial(split_openings, measure=self._measured, taken=self._taken)
        outlines, names, halves = upright, HALVES, split(upright, "auto")
        # Most upright pages have some gap across them, so a few are tried first.
        few = dict(islice(turned.items(), max(len(turned) // 2 - 2, 0), len(turned) // 2 + 2))
        if 2 * len(halves) <= len(upright) and split(few, "auto", names=HALVES_ON_ITS_SIDE):
            across = split(turned, "auto", names=HALVES_ON_ITS_SIDE)
            if len(across) > len(halves):
                outlines, names, halves = turned, HALVES_ON_ITS_SIDE, across
        return halves if spreads == "auto" else split(outlines, spreads, names=names)

    def split_like(self, scan: Page, halves: Sequence[Page]) -> tuple[Page, Page]:
        """Another shot of the opening that has these `halves`."""
        names = [half.half or "" for half in halves]
        gutter = self.scan_info[scan].get("gutter" if names[0] in HALVES else "gutter_on_its_side")
        return halves_of(scan, gutter[0] if gutter else halves[0].gutter, self._taken, names)

    @property
    def _taken(self) -> set[str]:
        return set(map(folded, self.journal.stems))

    def pair(
        self, pages: Sequence[Page], order: str, apart: Callable[[Page, Page], bool]
    ) -> Arrangement:
        """Pages that are `apart` are never one leaf."""
        from unbleed.scans.alignment import MATCH_THRESHOLD

        def measure(pairs: list[Pair]) -> Mapping[Pair, Match]:
            found = self._matches([(pages[front], pages[back]) for front, back in pairs])
            return {(front, back): found[pages[front], pages[back]] for front, back in pairs}

        def one_sheet(pairs: list[Pair]) -> list[Pair]:
            known = self.journal.sections["grain"]
            keys = {(a, b): self._key(pages[a], pages[b]) for a, b in pairs}
            new = [pair for pair in pairs if keys[pair] not in known]
            jobs = [(pages[a], pages[b]) for a, b in new]
            for number, result in self.run("Pairing", tasks.share_grain, jobs):
                if not isinstance(result, Failure):
                    self.journal.add("grain", keys[new[number]], result)
            return [pair for pair in pairs if known.get(keys[pair])]

        found = pair_scans(
            len(pages),
            order,
            measure,
            MATCH_THRESHOLD,
            lambda a, b: apart(pages[a], pages[b]),
            one_sheet,
        )
        for section in ("match", "strength", "grain"):
            self.journal.keep_only(section, self._matches_used)
        return found

    def _measured(self, pairs: list[tuple[Page, Page]]) -> dict[tuple[Page, Page], float]:
        return {pair: match.confidence for pair, match in self._matches(pairs).items()}

    def _matches(self, pairs: list[tuple[Page, Page]]) -> dict[tuple[Page, Page], Match]:
        known, strengths = (self.journal.sections[name] for name in ("match", "strength"))
        keys = {pair: self._key(*pair) for pair in pairs}
        self._matches_used.update(keys.values())
        unknown = [pair for pair, key in keys.items() if key not in known]
        for number, result in self.run("Pairing", tasks.match_pages, unknown):
            if isinstance(result, Failure):
                self.unmeasured.update(dict.fromkeys(unknown[number], result.cause))
            else:
                self.journal.add("strength", keys[unknown[number]], result.strength)
                self.journal.add("match", keys[unknown[number]], result.confidence)
        usual = Match().strength  # earlier releases did not record it
        return {p: Match(known.get(key, 0.0), strengths.get(key, usual)) for p, key in keys.items()}

    def _key(self, first: Page, second: Page) -> str:
        return key_of(self._picture(first), self._picture(second))

    def _picture(self, page: Page) -> str:
        digest = self.scan_info[page.whole]["digest"]
        return key_of(digest, page.half, page.gutter) if page.half else digest

    def identity(self, page: Page) -> list[str]:
        """All of a page that a result depends on."""
        described = self.scan_info[page.whole].get("described")
        return [page.name, page.stem, self._picture(page), *([described] if described else [])]

    def run(self, stage: str, task: Task, jobs: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        report = self.progress or (lambda *_: None)
        if jobs:
            report(stage, 0, len(jobs))
        for done, outcome in enumerate(self.workers.run(task, jobs, self._memory), 1):
            yield outcome
            report(stage, done, len(jobs))


def _is_enough(info: Mapping[str, Any] | None) -> bool:
    """Progress in format 1 does not say whether a scan is an opening."""
    return info is not None and ("filled" in info or info["pixels"] < _SMALLEST_OPENING)
