"""Tables whose rows name particles by their ids: bonds, angles and the state of pairs."""

from collections.abc import Mapping

import numpy as np

from ppmpy.particles.columns import Columns, common_schema
from ppmpy.runtime.jit import jit
from ppmpy.runtime.mpi import Comm
from ppmpy.runtime.route import Route


class Links(Columns):
    """Columns with several ``ids`` in each row. Any rank may hold a row, so migration need not know of them.

    Attributes:
        blank: The values with which a row means nothing, and need not be kept; empty if every row counts.
        user: Whatever has last put the rows in an order of its own.
        revision: Grows when the user adds or removes rows on this rank.
    """

    def __init__(
        self, arrays: Mapping[str, np.ndarray], blank: Mapping[str, np.ndarray] | None = None
    ) -> None:
        super().__init__(arrays)
        self.blank = dict(blank or {})
        self.user: object = None
        self.revision = 0

    def kept(self) -> dict[str, np.ndarray]:
        """A copy of the rows that count."""
        counts = np.full(len(self["ids"]), not self.blank)
        for name, blank in self.blank.items():
            for column, value in zip(self[name].reshape(len(counts), blank.size).T, blank.flat, strict=True):
                counts |= column != value
        rows = np.flatnonzero(counts)
        return {name: self[name].take(rows, axis=0) for name in sorted(self)}


def agreed(comm: Comm, tables: Mapping[str, Links]) -> dict[str, Links]:
    """The tables in the order of their names, each with the same columns on all ranks. Collective."""
    if comm.size > 1:
        common_schema(comm, {}, f"a call on particles that have {sorted(tables)}")
        for name in sorted(tables):
            tables[name].conform(common_schema(comm, tables[name]))
    return dict(sorted(tables.items()))


def gathered(comm: Comm, table: Mapping[str, np.ndarray], name: str) -> np.ndarray | None:
    """One column in the order of the ids, on rank 0; None elsewhere. Collective."""
    route = Route(comm, np.zeros(len(table["ids"]), np.int32))
    values, ids = route.send(table[name]), route.send(table["ids"])
    return values[np.lexsort(ids.T[::-1])] if comm.rank == 0 else None


def homes(comm: Comm, ids: np.ndarray, rows: np.ndarray | None = None) -> Route:
    """A route to the rank that answers for each id, which all ranks can tell without knowing its owner.

    It takes the given ``rows`` of an array there, one for each id; by default, each row in turn.
    """
    return Route(comm, _home_ranks(np.ascontiguousarray(ids), comm.size), rows)


def answered(route: Route, answers: np.ndarray) -> np.ndarray:
    """The answers to what ``route`` has sent, in the order of the questions. Collective."""
    returned = route.send_back(answers)
    ordered = np.empty_like(returned)
    ordered[route.order] = returned
    return ordered


@jit
def _home_ranks(ids: np.ndarray, size: int) -> np.ndarray:
    ranks = np.empty(len(ids), np.int32)
    for k in range(len(ids)):
        # Runs of 64 ids share a home, which keeps the messages few where neighbours have similar ids.
        scattered = np.uint64(ids[k] >> 6) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)
        ranks[k] = scattered * np.uint64(size) >> np.uint64(32)
    return ranks


def rows_of(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The row of ``keys`` that equals each of ``wanted``, or -1. A key is an id, or a row of ids."""
    keys, wanted = (
        np.require(one if one.ndim > 1 else one[:, None], np.int64, ["C", "W"]) for one in (keys, wanted)
    )
    return _look_up(keys, wanted, max(2 * len(keys), 2).bit_length(), (0,) * keys.shape[1])


@jit
def _look_up(keys: np.ndarray, wanted: np.ndarray, bits: int, columns: tuple[int, ...]) -> np.ndarray:
    """A hash table with linear probing, which is ten times as fast here as sorting."""
    table, found = np.full(1 << bits, -1, np.int32), np.empty(len(wanted), np.int64)
    last = np.uint64(len(table) - 1)

    def place(rows: np.ndarray, k: int) -> np.uint64:
        mixed = np.uint64(0)
        for c in range(len(columns)):
            mixed = (mixed + np.uint64(rows[k, c])) * np.uint64(0x9E3779B97F4A7C15)
        spot = mixed >> np.uint64(64 - bits)
        while table[spot] >= 0:
            same = True
            for c in range(len(columns)):
                same &= keys[table[spot], c] == rows[k, c]
            if same:
                break
            spot = (spot + np.uint64(1)) & last
        return spot

    for k in range(len(keys)):
        table[place(keys, k)] = k
    for k in range(len(wanted)):
        found[k] = table[place(wanted, k)]
    return found
