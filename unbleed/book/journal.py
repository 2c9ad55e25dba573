"""What a book's runs have finished so far, kept so that a later run can carry on.

The file is JSON Lines: a header, then one `[section, key, value]` a line. Results are appended
as they arrive, so a kill can tear only the last line, which is then ignored. Keys are digests of
content and settings, never times, so a copied or touched input still counts as the same.
"""

import hashlib
import json
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from unbleed.errors import InputError
from unbleed.outputs import one_line, write_text

FORMAT_VERSION = 3
NAME = ".unbleed-progress.jsonl"


def key_of(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:32]


class Journal:
    """`source` is the book's path, `stems` name its pages, and `scans` are their digests.

    `version` is that of the file as it was found.
    """

    def __init__(self, folder: Path) -> None:
        self.path = folder / NAME
        self.source: str | None = None
        self.stems: set[str] = set()
        self.scans: set[str] = set()
        self.version = FORMAT_VERSION
        names = "copy", "page", "stem", "match", "strength", "grain", "leaf", "join", "file", "run"
        self.sections: dict[str, dict[str, Any]] = {name: {} for name in names}

    def load(self) -> None:
        if not self.path.exists():
            return
        first, *lines = self.path.read_bytes().split(b"\n")
        try:
            header = json.loads(first)
            newer = header["format_version"] > FORMAT_VERSION
            if not newer:
                self.source, self.stems = header["source"], set(header["stems"])
                self.version, self.scans = header["format_version"], set(header.get("scans", ()))
        except (ValueError, KeyError, TypeError):
            raise self._unusable("is damaged") from None
        if newer:
            raise self._unusable("was written by a newer unbleed")
        for line in lines:
            with suppress(ValueError, KeyError, TypeError):  # that piece of work is done again
                section, key, value = json.loads(line)
                self.sections[section][key] = value
        if self.version == 1:
            self.scans = {info["digest"] for info in self.sections["page"].values()}

    def _unusable(self, cause: str) -> InputError:
        message = f"{self.path}: the record of progress {cause}; use --force to start again"
        return InputError(one_line(message))

    def add(self, section: str, key: str, value: Any) -> None:
        self.sections[section][key] = value
        with self.path.open("a", encoding="ascii", newline="") as file:
            file.write(_line([section, key, value]))

    def keep_only(self, section: str, keys: Iterable[str]) -> None:
        wanted = set(keys)
        self.sections[section] = {k: v for k, v in self.sections[section].items() if k in wanted}

    def save(self) -> None:
        """Rewrite the file in an order that doesn't depend on which worker finished first."""
        header = {
            "format_version": FORMAT_VERSION,
            "source": self.source,
            "stems": sorted(self.stems),
            "scans": sorted(self.scans),
        }
        entries = [
            [section, key, values[key]]
            for section, values in self.sections.items()
            for key in sorted(values)
        ]
        write_text(self.path, "".join(map(_line, [header, *entries])))


def _line(content: object) -> str:
    return json.dumps(content, sort_keys=True) + "\n"
