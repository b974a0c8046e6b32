#!/usr/bin/env bash
# Submit a Slurm array with one task for each line of SWEEP_FILE, such as
# "filter.members=50 seed=2". Line N writes RESULT_N.h5, and requeues itself until it is done:
#     slurm_sweep.sh SWEEP_FILE RUN_FILE RESULT [options of sbatch]
set -euo pipefail
sweep=${1:?give a sweep file} run_file=${2:?give a run file} result=${3:?give a result name}
shift 3
lines=$(grep -n '^[^#]*=' "$sweep" | cut -d: -f1 | paste -sd,) || {
    echo "$sweep has no line of KEY=VALUE settings." >&2
    exit 2
}
# As arguments, since --export may drop variables.
exec sbatch --array="$lines" "$@" "$(dirname "$0")/slurm.sh" "SWEEP_FILE=$(realpath "$sweep")" \
    ${LAUNCHER:+"LAUNCHER=$LAUNCHER"} ${MARGIN:+"MARGIN=$MARGIN"} "$run_file" "$result"
