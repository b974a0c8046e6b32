#!/usr/bin/env bash
# A PBS job that submits itself again until the run is done:
#     qsub -v RUN_FILE=wave.toml,RESULT=wave.h5 pbs.sh
# Set the resources here, not on the command line, so that every submission gets them, and
# keep `walltime` below a few minutes short of the limit.
#PBS -N distenkbf
#PBS -l select=1:ncpus=20:mpiprocs=20
#PBS -l walltime=02:00:00
#PBS -j oe
#PBS -V
set -euo pipefail
walltime=01:55:00

cd "$PBS_O_WORKDIR"
status=0
mpiexec -n "$(wc -l <"$PBS_NODEFILE")" \
    distenkbf run "${RUN_FILE:?}" -o "${RESULT:?}" --resume --walltime "$walltime" || status=$?
if ((status == 75)); then
    qsub -v "RUN_FILE=$RUN_FILE,RESULT=$RESULT" "$0"
    status=0
fi
exit "$status"
