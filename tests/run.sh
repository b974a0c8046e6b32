#!/usr/bin/env bash
# Every test, in .venv, which is made if need be. The launching tests start the pytest-mpi
# ones on 2, 3 and 5 ranks; only two run at a time, because waiting ranks keep a core busy.
set -euo pipefail
cd "$(dirname "$0")/.."
[[ -x .venv/bin/pip ]] || "${PYTHON:-python3}" -m venv .venv
export PATH=$PWD/.venv/bin:$PATH
pip install --quiet --editable '.[mpich,test]'

pytest -q -m 'not launches and not mpi' --numprocesses auto --maxprocesses 8 --dist worksteal
pytest -q -m launches --numprocesses 2 --dist worksteal
