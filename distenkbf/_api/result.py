"""A run's result, from memory or from its file."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .._errors import InputError, suggest
from .._parallel.comm import Comm
from .._parallel.launcher import speaks
from .._storage.results import Contents, read_everywhere


class Result:
    """The result file's datasets as attributes: `result.posterior_mean`, `result.time`, ..."""

    def __init__(self, contents: Contents) -> None:
        self._contents = contents

    def __getattr__(self, name: str) -> Any:
        arrays = {} if name.startswith("_") else self._contents.arrays
        if name not in arrays:
            raise AttributeError(f"This result has no '{name}'. {suggest(name, arrays)}")
        return arrays[name] if arrays[name].ndim else arrays[name].item()

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._contents.arrays]

    @property
    def attrs(self) -> dict[str, Any]:
        return self._contents.attributes

    @property
    def warnings(self) -> list[str]:
        """The run's own reasons to doubt its answer."""
        return list(self.attrs["warnings"].splitlines())

    def summary(self) -> dict[str, Any]:
        """What `distenkbf summary --json` prints."""
        from .._report.summary import summarise

        return summarise(self._contents)

    def __repr__(self) -> str:
        from .._report.text import summary_text

        return summary_text(self.summary())

    def to_xarray(self) -> Any:
        import xarray

        contents = self._contents
        variables = {
            name: (axes, contents.arrays[name]) for name, axes in contents.dimensions.items()
        }
        return xarray.Dataset(variables, attrs=self.attrs)

    def plot(self, path: str | Path | None = None) -> Any:
        """The figure of `distenkbf plot`, saved if a path is given."""
        return plot([self], path)


def open_result(path: str | Path) -> Result:
    """Read a result file, even while its run is going."""
    return Result(read_everywhere(Comm(), Path(path)))


def plot(
    results: Sequence[Result], path: str | Path | None = None, labels: Sequence[str] | None = None
) -> Any:
    """One Matplotlib figure for several results, saved (by the first rank) if a path is given."""
    from .._report.plots import draw, save

    results = [results] if isinstance(results, Result) else results
    labels = labels or [result.attrs["method"] for result in results]
    if not results or len(labels) != len(results):
        raise InputError(
            f"There are {len(results)} results and {len(labels)} labels; give one label a result."
        )
    figure = draw([result._contents for result in results], labels)
    if path is not None and speaks():
        save(figure, Path(path))
    return figure
