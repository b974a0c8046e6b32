"""Refusing a function that does more than compute, since compiled code would not do the rest.

It is watched on real numbers, before any tracing, so that a function that keeps its arguments
never gets to keep a recording one. Tracing may then go down branches that those numbers did not.
There it is stopped before a call with effects, and whatever it has changed is put back.
"""

import dis
import gc
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import islice, pairwise, takewhile
from types import CodeType, FrameType
from typing import Any

from .._errors import describe
from .graph import Graph
from .reach import Reach
from .refusal import (
    TRACER,
    Untraceable,
    is_library,
    is_users,
    name_of,
    place,
    place_in,
    placed,
    refusal_for,
)

_PURE_MODULES = {
    *("builtins", "math", "numpy", "operator", "functools", "itertools", "collections", "copy"),
    *("contextlib", "contextvars", "abc", "bisect", "importlib", "enum", "types", "typing"),
}
_IMPURE_CALLS = {
    "print",
    "open",
    "input",
    "exec",
    "eval",
    "breakpoint",
    "tofile",
    "dump",
    "fromfile",
}
_IMPURE_MODULES = ("numpy.random", "numpy.ctypeslib", "numpy.fft", "numpy.lib._npyio")
# Functions that only read, whatever they call in turn, by the start of their module's name.
_TRUSTED = {
    "pandas": {
        *("__getitem__", "__getattr__", "__len__", "__array__", "__iter__", "__contains__"),
        *("iloc", "loc", "iat", "at", "values", "to_numpy", "shape", "size", "dtype"),
        *("min", "max", "mean", "sum", "asof"),
    },
    "scipy.interpolate": {"__call__", "splev"},
    "scipy.signal": {"square"},
    "scipy.sparse": {"__matmul__", "dot", "shape"},
    "scipy.special": {"softmax", "logsumexp"},
    "scipy.stats": {"__call__", "pdf", "logpdf", "pmf", "logpmf", "cdf", "logcdf", "sf", "logsf"},
}
_OWN_CODE = TRACER, describe.__code__.co_filename
_CATCHES = "it catches exceptions"
_TYPE_TESTS = {"isinstance", "issubclass", "type", "hasattr", "isscalar"}
_TYPE_ATTRIBUTES = {"isscalar", "__class__"}


def call_watched(function: Callable[..., Any], arguments: Mapping[str, Any]) -> str:
    """Call the function, and refuse it if it has effects or could tell that it is being traced.

    Returns the place at which the user's code returned.
    """
    reach, watcher = Reach(function), _Watcher()
    try:
        with watcher.ready():
            watcher.start()
            call_with(function, arguments)
    except Exception as error:
        raise refusal_for(error) from error
    if refusal := (Untraceable(watcher.reason) if watcher.reason else reach.change()):
        raise placed(refusal, watcher.returned_at)
    return watcher.returned_at


@contextmanager
def guarding(function: Any, graph: Graph) -> Iterator[Callable[[], None]]:
    """While the function is traced. Watching is slow, so it waits for `graph.start_watching`.

    It gives a check to make after each path, since a later path could undo an earlier one's change.
    """
    watcher, before = _Watcher(graph.refuse), None

    def start() -> None:
        nonlocal before
        before = before or Reach(function)
        watcher.start()

    def require_unchanged() -> None:
        if before and (refusal := before.change()):
            before.restore()
            raise refusal

    graph.start_watching = start
    with watcher.ready():
        yield require_unchanged


