"""The three passes over a book: read each page, pair the pages, restore each leaf."""

import re
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from unbleed.book import tasks
from unbleed.book.journal import Journal, key_of
from unbleed.book.ownership import OwnFiles, opens
from unbleed.book.pages import Page
from unbleed.book.pairing import Pair, Pairing, pair_scans
from unbleed.book.results import SUMMARIES, Leaf, Side, leaf_from_record
from unbleed.book.workers import Failure, Task, Workers
from unbleed.outputs import one_line, unfinished_path

type Progress = Callable[[str, int, int], None]

# A worker's peak memory: its libraries, and so much for each pixel of the book's largest page.
_LIBRARY_BYTES = 500_000_000
_BYTES_PER_PIXEL = 110
_BYTES_TO_READ = 1_000_000_000  # before any page's size is known
_CHANGED = "{} was changed by someone else, so it stays, and is not from this run."


@dataclass
class Stages:
    files: OwnFiles
    workers: Workers
    progress: Progress | None
    reused: int = 0
    _unmeasured: dict[Page, str] = field(default_factory=dict)
    surveys: dict[Page, dict[str, Any]] = field(default_factory=dict)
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
        unknown = [page for page, key in keys.items() if key not in known]
        for number, result in self._run("Reading", tasks.survey_page, [(p,) for p in unknown]):
            if isinstance(result, Failure):
                errors[unknown[number]] = result.cause
            else:
                self.journal.add("page", keys[unknown[number]], result)
        self.surveys = {page: known[key] for page, key in keys.items() if page not in errors}
        self.journal.keep_only("page", keys.values())
        largest = max((survey["pixels"] for survey in self.surveys.values()), default=0)
        self._memory = _LIBRARY_BYTES + _BYTES_PER_PIXEL * largest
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

    def pair(self, pages: Sequence[Page], order: str) -> list[Pairing]:
        from unbleed.scans.alignment import MATCH_THRESHOLD

        known, digests = self.journal.sections["match"], self.digests
        used: list[str] = []

        def measure(pairs: list[Pair]) -> Mapping[Pair, float]:
            keys = {pair: key_of(*(digests[pages[i]] for i in pair)) for pair in pairs}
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
        # Forget the rest first: once their files are touched, no old record may vouch for them.
        self.journal.keep_only("leaf", (keys[number] for number in leaves))
        self.journal.save()
        todo = [number for number in range(len(sheets)) if number not in leaves]
        outdated = [name for n in todo for page in sheets[n] for name in self.files.of(page.stem)]
        self.files.withdraw([*SUMMARIES, *outdated] if todo else [])

        asides = [unfinished_path(self.files.folder / "leaf") for _ in todo]
        watched = self.progress is not None
        jobs = [(sheets[n], asides[i], settings, watched and not i) for i, n in enumerate(todo)]
        for job, result in self._run("Restoring", tasks.restore_leaf, jobs):
            number = todo[job]
            if isinstance(result, Failure):
                leaves[number] = failed_leaf(sheets[number], result.cause)
            else:
                leaves[number] = self._install(keys[number], result, asides[job])
            shutil.rmtree(asides[job], ignore_errors=True)
        return [self._with_doubts(leaves[n], sheets[n], pairings[n]) for n in range(len(sheets))]

    def _run(self, stage: str, task: Task, jobs: list[Any]) -> Iterator[tuple[int, Any]]:
        report = self.progress or (lambda *_: None)
        if jobs:
            report(stage, 0, len(jobs))
        for done, outcome in enumerate(self.workers.run(task, jobs, self._memory), 1):
            yield outcome
            report(stage, done, len(jobs))

    def _leaf_key(self, sheet: Sequence[Page], settings: tasks.Settings) -> str:
        surveys = [(page, self.surveys[page]) for page in sheet]
        scans = [
            (page.name, page.stem, *(survey[k] for k in ("digest", "described") if k in survey))
            for page, survey in surveys
        ]
        form = {name: value for name, value in asdict(settings.form).items() if value}
        return key_of(scans, settings.stated() if len(sheet) == 2 else form or None)

    def _install(self, key: str, leaf: Leaf, aside: Path) -> Leaf:
        sizes = {name: (aside / name).stat().st_size for name in tasks.files_of(leaf)}
        kept = [name for name in sizes if not self.files.install(name, aside / name)]
        kept += [
            name for side in leaf.sides for name in self.files.of(side.stem) if name not in sizes
        ]
        leaf = replace(leaf, warnings=(*leaf.warnings, *map(_CHANGED.format, kept)))
        self.journal.add("leaf", key, {"leaf": asdict(leaf), "sizes": sizes})
        return leaf

    def _intact(self, sizes: Mapping[str, int]) -> bool:
        """A file of another size that still opens has been retouched, and is left alone."""
        paths = {self.files.folder / name: size for name, size in sizes.items()}
        return all(
            p.is_file() and (p.stat().st_size == size or opens(p)) for p, size in paths.items()
        )

    def _with_doubts(self, leaf: Leaf, sheet: Sequence[Page], pairing: Pairing) -> Leaf:
        doubts = {
            f"It could not be compared with a neighbour: {self._unmeasured[page]}"
            for page in sheet
            if page in self._unmeasured
        }
        if leaf.status == "restored" and pairing.rival >= pairing.confidence:
            doubts.add("A neighbouring scan matches even better. Check that these are one leaf.")
        # A failed leaf has no digests yet, and nor has one of the first release.
        front, *back = (
            replace(side, sha256=side.sha256 or page.file_digest)
            for side, page in zip(leaf.sides, sheet, strict=True)
        )
        said = (*leaf.warnings, *sorted(doubts))
        return replace(leaf, front=front, back=back[0] if back else None, warnings=said)


def failed_leaf(sheet: Sequence[Page], cause: str) -> Leaf:
    if len(sheet) == 1:  # the row names the page already
        cause = re.sub(rf"^{re.escape(one_line(str(sheet[0].path)))}(, page \d+)?: ", "", cause)
    front, *back = (Side(name=page.name, stem=page.stem) for page in sheet)
    return Leaf(status="failed", front=front, back=back[0] if back else None, warnings=(cause,))
