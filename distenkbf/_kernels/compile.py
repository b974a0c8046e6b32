"""Numba's options, and a disk cache that is safe to share and safe to lack."""

import contextlib
import functools
import hashlib
import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.extending import intrinsic

# Sums may be reordered so that they vectorise; NaN and inf keep their meaning.
_REORDER = {"reassoc", "contract"}
# Kernels never allocate, and without reference counts a call costs half as much.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_STALE_LOCK_SECONDS = 60


@functools.cache
def cache_folder() -> Path | None:
    """The first writable place, keyed by all kernel sources: Numba tracks only a kernel's own."""
    sources = sorted(Path(__file__).parent.glob("*.py"))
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


def _cached(dispatcher: Any) -> Any:
    if folder := cache_folder():
        users_folder = numba.config.CACHE_DIR  # type: ignore[attr-defined]
        numba.config.CACHE_DIR = str(folder)  # type: ignore[attr-defined]
        try:
            with contextlib.suppress(OSError, RuntimeError):
                dispatcher._cache = _SharedCache(dispatcher.py_func)
        finally:
            numba.config.CACHE_DIR = users_folder  # type: ignore[attr-defined]
    return dispatcher


def _compiled(function: Callable[..., Any], **options: Any) -> Any:
    return numba.njit(function, **_OPTIONS, **options)


def kernel(function: Callable[..., Any]) -> Any:
    """A compiled function that Python calls."""
    return _cached(_compiled(function, fastmath=_REORDER))


def helper(function: Callable[..., Any]) -> Any:
    """A compiled function that only kernels call."""
    return _compiled(function, fastmath=_REORDER, no_cpython_wrapper=True)


def strict_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that rounds alike in its vector and scalar loops, and so on any rank count."""
    return _cached(_compiled(function, fastmath=False))


def strict_helper(function: Callable[..., Any]) -> Any:
    """A helper that rounds like a strict kernel, and is inlined so that its loop vectorises."""
    return _compiled(function, fastmath=False, forceinline=True, no_cpython_wrapper=True)


def instruction(function: Callable[..., Any]) -> Any:
    """Code written for LLVM directly. Kernels call it without its first argument."""
    return intrinsic(function)


@instruction
def address(typing_context: Any, array: Any, element: Any) -> Any:
    """A pointer to an array's values, to index them flat or as another type."""
    pointer = numba.types.CPointer(element.instance_type)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.bitcast(data, context.get_value_type(pointer))

    return pointer(array, element), generate
