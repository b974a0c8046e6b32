"""Epidemics, drugs, ecology and neurons."""

import math

import numpy as np
from scipy import special

from .listing import drift

CONTACTS = np.array([[7.0, 2.0, 0.0], [2.0, 5.0, 1.0], [0.0, 1.0, 3.0]])
DOSE_TIMES = [0.0, 12.0, 24.0, 36.0]


@drift(3, 2)
def sir(t, x, a):
    S, I, R = x  # noqa: E741
    beta, gamma = a
    N = S + I + R
    return np.array([-beta * S * I / N, beta * S * I / N - gamma * I, gamma * I])


@drift(4, 3)
def seir_with_lockdown(t, x, a):
    s, e, i, _ = x
    beta = a[0]
    if t > 30:
        beta = 0.4 * beta
    return [-beta * s * i, beta * s * i - a[1] * e, a[1] * e - a[2] * i, a[2] * i]


@drift(2, 4)
def sir_in_three_phases(t, x, a):
    if t < 14:
        beta = a[0]
    elif t < 45:
        beta = a[1]
    else:
        beta = a[1] + (a[2] - a[1]) * (1 - math.exp(-(t - 45) / 10))
    return [-beta * x[0] * x[1], beta * x[0] * x[1] - a[3] * x[1]]


@drift(2, 3)
def measles_in_term_time(t, x, a):
    day = t % 365
    in_term = 7 <= day <= 100 or 115 <= day <= 199 or 252 <= day <= 300 or 308 <= day <= 356
    beta = a[0] * (1 + a[1] if in_term else 1 - a[1])
    return [0.02 * (1 - x[0]) - beta * x[0] * x[1], beta * x[0] * x[1] - a[2] * x[1]]


@drift(2, 3)
def seasonal_sirs(t, x, a):
    beta = a[0] * (1 + a[1] * np.cos(2 * np.pi * t / 365))
    return [(1 - x[0] - x[1]) / 700 - beta * x[0] * x[1], beta * x[0] * x[1] - a[2] * x[1]]


@drift(6, 2)
def age_structured_sir(t, x, a):
    s, i = x[:3], x[3:]
    force = a[0] * (CONTACTS @ i)
    return np.concatenate([-force * s, force * s - a[1] * i])


@drift(3, 1)
def sir_with_wandering_rate(t, x, a):
    new = np.exp(x[2]) * x[0] * x[1]
    return np.vstack([-new, new - a[0] * x[1], np.zeros_like(new)])


@drift(3, 3)
def vaccination_campaign(t, x, a):
    rate = a[2] * min(1.0, max(0.0, (t - 20) / 15))
    new = a[0] * x[0] * x[1]
    return [-new - rate * x[0], new - a[1] * x[1], rate * x[0]]


@drift(2, 3)
def ross_macdonald(t, x, a):
    humans, mosquitoes = x
    return (
        a[0] * a[1] * mosquitoes * (1 - humans) - 0.1 * humans,
        a[0] * humans * (1 - mosquitoes) - a[2] * mosquitoes,
    )


@drift(3, 4)
def viral_load_under_treatment(t, x, a):
    efficacy = special.expit(a[3]) if t >= 7 else 0.0
    target, infected, virus = x
    infection = (1 - efficacy) * a[0] * target * virus
    return [1 - 0.01 * target - infection, infection - a[1] * infected, 9 * infected - a[2] * virus]


@drift(2, 2)
def hospital_capacity(t, x, a):
    deaths = a[1] * x[0]
    overflowing = x[0] > 1.2
    deaths[overflowing] = 3 * deaths[overflowing]
    return [a[0] - deaths, deaths]


@drift(2, 3)
def oral_absorption(t, x, a):
    ka, clearance, volume = np.exp(a)
    return [-ka * x[0], ka * x[0] - clearance / volume * x[1]]


@drift(2, 3)
def two_compartment_infusion(t, x, a):
    infusion = 100.0 if 0 <= t < 2 else 0.0
    k10, k12, k21 = a
    return [infusion - (k10 + k12) * x[0] + k21 * x[1], k12 * x[0] - k21 * x[1]]


@drift(1, 2)
def repeated_doses(t, x, a):
    rate = 0.0
    for start in DOSE_TIMES:
        if start <= t < start + 0.5:
            rate += 50.0
    return rate - a[0] * x / (a[1] + x)


@drift(1, 3)
def transit_absorption(t, x, a):
    n, ktr, k = a
    elapsed = max(t, 1e-6)
    arriving = ktr * np.exp(n * np.log(ktr * elapsed) - ktr * elapsed - special.gammaln(n + 1))
    return [arriving - k * x[0]]


@drift(1, 3)
def savic_absorption(t, x, a):
    n, ktr, k = a
    return [ktr * (ktr * t) ** n * np.exp(-ktr * t) / special.gamma(n + 1) - k * x[0]]


@drift(2, 4)
def indirect_response(t, x, a):
    c = np.maximum(x[0], 0)
    effect = c ** a[1] / (a[2] ** a[1] + c ** a[1])
    return [-a[0] * x[0], 1 - effect - a[3] * x[1]]


@drift(3, 3)
def glucose_minimal_model(t, x, a):
    g, remote, insulin = x
    meal = sum(4 * np.exp(-(t - when) / 2) for when in (7, 13, 19) if t >= when)
    secretion = a[2] * (g - 1).clip(min=0)
    return [meal - (a[0] + remote) * g, a[1] * insulin - remote, secretion - insulin]


