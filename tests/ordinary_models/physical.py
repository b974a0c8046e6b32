"""Mechanics, chemistry, climate and finance."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.constants import R

from .listing import drift

STOICHIOMETRY = np.array([[-1, 1, 0], [-1, 1, 1], [1, -1, -1], [0, 0, 1]])
LAPLACIAN = scipy.sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(6, 6)).tocsr()
CONSTANTS = {"g": 9.81, "length": 2.0}


@drift(2, 2)
def driven_pendulum(t, x, a):
    pull = CONSTANTS["g"] / CONSTANTS["length"]
    return [x[1], -pull * np.sin(x[0]) - a[0] * x[1] + a[1] * math.cos(2 * t / 3)]


@drift(2, 3)
def duffing(t, x, a):
    return np.array([x[1], -a[0] * x[1] + a[1] * x[0] - a[2] * pow(x[0], 3) + np.cos(1.2 * t)])


@drift(2, 2)
def dry_friction(t, x, a):
    return [x[1], -a[0] * x[0] - a[1] * np.sign(x[1])]


@drift(2, 2)
def spring_with_backlash(t, x, a):
    force = np.piecewise(
        x[0], [x[0] < -0.5, x[0] > 0.5], [lambda q: q + 0.5, lambda q: q - 0.5, 0.0]
    )
    return [x[1], -a[0] * force - a[1] * x[1]]


@drift(2, 2)
def ball_on_a_soft_floor(t, x, a):
    force = np.full(x.shape[1], -9.81)
    touching = x[0] < 1
    force[touching] += a[0, touching] * (1 - x[0, touching]) ** 1.5
    return np.array([x[1], force - a[1] * x[1]])


@drift(4, 1)
def kepler(t, x, a):
    r = np.linalg.norm(x[:2], axis=0)
    return np.vstack((x[2:], -a[0] * x[:2] / r**3))


@drift(4, 1)
def projectile_with_drag(t, x, a):
    speed = np.hypot(x[2], x[3])
    drag = a[0] * np.exp(-x[1] / 8000) * speed
    return [x[2], x[3], -drag * x[2], -9.81 - drag * x[3]]


@drift(3, 2)
def rocket(t, x, a):
    thrust, burn = (30.0, 0.01) if t <= 60 else (0.0, 0.0)
    return [x[1], (thrust * a[0] - a[1] * x[1] * abs(x[1])) / x[2] - 9.81, -burn]


@drift(3, 3)
def spinning_top(t, x, a):
    return np.cross(a * x, x, axis=0) / a


@drift(4, 1)
def double_pendulum(t, x, a):
    c, s = np.cos(x[0] - x[1]), np.sin(x[0] - x[1])
    mass = np.array([[2 + 0 * c, c], [c, 1 + 0 * c]]).transpose(2, 0, 1)
    force = np.array([-s * x[3] ** 2 - 2 * a[0] * np.sin(x[0]), s * x[2] ** 2 - np.sin(x[1])])
    return np.vstack([x[2:], np.linalg.solve(mass, force.T[..., None])[..., 0].T])


@drift(3, 2)
def bouc_wen(t, x, a):
    _, v, z = x
    return [v, -x[0] - z - 0.1 * v, v - a[0] * np.abs(v) * z - v * np.abs(z) ** a[1]]


@dataclass
class Motor:
    resistance: float = 1.0
    inductance: float = 0.5

    def voltage(self, t):
        return 12.0 if (t * 2) % 1 < 0.3 else 0.0

    def __call__(self, t, x, a):
        current = (self.voltage(t) - self.resistance * x[0] - a[0] * x[1]) / self.inductance
        return [current, a[0] * x[0] - a[1] * x[1]]


drift(2, 2)(Motor())


@drift(2, 2)
def coupled_tanks(t, x, a):
    level = x.copy()
    level[level < 0] = 0
    between = a[0] * np.sign(level[0] - level[1]) * np.sqrt(np.abs(level[0] - level[1]))
    return [0.4 - between, between - a[1] * np.sqrt(level[1])]


@drift(2, 2)
def brusselator(t, x, a):
    u, v = x
    return a[0] + u * u * v - (a[1] + 1) * u, a[1] * u - u * u * v


@drift(3, 3)
def robertson(t, x, a):
    rates = 10.0**a
    first, second, third = rates[0] * x[0], rates[1] * x[1] ** 2, rates[2] * x[1] * x[2]
    return [third - first, first - second - third, second]


@drift(4, 3)
def enzyme_by_stoichiometry(t, x, a):
    fluxes = np.array([a[0] * x[0] * x[1], a[1] * x[2], a[2] * x[2]])
    return STOICHIOMETRY @ fluxes


@drift(2, 2)
def stirred_tank(t, x, a):
    coolant = 300.0 if t < 10 else 290.0
    rate = a[0] * 1e3 * np.exp(-2e4 / (R * (300 + x[1]))) * x[0]
    return [1 - x[0] - rate, 5 * rate - a[1] * (300 + x[1] - coolant)]


@drift(3, 2)
def mass_action_by_orders(t, x, a):
    orders = np.array([[2, 1, 0], [0, 0, 1]])
    fluxes = a * np.prod(x[None] ** orders[:, :, None], axis=1)
    return np.array([[-2, 2], [-1, 1], [1, -1]]) @ fluxes


@drift(6, 2)
def fisher_kpp(t, x, a):
    return a[0] * (LAPLACIAN @ x) + a[1] * x * (1 - x)


@drift(6, 1)
def heated_rod(t, x, a):
    dx = np.zeros(x.shape)
    dx[1:-1] = a[0] * (x[2:] - 2 * x[1:-1] + x[:-2])
    dx[0] = min(t, 5.0) - x[0]
    return dx


@drift(6, 1)
def burgers(t, x, a):
    slope = np.gradient(x, 0.2, axis=0)
    return -x * slope + a[0] * np.gradient(slope, 0.2, axis=0)


@drift(8, 1)
def spectral_diffusion(t, x, a):
    k = np.fft.rfftfreq(8)[:, None]
    return a[0] * np.fft.irfft(-(k**2) * np.fft.rfft(x, axis=0), axis=0)


@drift(3, 3)
def lorenz63(t, x, a):
    return [a[0] * (x[1] - x[0]), x[0] * (a[1] - x[2]) - x[1], x[0] * x[1] - a[2] * x[2]]


@drift(8, 1)
def lorenz96_by_loop(t, x, a):
    n = len(x)
    d = np.empty_like(x)
    for i in range(n):
        d[i] = (x[(i + 1) % n] - x[i - 2]) * x[i - 1] - x[i] + a[0]
    return d


@drift(2, 2)
def stommel(t, x, a):
    flow = np.abs(x[0] - x[1])
    return [a[0] - x[0] * (1 + flow), a[1] - x[1] * (0.3 + flow)]


@drift(1, 2)
def ice_albedo(t, x, a):
    albedo = np.select([x[0] < 0.5, x[0] > 1.5], [0.7, 0.3], default=0.9 - 0.4 * x[0])
    return [(3.4 * (1 - albedo) - a[0] * x[0] ** 4) / a[1]]


@drift(2, 3)
def warming_after_quadrupling(t, x, a):
    forcing = 5.35 * math.log(min(1.01**t, 4.0))
    return [forcing - a[0] * x[0] - a[1] * (x[0] - x[1]), a[1] * (x[0] - x[1]) / a[2]]


@drift(2, 2)
def recharge_oscillator(t, x, a):
    month = int(t) % 12
    growth = -a[0] + (0.3 if month in (6, 7, 8, 9) else -0.1)
    return [growth * x[0] + a[1] * x[1], -a[1] * x[0]]


@drift(1, 2)
def vasicek(t, x, a):
    return a[0] * (a[1] - x)


@drift(2, 3)
def heston(t, x, a):
    variance = np.clip(x[1], 0, None)
    return [a[0] - variance / 2, a[1] * (a[2] - variance)]


@drift(1, 2)
def electricity_price(t, x, a):
    weekend = int(t) % 7 >= 5
    level = a[1] + 0.2 * math.sin(2 * math.pi * t / 365.25) - 0.3 * float(weekend)
    return a[0] * (level - x)


@drift(1, 1)
def brownian_bridge(t, x, a):
    if t >= 50:
        return np.zeros_like(x)
    return (a[0] - x) / (50 - t)


@drift(1, 2)
def solow(t, x, a):
    return a[0] * np.power(x, 0.33) - (a[1] + 0.02) * x
