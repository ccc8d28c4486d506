"""Ending a parallel job after an error, without leaving any rank waiting."""

import os
import sys
import time
from collections.abc import Callable
from typing import Any, NoReturn

from ppmpy.runtime.errors import exit_status

_GRACE_SECONDS = 3.0


def end_job(world: Any, error: BaseException, report: Callable[[], object]) -> NoReturn:
    """Report an error once and end every rank, whether all of them have met it or only this one.

    Ranks that fail together meet in a barrier, and leave in good order with rank 0 reporting. If the
    barrier does not complete, the others are stuck in communication, and the job is aborted.
    """
    status, together = exit_status(error), _all_failed(world)
    if world.rank == 0 or not together:
        report()
    sys.stdout.flush()
    sys.stderr.flush()
    if not together:
        time.sleep(0.2)  # the launcher drops output that it has not forwarded yet
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI's own account of the abort adds nothing
        world.Abort(status)
    raise SystemExit(status)


def _all_failed(world: Any) -> bool:
    """Point-to-point roll call, since a collective could be matched with one that healthy ranks are in."""
    tag, nothing = 32767, bytearray(0)
    # Lower ranks give up first, so that one of several failed ranks reports.
    deadline = time.monotonic() + _GRACE_SECONDS * (1 + min(world.rank, 16) / 8)
    others = range(1, world.size) if world.rank == 0 else [0]
    if world.rank:
        world.Isend(nothing, 0, tag).Free()
    for other in others:
        request = world.Irecv(nothing, other, tag)
        while not request.Test():
            if time.monotonic() > deadline:
                return False
            time.sleep(0.005)
    if world.rank == 0:
        for other in others:
            world.Send(nothing, other, tag)
    return True
