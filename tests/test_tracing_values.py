"""Compiled code has NumPy's and Python's values: types, errors, tables, masks and SciPy."""

import math

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from compiled_values import EDGES, Pair, around, scattered
from scipy import interpolate, special, stats

TIMES = [*around([-7, -6, -1, 0, 0.5, 1, 2, 2.5, 3, 5, 6]), -0.4, 4.4, 800, np.inf, -np.inf, np.nan]
KNOTS, HEIGHTS = np.array([0.0, 0.5, 1, 2, 3, 5]), np.array([1.0, -2, 0.5, 3, 2, 1])
GRID = np.arange(18.0).reshape(6, 3) ** 2
FRAME = pd.DataFrame({"level": HEIGHTS, "count": np.arange(6) * 3}, index=[2, 0, 1, 5, 4, -1])


def stores_into_integers(t, x, a):
    counts = np.where(x > 1, 2, 1)
    counts[0], counts[1, x[1] < 0] = 0.5, -1.5
    counts[2] = np.clip(np.nan_to_num(a[0]), -9, 9)
    return counts


def stores_into_what_max_made(t, x, a):
    levels = np.array([max(0, math.sin(t)), [0, 0.5][int(t) % 2]])
    levels[1] = 1.5
    return x * levels.sum()


def writes_through_a_chosen_row(t, x, a):
    y = x.copy()
    row = y[int(t) % 3]
    row *= 2
    y[int(t) % 2] += 1
    return y + row


def writes_under_masks(t, x, a):
    y, high = x.copy(), x[0] > 1
    y[:, high] = a[:, high] * np.array([[1], [2], [3]])
    y[1][~high] -= np.where(a[0, ~high] > 1, t, np.sqrt(x[1][~high]))
    y[np.nonzero(a < 0)] = 7
    y[t > KNOTS[:3]] *= 2
    return y


def raises_on_some_paths(t, x, a):
    if t > 5:
        raise ValueError("too late")
    if t < 1:
        rate = 1
    elif t < 3:
        rate = 2
    return np.where(x > 0, rate, 0)


def whole(x):
    return np.clip(np.nan_to_num(3 * x), -9, 9).astype(int) % 7 - 3


