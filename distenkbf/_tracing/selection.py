"""What x[mask] gives when the mask differs between members.

Its length is unknown, so the whole of x is carried along with the mask. That is enough for
arithmetic element by element, and for writing the result back under the same mask.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from .recording import Recording, record, refusing

_MISUSED = "it uses x[mask] other than element by element, under one mask"
_ELEMENTWISE = (np.where, np.clip, np.nan_to_num, np.round, np.zeros_like, np.ones_like, np.copy)


class Positions:
    """One of the arrays in np.nonzero(mask). All of them together index as the mask does."""

    def __init__(self, mask: Recording, axis: int) -> None:
        self.graph, self.mask, self.axis = mask.graph, mask, axis

    _refuse = refusing("it uses the positions of a mask other than to index")
    __array__ = __len__ = __iter__ = __getitem__ = __bool__ = __eq__ = __getattr__ = _refuse


class Selection(NDArrayOperatorsMixin):
    is_selection = True

    def __init__(self, whole: Recording, mask: Recording) -> None:
        """The mask lies over the last axes of the whole."""
        self.graph, self.whole, self.mask = whole.graph, whole, mask

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        out = options.pop("out", (None,))[0]
        if method != "__call__" or options or ufunc.signature or ufunc.nout != 1:
            raise self.graph.refuse(_MISUSED)
        if out is None:
            return self._apply(ufunc, operands, {})
        if not isinstance(out, Selection):
            raise self.graph.refuse(_MISUSED)
        self._apply(ufunc, operands, {"out": out})
        return out

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function is np.interp and args and args[0] is self:
            return Selection(np.interp(self.whole, *args[1:], **options), self.mask)
        if function not in _ELEMENTWISE:
            raise self.graph.refuse(_MISUSED)
        return self._apply(function, args, options)

    def _apply(self, function: Callable[..., Any], args: Any, options: Any) -> "Selection":
        failures = len(self.graph.failures)
        result = function(
            *(whole_of(value, self.mask) for value in args),
            **{name: whole_of(value, self.mask) for name, value in options.items()},
        )
        # An element that is left out must not cause an error.
        if len(self.graph.failures) > failures:
            raise self.graph.refuse(_MISUSED)
        return Selection(result, self.mask)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        raise self.graph.refuse(_MISUSED)

    __array__ = __len__ = __iter__ = __bool__ = __float__ = refusing(_MISUSED)
    __getitem__ = __setitem__ = refusing(_MISUSED)


def whole_of(value: Any, mask: Recording) -> Any:
    """What stands for a value that meets a selection, among arrays of the whole's shape."""
    if isinstance(value, Selection):
        if np.array_equal(value.mask.cells, mask.cells):
            return value.whole
    elif not isinstance(value, Recording | np.ndarray | list | tuple):
        return value
    else:
        shape = record(mask.graph, value).cells.shape
        if not shape or (shape[-1] == 1 and mask.ndim == 1):
            return value
    raise mask.graph.refuse(_MISUSED)
