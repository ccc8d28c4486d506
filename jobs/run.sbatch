#!/bin/bash
# One case, over as many allocations as it takes:  sbatch jobs/run.sbatch case.toml [ppmpy run options]
# Activate ppmpy's environment first; sbatch passes it on. Options given to sbatch override those below.
#SBATCH --job-name=ppmpy
#SBATCH --ntasks=2
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

# The budget is what counts, since Slurm's signal can come a minute early or not reach the ranks.
# It is 95 % of the time left, which squeue prints as [[days-]hours:]minutes:seconds.
budget=()
left=$(squeue --noheader --jobs "$SLURM_JOB_ID" --format %L)
if [[ $left =~ ^((([0-9]+)-)?([0-9]+):)?([0-9]+):([0-9]+)$ ]]; then
    m=("${BASH_REMATCH[@]}")
    seconds=$(((((10#${m[3]:-0} * 24) + 10#${m[4]:-0}) * 60 + 10#${m[5]}) * 60 + 10#${m[6]}))
    budget=(--walltime "$((seconds * 95 / 100))s")
fi

# PPMPY_LAUNCHER="srun --mpi=pmi2" suits the mpich wheel; a site's MPI may want --mpi=pmix, or mpirun.
read -ra launcher <<<"${PPMPY_LAUNCHER:-srun}"
before=$(ppmpy run --status "$@") || exit
"${launcher[@]}" ppmpy run --resume "${budget[@]}" "$@"
status=$?

# The results folder decides. The launcher's status may be that of a rank which it killed, as with KillOnBadExit.
after=$(ppmpy run --status "$@") || exit
if [[ $after == stopped* && $after != "$before" ]]; then
    scontrol requeue "$SLURM_JOB_ID"
elif [[ $after != finished ]]; then
    echo "This leg stored no progress, so the job is not requeued. If no error stands above, give it more time." >&2
    exit $((status ? status : 1))
fi
exit $status
