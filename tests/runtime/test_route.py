import numpy as np
import pytest
from hypothesis import strategies as st

from ppmpy.runtime import route as routing
from ppmpy.runtime.mpi import MPI
from ppmpy.runtime.route import Route
from tests.support import examples


@pytest.mark.parametrize("limit", [7, 1 << 28])
def test_rows_arrive_in_order_and_answers_return(comm, limit, monkeypatch):
    monkeypatch.setattr(routing, "MAX_MESSAGE_BYTES", limit)
    one_rank = st.lists(st.integers(0, comm.size - 1), max_size=12)
    for plans in examples(comm, st.tuples(*[one_rank] * comm.size)):
        destinations = np.array(plans[comm.rank], int)
        values = np.array([(comm.rank, k) for k in range(len(destinations))], float).reshape(-1, 2)
        route = Route(comm, destinations)
        arrived = route.send(values)
        expected = [[s, k] for s, plan in enumerate(plans) for k, to in enumerate(plan) if to == comm.rank]
        assert arrived.tolist() == expected
        assert route.sources.tolist() == [source for source, _ in expected]
        assert np.array_equal(route.send_back(2 * arrived), 2 * values[route.rows])


@pytest.mark.parametrize(
    ("kind", "shape"), [("f8", ()), ("f4", (3,)), ("i8", (2, 2)), ("u1", (4,)), ("?", ())]
)
def test_a_repeated_exchange_gives_what_a_first_one_does(comm, kind, shape, monkeypatch):
    """Every bit counts. Ranks take to a channel at different times, as they do when their sizes differ."""
    monkeypatch.setattr(routing, "_USES_BEFORE_A_CHANNEL", comm.rank)
    random = np.random.default_rng(comm.rank)
    for count in (0, 9 * comm.rank, 40):
        destinations, rows = random.integers(comm.size, size=count), random.integers(7, size=count)
        route = Route(comm, destinations, rows)
        for _ in range(comm.size + 1):
            bits = random.integers(
                256 if kind != "?" else 2, size=(7, *shape, np.dtype(kind).itemsize), dtype="u1"
            )
            values = bits.view(kind)[..., 0]
            arrived = route.send(values)
            assert arrived.tobytes() == route.send_each([values])[0].tobytes()
            assert route.send_back(arrived).tobytes() == values[route.rows].tobytes()
    assert bool(route._channels) == (kind != "?")


def test_a_channel_cuts_long_messages_as_the_plain_way_does(comm, monkeypatch):
    monkeypatch.setattr(routing, "MAX_MESSAGE_BYTES", 24)
    route, values = Route(comm, np.arange(50) % comm.size), np.arange(50.0) + 100 * comm.rank
    expected = route.send(values)
    if comm.rank % 2 == 0:
        route.channel(8)
    assert np.array_equal(route.send(values), expected)


def test_too_few_values_are_refused_by_a_channel_too():
    route = Route(MPI.COMM_SELF, np.zeros(3, int), np.array([0, 1, 5]))
    route.channel(8)
    with pytest.raises(IndexError):
        route.send(np.zeros(5))
