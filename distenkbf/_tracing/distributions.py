"""The densities of scipy.stats' common distributions, with SciPy's values at the edges."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from .graph import Graph
from .recording import FLOAT, record


def _are_positive(*shapes: Any) -> Any:
    return reduce(np.logical_and, [shape > 0 for shape in shapes], True)


class _Family(NamedTuple):
    """Each function takes the standardised value, if any, and then the shape parameters."""

    log_density: Callable[..., Any]
    supports: Callable[..., Any] = lambda z, *shapes: z == z
    is_valid: Callable[..., Any] = _are_positive


def _normal(z: Any) -> Any:
    return -(z**2) / 2 - math.log(2 * math.pi) / 2


def _student(z: Any, df: Any) -> Any:
    scale = np.log(special.poch(df / 2, 0.5)) - (np.log(df) + math.log(math.pi)) / 2
    return np.where(df == np.inf, _normal(z), scale - (df + 1) / 2 * np.log1p(z * z / df))


def _binomial(k: Any, n: Any, p: Any) -> Any:
    ways = special.gammaln(n + 1) - (special.gammaln(k + 1) + special.gammaln(n - k + 1))
    return ways + special.xlogy(k, p) + special.xlog1py(n - k, -p)


def _negative_binomial(k: Any, n: Any, p: Any) -> Any:
    ways = special.gammaln(n + k) - special.gammaln(k + 1) - special.gammaln(n)
    return ways + n * np.log(p) + special.xlog1py(k, -p)


def _is_count(k: Any, *_: Any) -> Any:
    return (k >= 0) & (np.floor(k) == k)


_FAMILIES = {
    "norm": _Family(_normal),
    "t": _Family(_student),
    "expon": _Family(lambda z: -z, lambda z: z >= 0),
    "lognorm": _Family(
        lambda z, s: -(np.log(z) ** 2) / (2 * s**2) - np.log(s * z * math.sqrt(2 * math.pi)),
        lambda z, s: (z > 0) & (z < np.inf),
    ),
    "gamma": _Family(
        lambda z, a: special.xlogy(a - 1, z) - z - special.gammaln(a), lambda z, a: z >= 0
    ),
    "beta": _Family(
        lambda z, a, b: special.xlog1py(b - 1, -z) + special.xlogy(a - 1, z) - special.betaln(a, b),
        lambda z, a, b: (z >= 0) & (z <= 1),
    ),
    "weibull_min": _Family(
        lambda z, c: np.log(c) + special.xlogy(c - 1, z) - z**c, lambda z, c: z >= 0
    ),
    "poisson": _Family(
        lambda k, mu: special.xlogy(k, mu) - special.gammaln(k + 1) - mu,
        _is_count,
        lambda mu: mu >= 0,
    ),
    "binom": _Family(
        _binomial,
        lambda k, n, p: _is_count(k) & (k <= n),
        lambda n, p: _is_count(n) & (p >= 0) & (p <= 1),
    ),
    "nbinom": _Family(_negative_binomial, _is_count, lambda n, p: (n > 0) & (p > 0) & (p <= 1)),
}
# For these, SciPy's density is not the exponential of its log density at the edges.
_ONLY_AS_LOGS = ("beta", "weibull_min", "binom", "nbinom")
_NORMAL_TAILS = {
    "cdf": special.ndtr,
    "logcdf": special.log_ndtr,
    "sf": lambda z: special.ndtr(-z),
    "logsf": lambda z: special.log_ndtr(-z),
}


def _evaluate(name: str, method: str, graph: Graph, x: Any, /, *args: Any, **named: Any) -> Any:
    distribution = getattr(stats, name)
    family = _FAMILIES[name]
    is_tail = name == "norm" and method in _NORMAL_TAILS
    is_density = method in ("pdf", "pmf") and name not in _ONLY_AS_LOGS
    if not (is_tail or is_density or method in ("logpdf", "logpmf")):
        raise graph.refuse(f"it uses scipy.stats.{name}.{method}")
    names = [*(distribution.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0} | dict(zip(names, args, strict=False)) | named
    operands = [record(graph, value) for value in (x, *(given[name] for name in names))]
    if any(value.dtype.kind == "f" and value.dtype != FLOAT for value in operands):
        raise graph.refuse(f"it gives scipy.stats.{name} numbers other than doubles")
    x, *shapes, loc, scale = (value.typed(FLOAT) for value in operands)
    z = (x - loc) / scale
    if is_tail:
        return np.where(scale > 0, _NORMAL_TAILS[method](z), np.nan)
    logs = family.log_density(z, *shapes)
    if method.startswith("log"):
        value = np.where(family.supports(z, *shapes), logs - np.log(scale), -np.inf)
    else:
        value = np.where(family.supports(z, *shapes), np.exp(logs) / scale, 0.0)
    return np.where((scale > 0) & (z == z) & family.is_valid(*shapes), value, np.nan)


class _Frozen:
    """A distribution with its parameters, such as stats.norm(loc, scale)."""

    def __init__(self, name: str, graph: Graph, /, *args: Any, **named: Any) -> None:
        self.__name, self.__graph, self.__args, self.__named = name, graph, args, named

    def __getattr__(self, method: str) -> Any:
        if method.startswith("_"):
            raise AttributeError(method)
        evaluate = partial(_evaluate, self.__name, method, self.__graph)
        return lambda x=0.0: evaluate(x, *self.__args, **self.__named)


def distribution_stand_in(owner: Any, method: str) -> Callable[..., Any] | None:
    """What records a call of this method of an object of scipy.stats, given the graph first."""
    distribution = getattr(owner, "dist", owner)
    name = str(getattr(distribution, "name", ""))
    if name not in _FAMILIES or type(distribution) is not type(getattr(stats, name)):
        return None
    if distribution is not owner:
        return lambda graph, x: _evaluate(name, method, graph, x, *owner.args, **owner.kwds)
    return partial(_Frozen, name) if method == "__call__" else partial(_evaluate, name, method)