TYPES_AND_ERRORS = [
    *(stores_into_integers, stores_into_what_max_made, raises_on_some_paths),
    lambda t, x, a: whole(x) // whole(a) + 10 * (whole(x) % whole(a)) + np.fmod(whole(a), whole(x)),
    lambda t, x, a: whole(x) ** abs(whole(a)) + 1 / (whole(x) * 0),
    lambda t, x, a: np.full_like(whole(x), 2.7) + np.cumsum(x > 1, axis=0) / 2,
    lambda t, x, a: ((x > 1) + (a > 1)) * 1.0 + ((t > 1) + (t > 2)) + (np.sin(t) > 0) * (t > 1),
    lambda t, x, a: x * (np.where(t > 1, 2, 1) ** (2 - int(t) % 4)),
    lambda t, x, a: x * (-1) ** int(t) + 2 ** (int(t) % 5 - 2),
    lambda t, x, a: x * (round(t) + math.floor(t) * math.ceil(t % 3) + math.trunc(t / 2)),
    lambda t, x, a: np.where(x > 9, 1 / (t - 3) + 1 // (t - 1) + 1 % (t - 2), 0),
    lambda t, x, a: np.fmin(x, math.sqrt(t + 6) + math.log(t + 7, 2)),
    lambda t, x, a: np.fmin(x, math.exp(t) + math.gamma(t + 1)),
    lambda t, x, a: np.fmin(x, (t - 1) ** -1 + 10.0**t),
    lambda t, x, a: x * max(t, 1) + min(np.cos(t), 0, 2 - t) + (t > 1 and t or -3),
    lambda t, x, a: x * sum(max(0, t - knot) for knot in range(-3, 7)),
    lambda t, x, a: np.round(x, 1) + np.isclose(x, a, atol=0.5) + np.argmax(x, axis=0),
    lambda t, x, a: [np.nanmean(x, 0), np.std(a, axis=0, ddof=1), np.add.reduce(x), x.argmin(0)],
    lambda t, x, a: np.piecewise(x, [x < 0, x < 1], [np.exp, 2, lambda v: v * t]),
    lambda t, x, a: x * np.piecewise(t, [t < 1, t > 3], [1, lambda s: s**2]),
]
TABLES_AND_MASKS = [
    *(writes_through_a_chosen_row, writes_under_masks),
    lambda t, x, a: np.fmin(x, HEIGHTS[int(t)]),
    lambda t, x, a: x * GRID[int(t)][:, None],
    lambda t, x, a: (
        x * GRID[int(t), int(2 * t) % 3] + GRID[1:3, round(t) % 3].sum() + a[int(t) % 3]
    ),
    lambda t, x, a: HEIGHTS[whole(x)] + HEIGHTS.take(np.digitize(a, KNOTS[1:])),
    lambda t, x, a: x * HEIGHTS.astype(np.float32)[int(t)] + np.searchsorted(KNOTS, a),
    lambda t, x, a: [np.sin, np.cos][t > 1](x) * {0: 1, 2: 0.5, 5: 3}[int(t) * (t > 2.6)],
    lambda t, x, a: x * np.exp(KNOTS[t >= KNOTS] - t).sum(),
    lambda t, x, a: np.interp(x, KNOTS, HEIGHTS, period=5.5),
    lambda t, x, a: x * FRAME["level"][int(t)] + FRAME.at[int(t), "count"],
    lambda t, x, a: (
        x * FRAME.iloc[int(t), 1] + FRAME.iloc[int(t)]["count"] + FRAME.loc[int(t)].level
    ),
]


@pytest.mark.parametrize("h", TYPES_AND_ERRORS + TABLES_AND_MASKS)
def test_idioms(h):
    Pair(h).assert_equal_at([0.7, *TIMES])


CURVES = [
    *(
        interpolate.CubicSpline(KNOTS, HEIGHTS, extrapolate=how)
        for how in (True, False, "periodic")
    ),
    interpolate.Akima1DInterpolator(KNOTS, HEIGHTS),
    interpolate.make_interp_spline(KNOTS, HEIGHTS, k=2),
    *(interpolate.InterpolatedUnivariateSpline(KNOTS, HEIGHTS, ext=ext) for ext in range(4)),
    *(interpolate.interp1d(KNOTS, HEIGHTS, kind) for kind in ("linear", "cubic", "zero", "next")),
    *(
        interpolate.interp1d(KNOTS, HEIGHTS, kind, bounds_error=False, fill_value=fill)
        for kind in ("linear", "nearest", "previous")
        for fill in ("extrapolate", (7, 8))
    ),
    interpolate.interp1d(KNOTS, GRID.T),
    interpolate.CubicSpline(KNOTS, GRID),
    lambda t, tck=interpolate.splrep(KNOTS, HEIGHTS): interpolate.splev(t, tck, der=1),  # noqa: B008
    lambda t, curve=interpolate.CubicSpline(KNOTS, HEIGHTS): curve(t, 1),  # noqa: B008
]


@pytest.mark.parametrize("curve", CURVES)
def test_curves_inside_and_outside_their_knots(curve):
    pair = Pair(lambda t, x, a: np.fmin(x, np.reshape(curve(t), (-1, 1))))
    pair.assert_equal_at([time for time in TIMES if np.isfinite(time)])


SPECIAL = "ndtr ndtri log_ndtr logit log_expit exprel erfcx erfinv gamma gammaln digamma i0e j1"
SPECIAL += " xlogy xlog1py betaln gammainc iv boxcox betainc"
FAMILIES = "norm t expon lognorm gamma beta weibull_min poisson binom nbinom"


@pytest.mark.parametrize("name", SPECIAL.split())
def test_special_functions(name):
    function = getattr(special, name)
    Pair(lambda t, x, a: [function(*x[: function.nin])]).assert_equal_at([0], members=2000)


@pytest.mark.parametrize("name", FAMILIES.split())
def test_distributions(name):
    family = getattr(stats, name)
    is_discrete = isinstance(family, stats.rv_discrete)

    def h(t, x, a):
        shapes = a[: family.numargs]
        if is_discrete:
            shapes = [np.rint(4 * a[0]), a[1] / 2] if name == "binom" else shapes
            mass = family.pmf if name == "poisson" else family.logpmf
            return [family.logpmf(np.rint(4 * x[0]) / 2, *shapes), mass(np.rint(x[1]), *shapes)]
        frozen = family(*shapes)
        density = frozen.logpdf if name in ("beta", "weibull_min") else frozen.pdf
        return [family.logpdf(x[0], *shapes, x[1] / 4, scale=x[2]), density(x[0])]

    Pair(h).assert_equal_at([0], members=2000)


def test_normal_tails_and_sums_of_exponentials():
    def h(t, x, a):
        tails = stats.norm.cdf(*x), stats.norm.logsf(x[0]), stats.norm(*x[1:]).logcdf(t)
        return [*tails, special.logsumexp(x, axis=0), *special.softmax(a, axis=0)]

    Pair(h).assert_equal_at([0.5], members=2000)


@pytest.mark.parametrize("share", [0, 0.1, 0.4, 0.9])
def test_a_zero_in_a_matrix_meets_infinity_as_in_numpy(share):
    rng = np.random.default_rng(3)
    matrix = rng.normal(size=(13, 13)) * (rng.uniform(size=(13, 13)) < share)
    sparse = scipy.sparse.csr_array(matrix)
    x = np.ones((13, 13, len(EDGES)))
    x[range(13), range(13)] = EDGES
    x = np.hstack([x.reshape(13, -1), scattered(rng, 13, 40)])
    for h in (lambda t, x, a: matrix @ x, lambda t, x, a: sparse @ x):
        found, expected = Pair(h, states=13, parameters=0).values(0.0, x, x[:0])
        np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-12)