class _Watcher:
    def __init__(self, stop: Callable[[str], Exception] | None = None) -> None:
        """With `stop`, a reason is raised at once, and the call that gave it is never made."""
        self.reason = self.returned_at = ""
        self._stop = stop
        self._read: set[CodeType] = set()
        self._has_started = False

    @contextmanager
    def ready(self) -> Iterator[None]:
        earlier: Any = sys.getprofile()
        was_collecting = gc.isenabled()
        try:
            yield
        finally:
            if self._has_started:
                sys.setprofile(earlier if callable(earlier) else None)
                if not callable(earlier) and hasattr(earlier, "enable"):
                    earlier.enable()  # cProfile's hook is in C.
                if was_collecting:
                    gc.enable()

    def start(self) -> None:
        if not self._has_started:
            self._has_started = True
            # Finalisers of unrelated objects would be taken for the function's doing.
            gc.disable()
            sys.setprofile(self._see)

    def _see(self, frame: FrameType, event: str, called: Any) -> None:
        code = frame.f_code
        if code.co_filename.startswith(_OWN_CODE) or self.reason:
            return
        if event == "c_call":
            module = str(called.__module__ or type(called.__self__).__module__)
            if called.__name__ in _IMPURE_CALLS or not _is_pure(module):
                name = f"{module.lstrip('_')}.{called.__name__}".removeprefix("builtins.")
                self._refuse(f"it calls {name.replace('posix.', 'os.')}", frame, frame.f_lineno)
        elif event == "call" and code not in self._read:
            self._enter(frame)
        elif event == "return" and not self._stop and is_users(code):
            self.returned_at = place_in(code, frame.f_lineno)

    def _enter(self, frame: FrameType) -> None:
        code = frame.f_code
        if not is_library(code.co_filename):
            self._read.add(code)
            for reason, line in islice(_suspect_instructions(code), 1):
                self._refuse(reason if is_users(code) else _call_of(frame), frame, line)
        elif code.co_qualname.startswith("_ctypes."):
            self._refuse("it calls compiled code", frame, 0)
        elif code.co_qualname.startswith("suppress."):
            self._refuse(_CATCHES, frame, 0)
        elif _is_pure(str(frame.f_globals.get("__name__"))):
            self._read.add(code)
        elif not _is_vouched_for(frame):
            self._refuse(f"it calls {name_of(frame)}", frame, 0)

    def _refuse(self, reason: str, frame: FrameType, line: int) -> None:
        if not _is_vouched_for(frame):
            callers = takewhile(
                lambda step: step[0].f_code is not call_with.__code__, traceback.walk_stack(frame)
            )
            self.reason = reason + place([(frame, line), *callers])
            if self._stop:
                raise self._stop(self.reason)


def _is_vouched_for(frame: FrameType | None) -> bool:
    """Whether this is library code at work for the tracer, or for a trusted function."""
    while frame and is_library(frame.f_code.co_filename) and frame.f_code is not call_with.__code__:
        code, module = frame.f_code, str(frame.f_globals.get("__name__"))
        names = (names for start, names in _TRUSTED.items() if module.startswith(start))
        if code.co_filename.startswith(TRACER) or code.co_name in next(names, ()):
            return True
        frame = frame.f_back
    return False


def _call_of(frame: FrameType) -> str:
    """For installed code, which the user knows only by the function that they call."""
    outermost = frame
    for caller, _ in traceback.walk_stack(frame):
        if is_users(caller.f_code) or caller.f_code is call_with.__code__:
            break
        outermost = caller
    return f"it calls {name_of(outermost)}"


def call_with(function: Callable[..., Any], arguments: Mapping[str, Any]) -> Any:
    """In order, but for the inputs, which go by their name."""
    leading = [value for name, value in arguments.items() if name != "u"]
    return function(*leading, u=arguments["u"]) if "u" in arguments else function(*leading)


def _is_pure(module: str) -> bool:
    package = module.partition(".")[0].lstrip("_").removeprefix("frozen_")
    return package in _PURE_MODULES and not module.startswith(_IMPURE_MODULES)


def _suspect_instructions(code: CodeType) -> Iterator[tuple[str, int]]:
    """What might send recording values down another path than numbers, with its line."""
    line = code.co_firstlineno
    if code.co_name == "__exit__":
        yield _CATCHES, line
    for this, following in pairwise(dis.get_instructions(code)):
        line = (this.positions and this.positions.lineno) or line
        if this.opname == "PUSH_EXC_INFO" and following.opname != "WITH_EXCEPT_START":
            yield (
                _CATCHES,
                (following.positions and following.positions.lineno) or line,
            )
        elif this.opname == "STORE_GLOBAL" or (
            this.opname == "STORE_DEREF" and this.argval in code.co_freevars
        ):
            yield f"it changes {this.argval}", line
        elif (
            this.opname in ("MATCH_CLASS", "MATCH_SEQUENCE")
            or (this.opname == "LOAD_GLOBAL" and this.argval in _TYPE_TESTS)
            or (this.opname in ("LOAD_ATTR", "LOAD_METHOD") and this.argval in _TYPE_ATTRIBUTES)
        ):
            yield "it branches on a type", line
        elif following.opname == "IS_OP" and (this.opname, this.argval) != ("LOAD_CONST", None):
            yield "it compares with `is`", line
