#!/bin/bash
# Install ppmpy on a cluster's own MPI, and on its PETSc if PETSC_DIR is set. Load the modules first:
#   module load python openmpi petsc
#   bash jobs/install-site.sh ~/ppmpy-env
set -euo pipefail
environment=${1:?give a folder for the new environment}
source=$(cd "$(dirname "$0")/.." && pwd)
command -v mpicc >/dev/null || { echo "there is no mpicc; load the site's MPI module" >&2; exit 2; }

python3 -m venv "$environment"
pip=("$environment/bin/python" -m pip install --quiet)
# No [mpich] extra: a wheel's MPI would win over the module's, and knows nothing of the site's network.
"${pip[@]}" --no-cache-dir --no-binary mpi4py mpi4py
"${pip[@]}" "${source}[formats]"

if [[ -n ${PETSC_DIR:-} ]]; then
    # petsc4py must be of the same release as PETSc.
    header=$PETSC_DIR/include/petscversion.h
    release=$(awk '$2 ~ /^PETSC_VERSION_(MAJOR|MINOR)$/ { printf "%s.", $3 }' "$header")
    "${pip[@]}" --no-cache-dir --no-deps "petsc4py==$release*"
fi
"$environment/bin/ppmpy" doctor
