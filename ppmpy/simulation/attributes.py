"""Finding a solver's state among its attributes, and what a checkpoint of that would miss."""

import contextlib
import inspect
import os
import pickle
import warnings
from collections import Counter, OrderedDict, defaultdict
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import pairwise
from numbers import Real
from types import MemberDescriptorType, ModuleType
from typing import Any

import numpy as np

from ppmpy.mesh.field import Field
from ppmpy.particles import Particles
from ppmpy.particles.neighbours import Neighbours
from ppmpy.runtime.mpi import MPI, allreduce
from ppmpy.simulation.state import split, state_of, wall_values

#: What begins the names of those ``starting_details`` that a resumed run replaces by the stored ones.
INITIAL = "the initial "
_LEFT_OUT = (
    "; if it changes during a run, a resumed run is wrong. Define get_state() to say what must be stored"
)


def attributes_of(solver: Any) -> dict[str, Any]:
    """Those in its slots too, and not those that the simulation sees to."""
    slots = [
        name
        for kind in type(solver).__mro__
        for name, member in vars(kind).items()
        if isinstance(member, MemberDescriptorType) and hasattr(solver, name)
    ]
    return {
        name: getattr(solver, name) for name in [*vars(solver), *slots] if name not in ("steps", "warnings")
    }


def attribute_state(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """The state in an object's attributes, with a warning about each that may hold some and cannot be stored."""
    state: dict[str, Any] = {}
    for name, value in attributes.items():
        is_solver = hasattr(value, "get_state") and hasattr(value, "set_state")
        if is_solver and not isinstance(value, np.random.RandomState):
            state[name] = state_of(value)
        elif all(map(_can_be_stored, _leaves(value))):
            state[name] = value
        else:
            if isinstance(particles := getattr(value, "particles", None), Particles):
                state[name] = particles  # of a sampled geometry, say, or of neighbour lists
            if isinstance(value, Neighbours) and value.adjusted:
                # Under the empty key, the particles have the path that they had before the cutoff was changed.
                # What is marked as an item's is not among the settings that a resumed run must repeat.
                state[name] = {"": particles, "$item reach": [value.cutoff, value.skin]}
            if not all(map(_is_stateless, _leaves(value))):
                _warn(
                    f"checkpoints leave out the solver's attribute {name!r}, a {type(value).__name__}{_LEFT_OUT}"
                )
    return state


def warn_of_shared_memory(state: Mapping[str, Any]) -> None:
    """A checkpoint brings each array and list back as one of its own, so those that were one fall apart."""
    plain = [(name, part) for name, value in state.items() for part in _changeable(value)]
    held = [(name, array) for name, item in split(state)[1].items() for array in _arrays(item).values()]
    arrays = [(name, part) for name, part in plain if isinstance(part, np.ndarray)]
    # Sorted by address, an array that overlaps any overlaps the next.
    ordered = sorted(arrays + held, key=lambda entry: entry[1].ctypes.data)
    pairs = [(a, b) for (a, one), (b, other) in pairwise(ordered) if np.may_share_memory(one, other)]
    first: dict[int, tuple[int, str]] = {}
    for number, (name, part) in enumerate(plain):
        if first.setdefault(id(part), (number, name))[0] != number:
            pairs.append((first[id(part)][1], name))
    for one, other in pairs[:1]:
        _warn(
            f"the solver's {one!r} and {other!r} share their values, and would not after a checkpoint; if they "
            "change during a run, a resumed run is wrong. Keep one of them, and look the other up when it is needed"
        )


def global_generators() -> bytes:
    """The state behind ``np.random.normal`` and its like."""
    return pickle.dumps(np.random.get_state())  # noqa: NPY002


def warn_of_global_draws(before: bytes) -> None:
    if global_generators() != before:
        _warn(
            "the run draws from np.random, whose state no checkpoint holds, so a resumed run may repeat its numbers; "
            "draw from ppmpy.random"
        )


def starting_details(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """The parameters that ppmpy's own objects were made with, and sums of the initial values. Collective."""
    details: dict[str, Any] = {}
    for name, value in attributes.items():
        if _is_ours(value):
            for key in inspect.signature(type(value)).parameters:
                if isinstance(
                    given := getattr(value, key, getattr(value, f"_{key}", None)), int | float | str
                ):
                    details[f"{name}.{key}"] = given
    for name, item in split(attribute_state(attributes))[1].items():
        if isinstance(item, Field):
            details |= {
                f"the wall {wall} of {name}": repr(value) for wall, value in wall_values(item).items()
            }
        else:
            item.agree_on_properties()
        for key, array in _arrays(item).items():
            comm = item.mesh.comm if isinstance(item, Field) else item.comm
            details[f"{INITIAL}{key} of {name}"] = float(allreduce(comm, np.abs(array).sum(dtype=float)))
    return details


def _warn(message: str) -> None:
    if MPI.COMM_WORLD.rank == 0:
        warnings.warn(message, stacklevel=1)


def _arrays(item: Particles | Field) -> dict[str, np.ndarray]:
    return (
        {"values": item.values}
        if isinstance(item, Field)
        else {key: item[key] for key in ("x", *item.properties)}
    )


def _parts(value: Any) -> list[Any] | None:
    """The items of a container that a checkpoint brings back as it was."""
    if type(value) in (dict, defaultdict, Counter, OrderedDict) and all(
        isinstance(key, str) for key in value
    ):
        return list(value.values())
    return list(value) if type(value) is list or isinstance(value, tuple) else None


def _leaves(value: Any) -> Iterator[Any]:
    if (parts := _parts(value)) is None:
        yield value
    for part in parts or ():
        yield from _leaves(part)


def _changeable(value: Any) -> Iterator[Any]:
    if isinstance(value, np.ndarray | list | dict):
        yield value
    for part in _parts(value) or ():
        yield from _changeable(part)


def _can_be_stored(value: Any) -> bool:
    if type(value) is np.ndarray or isinstance(value, np.number | np.bool_):
        return value.dtype.kind in "biufc"
    return isinstance(value, int | float | str | Particles | Field | None)


def _is_ours(value: Any) -> bool:
    return type(value).__module__.startswith("ppmpy.")


def _is_stateless(value: Any) -> bool:
    """Functions, and ppmpy's own boxes, meshes and operators, are made anew by a resumed script."""
    if isinstance(value, partial):
        held = [value.func, *value.args, *value.keywords.values()]
    elif inspect.isfunction(value):
        held = []
        for cell in value.__closure__ or ():
            with contextlib.suppress(ValueError):  # an empty cell
                held += [] if callable(cell.cell_contents) else [cell.cell_contents]
    elif inspect.isroutine(value):
        held = [getattr(value, "__self__", None)]
    else:
        kinds = MPI.Comm | os.PathLike | type | ModuleType | np.ufunc
        return _is_ours(value) or isinstance(value, kinds) or type(value).__module__.startswith("numba.")
    return all(
        isinstance(one, Real | str | None) or hasattr(one, "take_step") or _is_stateless(one)
        for part in held
        for one in (part if isinstance(part, tuple) else [part])
    )
