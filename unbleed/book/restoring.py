"""The passes that write a book's pages: restore each leaf that is not done, join each opening."""

import re
import shutil
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from unbleed.book import leaf_task
from unbleed.book.journal import key_of
from unbleed.book.ownership import opens
from unbleed.book.pages import Page, half_stems
from unbleed.book.results import CHANGED, SUMMARIES, Leaf, Side, leaf_from_record
from unbleed.book.sheets import Settings, Sheet, Treatment
from unbleed.book.stages import Stages
from unbleed.book.tasks import join_halves
from unbleed.book.workers import Failure
from unbleed.errors import MATCHED
from unbleed.outputs import one_line, unfinished_path
from unbleed.scans.metadata.carried import Provenance

_STAYS = "{} was changed by someone else, so it stays, and is not from this run."
_RIVALLED = (
    "A neighbouring scan matches even better, as a facing page can. Check that these are one leaf."
)

type Record = dict[str, Any]


class Restored(NamedTuple):
    leaves: list[Leaf]
    reused: int


@dataclass(frozen=True)
class Restoring:
    stages: Stages
    settings: Settings
    treatments: Mapping[Page, Treatment]

    def __call__(self, sheets: Sequence[Sheet]) -> Restored:
        journal, files = self.stages.journal, self.stages.files
        due = {n: sheet for n, sheet in enumerate(sheets) if not sheet.error}
        kept = self._kept(due)
        todo = [n for n in due if n not in kept]
        leaves = {n: leaf_from_record(journal.sections["leaf"][k]["leaf"]) for n, k in kept.items()}
        leaves |= {n: _failed(sheet, sheet.error) for n, sheet in enumerate(sheets) if sheet.error}
        openings: dict[Page, dict[Page, int]] = {}
        for n, sheet in due.items():
            for half in (page for page in sheet.pages if page.half):
                openings.setdefault(half.whole, {})[half] = n
        joined = {
            opening: key
            for opening, halves in openings.items()
            if set(halves.values()) <= kept.keys()
            and self._is_done("join", key := self._join_key(halves, sheets))
        }
        # Forget the rest first: once their files are touched, no old record may vouch for them.
        journal.keep_only("leaf", kept.values())
        journal.keep_only("join", joined.values())
        journal.save()
        outdated = [
            *(page for n in todo for page in due[n].pages),
            *openings.keys() - joined.keys(),
        ]
        if outdated:
            in_use = journal.stems | {half.stem for halves in openings.values() for half in halves}
            stems = [page.stem for page in outdated]
            stems += [stem for page in outdated for stem in half_stems(page) if stem not in in_use]
            files.withdraw([*SUMMARIES, *(name for stem in stems for name in files.of(stem))])

        leaves |= self._restored({n: due[n] for n in todo})
        unjoined = {each: halves for each, halves in openings.items() if each not in joined}
        failures = self._join(unjoined, sheets, leaves)
        for opening, halves in openings.items():
            record = journal.sections["join"].get(self._join_key(halves, sheets), {})
            for n in halves.values():
                leaves[n] = _warned(leaves[n], map(_STAYS.format, record.get("kept", ())))
                if opening in failures:
                    leaves[n] = _failed(sheets[n], failures[opening])
        return Restored(
            [self._completed(leaves[n], each) for n, each in enumerate(sheets)], len(kept)
        )

    def _treatments(self, sheet: Sheet) -> list[Treatment]:
        return [self.treatments.get(page, Treatment()) for page in sheet.sides]

    def _key(self, sheet: Sheet) -> str:
        scans, stated = list(map(self.stages.identity, sheet.sides)), self.settings.stated()
        if sheet.skipped:
            return key_of(scans, "skipped", self.settings.of_form(), self.settings.layers)
        return key_of(scans, stated, [each.key for each in self._treatments(sheet)])

    def _key_of_one_ghost(self, sheet: Sheet) -> str | None:
        """That of a leaf from before there were three. It stands, unless more is asked for."""
        settings, plain = self.settings, Treatment().key
        asked = (
            settings.ghosts not in (None, ("back",))
            or settings.layers
            or sheet.skipped
            or sheet.lent
        )
        if asked or any(each.key != plain for each in self._treatments(sheet)):
            return None
        stated = settings.of_one_ghost() if len(sheet.pages) == 2 else settings.of_form() or None
        return key_of(list(map(self.stages.identity, sheet.pages)), stated)

    def _neighbours(self, sheet: Sheet) -> dict[str, str]:
        return {p.name: key_of(self.stages.identity(p), may) for p, may in sheet.neighbours}

    def _kept(self, sheets: Mapping[int, Sheet]) -> dict[int, str]:
        """The keys of the leaves that are done. A new neighbour undoes one if it shows there."""
        records, kept, unsure = self.stages.journal.sections["leaf"], {}, []
        for n, sheet in sheets.items():
            if self._is_done("leaf", key := self._key(sheet)):
                before, now = records[key]["neighbours"], self._neighbours(sheet)
                used = [name for side in _sources(records[key]) for name in side if name]
                if all(now.get(name) == before.get(name) for name in used):
                    kept[n] = key
                    unsure += [] if now.items() <= before.items() else [n]
            elif (older := self._key_of_one_ghost(sheet)) and self._is_done("leaf", older):
                kept[n] = older
        jobs = [(sheets[n],) for n in unsure]
        for job, found in self.stages.run("Checking", leaf_task.sources_of, jobs):
            if found != _sources(records[kept[unsure[job]]]):
                del kept[unsure[job]]
        for n, key in kept.items():
            if "neighbours" in records[key]:
                records[key]["neighbours"] = self._neighbours(sheets[n])
        return kept

    def _is_done(self, section: str, key: str) -> bool:
        """A file of another size that still opens has been retouched, and is left alone."""
        if (record := self.stages.journal.sections[section].get(key)) is None:
            return False
        paths = {self.stages.files.folder / name: size for name, size in record["sizes"].items()}
        return all(
            p.is_file() and (p.stat().st_size == size or opens(p)) for p, size in paths.items()
        )

    def _restored(self, sheets: Mapping[int, Sheet]) -> dict[int, Leaf]:
        numbers, leaves, watched = list(sheets), {}, self.stages.progress is not None
        asides = [unfinished_path(self.stages.files.folder / "leaf") for _ in sheets]
        jobs = [
            (sheet, self._treatments(sheet), self.settings, asides[job], watched and not job)
            for job, sheet in enumerate(sheets.values())
        ]
        for job, leaf in self.stages.run("Restoring", leaf_task.restore_leaf, jobs):
            sheet = sheets[numbers[job]]
            if isinstance(leaf, Failure):
                leaf = _failed(sheet, leaf.cause)
            else:
                sizes, kept = self._install(asides[job], sheet.pages)
                leaf = _warned(leaf, map(_STAYS.format, kept))
                record = {
                    "leaf": asdict(leaf),
                    "sizes": sizes,
                    "neighbours": self._neighbours(sheet),
                }
                self.stages.journal.add("leaf", self._key(sheet), record)
            leaves[numbers[job]] = leaf
            shutil.rmtree(asides[job], ignore_errors=True)
        return leaves

    def _join_key(self, halves: Mapping[Page, int], sheets: Sequence[Sheet]) -> str:
        return key_of([(half.stem, self._key(sheets[n])) for half, n in halves.items()])

    def _join(
        self,
        openings: Mapping[Page, Mapping[Page, int]],
        sheets: Sequence[Sheet],
        leaves: Mapping[int, Leaf],
    ) -> dict[Page, str]:
        """Returns the cause of each failure."""
        folder, jobs, failures = self.stages.files.folder, [], {}
        for opening, halves in openings.items():
            if done := {half: n for half, n in halves.items() if leaves[n].status != "failed"}:
                made = self._provenance(opening, done, sheets, leaves)
                aside = unfinished_path(folder / "opening")
                jobs.append((opening, list(done), self.settings, made, folder, aside))
        for job, result in self.stages.run("Joining", join_halves, jobs):
            opening, *_, aside = jobs[job]
            if isinstance(result, Failure):
                failures[opening] = result.cause
            else:
                sizes, kept = self._install(aside, [opening])
                key = self._join_key(openings[opening], sheets)
                self.stages.journal.add("join", key, {"sizes": sizes, "kept": kept})
            shutil.rmtree(aside, ignore_errors=True)
        return failures

    def _provenance(
        self,
        opening: Page,
        halves: Mapping[Page, int],
        sheets: Sequence[Sheet],
        leaves: Mapping[int, Leaf],
    ) -> Provenance:
        pages, stated = [opening], self.settings.stated() | {"gutter": next(iter(halves)).gutter}
        for half, n in halves.items():
            sources = leaves[n].sides[sheets[n].pages.index(half)].sources
            pages += [*sheets[n].sides, *(p for p, _ in sheets[n].neighbours if p.name in sources)]
            if said := str(replace(self.treatments.get(half, Treatment()), pairing="")):
                stated[f"{half.half}_half"] = said
        changed = any(leaves[n].status in CHANGED for n in halves.values())
        named = dict.fromkeys((page.whole.name, page.file_digest) for page in pages)
        return Provenance("restored" if changed else "unchanged", stated, tuple(named))

    def _install(self, aside: Path, pages: Iterable[Page]) -> tuple[dict[str, int], list[str]]:
        """The size of each new file, and the files of these `pages` that someone else changed."""
        files, new = self.stages.files, filter(Path.is_file, sorted(aside.rglob("*")))
        sizes = {path.relative_to(aside).as_posix(): path.stat().st_size for path in new}
        kept = [name for name in sizes if not files.install(name, aside / name)]
        return sizes, kept + [n for page in pages for n in files.of(page.stem) if n not in sizes]

    def _completed(self, leaf: Leaf, sheet: Sheet) -> Leaf:
        """With what may change from run to run without changing its files."""
        causes = (self.stages.unmeasured.get(page) for page in sheet.pages)
        messages = {f"It could not be compared with a neighbour: {each}" for each in causes if each}
        if leaf.status in MATCHED and sheet.rivalled:
            messages.add(_RIVALLED)
        # A failed leaf has no digests yet, and nor has one of the first release.
        front, *back = (
            replace(
                side, sha256=side.sha256 or page.file_digest or None, corrections=str(treatment)
            )
            for side, page, treatment in zip(
                leaf.sides, sheet.pages, self._treatments(sheet), strict=False
            )
        )
        return _warned(replace(leaf, front=front, back=back[0] if back else None), sorted(messages))


def _sources(record: Record) -> list[list[str | None]]:
    return [side.sources for side in leaf_from_record(record["leaf"]).sides]


def _warned(leaf: Leaf, warnings: Iterable[str]) -> Leaf:
    return replace(leaf, warnings=(*leaf.warnings, *warnings))


def _failed(sheet: Sheet, cause: str) -> Leaf:
    if len(sheet.pages) == 1:  # the row names the page already
        path = re.escape(one_line(str(sheet.pages[0].path)))
        cause = re.sub(rf"^{path}(, page \d+)?: ", "", cause)
    front, *back = (Side(name=page.name, stem=page.stem, half=page.half) for page in sheet.pages)
    return Leaf(status="failed", front=front, back=back[0] if back else None, warnings=(cause,))
