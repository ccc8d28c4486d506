"""Users' kernels over single particles, pairs and angles, and what they declare."""

import dis
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from itertools import pairwise
from typing import Any

from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit.pair_values import MAX, MIN, SET, SUM
from ppmpy.runtime.kernel import Kernel, Names, Totals, listed

_KEYWORDS = {SUM: "adds", MAX: "maxima", MIN: "minima", SET: "writes"}


class PropertyKernel(Kernel):
    """A kernel that sees particles.

    Attributes:
        reads: The properties that it only reads.
        changes: For each property that it changes, how: "sum", "max", "min" or "set".
        keeps: The values that belong to the pair, bond or angle, which it may read and set.
        open_shares: Whether what it adds is a plain value in it, and floats even for a vector of whole numbers.
    """

    open_shares = False

    def __init__(
        self,
        function: Any,
        kind: str,
        leading: Sequence[str],
        reads: Names,
        changes: Mapping[str, Names],
        keeps: Names,
        totals: Totals,
    ) -> None:
        self.reads, self.keeps = listed(reads), listed(keeps)
        super().__init__(function, kind, [*leading, kind] if self.keeps else leading, totals)
        self.changes: dict[str, str] = {}
        for operation, declared in changes.items():
            for name in listed(declared):
                self._declare(name, operation)

    def _declare(self, name: str, operation: str) -> None:
        (bare,) = names((name,), "pq")
        if bare == "ids" or (bare == "x" and operation in (MAX, MIN)):
            raise InputError(
                f"{self.title} cannot list {bare!r} in {_KEYWORDS[operation]}=; use a second property"
            )
        for other, earlier in self.changes.items():
            if bare in names((other,), "pq") and earlier != operation:
                raise InputError(
                    f"{self.title} lists {bare!r} in both {_KEYWORDS[earlier]}= and {_KEYWORDS[operation]}=; "
                    "use two properties"
                )
        if operation != SET and bare in names(self.reads, "pq"):
            raise InputError(
                f"{self.title} both reads and {'adds to' if operation == SUM else 'changes'} {bare!r}, so the "
                "order of the pairs would matter; put the change in a second property"
            )
        self.changes[name] = operation


class ParticleKernel(PropertyKernel):
    """A function of one particle. Made by ``particle_kernel``."""


class AngleKernel(PropertyKernel):
    """A function of three bonded particles. Made by ``angle_kernel``."""


class PairKernel(PropertyKernel):
    """A function of two particles. Made by ``pair_kernel``."""

    def __init__(
        self,
        function: Any,
        reads: Names,
        changes: Mapping[str, Names],
        keeps: Names,
        totals: Totals,
        symmetric: bool,
    ) -> None:
        super().__init__(function, "pair", ["p", "q", "dx", "r2"], reads, changes, keeps, totals)
        self.symmetric = symmetric
        if self.keeps and not symmetric:
            raise InputError(
                f"{self.title} keeps values of the pair, so it must be symmetric, to be called once"
            )
        code = self.function.py_func.__code__
        self._untouched = [name for name in code.co_varnames[:2] if _only_read(code, name)]
        self.is_one_sided = symmetric and bool(self.changes) and len(self._untouched) == 1

    def open_its_shares(self, error: InputError) -> bool:
        """If ``error`` is only that the kernel treats its shares as plain values, allow that from now on.

        ``p.f = push`` and then ``q.f = -p.f`` is a sound way to give shares. A kernel that takes a share for the
        property's own value is not sound, and stays refused.
        """
        summed = names(tuple(self.changes), "pq")
        if (
            self.open_shares
            or self.keeps
            or set(self.changes.values()) != {SUM}
            or not any(
                f"{name!r} {words}" in str(error)
                for name in summed
                for words in ("is in adds=", "holds whole")
            )
            or _reads_before_giving(self.function.py_func.__code__, summed)
        ):
            return False
        self.open_shares = True
        return True

    def refuse_one_sidedness(self) -> None:
        """Within one set, a symmetric kernel that changes only one of its particles misses half of each sum."""
        if self.is_one_sided:
            raise InputError(
                f"{self.title} is called once for each pair, but never changes {self._untouched[0]}; give both "
                "particles their shares, or pass symmetric=False to have it called in both orders"
            )


