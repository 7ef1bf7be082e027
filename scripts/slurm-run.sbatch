#!/usr/bin/env bash
# One run that checkpoints before its time limit and requeues itself until it is done.
#
#   sbatch [sbatch options] scripts/slurm-run.sbatch --data FILE [flags]
#
# DPRR_PYTHON is the interpreter (default: .venv/bin/python), and DPRR_PMI the value of srun --mpi:
# pmi2 for MPICH (the default), pmix for Open MPI.
#
#SBATCH --job-name=dprr
#SBATCH --ntasks=10
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -u

# The signal goes to srun's tasks and not to this shell. It must leave time for one epoch and one
# checkpoint. A requeued job keeps its id, and so finds its folder again.
#
# --wait ends the step if a rank dies. --kill-on-bad-exit would do that too, but it would also
# kill ranks that are a moment late in leaving with status 75.
srun --mpi="${DPRR_PMI:-pmi2}" --wait=10 "${DPRR_PYTHON:-.venv/bin/python}" -m dprr_mpi.run \
    --out "runs/job-$SLURM_JOB_ID" --checkpoint-every 10 --resume "$@"
status=$?

if [ $status = 75 ]; then
    # A bare id would requeue a whole array.
    scontrol requeue "${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}"
fi
exit $status
