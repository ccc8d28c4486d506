"""What the benchmarks share: timing, starting ranks and peers, and keeping the figures."""

import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

FIRST_RELEASE = "d999d13"
HERE = Path(__file__).parent
BIN = Path(sys.executable).parent
#: The interpreter of the environment that holds the programs that ppmpy is compared with.
PEER_PYTHON = HERE.resolve().parent / ".venv-peers" / "bin" / "python"
#: What LAMMPS needs in its environment to find the MPI beside it.
PEER_LIBRARIES = {"LD_LIBRARY_PATH": str(PEER_PYTHON.parents[1] / "lib")}


def best_of(work, repeats=3):
    """The shortest wall-clock time of ``work()``, in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def measure(script, *arguments, ranks=1, python=sys.executable, env=None):
    """Run a script on ``ranks`` one-thread ranks (None: without mpirun); return its last line's JSON."""
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"], "1")
    launcher = [BIN / "mpirun", "-bind-to", "core", "-n", ranks] if ranks else []
    words = [str(word) for word in (*launcher, python, script, *arguments)]
    done = subprocess.run(
        words, env=os.environ | threads | (env or {}), stdout=subprocess.PIPE, text=True, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])


@contextmanager
def first_release():
    """The ``env`` in which ``measure`` imports the first release. It needs the git history."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "archive", FIRST_RELEASE], cwd=HERE.parent, capture_output=True, check=True
        )
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield {"PYTHONPATH": folder}


def record(name, figures):
    """Print the figures, and keep them in ``results/<name>.json`` beside those of other keys."""
    path = HERE / "results" / f"{name}.json"
    kept = json.loads(path.read_text()) if path.exists() else {}
    path.parent.mkdir(exist_ok=True)
    path.write_text(json.dumps(_rounded(kept | figures | {"machine": _machine()}), indent=2) + "\n")
    print(json.dumps(_rounded(figures), indent=2))


def _rounded(value):
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_rounded(item) for item in value]
    return float(f"{value:.4g}") if isinstance(value, float) else value


def _machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return f"{names[0] if names else platform.processor()}, {platform.machine()}, {os.cpu_count()} cores"
