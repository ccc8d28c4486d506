#!/bin/bash
# A scaling series inside one allocation, which must hold the largest run:
#   sbatch --ntasks=64 jobs/scale.sbatch case.toml --ranks 1,4,16,64 [--weak]
# For one job per rank count, which queues faster, use `ppmpy scale --slurm`.
#SBATCH --job-name=ppmpy-scale
#SBATCH --ntasks=2
#SBATCH --exclusive
#SBATCH --time=01:00:00

exec ppmpy scale --launcher "${PPMPY_LAUNCHER:-srun}" "$@"
