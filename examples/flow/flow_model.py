"""A step that runs a separate program, through two files in a folder of its own.

`distenkbf example external` has a sturdier one, which also outlasts a scheduler's signals.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

PROGRAM = [sys.executable, Path(__file__).resolve().with_name("flow_program.py")]


def step(t, x, a, dt):
    with tempfile.TemporaryDirectory() as folder:
        before, after = Path(folder, "before.bin"), Path(folder, "after.bin")
        x.T.tofile(before)  # one member after another
        subprocess.run([*PROGRAM, before, after, str(dt)], check=True, timeout=600)
        return np.fromfile(after).reshape(x.shape[::-1]).T
