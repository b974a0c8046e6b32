#!/usr/bin/env bash
# Run on this machine, continuing any earlier attempt:
#     local.sh RANKS RUN_FILE RESULT [options of distenkbf run]
set -euo pipefail
ranks=${1:?give the number of ranks} run_file=${2:?give a run file} result=${3:?give a result file}
shift 3
exec mpirun -n "$ranks" distenkbf run "$run_file" -o "$result" --resume "$@"