@drift(1, 2)
def gompertz_tumour(t, x, a):
    return -a[0] * special.xlogy(x, x / a[1])


@drift(2, 4)
def lotka_volterra(t, x, a):
    dx = np.zeros_like(x)
    dx[0] = a[0] * x[0] - a[1] * x[0] * x[1]
    dx[1] = a[2] * x[0] * x[1] - a[3] * x[1]
    return dx


@drift(2, 3)
def rosenzweig_macarthur(t, x, a):
    eaten = a[1] * x[0] * x[1] / (1 + a[2] * x[0])
    return np.stack((x[0] * (1 - x[0] / a[0]) - eaten, 0.5 * eaten - 0.2 * x[1]))


@drift(3, 3)
def competing_species(t, x, a):
    return a * x * (1 - np.dot(CONTACTS / 7, x))


@drift(1, 3)
def fishery_with_closed_season(t, x, a):
    is_open = 0.25 < t - int(t) < 0.75
    return a[0] * x * (1 - x / a[1]) - is_open * a[2] * x


@drift(3, 3)
def plankton_in_daylight(t, x, a):
    n, p, z = x
    light = max(0, math.sin(2 * math.pi * t))
    uptake = a[0] * light * n / (a[1] + n) * p
    grazing = a[2] * (1 - np.exp(-p)) * z
    return [0.1 * z + 0.3 * grazing - uptake, uptake - grazing, 0.7 * grazing - 0.1 * z]


@drift(1, 2)
def allee_with_extinction(t, x, a):
    growth = a[0] * x * (x / a[1] - 1) * (1 - x / 5)
    growth[x < 0.3] = 0.0
    return growth


@drift(2, 2)
def ratio_dependent_predation(t, x, a):
    share = np.nan_to_num(x[0] / (x[0] + x[1]))
    return [x[0] * (1 - x[0]) - a[0] * share * x[1], (a[1] * share - 0.4) * x[1]]


@drift(3, 2)
def chemostat_on_two_nutrients(t, x, a):
    growth = np.min(x[:2] / (a + x[:2]), axis=0)
    return [1 - x[0] - growth * x[2], 1 - x[1] - growth * x[2], (growth - 0.3) * x[2]]


@drift(3, 1)
def replicator(t, x, a):
    payoff = CONTACTS @ x
    return a[0] * x * (payoff - np.sum(x * payoff, axis=0))


@drift(2, 3)
def fitzhugh_nagumo_with_pulses(t, x, a):
    current = 0.5 if int(t // 7) % 2 == 0 else 0.0
    return [x[0] - x[0] ** 3 / 3 - x[1] + current, a[0] * (x[0] + a[1] - a[2] * x[1])]


@drift(4, 3)
def hodgkin_huxley(t, x, a):
    v, m, g, n = x
    alpha_m, beta_m = 1 / special.exprel(-(v + 40) / 10), 4 * np.exp(-(v + 65) / 18)
    alpha_g, beta_g = 0.07 * np.exp(-(v + 65) / 20), 1 / (1 + np.exp(-(v + 35) / 10))
    alpha_n, beta_n = 0.1 / special.exprel(-(v + 55) / 10), 0.125 * np.exp(-(v + 65) / 80)
    currents = a[0] * m**3 * g * (v - 50) + a[1] * n**4 * (v + 77) + a[2] * (v + 54.4)
    return [
        10 * (t > 5) - 10 * (t > 25) - currents,
        alpha_m * (1 - m) - beta_m * m,
        alpha_g * (1 - g) - beta_g * g,
        alpha_n * (1 - n) - beta_n * n,
    ]


@drift(2, 3)
def morris_lecar(t, x, a):
    v, w = x
    calcium = 0.5 * (1 + np.tanh((v + 1.2) / 18))
    settled = 0.5 * (1 + np.tanh((v - 2) / 30))
    dv = a[0] - a[1] * calcium * (v - 120) - 8 * w * (v + 84)
    return np.array([dv / 20, a[2] * (settled - w) * np.cosh((v - 2) / 60)])


def sigmoid(v, gain=1.0):
    return 1.0 / (1.0 + np.exp(-gain * v))


@drift(2, 4)
def wilson_cowan(t, x, a):
    e, i = x
    return [-e + sigmoid(a[0] * e - a[1] * i, 1.3), -i + sigmoid(a[2] * e - a[3] * i, gain=2)]


@drift(3, 1)
def threshold_linear_network(t, x, a):
    drive = (np.eye(3) - CONTACTS / 5) @ x + a[0]
    return -x + drive * (drive > 0)


@drift(2, 2)
def mean_field_firing(t, x, a):
    return -x + special.ndtr((a[0] * x[::-1] - 1) / a[1])


@drift(4, 1)
def kuramoto(t, x, a):
    pull = np.sin(x[None, :, :] - x[:, None, :]).mean(axis=1)
    return np.linspace(0.8, 1.2, 4)[:, None] + a[0] * pull


@drift(3, 2)
def kuramoto_by_order_parameter(t, x, a):
    order = np.exp(1j * x).mean(axis=0)
    return a[0] + a[1] * np.abs(order) * np.sin(np.angle(order) - x)


@drift(3, 2)
def circadian_goodwin(t, x, a):
    lights_on = (t % 24) < 12
    transcription = a[0] * (1.2 if lights_on else 1.0) / (1 + x[2] ** 10)
    return [transcription - a[1] * x[0], x[0] - a[1] * x[1], x[1] - a[1] * x[2]]
