"""A step that runs a separate program through two text files.

    input.txt     ticket members states parameters
                  t dt
                  a line for each member: its states, then its parameters
    output.txt    each member's states at t + dt
                  the ticket, which shows that the file is whole and answers this input

The program must keep nothing between calls, since members and times come in any order. For a
member that it cannot advance it should write NaN. For other formats, change `write_input` and
`read_output`. The settings come from the environment, since --resume refuses an edited model:

    EXTERNAL_PROGRAM    the executable; by default, external_program.py
    EXTERNAL_SECONDS    the time allowed for one call; by default, 60
    EXTERNAL_KEEP       if set, a call that fails leaves its folder, to look into
    TMPDIR              where each rank makes its folder; a node's own disk is best
"""

import contextlib
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from distenkbf import RunError

COMMAND = [sys.executable, "-IS", str(Path(__file__).resolve().with_name("external_program.py"))]
if program := os.environ.get("EXTERNAL_PROGRAM"):
    COMMAND = [os.path.abspath(shutil.which(program) or program)]
SECONDS = float(os.environ.get("EXTERNAL_SECONDS", 60))
KEEPS_FAILURES = bool(os.environ.get("EXTERNAL_KEEP"))

# With these, a program that is linked to MPI would take itself for one of this job's ranks.
LAUNCHERS = ("OMPI_", "PRTE_", "PMI", "HYDI_", "HYDRA_", "MPI_LOCAL", "MV2_COMM", "PALS_", "SLURM_")
ENVIRONMENT = {"OMP_NUM_THREADS": "1"} | {
    name: value for name, value in os.environ.items() if not name.startswith(LAUNCHERS)
}

# A scheduler's warning goes to every process. The program must finish its step, so that the run
# can write a checkpoint.
SHIELD = "trap '' INT TERM USR1; "
# The guard's input ends when the call does, or when the rank is killed and cannot tidy up. It
# then kills the program with its children, and removes the folder unless told to keep it.
GUARD = 'read group; read keep; [ -z "$group" ] || kill -9 "-$group"; [ "$keep" ] || rm -rf "$0"'
# The program's shell tells the guard its number, since the rank might not live to do so.
REPORTED = 'echo $$ >&0; exec "$0" "$@" </dev/null'


class Failure(Exception):
    """What the program did, and what to do about it."""


def step(t, x, a, dt):
    if not shutil.which(COMMAND[0]):
        raise RunError(f"There is no executable {COMMAND[0]}. Build it, or mend EXTERNAL_PROGRAM.")
    ticket = random.SystemRandom().randrange(10**8, 10**9)
    # A new folder for each call holds nothing of another rank's, or of an earlier step's.
    folder = Path(tempfile.mkdtemp(prefix=f"external-{os.getpid()}-"))
    with start(GUARD, [folder], stdin=subprocess.PIPE, stdout=subprocess.DEVNULL) as guard:
        try:
            write_input(folder / "input.txt", ticket, t, x, a, dt)
            run_program(folder, guard)
            return read_output(folder / "output.txt", ticket, x.shape)
        except Failure as failure:
            raise RunError(
                f"In the step from t = {t:g}, {COMMAND[-1]} {failure}{evidence(folder, guard)}"
            ) from None
        except OSError as error:
            raise RunError(
                f"Cannot run the model in {folder}: {error.strerror}. Set TMPDIR to a folder with "
                "room."
            ) from None


def write_input(path, ticket, t, x, a, dt):
    header = f"{ticket} {x.shape[1]} {len(x)} {len(a)}\n{t:.17g} {dt:.17g}"
    np.savetxt(path, np.vstack([x, a]).T, "%.17g", header=header, comments="")


def read_output(path, ticket, shape):
    if not path.is_file():
        raise Failure(f"wrote no {path.name}. It must write that in the folder where it starts.")
    # Fortran may write an exponent with D.
    words = path.read_text(errors="replace").lower().replace("d", "e").split()
    if words[-1:] != [str(ticket)]:
        raise Failure(
            f"left an {path.name} that is stale or cut short. It must write a new one, and end it "
            "with the ticket, the first number of its input."
        )
    try:
        return np.array(words[:-1], dtype=float).reshape(shape[::-1]).T
    except ValueError as error:
        raise Failure(
            f"wrote a wrong {path.name} ({error}). It must write {shape[0]} numbers for each of "
            f"the {shape[1]} members, with spaces between them."
        ) from None


def start(script, arguments, **options):
    """In a session of its own, so that one kill reaches all that it starts."""
    return subprocess.Popen(
        ["/bin/sh", "-c", SHIELD + script, *arguments],
        env=ENVIRONMENT,
        stderr=subprocess.STDOUT,
        start_new_session=True,
        bufsize=0,
        **options,
    )


def run_program(folder, guard):
    with open(folder / "log.txt", "wb") as log:
        child = start(REPORTED, COMMAND, cwd=folder, stdin=guard.stdin, stdout=log)
    try:
        status = child.wait(SECONDS)
    except subprocess.TimeoutExpired:
        os.killpg(child.pid, signal.SIGKILL)
        with contextlib.suppress(subprocess.TimeoutExpired):  # It may be stuck on a disk.
            child.wait(5)
        raise Failure(
            f"did not finish in {SECONDS:g} s, and was killed. If it is only slow, raise "
            "EXTERNAL_SECONDS."
        ) from None
    if status:
        end = f"exited with status {status}" if status > 0 else f"died: {signal.strsignal(-status)}"
        raise Failure(f"{end}. Mend it, or have it write NaN for a member that it cannot advance.")


def evidence(folder, guard):
    """The program's last words, and how to see the rest."""
    said = ""
    with contextlib.suppress(OSError), open(folder / "log.txt", "rb") as log:
        log.seek(max(0, os.fstat(log.fileno()).st_size - 300))
        said = " ".join(log.read().decode(errors="replace").split())
    said = f' Its output ends: "{said}".' if said else ""
    if not KEEPS_FAILURES:
        return f"{said} EXTERNAL_KEEP=1 would keep its files."
    guard.stdin.write(b"keep\n")
    return f"{said} Its files are in {folder}."
