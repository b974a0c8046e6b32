#!/usr/bin/env bash
# From a checkout and Python alone: make .venv, install with MPI, and run the wave example
# on 2 ranks in demo/. PYTHON chooses the interpreter.
set -euo pipefail
cd "$(dirname "$0")/.."
[[ -x .venv/bin/pip ]] || "${PYTHON:-python3}" -m venv .venv
export PATH=$PWD/.venv/bin:$PATH
pip install --quiet --editable '.[mpich]'

mkdir -p demo
cd demo
distenkbf example wave --force
mpirun -n 2 distenkbf run wave.toml -o wave.h5 --force
distenkbf plot wave.h5 -o wave.png
echo "The figure is demo/wave.png. To go on, first run: source .venv/bin/activate"
