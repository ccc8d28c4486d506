#!/bin/bash
# One run per line of a file of settings, each into its own folder:
#   sbatch --array=1-3 jobs/array.sbatch case.toml jobs/settings.txt
# A line holds KEY=VALUE settings, separated by semicolons. Submit it again to take up unfinished runs.
#SBATCH --job-name=ppmpy-array
#SBATCH --ntasks=2
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@120

case=${1:?give the case file} settings=${2:?give the file of settings}
line=$(sed -n "${SLURM_ARRAY_TASK_ID:?submit with --array}p" -- "$settings" | tr -d '\r')
if [[ -z $line ]]; then
    echo "$settings has no line $SLURM_ARRAY_TASK_ID" >&2
    exit 2
fi
IFS=';' read -ra pairs <<<"$line"
read -ra launcher <<<"${PPMPY_LAUNCHER:-srun}"
# Slurm's signal may not reach the ranks. With another --time, set PPMPY_WALLTIME a little below it.
exec "${launcher[@]}" ppmpy run "$case" --resume --walltime "${PPMPY_WALLTIME:-57min}" \
    --out "results-$SLURM_ARRAY_TASK_ID" "${pairs[@]/#/--set=}"
