"""A disk cache of compiled kernels that is safe to share and safe to lack."""

import contextlib
import functools
import hashlib
import os
import tempfile
import time
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache

_STALE_LOCK_SECONDS = 60
# Every file with a record, a helper or a constant that a kernel in another file may use.
_SOURCES = ("_kernels/*.py", "_problem/readings.py", "_ensemble/**/*.py")


@functools.cache
def cache_folder() -> Path | None:
    """The first writable place, keyed by all kernel sources: Numba tracks only a kernel's own."""
    package = Path(__file__).parents[1]
    sources = sorted(path for pattern in _SOURCES for path in package.glob(pattern))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]
    home_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    candidates = [Path(home_cache, "distenkbf")]
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        candidates.insert(0, Path(chosen, "distenkbf"))
    with contextlib.suppress(OSError):
        candidates.append(Path(tempfile.gettempdir(), f"distenkbf-{os.getuid()}"))
    for parent in candidates:
        with contextlib.suppress(OSError):
            parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The cache holds code, so another user's folder is not to be trusted.
            if parent.stat().st_uid == os.getuid():
                (parent / digest).mkdir(exist_ok=True)
                tempfile.TemporaryFile(dir=parent / digest).close()
                return parent / digest
    return None


class _SharedCache(FunctionCache):
    """One process writes at a time, and a damaged or full cache only costs a compilation."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # The public method first imports the whole compiler, which loading does not need.
            return self._load_overload(sig, target_context)
        except Exception:
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        lock = Path(self.cache_path, "writing")
        with contextlib.suppress(OSError):
            if time.time() - lock.stat().st_mtime > _STALE_LOCK_SECONDS:
                lock.rmdir()
        with contextlib.suppress(Exception):
            lock.mkdir()
            try:
                super().save_overload(sig, data)
            finally:
                lock.rmdir()


def cached(dispatcher: Any) -> Any:
    if folder := cache_folder():
        users_folder = numba.config.CACHE_DIR  # type: ignore[attr-defined]
        numba.config.CACHE_DIR = str(folder)  # type: ignore[attr-defined]
        try:
            with contextlib.suppress(OSError, RuntimeError):
                dispatcher._cache = _SharedCache(dispatcher.py_func)
        finally:
            numba.config.CACHE_DIR = users_folder  # type: ignore[attr-defined]
    return dispatcher
