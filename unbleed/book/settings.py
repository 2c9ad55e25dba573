"""What decides a leaf's files, besides its scans."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal

from unbleed.errors import InputError
from unbleed.options import GHOSTS, one_of
from unbleed.scans.forms import Form

type Engine = Literal["mean-field", "gibbs"]


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Those of the whole book. `ghosts` is None unless the user chose them."""

    engine: Engine
    strength: float
    seed: int
    reports: bool
    cautious: bool = False
    form: Form = field(default_factory=Form)
    ghosts: tuple[str, ...] | None = None
    layers: bool = False

    @property
    def removed(self) -> tuple[str, ...]:
        return self.ghosts or GHOSTS

    @property
    def sought(self) -> tuple[str, ...]:
        """Of the neighbours' ghosts. The facing one hides the one beneath, so it is fitted too."""
        return GHOSTS[1 : 1 + max(map(GHOSTS.index, self.removed))]

    def stated(self) -> dict[str, Any]:
        return self.of_one_ghost() | {"ghosts": self.removed} | _those_set(layers=self.layers)

    def of_one_ghost(self) -> dict[str, Any]:
        """As they were recorded when the back's was the only ghost, so that those keys hold."""
        first = {name: getattr(self, name) for name in ("engine", "strength", "seed", "reports")}
        return first | _those_set(cautious=self.cautious) | self.of_form()

    def of_form(self) -> dict[str, Any]:
        return _those_set(**asdict(self.form))


def _those_set(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value}


def ghost_kinds(given: str | Iterable[str] | None) -> tuple[str, ...] | None:
    if given is None:
        return None
    words = given.replace(",", " ").split() if isinstance(given, str) else list(given)
    kinds = [str(word).lower() for word in words]
    for kind in kinds:
        one_of("each entry of ghosts", kind, GHOSTS)
    if not kinds:
        raise InputError(f"ghosts must name at least one of {', '.join(GHOSTS)}")
    return tuple(kind for kind in GHOSTS if kind in kinds)


@dataclass(frozen=True, kw_only=True)
class Treatment:
    """What the corrections set for one page. None leaves it to the book's `Settings`."""

    strength: float | None = None
    cautious: bool | None = None
    protect: Path | None = None
    protect_digest: str | None = None
    pairing: str = ""  # in words

    @property
    def key(self) -> tuple[Any, ...]:
        return self.strength, self.cautious, self.protect and self.protect.name, self.protect_digest

    def __str__(self) -> str:
        said = [
            self.pairing,
            self.strength is not None and f"strength {self.strength:g}",
            self.cautious is not None and ("cautious" if self.cautious else "not cautious"),
            self.protect and f"protected by {self.protect.name}",
        ]
        return "; ".join(each for each in said if each)
