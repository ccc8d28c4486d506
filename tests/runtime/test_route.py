import numpy as np
import pytest
from hypothesis import strategies as st

from ppmpy.runtime import route as routing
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
