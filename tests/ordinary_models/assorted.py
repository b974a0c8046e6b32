"""Models from other fields: engineering, physiology, crops, queues and economics."""

import math
from functools import lru_cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.stats
from scipy.interpolate import RegularGridInterpolator, make_interp_spline

from .listing import drift, h, log_density, sigma, step

SITE = SimpleNamespace(latitude=52.0, demand=np.tile([0.4, 0.5, 1.3, 1.0, 1.2, 0.7], 4))
TIDES = {"M2": (12.42, 1.1), "S2": (12.0, 0.4), "K1": (23.93, 0.2)}
POLICY_RATE = pd.Series([0.5, 0.75, 1.5, 3.0, 2.5], index=[0.0, 8.0, 20.0, 31.0, 70.0])
MOBILITY = pd.DataFrame({"work": np.cos(np.arange(120) / 20), "home": np.arange(120) / 200})
OPEN_CIRCUIT = np.polynomial.Polynomial([3.0, 2.1, -3.4, 2.5])
TORQUE = RegularGridInterpolator(
    ([0, 1, 2, 3], [0, 1, 2]), np.arange(12.0).reshape(4, 3), bounds_error=False, fill_value=None
)
ELASTANCE = make_interp_spline(
    [0, 0.2, 0.35, 0.5, 0.8], [0.1, 1.5, 2, 0.2, 0.1], bc_type="periodic"
)
MODES = {0: 0.2, 1: 1.0, 2: 0.6}


def day_length(day, latitude):
    declination = 0.409 * math.sin(2 * math.pi * day / 365 - 1.39)
    cosine = -math.tan(math.radians(latitude)) * math.tan(declination)
    return 24 / math.pi * math.acos(max(-1, min(1, cosine)))


@drift(2, 2)
def crop_growth(t, x, a):
    if not 10 <= t % 365 < 250:
        return [-x[0], 0.0]
    intercepted = 1 - np.exp(-0.6 * x[0])
    growth = a[0] * day_length(t, SITE.latitude) * intercepted
    return [a[1] * growth * (x[1] < 1.5), growth]


@drift(1, 2)
def call_centre(t, x, a):
    hour = int(t % 24)
    servers = 3 if hour in range(8, 18) else 1
    return SITE.demand[hour] * a[0] - a[1] * np.minimum(x, servers)


@drift(1, 1)
def tidal_basin(t, x, a):
    sea = sum(size * np.cos(2 * np.pi * t / period) for period, size in TIDES.values())
    return a[0] * np.copysign(np.sqrt(np.abs(sea - x)), sea - x)


@drift(1, 1)
def short_rate_follows_policy(t, x, a):
    return a[0] * (POLICY_RATE.asof(t) - x)


@drift(2, 3)
def transmission_by_mobility(t, x, a):
    today = MOBILITY.iloc[int(t)]
    new = a[0] * np.exp(a[1] * today.work - today["home"]) * x[0] * x[1]
    return [-new, new - a[2] * x[1]]


@h(2, 1, inputs=1)
def terminal_voltage(t, x, a, u):
    return [OPEN_CIRCUIT(x[0]) - x[1] - a[0] * u[0]]


@drift(2, 1)
def engine_map(t, x, a):
    return [TORQUE(x.T) - a[0] * x[0] ** 2, 1 - x[1]]


@drift(2, 2)
def heart_and_windkessel(t, x, a):
    pressure = ELASTANCE(t) * x[0]
    outflow = np.where(pressure > x[1], (pressure - x[1]) / a[0], 0)
    return [np.fmax(0.5 - pressure, 0) - outflow, outflow - x[1] / a[1]]


@drift(1, 1)
def three_shift_furnace(t, x, a):
    shift, _ = divmod(t % 24, 8)
    return MODES[int(shift)] - a[0] * x**4


@drift(3, 2)
def monod_with_safe_division(t, x, a):
    quota = np.divide(x[1], x[2], out=np.zeros_like(x[1]), where=x[2] > 0)
    uptake = a[0] * x[0] / (a[1] + x[0]) * x[2]
    return [-uptake, uptake, quota * x[2]]


@drift(4, 2)
def erlang_stages(t, x, a):
    leaving = len(x) * a[1] * x
    arriving = np.insert(leaving[:-1], 0, a[0], axis=0)
    return arriving - leaving


@drift(1, 2)
def gaussian_pulse_of_births(t, x, a):
    births = a[0] * scipy.stats.norm.pdf(t % 12, loc=4, scale=0.8)
    return (births - a[1]) * x


@drift(4, 2)
def traffic_cells(t, x, a):
    sending, receiving = np.minimum(a[0] * x, 1), np.minimum(a[1] * (2 - x), 1)
    flow = np.minimum(sending[:-1], receiving[1:])
    green = t % 60 < 35
    return -np.diff(np.vstack([receiving[0] * green, flow, sending[-1]]), axis=0)


@drift(3, 1)
def gene_switches(t, x, a):
    on = (x > a[0]).astype(int)
    return np.array([1 - on[2], on[0], on[0] * on[1]]) - x


@lru_cache
def transition(dt):
    return scipy.linalg.expm(np.array([[0, 1], [-4, -0.2]]) * dt)


@step(2, 0)
def exactly_discretised_oscillator(t, x, a, dt):
    return transition(dt) @ x


@step(1, 2)
def exact_ornstein_uhlenbeck(t, x, a, dt):
    assert dt > 0, "time must go forward"
    return a[1] + (x - a[1]) * np.exp(-a[0] * dt)


@step(2, 2, inputs=1)
def bucket_with_overflow(t, x, a, dt, u):
    store = x[0] + dt * u[0]
    spill = np.zeros(store.shape)
    full = np.where(store > a[0])
    spill[full] = store[full] - a[0][full]
    return [store - spill, x[1] * (1 - dt * a[1]) + spill]


@sigma(2, 2)
def quiet_at_night(t, x, a):
    scale = np.array([1.0, 0.5])
    if t % 24 < 6 or t % 24 > 22:
        scale *= 0.1
    return scale[:, None] * a


@log_density(1, 1)
def rainfall_amounts(t, y, x, a):
    dry = 1 / (1 + np.exp(x[0]))
    if y[0] < 0.1:
        return [np.log(dry)]
    return [np.log(1 - dry) + scipy.stats.gamma(a[0], scale=np.exp(x[0])).logpdf(y[0])]


@log_density(1, 1)
def times_to_failure(t, y, x, a):
    return [scipy.stats.weibull_min.logpdf(y[0], a[0], scale=np.exp(x[0]))]
