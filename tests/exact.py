"""Answers that share no code with the package."""

import numpy as np
from scipy import stats
from scipy.linalg import expm
from scipy.special import logsumexp


def batch_filter(kind, F, Q, H, R, mean, cov, times, values, counts, smoothed=False):
    """The exact filter of an Euler-stepped linear model, by conditioning one joint Gaussian.

    Every state and reading is written as a linear function of all the noises. Returns the
    state's mean and sd at each row, and the log evidence. For short records only. If `smoothed`,
    every row's state is given all the readings.
    """
    nx, ny = len(F), len(H)
    size = 1 + nx + nx * sum(counts) + ny * len(times)
    used = 1

    def noise(covariance):
        nonlocal used
        values, vectors = np.linalg.eigh(covariance)
        terms = np.zeros((len(covariance), size))
        terms[:, used : used + len(covariance)] = vectors * np.sqrt(np.maximum(values, 0))
        used += len(covariance)
        return terms

    x, path = noise(cov), np.zeros((ny, size))
    x[:, 0] = mean
    states, readings = [x], [H @ x + noise(R) if kind == "discrete" else path]
    for span, count in zip(np.diff(times), counts, strict=True):
        dt = span / count
        for _ in range(count):
            moved = x + dt * F @ x + noise(Q * dt)
            path = path + (H @ (moved - x) if kind == "increments" else dt * H @ x)
            x = moved
        if kind != "discrete":
            path = path + noise(R * span)
        states.append(x)
        readings.append(H @ x + noise(R) if kind == "discrete" else path)

    rows, data, anchors, means, stds = np.empty((0, size)), [], {}, [], []
    for x, terms, row in zip(states, readings, values, strict=True):
        for k in np.flatnonzero(~np.isnan(row)):
            if kind != "discrete" and k not in anchors:
                anchors[k] = terms[k], row[k]
                continue
            origin, level = anchors.get(k, (0, 0))
            rows, data = np.vstack([rows, terms[k] - origin]), [*data, row[k] - level]
        S = rows[:, 1:] @ rows[:, 1:].T
        gain = np.linalg.solve(S, rows[:, 1:] @ x[:, 1:].T).T
        means.append(x[:, 0] + gain @ (data - rows[:, 0]))
        stds.append(np.linalg.norm(x[:, 1:] - gain @ rows[:, 1:], axis=1))
    if smoothed:
        gains = [np.linalg.solve(S, rows[:, 1:] @ x[:, 1:].T).T for x in states]
        pairs = list(zip(states, gains, strict=True))
        means = [x[:, 0] + gain @ (data - rows[:, 0]) for x, gain in pairs]
        stds = [np.linalg.norm(x[:, 1:] - gain @ rows[:, 1:], axis=1) for x, gain in pairs]
    return np.array(means), np.array(stds), stats.multivariate_normal(rows[:, 0], S).logpdf(data)


def scalar_increment_likelihood(rates, Q, R, x0, times, path):
    """Log-likelihood of each rate of dX = rate X dt + Q^½ dW, with dY = dX + R^½ dV."""
    mean, variance, total = x0 + 0 * rates, 0 * rates, 0 * rates
    for dt, move in zip(np.diff(times), np.diff(path), strict=True):
        slope = rates * dt
        S, cross = slope**2 * variance + (Q + R) * dt, (1 + slope) * slope * variance + Q * dt
        miss = move - slope * mean
        total -= (miss**2 / S + np.log(2 * np.pi * S)) / 2
        mean = (1 + slope) * mean + cross / S * miss
        variance = (1 + slope) ** 2 * variance + Q * dt - cross**2 / S
    return total


def local_level_likelihood(Q, R, mean, variance, readings):
    """Of a random walk read with error, for arrays of Q and R."""
    total = 0
    for reading in readings:
        S = variance + R
        total = total - ((reading - mean) ** 2 / S + np.log(2 * np.pi * S)) / 2
        mean, variance = mean + variance / S * (reading - mean), variance * R / S + Q
    return total


def wave_likelihood(log_c, path, dt=0.01):
    """Of the wave example, whose Fourier modes are independent two-state systems."""
    points = path.shape[1]
    dx, k = 2 * np.pi / points, np.fft.fftfreq(points, 1 / points)
    laplacian = -4 * np.sin(k * dx / 2) ** 2 / dx**2
    q, r, spectrum = 0.02**2 / dx, 1e-4 / dx, (1 + k**2) ** -2.0
    pull, damp = dt * np.exp(log_c)[:, None] * laplacian, 1 + dt * 0.001 * laplacian
    F = np.moveaxis(np.broadcast_arrays(1 + dt * pull, dt * damp, pull, damp), 0, -1)
    F = F.reshape(*pull.shape, 2, 2)
    mean = np.zeros((*pull.shape, 2), complex)
    cov = np.eye(2) * (spectrum / spectrum.mean())[:, None, None] + 0 * F
    total = 0
    for move in np.fft.fft(np.diff(path, axis=0), norm="ortho"):
        S, miss = dt**2 * cov[..., 1, 1] + r * dt, move - dt * mean[..., 1]
        total = total - (abs(miss) ** 2 / S + np.log(2 * np.pi * S)).sum(axis=1) / 2
        gain = dt * cov[..., 1] / S[..., None]
        mean = (F @ (mean + gain * miss[..., None])[..., None])[..., 0]
        cov = (
            F @ (cov - gain[..., None] * gain[..., None, :] * S[..., None, None]) @ F.swapaxes(2, 3)
        )
        cov[..., 1, 1] += q * dt
    return total


def grid_moments(grid, log_posterior):
    weights = np.exp(log_posterior - logsumexp(log_posterior))
    mean = (weights * grid).sum()
    return mean, np.sqrt((weights * (grid - mean) ** 2).sum())


def wave_posterior(path):
    """Mean and sd of log c under its N(0.3, 0.5²) prior, on grids that close in on the peak."""
    centre = 0.3
    for half_width in (1.6, 0.15, 0.02):
        grid = centre + np.linspace(-half_width, half_width, 41)
        log_posterior = wave_likelihood(grid, path) + stats.norm(0.3, 0.5).logpdf(grid)
        centre = grid[np.nanargmax(log_posterior)]
    return grid_moments(grid, log_posterior)


def linear_likelihood(F, Q, H, R, mean, cov, times, values):
    """Of discrete readings of dX = F X dt + Q^½ dW, with Van Loan's exact transitions."""
    F, Q, H, R, mean, cov = (np.array(each, float) for each in (F, Q, H, R, mean, cov))
    size, total, transitions = len(F), 0.0, {}
    for span, reading in zip(np.diff(times, prepend=times[0]), values, strict=True):
        if span not in transitions:
            blocks = expm(span * np.block([[-F, Q], [0 * F, F.T]]))
            move = blocks[size:, size:].T
            transitions[span] = move, move @ blocks[:size, size:]
        move, noise = transitions[span]
        mean, cov = move @ mean, move @ cov @ move.T + noise
        innovation, spread = reading - H @ mean, H @ cov @ H.T + R
        gain = np.linalg.solve(spread, H @ cov).T
        total -= innovation @ np.linalg.solve(spread, innovation) / 2
        total -= np.linalg.slogdet(2 * np.pi * spread)[1] / 2
        mean, cov = mean + gain @ innovation, cov - gain @ H @ cov
    return total
