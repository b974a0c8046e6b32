"""Models driven by tables, splines and inputs, and models that take a whole step."""

import bisect
import math

import numpy as np
import pandas as pd
from scipy import interpolate, signal, special

from .listing import drift, step

DAYS = np.arange(0.0, 101.0)
RAIN = np.maximum(0, 4 * np.sin(1.7 * DAYS) + 1)
TEMPERATURE = 3 + 9 * np.sin(DAYS / 9)
WEATHER = pd.DataFrame({"day": DAYS, "rain": RAIN, "temperature": TEMPERATURE})
MONTHLY = [0.6, 0.7, 0.9, 1.1, 1.3, 1.5, 1.5, 1.3, 1.1, 0.9, 0.7, 0.6]
CHANGES, LEVELS = [10.0, 25.0, 60.0], np.array([1.0, 0.4, 0.7, 0.9])
SPLINE = interpolate.CubicSpline(DAYS, TEMPERATURE)
LINEAR = interpolate.interp1d(DAYS, RAIN)
HELD = interpolate.interp1d(DAYS, RAIN, kind="previous", bounds_error=False, fill_value=0.0)
MONOTONE = interpolate.PchipInterpolator([0, 0.5, 1, 2, 4], [0, 0.1, 0.6, 0.9, 1])
SMOOTHED = interpolate.UnivariateSpline(DAYS, TEMPERATURE, s=2)
LESLIE = np.array([[0, 1.2, 2.0], [0.5, 0, 0], [0, 0.7, 0]])


@drift(1, 2)
def reservoir_with_daily_rain(t, x, a):
    return RAIN[int(t)] - a[0] * np.maximum(x, 0) ** a[1]


@drift(1, 1)
def reservoir_with_interpolated_rain(t, x, a):
    return np.interp(t, DAYS, RAIN) - a[0] * x


@drift(1, 1)
def reservoir_with_interp1d(t, x, a):
    return LINEAR(t) - a[0] * x


@drift(1, 1)
def reservoir_with_held_rain(t, x, a):
    return float(HELD(t)) - a[0] * x


@drift(2, 2)
def snowpack(t, x, a):
    day = min(int(t), len(WEATHER) - 1)
    warmth, rain = WEATHER["temperature"].iloc[day], WEATHER["rain"].values[day]
    melt = a[0] * max(warmth, 0) * np.tanh(x[0])
    if warmth < 0:
        return [rain - melt, melt - a[1] * x[1]]
    return [-melt, rain + melt - a[1] * x[1]]


@drift(1, 2)
def soil_carbon(t, x, a):
    warmth = np.interp(t, WEATHER["day"], WEATHER["temperature"])
    return 1 - a[0] * a[1] ** ((warmth - 10) / 10) * x


@drift(1, 2)
def lake_temperature(t, x, a):
    return a[0] * (SPLINE(t) - x) + a[1]


@drift(1, 1)
def degree_days(t, x, a):
    return [a[0] * np.maximum(SMOOTHED(t) - 5, 0)]


@drift(1, 1)
def pump_curve(t, x, a):
    return a[0] - MONOTONE(x)


@drift(1, 2)
def monthly_growth(t, x, a):
    return a[0] * MONTHLY[int(t / 30) % 12] * x * (1 - x / a[1])


@drift(2, 2)
def contacts_by_searchsorted(t, x, a):
    new = a[0] * LEVELS[np.searchsorted(CHANGES, t, side="right")] * x[0] * x[1]
    return [-new, new - a[1] * x[1]]


@drift(2, 4)
def a_rate_for_each_period(t, x, a):
    new = a[bisect.bisect(CHANGES, t)] * x[0] * x[1]
    return [-new, new - 0.2 * x[1]]


@drift(1, 1)
def circuit_with_square_wave(t, x, a):
    return (signal.square(2 * np.pi * t / 5) - x) / a[0]


@drift(1, 4)
def fourier_seasons(t, x, a):
    phases = 2 * np.pi * t / 52 * np.arange(1, 3)
    return np.cos(phases) @ a[:2] + np.sin(phases) @ a[2:] - x


@drift(1, 1)
def looked_up_by_label(t, x, a):
    return WEATHER.loc[math.floor(t), "rain"] - a[0] * x


@drift(2, 3, inputs=2)
def house(t, x, a, u):
    outside, heating = u
    return [a[0] * (x[1] - x[0]) + a[2] * heating, a[1] * (outside + x[0] - 2 * x[1])]


@drift(1, 2, inputs=1)
def battery(t, x, a, u):
    efficiency = a[0] if u[0] > 1 else 1.0
    return [efficiency * (u[0] - 1) / a[1]]


@drift(1, 2, inputs=2)
def catchment(t, x, a, u):
    net = max(u[0] - u[1], 0.0)
    drying = u[1] if u[0] < 0.5 and t > 1 else 0.0
    return net * (1 - (x / a[0]) ** 2) - drying * x - a[1] * x


@drift(3, 1, inputs=2)
def bicycle(t, x, a, u):
    steering = np.clip(u[1], -0.6, 0.6)
    return [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[0] * math.tan(steering) / a[0]]


@step(1, 2)
def ricker(t, x, a, dt):
    return x * np.exp(a[0] * (1 - x / a[1]))


@step(1, 2)
def beverton_holt_with_catches(t, x, a, dt):
    return np.maximum(a[0] * x / (1 + x / a[1]) - 0.05 * RAIN[round(t)], 1e-3)


@step(3, 1)
def leslie(t, x, a, dt):
    return LESLIE.dot(x) / (1 + a[0] * x.sum(axis=0))


@step(2, 2)
def henon(t, x, a, dt):
    return 1 - a[0] * x[0] ** 2 + x[1], a[1] * x[0]


@step(2, 1)
def standard_map(t, x, a, dt):
    p = x[1] + a[0] * np.sin(x[0])
    return np.mod([x[0] + p, p], 2 * np.pi)


@step(2, 3)
def izhikevich(t, x, a, dt):
    v, w = x
    fired = v >= 1.5
    v[fired] = -0.65
    w[fired] += a[2][fired]
    return [v + dt * (4 * v**2 + 5 * v + 1.4 - w), w + dt * a[0] * (a[1] * v - w)]


@step(3, 2)
def chain_binomial(t, x, a, dt):
    infected = x[0] * -np.expm1(-a[0] * x[1] * dt)
    recovered = x[1] * (1 - np.exp(-a[1] * dt))
    reported = 0 * x[2] if t % 7 < dt else x[2]
    return [x[0] - infected, x[1] + infected - recovered, reported + infected]


@step(4, 0)
def constant_velocity(t, x, a, dt):
    move = np.array([[1, 0, dt, 0], [0, 1, 0, dt], [0, 0, 1, 0], [0, 0, 0, 1]])
    return move @ x


@step(2, 1)
def leapfrog_in_substeps(t, x, a, dt):
    q, p = x
    for _ in range(4):
        p = p - dt / 8 * a[0] * np.sin(q)
        q = q + dt / 4 * p
        p = p - dt / 8 * a[0] * np.sin(q)
    return np.array([q, p])


@step(1, 1)
def substeps_of_fixed_length(t, x, a, dt):
    count = int(np.ceil(dt / 0.004))
    for _ in range(count):
        x = x + dt / count * a[0] * x * (1 - x)
    return x


@step(1, 2)
def logit_autoregression(t, x, a, dt):
    return special.expit(a[0] + a[1] * special.logit(x / 2)) * 2
