"""SciPy's interpolants of one variable, as tables of polynomial pieces."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Array
from .graph import Graph
from .recording import FLOAT, fail_where, record
from .tables import look_up


def _argument(graph: Graph, x: Any, curves: tuple[int, ...] = ()) -> Any:
    x = record(graph, x).astype(FLOAT)
    if x.ndim and curves:
        raise graph.refuse("it evaluates several curves at several points")
    return x


def _piece(knots: Array, x: Any, pieces: int, side: Any = "right") -> Any:
    """The piece that holds x, or the nearest. Each starts at a knot."""
    return np.clip(np.searchsorted(knots, x, side) - 1, 0, pieces - 1)


def _polynomials(graph: Graph, knots: Array, coefficients: Any, x: Any) -> Any:
    """The coefficients are of rising powers of the distance from each interval's left end."""
    piece = _piece(knots, x, len(coefficients[0]))
    distance = x - look_up(graph, knots, piece)
    total: Any = 0.0
    power: Any = 1.0
    for row in coefficients:
        total, power = total + look_up(graph, row, piece) * power, power * distance
    return np.where(x != x, np.nan, total)


def _of_spline(graph: Graph, derivative: Any, knots: Array, degree: int, x: Any, nu: int) -> Any:
    """`derivative(points, order)` gives the pieces' Taylor series. The last knot has its own."""
    rows = [derivative(knots, nu + k) / math.factorial(k) for k in range(degree - nu + 1)]
    if not rows:
        raise graph.refuse("it takes a derivative beyond a spline's degree")
    value = _polynomials(graph, knots, rows, x)
    # The recurrences for B-splines meet inf - inf.
    return np.where(np.isfinite(x), value, np.nan) if len(rows) > 1 else value


def _extended(knots: Array, extrapolate: Any, x: Any, inside: Callable[[Any], Any]) -> Any:
    first, last = float(knots[0]), float(knots[-1])
    if extrapolate == "periodic":
        x = first + (x - first) % (last - first)
    elif extrapolate:
        return inside(x)
    return np.where((x >= first) & (x <= last), inside(x), np.nan)


def _ppoly(graph: Graph, curve: Any, x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
    if curve.x[0] > curve.x[-1]:
        raise graph.refuse("it uses a spline whose knots decrease")
    rows = (curve.derivative(nu) if nu else curve).c[::-1]
    return _extended(
        curve.x,
        curve.extrapolate if extrapolate is None else extrapolate,
        _argument(graph, x, rows.shape[2:]),
        lambda x: _polynomials(graph, curve.x, rows, x),
    )


def _bspline(graph: Graph, curve: Any, x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
    knots = np.unique(curve.t[curve.k : len(curve.t) - curve.k])

    def derivative(points: Array, order: int) -> Array:
        return np.moveaxis(curve(points, order, extrapolate=True), curve.axis, 0)

    return _extended(
        knots,
        curve.extrapolate if extrapolate is None else extrapolate,
        _argument(graph, x, curve.c.shape[1:]),
        lambda x: _of_spline(graph, derivative, knots, curve.k, x, nu),
    )


def _fitpack(graph: Graph, derivative: Any, knots: Array, k: int, x: Any, nu: int, ext: Any) -> Any:
    x, first, last = _argument(graph, x), float(knots[0]), float(knots[-1])
    is_outside = (x < first) | (x > last)
    if ext in (2, "raise"):
        fail_where(is_outside)
    elif ext in (3, "const"):
        if nu:
            raise graph.refuse("it takes the derivative of a spline that is held at its ends")
        x = np.clip(x, first, last)
    value = _of_spline(graph, derivative, np.unique(knots), k, x, nu)
    return np.where(is_outside, 0.0, value) if ext in (1, "zeros") else value


def _univariate(graph: Graph, curve: Any, x: Any, nu: int = 0, ext: Any = None) -> Any:
    knots = curve.get_knots()
    degree = len(curve.get_coeffs()) - len(knots) + 1
    ext = curve.ext if ext is None else ext
    return _fitpack(graph, lambda at, order: curve(at, order, 0), knots, degree, x, nu, ext)


def _splev(graph: Graph, x: Any, tck: Any, der: int = 0, ext: int = 0) -> Any:
    from scipy.interpolate import splev

    if not isinstance(tck, tuple | list) or np.ndim(tck[1]) != 1:
        raise graph.refuse("it gives splev something other than the tuple of one curve")
    knots, _, degree = tck
    knots = np.asarray(knots)[degree : len(knots) - degree]
    return _fitpack(graph, lambda at, order: splev(at, tck, order), knots, degree, x, der, ext)


def _interp1d(graph: Graph, curve: Any, x: Any) -> Any:
    heights = np.moveaxis(curve.y, curve.axis, 0)
    if record(graph, x).dtype.itemsize < 8 or heights.dtype != FLOAT or curve.x.dtype.itemsize < 8:
        raise graph.refuse("it uses interp1d on numbers other than doubles")
    x = _argument(graph, x, heights.shape[1:])
    value = _within_interp1d(graph, curve, heights, x)
    if curve._extrapolate:
        return value
    is_below, is_above = x < curve.x[0], x > curve.x[-1]
    if curve.bounds_error:
        fail_where(is_below | is_above)
        return value
    below, above = (
        np.reshape(fill, heights.shape[1:] if np.size(fill) > 1 else ()).astype(float)
        for fill in (curve._fill_value_below, curve._fill_value_above)
    )
    return np.where(is_above, above, np.where(is_below, below, value))


def _within_interp1d(graph: Graph, curve: Any, heights: Array, x: Any) -> Any:
    """interp1d is frozen, and has no public word for its kind, so this reads its private ones."""
    knots, last = curve.x, len(curve.x) - 1
    match curve._call.__name__:
        case "_call_linear_np":
            return np.interp(x, knots, heights)
        case "_call_linear":
            piece = _piece(knots, x, last, "left")
            slopes = (np.diff(heights, axis=0).T / np.diff(knots)).T
            run = x - look_up(graph, knots, piece)
            return look_up(graph, slopes, piece) * run + look_up(graph, heights, piece)
        case "_call_nearest":
            return look_up(graph, heights, np.searchsorted(curve.x_bds, x, curve._side))
        case "_call_previousnext":
            position = np.searchsorted(curve._x_shift, x, curve._side) + (curve._ind - 1)
            return look_up(graph, heights, np.clip(position, 0, last))
        case "_call_spline":
            spline = curve._spline
            coefficients = spline.c.reshape(len(spline.c), *heights.shape[1:])
            return _bspline(graph, type(spline)(spline.t, coefficients, spline.k), x)
    raise graph.refuse("it uses interp1d on a table with NaN")


_BY_CLASS: dict[str, Callable[..., Any]] = {
    "PPoly": _ppoly,
    "BSpline": _bspline,
    "UnivariateSpline": _univariate,
    "interp1d": _interp1d,
}


def spline_stand_in(value: Any) -> Callable[..., Any] | None:
    """What records a call of this object of scipy.interpolate, given the graph first."""
    from scipy import interpolate

    if value is interpolate.splev:
        return _splev
    name = next((name for name in _BY_CLASS if isinstance(value, getattr(interpolate, name))), None)
    return (
        None
        if name is None
        else lambda graph, *args, **kw: _BY_CLASS[name](graph, value, *args, **kw)
    )
