"""Observation functions, noise amplitudes and log densities."""

import numpy as np
from scipy import special, stats

from .listing import h, log_density, sigma

BEACONS = np.array([[0.0, 0.0], [5.0, 1.0], [2.0, 6.0]])
WEEKDAY_REPORTING = np.array([1.2, 1.1, 1.0, 1.0, 1.0, 0.8, 0.6])


@h(4, 0)
def range_and_bearing(t, x, a):
    return [np.sqrt(x[0] ** 2 + x[1] ** 2), np.arctan2(x[1], x[0])]


@h(2, 0)
def distances_to_beacons(t, x, a):
    return np.array([np.linalg.norm(x - beacon[:, None], axis=0) for beacon in BEACONS])


@h(3, 1)
def cases_by_weekday(t, x, a):
    return [a[0] * WEEKDAY_REPORTING[int(t) % 7] * x[1]]


@h(2, 1)
def log_concentration(t, x, a):
    return np.log10(np.maximum(x[1:2] / a[0], 1e-3))


@h(3, 0)
def total_biomass(t, x, a):
    return np.nansum(np.exp(x), axis=0, keepdims=True)


@h(3, 0)
def shares(t, x, a):
    return special.softmax(x, axis=0)


@h(1, 2)
def rating_curve(t, x, a):
    flow = np.zeros_like(x)
    wet = x > 0.6
    flow[wet] = (x[wet] - 0.6) ** 1.6
    return a[0] * flow


@h(2, 0)
def compass(t, x, a):
    return [(np.degrees(np.arctan2(x[0], x[1])) + 360) % 360]


@sigma(2, 1)
def geometric_noise(t, x, a):
    return a[0] * x


@sigma(1, 2)
def constant_elasticity(t, x, a):
    return a[0] * np.abs(x) ** a[1]


@sigma(2, 2)
def correlated_volatility(t, x, a):
    root, rho = np.sqrt(np.maximum(x[1], 0)), np.tanh(a[1])
    zero = np.zeros_like(root)
    return np.array([[root, zero], [a[0] * rho * root, a[0] * np.sqrt(1 - rho**2) * root]])


@sigma(2, 2)
def demographic_noise(t, x, a):
    noise = np.zeros((2, 2, x.shape[1]))
    infection, recovery = np.sqrt(a[0] * x[0] * x[1]), np.sqrt(a[1] * x[1])
    noise[0, 0], noise[1, 0], noise[1, 1] = -infection, infection, -recovery
    return noise


@sigma(1, 2)
def volatility_in_a_crisis(t, x, a):
    return x * (a[1] if 20 <= t <= 35 else a[0])


@sigma(1, 1)
def wright_fisher(t, x, a):
    return np.sqrt(np.clip(x * (1 - x), 0, 1) / a[0])


@log_density(2, 1)
def poisson_by_formula(t, y, x, a):
    mean = a[0] * x[1]
    return [special.xlogy(y[0], mean) - mean - special.gammaln(y[0] + 1)]


@log_density(2, 1)
def poisson_from_scipy(t, y, x, a):
    return [stats.poisson.logpmf(y[0], a[0] * x[1])]


@log_density(1, 2)
def negative_binomial(t, y, x, a):
    return [stats.nbinom.logpmf(y[0], a[1], a[1] / (a[1] + a[0] * x[0]))]


@log_density(1, 0)
def stochastic_volatility(t, y, x, a):
    return [stats.norm.logpdf(y[0], loc=0, scale=np.exp(x[0] / 2))]


@log_density(1, 2)
def heavy_tails(t, y, x, a):
    return [stats.t.logpdf(y[0], df=2 + a[0], loc=x[0], scale=a[1])]


@log_density(1, 1)
def below_the_detection_limit(t, y, x, a):
    if y[0] <= 0.5:
        return [special.log_ndtr((0.5 - x[0]) / a[0])]
    return [-0.5 * ((y[0] - x[0]) / a[0]) ** 2 - np.log(a[0] * np.sqrt(2 * np.pi))]


@log_density(1, 1)
def zero_inflated_counts(t, y, x, a):
    absent, mean = special.expit(a[0]), np.exp(x[0])
    counted = np.log1p(-absent) + y[0] * x[0] - mean - special.gammaln(y[0] + 1)
    return [np.logaddexp(np.log(absent), counted) if y[0] == 0 else counted]


@log_density(1, 1)
def wind_direction(t, y, x, a):
    return [a[0] * np.cos(y[0] - x[0]) - np.log(2 * np.pi * special.i0(a[0]))]


@log_density(1, 1)
def outlier_mixture(t, y, x, a):
    z = (y[0] - x[0]) / a[0]
    parts = np.array([np.log(0.95) - z**2 / 2, np.log(0.005) - z**2 / 200])
    return [special.logsumexp(parts, axis=0) - np.log(a[0])]
