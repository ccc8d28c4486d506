"""Labels as users give them and read them: by number or by name."""

import unicodedata
from collections.abc import Iterable, Sequence

from ppmpy.geometry.files import Image, Label
from ppmpy.geometry.sources.voxels.census import Census
from ppmpy.runtime.errors import InputError, suggestion

#: Each label as it was given, and the values that it stands for.
Chosen = dict[int | str, list[Label]]


def resolve(image: Image, labels: Sequence[int | str]) -> Chosen:
    """Look labels up in the header. A name stands for all parts that bear it."""
    return {one: _by_name(image, one) if isinstance(one, str) else _by_value(image, one) for one in labels}


def _by_name(image: Image, name: str) -> list[Label]:
    if found := [label for label, own in image.names.items() if own == unicodedata.normalize("NFC", name)]:
        return found
    if not image.names:
        raise InputError(f"{image.path} names no labels, so none is {name!r}; give numbers, without quotes")
    known = list(dict.fromkeys(image.names.values()))
    same = [own for own in known if own.casefold() == name.casefold()]
    raise InputError(f"{image.path} has no label {name!r}; {suggestion(same[0] if same else name, known)}")


def _by_value(image: Image, value: int) -> list[Label]:
    if image.layers == 1:
        return [Label(0, value)]
    if len(found := [label for label in image.names if label.value == value]) != 1:
        raise InputError(
            f"{image.path} has {image.layers} layers, so the number {value} does not tell which label is "
            f"meant; give a name: {listed(image.names[label] for label in found or image.names)}"
        )
    return found


def present(image: Image, census: Census) -> str:
    """The labels that the image holds, with their names."""
    words = []
    for layer, values in enumerate(census.values):
        for value in values.tolist():
            name = image.names.get(Label(layer, value))
            if image.layers == 1:
                words.append(_word(value) + (f" {name!r}" if name else ""))
            elif value:
                words.append(repr(name) if name else f"{_word(value)} of layer {layer + 1}")
    return _joined(words, 200 if image.names else 30)


def listed(labels: Iterable[float | str]) -> str:
    """Labels for a message: all of a few, or the first and last of many."""
    return _joined([_word(label) for label in labels], 30)


def _word(label: float | str) -> str:
    return f"{label:.10g}" if isinstance(label, float) else repr(label)


def _joined(words: list[str], most: int) -> str:
    return ", ".join(words if len(words) <= most else [*words[: most - 6], "...", *words[-3:]])