def pair_kernel(
    *,
    reads: Names = (),
    adds: Names = (),
    symmetric: bool = True,
    maxima: Names = (),
    minima: Names = (),
    keeps: Names = (),
    totals: Totals = (),
) -> Callable[[Callable[..., Any]], PairKernel]:
    """Turn ``function(p, q, dx, r2, *parameters)`` into a kernel for ``Neighbours.apply`` and ``Bonds.apply``.

    >>> @pair_kernel(reads="charge", adds="force")
    ... def coulomb(p, q, dx, r2, strength=1.0):
    ...     energy = strength * p.charge * q.charge / math.sqrt(r2)
    ...     p.force -= energy / r2 * dx
    ...     q.force += energy / r2 * dx
    ...     return energy

    ``dx`` is x_q - x_p and ``r2`` its square. A symmetric kernel is called once for each pair, in either
    order, and adds to both particles. Otherwise it is called in both orders and adds to ``p`` alone.
    Between two sets, a name such as ``"q.charge"`` declares a property of one side only.

    Args:
        maxima, minima: Properties that it raises or lowers, as in ``p.gap = min(p.gap, r)``.
        keeps: Values that belong to the pair or the bond. The function then takes a fifth argument that has them.
        totals: Array parameters that it fills, such as a histogram, which are summed over the ranks; or a dict
            that gives each "sum", "max" or "min".
    """
    changes = {SUM: adds, MAX: maxima, MIN: minima}
    return lambda function: PairKernel(function, reads, changes, keeps, totals, symmetric)


def angle_kernel(
    *,
    reads: Names = (),
    adds: Names = (),
    maxima: Names = (),
    minima: Names = (),
    keeps: Names = (),
    totals: Totals = (),
) -> Callable[[Callable[..., Any]], AngleKernel]:
    """Turn ``function(p, q, r, a, b, *parameters)`` into a kernel for ``Angles.apply``.

    ``q`` is the vertex, ``a`` is x_p - x_q and ``b`` is x_r - x_q. The options are those of ``pair_kernel``.
    """
    changes = {SUM: adds, MAX: maxima, MIN: minima}
    return lambda function: AngleKernel(function, "angle", "pqrab", reads, changes, keeps, totals)


def particle_kernel(
    *, reads: Names = (), writes: Names = (), totals: Totals = ()
) -> Callable[[Callable[..., Any]], ParticleKernel]:
    """Turn ``function(p, *parameters)`` into a kernel for ``Particles.apply``.

    >>> @particle_kernel(reads="mass", writes="force")
    ... def weight(p, g):
    ...     p.force += p.mass * vector(0, 0, -g)

    What it ``writes``, which may be ``"x"``, it can read too. ``totals`` is as for ``pair_kernel``.
    """
    return lambda function: ParticleKernel(function, "particle", "p", reads, {SET: writes}, (), totals)


@cache
def names(declared: tuple[str, ...], sides: str) -> tuple[str, ...]:
    """The properties that are declared for any of the sides "p" and "q", without their prefix."""
    split = [name.split(".", 1) if name[:2] in ("p.", "q.") else ("", name) for name in declared]
    return tuple(dict.fromkeys(name for side, name in split if side in sides))


def _only_read(code: Any, argument: str) -> bool:
    """Whether all that a function ever does with an argument is to fetch its attributes."""
    for one, following in pairwise(dis.get_instructions(code)):
        used = one.argval if isinstance(one.argval, tuple) else (one.argval,)  # Python 3.13 loads two at once
        local = "FAST" in one.opname or "CELL" in one.opname
        if local and argument in used and (argument in used[:-1] or following.opname != "LOAD_ATTR"):
            return False
    return True


def _reads_before_giving(code: Any, summed: Sequence[str]) -> bool:
    """Whether a function uses one of these attributes before it has set it, other than to add to it."""
    given: set[tuple[str, str]] = set()
    early: set[tuple[str, str]] = set()
    variable = target = ""
    adding = False
    for before, one in pairwise(dis.get_instructions(code)):
        if "FAST" in before.opname or "DEREF" in before.opname:
            variable = before.argval[-1] if isinstance(before.argval, tuple) else before.argval
        if (
            one.opname == "COPY"
        ):  # an augmented assignment names its particle here, and not again when it stores
            target = variable
        elif one.opname == "LOAD_ATTR" and one.argval in summed:
            early |= {(variable, one.argval)} - given
        elif one.opname == "STORE_ATTR":
            stored = target if before.opname == "SWAP" else variable, one.argval
            if early and not (early == {stored} and adding):
                return True
            early.clear()
            given.add(stored)
        elif one.opname.startswith(("BINARY_OP", "CALL", "COMPARE")):
            adding = one.argrepr in ("+", "-", "+=", "-=")
    return bool(early)
