"""The job scripts, against stand-ins for the batch system that write down how they were called."""

import subprocess

import pytest

from tests.support import ROOT, environment


def submit(folder, script, *arguments, status=0, left="1-02:03:04", **variables):
    for name, ending in {
        "srun": f"exit {status}",
        "mpiexec": f"exit {status}",
        "squeue": f"echo {left}",
    }.items():
        record = "" if name == "squeue" else 'printf "%s\\n" "$@" >> calls'
        (folder / name).write_text(f"#!/bin/bash\n{record}\n{ending}\n")
    for name in ("scontrol", "qsub"):
        (folder / name).write_text('#!/bin/bash\necho "again $*" >> calls\n')
    for name in ("srun", "mpiexec", "squeue", "scontrol", "qsub"):
        (folder / name).chmod(0o755)
    variables = environment(SLURM_JOB_ID="7", **variables)
    variables["PATH"] = f"{folder}:{variables['PATH']}"
    subprocess.run(["bash", ROOT / "jobs" / script, *arguments], cwd=folder, env=variables)
    return (folder / "calls").read_text().splitlines()


@pytest.mark.parametrize(
    ("left", "budget"), [("1-02:03:04", "89094s"), ("08:09", "464s"), ("1:00:00", "3420s")]
)
@pytest.mark.parametrize("status", [0, 2, 75])
def test_a_run_gets_a_budget_and_requeues_only_when_stopped_early(tmp_path, left, budget, status):
    calls = submit(tmp_path, "run.sbatch", "my case.toml", status=status, left=left)
    again = ["again requeue 7"] * (status == 75)
    assert calls == ["ppmpy", "run", "--resume", "--walltime", budget, "my case.toml", *again]


def test_an_array_passes_its_line_on_as_text(tmp_path):
    (tmp_path / "list").write_text("a=1\r\nb=$(touch made) *;c=2 um\r\n")
    calls = submit(tmp_path, "array.sbatch", "case.toml", "list", SLURM_ARRAY_TASK_ID="2")
    assert calls[-3:] == ["results-2", "--set=b=$(touch made) *", "--set=c=2 um"]


def test_a_pbs_run_submits_itself_again(tmp_path):
    (tmp_path / "nodes").write_text("a\na\nb\n")
    variables = {"PBS_O_WORKDIR": str(tmp_path), "PBS_NODEFILE": "nodes", "CASE": "c.toml"}
    calls = submit(tmp_path, "run.pbs", status=75, **variables)
    assert calls[:5] == ["-n", "3", "ppmpy", "run", "c.toml"]
    assert calls[-1] == "again -V jobs/run.pbs"
