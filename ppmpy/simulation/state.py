"""A solver's state: nested dicts and lists of particles, mesh fields and plain values."""

import copy
from collections.abc import Callable, Iterator, Mapping
from itertools import chain, repeat
from typing import Any

import numpy as np

from ppmpy.domain.boundaries import Dirichlet, Neumann
from ppmpy.mesh.field import Field
from ppmpy.particles import Particles

_WALLS = {"Dirichlet": Dirichlet, "Neumann": Neumann}


def state_of(owner: Any) -> dict[str, Any]:
    """What ``get_state`` gives. A solver need not list its count of steps there."""
    return owner.get_state() | ({"steps": owner.steps} if hasattr(owner, "take_step") else {})


def restore(owner: Any, state: dict[str, Any]) -> None:
    """The reverse of ``state_of``."""
    if hasattr(owner, "take_step"):
        owner.steps = state.pop("steps")
    owner.set_state(state)


def split(state: Mapping[str, Any]) -> tuple[Any, dict[str, Particles | Field]]:
    """The state with a marker in place of each set of particles and each field; and those, by their paths."""
    items: dict[int, tuple[str, Particles | Field]] = {}

    def marked(path: str, value: Any) -> Any:
        if isinstance(value, Particles | Field):
            name = items.setdefault(id(value), (path.removeprefix("-"), value))[0]
            return {"$item": name} | ({"$item walls": wall_values(value)} if isinstance(value, Field) else {})
        if isinstance(value, np.number) and value.dtype not in (np.float64, np.int64):
            return {"$number": np.array(value)}  # its type sets how it rounds and overflows
        if isinstance(value, Mapping):
            return {key: marked(f"{path}-{key}" if key else path, item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [marked(f"{path}-{number}", item) for number, item in enumerate(value)]
        return value

    return marked("", state), dict(items.values())


def join(stored: Any, present: Any, item_at: Callable[[str, Any], Particles | Field]) -> Any:
    """The reverse of ``split``. Tuples and kinds of dict come back where the ``present`` state has them."""
    if isinstance(stored, dict):
        if "$item" in stored:
            item: Any = item_at(stored["$item"], present)
            for wall, (kind, value) in stored.get("$item walls", {}).items():
                item.walls[wall] = _WALLS[kind](value)
            return item
        if "$number" in stored:
            return stored["$number"][()]
        present = present if isinstance(present, dict) else {}
        joined = copy.copy(present)
        joined.clear()
        for key, value in stored.items():
            joined[key] = join(value, present.get(key), item_at)
        return joined
    if not isinstance(stored, list):
        return stored
    alike = chain(present if isinstance(present, list | tuple) else (), repeat(None))
    values = [join(value, like, item_at) for value, like in zip(stored, alike, strict=False)]
    return getattr(present, "_make", tuple)(values) if isinstance(present, tuple) else values


def wall_values(field: Field) -> dict[str, list[Any]]:
    """The kind and the value of each wall that has a plain one."""
    return {
        wall: [type(one).__name__, np.asarray(one.value).tolist()]
        for wall, one in field.walls.items()
        if type(one) in _WALLS.values() and not callable(one.value)
    }


def flattened(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """The entries of nested tables, under keys such as "reactions[0].rate"."""
    if isinstance(value, dict):
        for name, item in value.items():
            yield from flattened(item, f"{key}.{name}".removeprefix("."))
    elif isinstance(value, list) and any(isinstance(item, dict | np.ndarray) for item in value):
        for number, item in enumerate(value):
            yield from flattened(item, f"{key}[{number}]")
    else:
        yield key, value
