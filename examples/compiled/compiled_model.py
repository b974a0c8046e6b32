"""Calls compiled_ring.c through ctypes. With your own library, keep only the CDLL part."""

import ctypes
import os
import subprocess
import uuid
from pathlib import Path

import numpy as np

SOURCE = Path(__file__).with_name("compiled_ring.c")
LIBRARY = SOURCE.with_suffix(".so")
START = 8 + np.sin(np.arange(40.0))

if not LIBRARY.exists() or LIBRARY.stat().st_mtime < SOURCE.stat().st_mtime:
    # Ranks may all build at once, so each does so under its own name.
    private = SOURCE.with_name(f"{uuid.uuid4().hex}.so")
    subprocess.run(
        [os.environ.get("CC", "cc"), "-O3", "-shared", "-fPIC", "-o", private, SOURCE], check=True
    )
    private.replace(LIBRARY)

ring_step = ctypes.CDLL(str(LIBRARY)).ring_step
doubles = np.ctypeslib.ndpointer(float, flags="C_CONTIGUOUS")
ring_step.argtypes = [ctypes.c_long, ctypes.c_long, ctypes.c_double, doubles, doubles, doubles]
ring_step.restype = None


def step(t, x, a, dt):
    out = np.empty_like(x)
    ring_step(*x.shape, dt, a[0], x, out)
    return out
