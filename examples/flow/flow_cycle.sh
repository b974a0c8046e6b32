#!/bin/sh
#SBATCH --ntasks=2 --time=00:20:00
#
#   [LAUNCH="mpirun -n 2"] sh flow_cycle.sh [DAYS]
#
# Each day is a run that goes on from the day before. If the job is killed, submit it again:
# --resume skips the days that are finished, and takes up the one that is not.
set -eu
days=${1:-8}

[ -e "readings/day_$days.csv" ] || python flow_twin.py "$days"
earlier=
for day in $(seq "$days"); do
    ${LAUNCH:-} distenkbf run flow.toml -o "day_$day.h5" --resume $earlier \
        --set "observations.file=readings/day_$day.csv"
    earlier="--start-from day_$day.h5"
done
distenkbf export "day_$days.h5" -o flow.nc --force
distenkbf plot "day_$days.h5" -o flow.png
