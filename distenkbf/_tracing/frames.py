"""Looking up in a pandas column or frame, by a position or a label that is being recorded."""

from typing import Any

import numpy as np

from .graph import Graph
from .indexing import checked_position
from .recording import FLOAT, Recording, fail_where, find_recording, plain_array, record
from .tables import look_up

_UNKNOWN = "it looks up in pandas other than by one number"


def is_pandas(value: Any) -> bool:
    return str(type(value).__module__).startswith("pandas")


def item_of_pandas(graph: Graph, source: Any, index: Any) -> Any:
    """source[index], where the source is a column, or the loc, iloc, at or iat of anything."""
    kind = type(source).__name__
    by_position = kind in ("_iLocIndexer", "_iAtIndexer")
    if not by_position and kind not in ("Series", "_LocIndexer", "_AtIndexer"):
        raise graph.refuse(_UNKNOWN)
    data = source if kind == "Series" else source.obj
    row, *columns = index if isinstance(index, tuple) else (index,)
    if not isinstance(row, Recording) or row.ndim or find_recording(columns) is not None:
        raise graph.refuse(_UNKNOWN)
    if columns:
        data = (data.iloc if by_position else data.loc)[(slice(None), *columns)]
    if by_position:
        position = checked_position(row, len(data))
    else:
        position = _position_of_label(graph, data.index, row)
    return _entry(graph, data, position) if data.ndim == 1 else _Row(graph, data, position)


def as_of(column: Any, graph: Graph, where: Any) -> Any:
    """column.asof(where): its last value at or before a label."""
    known, label = column.dropna(), record(graph, where)
    if column.ndim != 1 or label.ndim or column.dtype != FLOAT:
        raise graph.refuse(_UNKNOWN)
    values = np.append(np.nan, known.to_numpy())
    return look_up(graph, values, np.searchsorted(plain_array(graph, known.index), label, "right"))


def _position_of_label(graph: Graph, index: Any, label: Recording) -> Any:
    labels = plain_array(graph, index)
    if not index.is_unique or labels.dtype not in (np.int64, FLOAT) or label.dtype.kind == "b":
        raise graph.refuse("it looks up among labels that are not distinct numbers")
    order, value = np.argsort(labels), label.typed(FLOAT)
    rank = np.minimum(np.searchsorted(labels[order], value), len(labels) - 1)
    fail_where(look_up(graph, labels[order], rank) != value)
    return look_up(graph, order, rank)


def _entry(graph: Graph, column: Any, position: Recording) -> Recording:
    if not isinstance(column.dtype, np.dtype):
        raise graph.refuse(f"it uses a pandas column of type {column.dtype}")
    return look_up(graph, column.to_numpy(), position)


class _Row:
    """A frame's row, whose entries may be taken by name."""

    def __init__(self, graph: Graph, frame: Any, position: Recording) -> None:
        self.__graph, self.__frame, self.__position = graph, frame, position

    def __getitem__(self, name: Any) -> Recording:
        if not isinstance(name, str) or name not in self.__frame.columns:
            raise self.__graph.refuse("it uses a row of pandas other than by a column's name")
        entry = _entry(self.__graph, self.__frame[name], self.__position)
        shared = self.__frame.iloc[0].dtype
        return entry if shared.kind == "O" else entry.astype(shared)

    def __getattr__(self, name: str) -> Recording:
        if name.startswith("_"):
            raise AttributeError(name)
        # A row's own attributes, such as its name and size, come before its entries.
        return self[None if hasattr(type(self.__frame.iloc[0]), name) else name]
