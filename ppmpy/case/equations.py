"""Chemical equations, such as "2 a + b <-> c"."""

import re
from collections.abc import Collection
from typing import NamedTuple

from ppmpy.runtime.errors import InputError, suggestion

_ARROW = re.compile(r"(<-{1,2}>|<=>|[⇌⇄↔])|->|=>|→")
_NOTHING = ("", "0", "∅")
_MOST_MOLECULES = 8


class Equation(NamedTuple):
    """Each side lists a species as often as it takes part."""

    reactants: tuple[str, ...]
    products: tuple[str, ...]
    reversible: bool


def parse_equation(text: str, species: Collection[str]) -> Equation:
    arrows = list(_ARROW.finditer(text))
    if len(arrows) != 1:
        raise InputError(f'{text!r} needs one arrow, as in "a + b -> c" or "a + b <-> c"')
    sides = (_side(part.strip(), species) for part in (text[: arrows[0].start()], text[arrows[0].end() :]))
    return Equation(next(sides), next(sides), bool(arrows[0][1]))


def _side(text: str, species: Collection[str]) -> tuple[str, ...]:
    """Names may hold digits and signs, as Ca2+ does, so the known ones are matched, the longest first."""
    if text in _NOTHING and text not in species:
        return ()
    names = "|".join(map(re.escape, sorted(species, key=len, reverse=True)))
    term = re.compile(rf"(?:(\d+)\s*\*?\s*)??({names})\s*(?:$|\+\s*(?=\S))")
    found: list[str] = []
    while text:
        if not (match := term.match(text)):
            word = re.sub(r"^\d+\s*\*?\s*", "", re.split(r"\s\+|\+(?=\w)", text)[0].strip())
            if word in species or not re.fullmatch(r"\w[\w+\-]*", word):
                raise InputError(f'cannot read {text!r}; write whole numbers of species, as in "2 a + b"')
            raise InputError(f"there is no species {word!r}; {suggestion(word, list(species))}")
        if not 0 < (count := int(match[1] or 1)) <= _MOST_MOLECULES - len(found):
            raise InputError(f"a side has 1 to {_MOST_MOLECULES} molecules, or is empty, unlike {text!r}")
        found += [match[2]] * count
        text = text[match.end() :]
    return tuple(found)
