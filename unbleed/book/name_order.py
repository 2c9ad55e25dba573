"""The order that the names of a book's scans suggest. Their ghosts may then overrule it."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from natsort import natsort_keygen, ns

from unbleed.outputs import one_line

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


def are_two_sides(names: Sequence[str]) -> bool:
    words = _FRONT_OF | _FRONT_PILE_OF | {"verso": "recto", "versos": "rectos"}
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
