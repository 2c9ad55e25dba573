"""The passes that find a book's leaves: read each scan, split the openings, pair the pages."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from unbleed.book import tasks
from unbleed.book.journal import Journal, key_of
from unbleed.book.ownership import OwnFiles
from unbleed.book.pages import Page, folded
from unbleed.book.pairing import Pair, pair_scans
from unbleed.book.results import SUMMARIES
from unbleed.book.sheets import Sheet
from unbleed.book.spreads import Outline, split_openings
from unbleed.book.workers import Failure, Workers
from unbleed.models.sheet.tuning import TUNING
from unbleed.scans.gutters import Gutter
from unbleed.workers import Task

type Progress = Callable[[str, int, int], None]

# A worker's peak memory: its libraries, and the book's largest page with the grid of its fit.
_LIBRARY_BYTES = 600_000_000
_BYTES_PER_PIXEL, _BYTES_PER_BLOCK = 40, 400
_BYTES_TO_READ = 1_000_000_000  # before any page's size is known
_SMALLEST_OPENING = 2 * 96**2  # pixels; smaller pages never match


@dataclass
class Stages:
    """`unmeasured` says why a page could not be compared with another."""

    files: OwnFiles
    workers: Workers
    progress: Progress | None
    unmeasured: dict[Page, str] = field(default_factory=dict)
    surveys: dict[Page, dict[str, Any]] = field(default_factory=dict)
    _matches_used: set[str] = field(default_factory=set)
    _memory: int = _BYTES_TO_READ

    @property
    def journal(self) -> Journal:
        return self.files.journal

    @property
    def digests(self) -> dict[Page, str]:
        return {page: survey["digest"] for page, survey in self.surveys.items()}

    def read(self, pages: Sequence[Page]) -> dict[Page, str]:
        """Digest every page, and return why each unreadable one is so."""
        errors = {page: page.error for page in pages if page.error}
        keys = {page: key_of(page.file_digest, page.index) for page in pages if not page.error}
        # By page, not by key: two copies of a damaged file each get a message with their name.
        known = self.journal.sections["page"]
        unknown = [page for page, key in keys.items() if not _is_enough(known.get(key))]
        for number, result in self.run("Reading", tasks.survey_page, [(p,) for p in unknown]):
            key = keys[unknown[number]]
            if isinstance(result, Failure):
                errors[unknown[number]] = result.cause
                continue
            if key in known and "described" not in known[key]:  # or its leaf's key would change
                del result["described"]
            self.journal.add("page", key, result)
        self.surveys = {page: known[key] for page, key in keys.items() if page not in errors}
        self.journal.keep_only("page", keys.values())
        largest = max((survey["pixels"] for survey in self.surveys.values()), default=0)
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

    def split(self, scans: Sequence[Page], spreads: str) -> dict[Page, tuple[Page, Page]]:
        """See `split_openings`."""
        outlines = {
            scan: Outline(
                each["shape"][1] / each["shape"][0], Gutter(*gutter), each["like_an_opening"]
            )
            for scan in scans
            if (gutter := (each := self.surveys[scan]).get("gutter"))
        }
        taken = set(map(folded, self.journal.stems))
        return {} if spreads == "no" else split_openings(outlines, spreads, self._measured, taken)

    def pair(
        self, pages: Sequence[Page], order: str, apart: Callable[[Page, Page], bool]
    ) -> list[Sheet]:
        """Pages that are `apart` are never one leaf."""
        from unbleed.scans.alignment import MATCH_THRESHOLD

        def measure(pairs: list[Pair]) -> Mapping[Pair, float]:
            found = self._measured([(pages[front], pages[back]) for front, back in pairs])
            return {(front, back): found[pages[front], pages[back]] for front, back in pairs}

        pairings = pair_scans(
            len(pages), order, measure, MATCH_THRESHOLD, lambda a, b: apart(pages[a], pages[b])
        )
        self.journal.keep_only("match", self._matches_used)
        return [
            Sheet(tuple(pages[i] for i in each[:2] if i is not None), each.rival >= each.confidence)
            for each in pairings
        ]

    def _measured(self, pairs: list[tuple[Page, Page]]) -> dict[tuple[Page, Page], float]:
        known = self.journal.sections["match"]
        keys = {pair: key_of(*map(self._picture, pair)) for pair in pairs}
        self._matches_used.update(keys.values())
        unknown = [pair for pair, key in keys.items() if key not in known]
        for number, result in self.run("Pairing", tasks.match_pages, unknown):
            if isinstance(result, Failure):
                self.unmeasured.update(dict.fromkeys(unknown[number], result.cause))
            else:
                self.journal.add("match", keys[unknown[number]], result)
        return {pair: known.get(key, 0.0) for pair, key in keys.items()}

    def _picture(self, page: Page) -> str:
        digest = self.surveys[page.whole]["digest"]
        return key_of(digest, page.half, page.gutter) if page.half else digest

    def identity(self, page: Page) -> list[str]:
        """All of a page that a result depends on."""
        described = self.surveys[page.whole].get("described")
        return [page.name, page.stem, self._picture(page), *([described] if described else [])]

    def run(self, stage: str, task: Task, jobs: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        report = self.progress or (lambda *_: None)
        if jobs:
            report(stage, 0, len(jobs))
        for done, outcome in enumerate(self.workers.run(task, jobs, self._memory), 1):
            yield outcome
            report(stage, done, len(jobs))


def _is_enough(survey: Mapping[str, Any] | None) -> bool:
    """The first surveys did not look for a gutter."""
    return survey is not None and ("gutter" in survey or survey["pixels"] < _SMALLEST_OPENING)
