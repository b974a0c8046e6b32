"""A disk cache of compiled kernels that is safe to share and safe to lack.

An entry is one file, named after its key. It appears whole or not at all, so writers need no
lock, and it is sealed with its key, so a damaged or misplaced file only costs a compilation.
"""

import contextlib
import functools
import hashlib
import os
import tempfile
from pathlib import Path

_SEAL_BYTES = hashlib.sha256().digest_size


@functools.cache
def cache_folder() -> Path | None:
    """The first writable place."""
    home_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    candidates = [Path(home_cache, "distenkbf")]
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        candidates.insert(0, Path(chosen, "distenkbf"))
    with contextlib.suppress(OSError):
        candidates.append(Path(tempfile.gettempdir(), f"distenkbf-{os.getuid()}"))
    for folder in candidates:
        with contextlib.suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The cache holds code, so another user's folder is not to be trusted.
            if folder.stat().st_uid == os.getuid():
                tempfile.TemporaryFile(dir=folder).close()
                return folder.absolute()
    return None


def _seal(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest()


def fetch(key: str) -> bytes | None:
    if folder := cache_folder():
        with contextlib.suppress(OSError):
            entry = (folder / f"{key}.kernel").read_bytes()
            seal, code = entry[:_SEAL_BYTES], entry[_SEAL_BYTES:]
            return code if seal == _seal(key, code) else None
    return None


def store(key: str, code: bytes) -> None:
    if folder := cache_folder():
        draft = folder / f"{os.urandom(8).hex()}.draft"
        try:
            with contextlib.suppress(OSError):
                draft.write_bytes(_seal(key, code) + code)
                draft.replace(folder / f"{key}.kernel")
        finally:
            with contextlib.suppress(OSError):
                draft.unlink()
