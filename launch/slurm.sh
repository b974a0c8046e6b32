#!/usr/bin/env bash
# A Slurm job that goes back into the queue until the run is done:
#     sbatch --ntasks=20 --time=2:00:00 slurm.sh RUN_FILE RESULT [options of distenkbf run]
# Submit it with your MPI module loaded and your environment active.
# LAUNCHER (default srun) starts the ranks. MARGIN (default 120) is the number of seconds
# that are kept back for the checkpoint. Set them in the environment, or, since sbatch's
# --export may drop that, as in `slurm.sh MARGIN=300 RUN_FILE RESULT`.
#SBATCH --job-name=distenkbf
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail
while [[ ${1:-} =~ ^(LAUNCHER|MARGIN|SWEEP_FILE)= ]]; do
    declare "$1"
    shift
done
run_file=${1:?give a run file} result=${2:?give a result file}
shift 2

# The ranks get this script's environment, whatever --export kept of the submitter's.
export SLURM_EXPORT_ENV=ALL

job=$SLURM_JOB_ID
if [[ -n ${SLURM_ARRAY_TASK_ID:-} ]]; then
    job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
    # In a sweep (see slurm_sweep.sh), this task's line holds its KEY=VALUE settings.
    if [[ -n ${SWEEP_FILE:-} ]]; then
        line=$(sed -n "${SLURM_ARRAY_TASK_ID}p" "$SWEEP_FILE" | tr -d '\r' | grep '^[^#]*=') || {
            echo "Line $SLURM_ARRAY_TASK_ID of $SWEEP_FILE has no KEY=VALUE settings. Keep the" \
                "file as it was, in a folder that the nodes see, until the sweep is done." >&2
            exit 2
        }
        read -ra settings <<<"${line%%[[:space:]]#*}"
        set -- "$@" "${settings[@]/#/--set=}"
        result=${result%.h5}_$SLURM_ARRAY_TASK_ID.h5
    else
        echo "There is no SWEEP_FILE, so every task of this array works on $result." >&2
    fi
fi

# Slurm's warning signal does not reach the ranks under every launcher; a wall time does.
time_left=$(squeue --noheader --jobs="$job" --format=%L)
if [[ $time_left =~ ^((([0-9]+)-)?([0-9]+):)?([0-9]+):([0-9]+)$ ]]; then
    part=("${BASH_REMATCH[@]/#/10#0}")
    left=$((((part[3] * 24 + part[4]) * 60 + part[5]) * 60 + part[6]))
    margin=${MARGIN:-120}
    set -- "$@" --walltime "$((left > 2 * margin ? left - margin : left / 2 + 1))"
fi

checkpoint_stamp() { stat -c '%i %y' - <"$(realpath -m "$result").checkpoint" || true; } 2>/dev/null
before=$(checkpoint_stamp) status=0
read -ra launcher <<<"${LAUNCHER:-srun}"
"${launcher[@]}" distenkbf run "$run_file" -o "$result" --resume "$@" || status=$?
# A launcher that ends the slower ranks reports its own status, so ask the result as well.
if ((status != 0 && status != 75)) && [[ $(checkpoint_stamp) != "$before" ]] &&
    [[ $(distenkbf summary --json "$result") == *'"status": "stopped"'* ]]; then
    status=75
fi
if ((status == 75)); then
    echo "Not finished yet: back into the queue." >&2
    scontrol requeue "$job"
fi
exit "$status"
