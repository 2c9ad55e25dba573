"""The three passes over a book: read each page, pair the pages, restore each leaf."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from unbleed.book import tasks
from unbleed.book.journal import Journal, key_of
from unbleed.book.pages import Page
from unbleed.book.pairing import Pair, Pairing, pair_scans
from unbleed.book.results import Leaf, PageFiles, Side, leaf_from_record
from unbleed.book.workers import Failure, Task, Workers
from unbleed.errors import InputError
from unbleed.outputs import one_line
from unbleed.scans import read_scan

type Progress = Callable[[str, int, int], None]

# A worker's peak memory: its libraries, and so much for each pixel of the book's largest page.
_LIBRARY_BYTES = 500_000_000
_BYTES_PER_PIXEL = 110
_BYTES_TO_READ = 1_000_000_000  # before any page's size is known


@dataclass
class Stages:
    folder: Path
    journal: Journal
    workers: Workers
    progress: Progress | None
    reused: int = 0
    _unmeasured: dict[Page, str] = field(default_factory=dict)
    _digests: dict[Page, str] = field(default_factory=dict)
    _memory: int = _BYTES_TO_READ

    def read(self, pages: Sequence[Page]) -> dict[Page, str]:
        """Digest every page, and return why each unreadable one is so."""
        errors = {page: page.error for page in pages if page.error}
        keys = {page: key_of(page.file_digest, page.index) for page in pages if not page.error}
        self.journal.keep_only("page", keys.values())
        # By page, not by key: two copies of a damaged file each get a message with their name.
        known = self.journal.sections["page"]
        unknown = [page for page, key in keys.items() if key not in known]
        for number, result in self._run("Reading", tasks.survey_page, [(p,) for p in unknown]):
            if isinstance(result, Failure):
                errors[unknown[number]] = result.cause
            else:
                self.journal.add("page", keys[unknown[number]], result)
        self._digests = {p: known[key]["digest"] for p, key in keys.items() if p not in errors}
        largest = max((survey["pixels"] for survey in known.values()), default=0)
        self._memory = _LIBRARY_BYTES + _BYTES_PER_PIXEL * largest
        return errors

    def pair(self, pages: Sequence[Page], order: str) -> list[Pairing]:
        from unbleed.scans.alignment import MATCH_THRESHOLD

        known = self.journal.sections["match"]
        used: list[str] = []

        def measure(pairs: list[Pair]) -> Mapping[Pair, float]:
            keys = {pair: key_of(*(self._digests[pages[i]] for i in pair)) for pair in pairs}
            used.extend(keys.values())
            unknown = [pair for pair in pairs if keys[pair] not in known]
            jobs = [(pages[front], pages[back]) for front, back in unknown]
            for number, result in self._run("Pairing", tasks.match_pages, jobs):
                if isinstance(result, Failure):
                    self._unmeasured.update(dict.fromkeys(jobs[number], result.cause))
                else:
                    self.journal.add("match", keys[unknown[number]], result)
            return {pair: known.get(keys[pair], 0.0) for pair in pairs}

        pairings = pair_scans(len(pages), order, measure, MATCH_THRESHOLD)
        self.journal.keep_only("match", used)
        return pairings

    def restore(
        self, pages: Sequence[Page], pairings: Sequence[Pairing], settings: tasks.Settings
    ) -> list[Leaf]:
        sheets = [[pages[i] for i in pairing[:2] if i is not None] for pairing in pairings]
        keys = [self._leaf_key(sheet, settings) for sheet in sheets]
        records = self.journal.sections["leaf"]
        leaves = {
            number: leaf_from_record(records[key]["leaf"])
            for number, key in enumerate(keys)
            if key in records and self._intact(records[key]["sizes"])
        }
        self.reused = len(leaves)
        earlier = {name for record in records.values() for name in record["sizes"]}
        # Forget the rest first: once their files are touched, no old record may vouch for them.
        self.journal.keep_only("leaf", (keys[number] for number in leaves))
        self.journal.save()

        todo = [number for number in range(len(sheets)) if number not in leaves]
        watched = self.progress is not None
        jobs = [(sheets[n], self.folder, settings, watched and n == todo[0]) for n in todo]
        for job, result in self._run("Restoring", tasks.restore_leaf, jobs):
            number = todo[job]
            if isinstance(result, Failure):
                leaves[number] = failed_leaf(sheets[number], result.cause)
            else:
                self._record(keys[number], result, earlier)
                leaves[number] = result
        return [self._with_doubts(leaves[n], sheets[n], pairings[n]) for n in range(len(sheets))]

    def _run(self, stage: str, task: Task, jobs: list[Any]) -> Iterator[tuple[int, Any]]:
        report = self.progress or (lambda *_: None)
        if jobs:
            report(stage, 0, len(jobs))
        for done, outcome in enumerate(self.workers.run(task, jobs, self._memory), 1):
            yield outcome
            report(stage, done, len(jobs))

    def _leaf_key(self, sheet: Sequence[Page], settings: tasks.Settings) -> str:
        scans = [(page.name, page.stem, self._digests[page]) for page in sheet]
        chosen = asdict(settings)
        if not settings.cautious:
            del chosen["cautious"]  # so the keys in a journal of format 1 still hold
        return key_of(scans, chosen if len(sheet) == 2 else None)

    def _record(self, key: str, leaf: Leaf, earlier: set[str]) -> None:
        sizes = {name: (self.folder / name).stat().st_size for name in tasks.files_of(leaf)}
        for side in leaf.sides:  # what an earlier pairing or format left behind
            for name in earlier.intersection(PageFiles.of(side.stem)) - sizes.keys():
                (self.folder / name).unlink(missing_ok=True)
        self.journal.add("leaf", key, {"leaf": asdict(leaf), "sizes": sizes})

    def _intact(self, sizes: Mapping[str, int]) -> bool:
        """A file of another size that still opens has been retouched, and is left alone."""
        try:
            for name, size in sizes.items():
                if (self.folder / name).stat().st_size != size:
                    read_scan(self.folder / name)
        except (OSError, InputError):
            return False
        return True

    def _with_doubts(self, leaf: Leaf, sheet: Sequence[Page], pairing: Pairing) -> Leaf:
        doubts = {
            f"It could not be compared with a neighbour: {self._unmeasured[page]}"
            for page in sheet
            if page in self._unmeasured
        }
        if leaf.status == "restored" and pairing.rival >= pairing.confidence:
            doubts.add("A neighbouring scan matches even better. Check that these are one leaf.")
        return replace(leaf, warnings=(*leaf.warnings, *sorted(doubts)))


def failed_leaf(sheet: Sequence[Page], cause: str) -> Leaf:
    if len(sheet) == 1:  # the row names the page already
        cause = re.sub(rf"^{re.escape(one_line(str(sheet[0].path)))}(, page \d+)?: ", "", cause)
    front, *back = (Side(name=page.name, stem=page.stem) for page in sheet)
    return Leaf(status="failed", front=front, back=back[0] if back else None, warnings=(cause,))
