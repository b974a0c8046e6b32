#!/usr/bin/env bash
# A Slurm job that goes back into the queue until the run is done:
#     sbatch --ntasks=20 --time=2:00:00 slurm.sh RUN_FILE RESULT [options of distenkbf run]
# Submit it with your MPI module loaded and your environment active.
# LAUNCHER (default srun) starts the ranks. MARGIN (default 120) is the number of seconds
# that are kept back for the checkpoint.
#SBATCH --job-name=distenkbf
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail
run_file=${1:?give a run file} result=${2:?give a result file}
shift 2

# In a sweep (see slurm_sweep.sh), this task's line holds its KEY=VALUE settings.
if [[ -n ${SLURM_ARRAY_TASK_ID:-} && -n ${SWEEP_FILE:-} ]]; then
    read -ra settings <<<"$(sed -n "${SLURM_ARRAY_TASK_ID}p" "$SWEEP_FILE" | tr -d '\r')"
    set -- "$@" "${settings[@]/#/--set=}"
    result=${result%.h5}_$SLURM_ARRAY_TASK_ID.h5
    job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
else
    job=$SLURM_JOB_ID
fi

# Slurm's warning signal does not reach the ranks under every launcher; a wall time does.
time_left=$(squeue --noheader --jobs="$job" --format=%L)
if [[ $time_left =~ ^((([0-9]+)-)?([0-9]+):)?([0-9]+):([0-9]+)$ ]]; then
    part=("${BASH_REMATCH[@]/#/10#0}")
    left=$((((part[3] * 24 + part[4]) * 60 + part[5]) * 60 + part[6]))
    margin=${MARGIN:-120}
    set -- "$@" --walltime "$((left > 2 * margin ? left - margin : left / 2 + 1))"
fi

status=0
read -ra launcher <<<"${LAUNCHER:-srun}"
"${launcher[@]}" distenkbf run "$run_file" -o "$result" --resume "$@" || status=$?
if ((status == 75)); then
    echo "Not finished yet: back into the queue." >&2
    scontrol requeue "$job"
fi
exit "$status"
