#!/bin/bash
# sbatch containers/slurm.sh my_script.py [ARGUMENT ...], in the folder that holds cgweno.sif
#SBATCH --job-name=cgweno
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --time=01:00:00
# SIGTERM two minutes early, for a script that gives no wall_time.
#SBATCH --signal=TERM@120
set -euo pipefail

# Compiled code goes where every node sees it, so that it is compiled once.
export APPTAINERENV_XDG_CACHE_HOME=${CGWENO_CACHE:-$PWD/cache}

# Some launchers kill the ranks within a second of a signal, before a checkpoint is written. So the
# script is told how long it has, less five minutes: run(..., wall_time=float(os.environ["WALL_TIME"]))
end=${SLURM_JOB_END_TIME:-$(date +%s -d "$(squeue -h -j "$SLURM_JOB_ID" -o %e)")}
export APPTAINERENV_WALL_TIME=$((end - $(date +%s) - 300))

# The wheel's MPICH starts through PMI-2. For the image with Open MPI, use --mpi=pmix.
srun --mpi=pmi2 apptainer exec "${CGWENO_IMAGE:-cgweno.sif}" python "$@"
