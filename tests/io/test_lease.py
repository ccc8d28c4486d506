import errno
import subprocess
import time
from contextlib import closing

import pytest

from ppmpy import InputError, RunError
from ppmpy.io import lease
from ppmpy.io.lease import Lease
from tests.support import command, environment


@pytest.fixture(params=["refused", "granted to all"])
def other_nodes(request, monkeypatch):
    """Each lease is as if from a node of its own, on a file system whose locks are of no use."""

    def flock(*_):
        if request.param == "refused":
            raise OSError(errno.ENOLCK, "No locks available")

    machines = map(str, range(10**9))
    monkeypatch.setattr(lease.fcntl, "flock", flock)
    monkeypatch.setattr(lease, "_this_machine", lambda: next(machines))
    monkeypatch.setattr(lease, "_SECONDS_BETWEEN_SIGNS", 0.02)
    monkeypatch.setattr(lease, "_PATIENCE_SECONDS", 0.1)


def test_a_live_holder_on_another_node_keeps_the_folder(tmp_path, other_nodes):
    with closing(Lease(tmp_path)) as first:
        with pytest.raises(InputError, match="another run is writing"):
            Lease(tmp_path)
        first.confirm()
    Lease(tmp_path).close()
    assert not list(tmp_path.iterdir())


def test_a_silent_holder_is_replaced_and_finds_that_out(tmp_path, other_nodes, monkeypatch):
    monkeypatch.setattr(lease, "_SECONDS_BETWEEN_SIGNS", 1000)
    monkeypatch.setattr(lease, "_SILENT_SECONDS", 0.3)
    first, began = Lease(tmp_path), time.monotonic()
    with closing(Lease(tmp_path)) as second:
        assert time.monotonic() - began > 0.3
        with pytest.raises(RunError, match="lost its hold"):
            first.confirm()
        first.close()
        second.confirm()


def test_a_killed_holder_on_this_machine_is_replaced_without_waiting(tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "_SILENT_SECONDS", float("inf"))
    monkeypatch.setattr(lease, "_PATIENCE_SECONDS", 0.1)
    script = "import pathlib\nfrom ppmpy.io.lease import Lease\nLease(pathlib.Path())\ninput('held\\n')"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command("-c", script), cwd=tmp_path, env=environment(), **pipes) as holder:
        assert holder.stdout.readline() == b"held\n"
        with pytest.raises(InputError, match="another run is writing"):
            Lease(tmp_path)
        holder.kill()
    with closing(Lease(tmp_path)) as successor:
        successor.confirm()
