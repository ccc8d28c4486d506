"""Runs each test that takes ``comm`` on several rank counts, inside one MPI job.

``mpirun -n 8 python -m pytest --only-mpi`` runs them all; a smaller job leaves out the larger counts.
Plain ``pytest`` runs the other tests.
"""

import functools
import itertools
import os
import sys
import time
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# The tests start more ranks than there are cores, so a waiting rank must give way.
os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--without-petsc", action="store_true", help="skip tests on finding that they need PETSc"
    )
    parser.addoption(
        "--one-rank-without-mpirun",
        action="store_true",
        help="count the cases on one rank among the plain tests, which can share the cores",
    )


def _world():
    from mpi4py import MPI

    return MPI.COMM_WORLD


def _parallel(config):
    return config.getoption("--only-mpi")


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if _parallel(config) and _world().rank > 0:
        config.pluginmanager.get_plugin("terminalreporter")._tw._file = open(os.devnull, "w")  # noqa: SIM115


def pytest_generate_tests(metafunc):
    if "comm" in metafunc.fixturenames:
        marker = metafunc.definition.get_closest_marker("ranks")
        counts = marker.args if marker else (1, 2, 3, 4)
        alone = metafunc.config.getoption("--one-rank-without-mpirun")
        cases = [
            pytest.param(n, id=f"{n}ranks", marks=() if alone and n == 1 else pytest.mark.mpi) for n in counts
        ]
        metafunc.parametrize("comm", cases, indirect=True)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    def wanted(item):
        if not item.get_closest_marker("mpi"):
            return not _parallel(config)
        return _parallel(config) and item.callspec.params["comm"] <= _world().size

    items[:] = filter(wanted, items)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """A failure on one rank would leave the others waiting: print it and end the job."""
    report = yield
    if (
        report.failed
        and item.config.getoption("--without-petsc")
        and "needs PETSc" in str(call.excinfo.value)
    ):
        report.outcome, report.longrepr = "skipped", (str(item.path), 0, "needs PETSc")
    if report.failed and _parallel(item.config):
        item.config.pluginmanager.get_plugin("capturemanager").suspend_global_capture(in_=True)
        print(
            f"\nFAILED on rank {_world().rank}: {item.nodeid}\n{report.longreprtext}",
            file=sys.stderr,
            flush=True,
        )
        time.sleep(0.5)
        _world().Abort(1)
    return report


def pytest_sessionfinish(session):
    if _parallel(session.config) and not session.testscollected:
        session.exitstatus = pytest.ExitCode.NO_TESTS_COLLECTED


def _sleep_until_all_arrive(world):
    request = world.Ibarrier()
    pause = 0.0005
    while not request.Test():
        time.sleep(pause)
        pause = min(1.2 * pause, 0.005)


@functools.cache
def _first_ranks(count):
    """Made once, since MPICH has room for only 2,048 communicators, and each gets a private twin."""
    world = _world()
    return world.Create_group(world.group.Incl(range(count)))


@pytest.fixture
def comm(request):
    """A communicator of the first few ranks of the job. The other ranks sleep through the test."""
    world = _world()
    if world.rank >= request.param:
        _sleep_until_all_arrive(world)
        pytest.skip("not one of this test's ranks")
    yield _first_ranks(request.param)
    _sleep_until_all_arrive(world)


@pytest.fixture
def shared_path(comm, tmp_path):
    """A temporary folder that is the same on all ranks of ``comm``."""
    return comm.bcast(tmp_path)


@pytest.fixture
def stop_after(monkeypatch):
    """Make runs pause after every step or few sweeps; ``stop_after(n)`` lets the clock run out at pause n."""
    monkeypatch.setattr("ppmpy.stepping.chebyshev._PARTICLES_BETWEEN_PAUSES", 1.5e5)
    monkeypatch.setattr("ppmpy.simulation.simulation._SECONDS_BETWEEN_PAUSES", 0)
    monkeypatch.setattr("ppmpy.io.archive.BLOCK_ROWS", 500)

    def arm(pauses):
        count = itertools.count(1)
        monkeypatch.setattr("ppmpy.simulation.triggers.Deadline.is_due", lambda self: next(count) == pauses)

    return arm


@pytest.fixture(scope="session")
def data():
    """The folder of real organelles and reference curves, which is not part of the project."""
    folder = Path(os.environ.get("PPMPY_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"the validation data is not at {folder}; set PPMPY_DATA")
    return folder
