"""The job scripts, against stand-ins for the batch system that write down how they were called."""

import subprocess

import pytest

from tests.support import ROOT, environment

#: As qstat prints it, with a long line folded.
PBS_JOB = """Job Id: 7.server
    Job_Name = cell
    Account_Name = a b
    queue = long
    project = _pbs_project_default
    resources_used.walltime = 00:00:01
    Resource_List.mem = 16gb
    Resource_List.mpiprocs = 8
    Resource_List.ncpus = 8
    Resource_List.ngpus = 2
    Resource_List.nodect = 2
    Resource_List.place = scatter:excl
    Resource_List.select = 2:ncpus=4:mpiprocs=4:mem=8gb:ngp
\tus=1
    Resource_List.walltime = 08:09:00
"""


def submit(folder, script, *arguments, status=0, left="1-02:03:04", states=("none", "finished"), **variables):
    """The script's status, and the calls that it made. ``states`` are the results' before and after the launch."""
    launcher = f'printf "%s\\n" "$@" >> calls; exit {status}'
    submitter = 'printf "again" >> calls; printf "|%s" "$@" >> calls'
    for name, body in {
        "srun": launcher,
        "mpiexec": launcher,
        "scontrol": submitter,
        "qsub": submitter,
        "squeue": f"echo {left}",
        "qstat": f"echo '{PBS_JOB}'",
        "ppmpy": f"[[ -e calls ]] && echo {states[1]} || echo {states[0]}",
    }.items():
        (folder / name).write_text(f"#!/bin/bash\n{body}\n")
        (folder / name).chmod(0o755)
    (folder / "nodes").write_text("a\na\nb\n")
    variables = environment(
        SLURM_JOB_ID="7", PBS_O_WORKDIR=str(folder), PBS_NODEFILE="nodes", CASE="c.toml", **variables
    )
    variables["PATH"] = f"{folder}:{variables['PATH']}"
    done = subprocess.run(["bash", ROOT / "jobs" / script, *arguments], cwd=folder, env=variables)
    return done.returncode, (folder / "calls").read_text().splitlines()


@pytest.mark.parametrize(
    ("left", "budget"), [("1-02:03:04", "89094s"), ("08:09", "464s"), ("1:00:00", "3420s")]
)
def test_a_run_gets_most_of_the_time_left(tmp_path, left, budget):
    _, calls = submit(tmp_path, "run.sbatch", "my case.toml", left=left)
    assert calls == ["ppmpy", "run", "--resume", "--walltime", budget, "my case.toml"]


@pytest.mark.parametrize("script", ["run.sbatch", "run.pbs"])
@pytest.mark.parametrize(
    ("status", "states", "again"),
    [
        (0, ("stopped a", "finished"), False),
        (75, ("no checkpoint", "stopped a"), True),
        (137, ("stopped a", "stopped b"), True),  # the launcher has killed the other ranks
        (75, ("finished", "stopped b"), True),  # the end was raised
        (75, ("stopped a", "stopped a"), False),
        (2, ("no checkpoint", "no checkpoint"), False),
        (2, ("finished", "finished"), False),
    ],
)
def test_a_job_goes_on_only_after_a_leg_that_stored_progress(tmp_path, script, status, states, again):
    ended, calls = submit(tmp_path, script, "c.toml", status=status, states=states)
    assert calls[-1].startswith("again") == again
    assert again or ended == status


def test_an_array_passes_its_line_on_as_text(tmp_path):
    (tmp_path / "list").write_text("a=1\r\nb=$(touch made) *;c=2 um\r\n")
    _, calls = submit(tmp_path, "array.sbatch", "case.toml", "list", SLURM_ARRAY_TASK_ID="2")
    assert calls[-3:] == ["results-2", "--set=b=$(touch made) *", "--set=c=2 um"]


def test_a_pbs_run_takes_its_time_and_its_next_resources_from_the_job(tmp_path):
    _, calls = submit(tmp_path, "run.pbs", status=75, states=("no checkpoint", "stopped a"))
    assert calls[:-1] == ["-n", "3", "ppmpy", "run", "c.toml", "--resume", "--walltime", "27873s"]
    assert calls[-1] == (
        "again|-V|-N|cell|-q|long|-A|a b|-l|place=scatter:excl"
        "|-l|select=2:ncpus=4:mpiprocs=4:mem=8gb:ngpus=1|-l|walltime=08:09:00|jobs/run.pbs"
    )
