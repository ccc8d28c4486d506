import pytest

from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import collective
from tests.support import launch


def test_an_error_on_one_rank_is_raised_on_all(comm):
    def fail_on_the_last():
        with collective(comm):
            if comm.rank == comm.size - 1:
                raise InputError("only here")

    with pytest.raises(InputError, match="only here"):
        fail_on_the_last()


@pytest.mark.parametrize("failing", ["== 1", "> 0", ">= 0"])
def test_an_uncaught_error_ends_the_job_with_one_message(failing):
    script = (
        f"from ppmpy.runtime.mpi import world\ncomm = world()\nif comm.rank {failing}: 1 / 0\ncomm.Barrier()"
    )
    assert launch("-c", script, ranks=3, status=1, timeout=60).stderr.count("ZeroDivisionError") == 1
