"""The model's times, written as the dates that they were."""

import numpy as np

from .._arrays import Array
from .._readers.times.clock import as_dates


def written_dates(times: Array, time_unit: str) -> Array | None:
    """ISO 8601, no finer than they need; None if the times never were dates."""
    if (dates := as_dates(times, time_unit)) is None:
        return None
    unit = next(u for u in ("D", "s", "ms") if (dates.astype(f"datetime64[{u}]") == dates).all())
    cells = dates.astype(f"datetime64[{unit}]").astype(str).tolist()
    return np.array([cell.replace("T", " ") for cell in cells], dtype=str)
