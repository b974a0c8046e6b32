"""The baseline: four filters as one would write them by hand in NumPy, given the same data."""

import numpy as np
import ot
from scipy.linalg import cho_factor, cho_solve


def second_difference(field):
    return np.roll(field, 1, axis=-2) + np.roll(field, -1, axis=-2) - 2 * field


def ou(moves, dt, members=1000, Q=0.5, R=0.01):
    generator = np.random.default_rng(1)
    state, rate = np.full(members, 0.5), generator.normal(-0.5, 2**0.5, members)
    scales = np.sqrt([[Q * dt], [R * dt]])
    for move in moves[:, 0].tolist():
        kick, error = scales * generator.standard_normal((2, members))
        drift = dt * rate * state
        weights = (drift - drift.sum() / members) / (members - 1)
        kick += drift
        pull = (move - kick - error) / ((Q + R) * dt + weights @ drift)
        state += kick + (weights @ (state + drift) + Q * dt) * pull
        rate += (weights @ rate) * pull
    return rate.mean()


def heat(moves, dt, members=100, points=200, cell=100):
    generator, dx = np.random.default_rng(1), 2 * np.pi / points
    field, diffusivity = np.zeros((points, members)), generator.uniform(0.2, 1.8, members)
    for move in moves[:, 0].tolist():
        drift = second_difference(field) * (diffusivity * (dt / dx**2))
        kicks = generator.standard_normal(field.shape) * (dx * dt) ** 0.5
        weights = (drift[cell] - drift[cell].mean()) / (members - 1)
        pull = (move - drift[cell] - kicks[cell]) / (dx * dt + weights @ drift[cell])
        field += drift
        gain = field @ weights
        gain[cell] += dx * dt
        field += kicks
        field += gain[:, None] * pull
        diffusivity += (weights @ diffusivity) * pull
    return diffusivity.mean()


def wave(moves, dt, groups=20, members=100, points=100):
    generator, dx = np.random.default_rng(1), 2 * np.pi / points
    amplitudes = 1 / (1 + np.fft.rfftfreq(points, 1 / points)[:, None] ** 2)
    start = np.fft.irfft(
        amplitudes * np.fft.rfft(generator.standard_normal((2, points, members)), axis=1), axis=1
    )
    states = np.repeat((start / start.std()).reshape(1, -1, members), groups, axis=0)
    log_c, scores = generator.normal(0.3, 0.5, groups), np.zeros(groups)
    reading_noise = np.eye(points) * 1e-4 / (dx * dt)
    for reading in moves / dt:
        kicks = generator.standard_normal((points, members)) * 0.02 * (dt / dx) ** 0.5
        for index, state in enumerate(states):
            u, v = state[:points], state[points:]
            miss = reading - v.mean(axis=1)
            spread = v - v.mean(axis=1, keepdims=True)
            covariance = state @ spread.T / (members - 1)
            root = cho_factor(covariance[points:] + reading_noise, check_finite=False)
            solved = cho_solve(root, miss[:, None] - spread / 2, check_finite=False)
            scores[index] -= miss @ solved.mean(axis=1) / 2 + np.log(root[0].diagonal()).sum()
            state += covariance @ solved
            v += second_difference(np.exp(log_c[index]) * u + 0.001 * v) * (dt / dx**2)
            u += dt * v
            v += kicks
        weights = np.exp(scores - scores.max())
        weights /= weights.sum()
        if groups * weights @ weights >= 4 / 3:
            mixing = groups * ot.emd(weights, [], np.subtract.outer(log_c, log_c) ** 2).T
            states = (mixing @ states.reshape(groups, -1)).reshape(states.shape)
            log_c, scores = mixing @ log_c, np.zeros(groups)
    return log_c.mean()


def filter_runs(readings, dt, drift, centre, groups=40, members=100, Q=0.5, R=0.01):
    """Each group's log-likelihood, when the first of two states is read and the second is noisy."""
    generator = np.random.default_rng(1)
    parameters = generator.lognormal(np.log(centre), 0.1, (groups, 2)).T[..., None]
    state, scores = np.zeros((2, groups, members)), np.zeros(groups)
    state[0] = 1
    for row, reading in enumerate(readings[1:, 0].tolist()):
        slope = np.array(drift(row * dt, state, parameters))
        slopes = slope.copy()
        for reach, weight in ((dt / 2, 2), (dt / 2, 2), (dt, 1)):
            slope = np.array(drift(row * dt + reach, state + reach * slope, parameters))
            slopes += weight * slope
        state += dt / 6 * slopes
        state[1] += generator.normal(0, (Q * dt) ** 0.5, members)
        predicted = state[0].mean(axis=1)
        spread, miss = state[0] - predicted[:, None], reading - predicted
        covariance = (state * spread).sum(axis=2) / (members - 1)
        variance = covariance[0] + R
        scores -= 0.5 * (np.log(variance) + miss * miss / variance)
        damping = 1 / (1 + (R / variance) ** 0.5)
        state += (covariance / variance)[..., None] * (miss[:, None] - damping[:, None] * spread)
    return scores
