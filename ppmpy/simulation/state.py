"""A solver's state: nested dicts and lists of particles, mesh fields and plain values."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from itertools import chain, repeat
from numbers import Real
from typing import Any

import numpy as np

from ppmpy.mesh.field import Field
from ppmpy.particles import Particles
from ppmpy.runtime.mpi import MPI


def state_of(owner: Any) -> dict[str, Any]:
    """What ``get_state`` gives. A solver need not list its count of steps there."""
    return owner.get_state() | ({"steps": owner.steps} if hasattr(owner, "take_step") else {})


def restore(owner: Any, state: dict[str, Any]) -> None:
    """The reverse of ``state_of``."""
    if hasattr(owner, "take_step"):
        owner.steps = state.pop("steps")
    owner.set_state(state)


def attribute_state(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """The state in an object's attributes, with a warning about each that may hold some and cannot be stored."""
    state: dict[str, Any] = {}
    for name, value in attributes.items():
        if (
            hasattr(value, "get_state")
            and hasattr(value, "set_state")
            and not isinstance(value, np.random.RandomState)
        ):
            state[name] = state_of(value)
        elif all(map(_can_be_stored, _leaves(value))):
            state[name] = value
        elif isinstance(particles := getattr(value, "particles", None), Particles):
            state[name] = particles  # of a sampled geometry, say, or of neighbour lists
        elif not all(map(_is_stateless, _leaves(value))) and MPI.COMM_WORLD.rank == 0:
            warnings.warn(
                f"checkpoints leave out the solver's attribute {name!r}, a {type(value).__name__}; if it changes "
                "during a run, a resumed run is wrong. Define get_state() to say what must be stored",
                stacklevel=2,
            )
    return state


def split(state: Mapping[str, Any]) -> tuple[Any, dict[str, Particles | Field]]:
    """The state with a marker in place of each set of particles and each field; and those, by their paths."""
    items: dict[int, tuple[str, Particles | Field]] = {}

    def marked(path: str, value: Any) -> Any:
        if isinstance(value, Particles | Field):
            return {"$item": items.setdefault(id(value), (path.removeprefix("-"), value))[0]}
        if isinstance(value, Mapping):
            return {key: marked(f"{path}-{key}", item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [marked(f"{path}-{number}", item) for number, item in enumerate(value)]
        return value

    return marked("", state), dict(items.values())


def join(stored: Any, present: Any, item_at: Callable[[str], Particles | Field]) -> Any:
    """The reverse of ``split``. A stored list becomes a tuple again where the ``present`` state has one."""
    if isinstance(stored, dict):
        if "$item" in stored:
            return item_at(stored["$item"])
        present = present if isinstance(present, Mapping) else {}
        return {key: join(value, present.get(key), item_at) for key, value in stored.items()}
    if not isinstance(stored, list):
        return stored
    alike = chain(present if isinstance(present, list | tuple) else (), repeat(None))
    values = [join(value, like, item_at) for value, like in zip(stored, alike, strict=False)]
    return getattr(present, "_make", tuple)(values) if isinstance(present, tuple) else values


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


def _leaves(value: Any) -> Iterator[Any]:
    named = isinstance(value, dict) and all(isinstance(key, str) for key in value)
    if named or isinstance(value, list | tuple):
        for item in value.values() if named else value:
            yield from _leaves(item)
    else:
        yield value


def _can_be_stored(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "biufc"
    return isinstance(value, Real | np.bool_ | str | Particles | Field | None)


def _is_stateless(value: Any) -> bool:
    """Functions, and ppmpy's own boxes, meshes and operators, are made anew by a resumed script."""
    return (
        callable(value)
        or isinstance(value, MPI.Comm | os.PathLike)
        or type(value).__module__.startswith("ppmpy.")
    )
