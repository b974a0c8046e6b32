"""Linear SDEs, simulated and filtered by their exact transitions."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numba import njit

from .problem import Problem


def stack(rows, n):
    """Numbers and length-n arrays, as one array of shape (n, rows)."""
    stacked = np.empty((n, len(rows)))
    for k, row in enumerate(rows):
        stacked[:, k] = row
    return stacked


def covariances(given, a, size):
    """A number, a diagonal, a matrix or a function of the parameters, as (n, size, size)."""
    given, n = given(a) if callable(given) else given, a.shape[1]
    if not isinstance(given, list):
        given = [given] * size
    if isinstance(given[0], list):
        return np.stack([stack(row, n) for row in given], axis=1)
    return stack(given, n)[:, :, None] * np.eye(size)


def transposed(matrices):
    return matrices.swapaxes(-1, -2)


def transitions(F, b, Q, spans):
    """Matrix, offset and noise covariance of dX = (F X + b) dt + Q^½ dW, for each system and span.

    Van Loan's exponential overflows for stiff systems, so it is taken on a short step and doubled.
    """
    n, size = b.shape
    block = np.zeros((n, 1, 2 * size + 1, 2 * size + 1))
    block[:, 0, :size, :size], block[:, 0, size:-1, size:-1] = F, -transposed(F)
    block[:, 0, :size, size:-1], block[:, 0, :size, -1] = Q, b
    reach = np.linalg.norm(F, axis=(1, 2))[:, None] * spans
    doublings = np.ceil(np.log2(np.maximum(16 * reach, 1)))
    block = block * (spans / 2**doublings)[..., None, None]
    exponential = identity = np.eye(2 * size + 1)
    for order in range(7, 0, -1):
        exponential = identity + block @ exponential / order
    A, offset = exponential[..., :size, :size].copy(), exponential[..., :size, -1:].copy()
    noise = exponential[..., :size, size:-1] @ transposed(A)
    for done in range(int(doublings.max())):
        short = doublings > done
        half = A[short]
        noise[short] += half @ noise[short] @ transposed(half)
        offset[short] += half @ offset[short]
        A[short] = half @ half
    return A, offset[..., 0], noise


@njit(error_model="numpy")
def kalman_filter(A, offset, noise, H, R, mean, cov, span_of_row, values, totals):
    """Adds each system's log-likelihood to `totals`. R holds diagonals; mean and cov are spent."""
    size = mean.shape[1]
    work, AP = np.empty(size), np.empty((size, size))
    for n in range(len(totals)):
        x, P = mean[n], cov[n]
        for row in range(len(values)):
            if row:
                span = span_of_row[row - 1]
                for i in range(size):
                    work[i] = offset[n, span, i]
                    for j in range(size):
                        work[i] += A[n, span, i, j] * x[j]
                        entry = 0.0
                        for k in range(size):
                            entry += A[n, span, i, k] * P[k, j]
                        AP[i, j] = entry
                for i in range(size):
                    x[i] = work[i]
                    for j in range(i + 1):
                        entry = noise[n, span, i, j]
                        for k in range(size):
                            entry += AP[i, k] * A[n, span, j, k]
                        P[i, j] = P[j, i] = entry
            for k in range(len(H)):
                miss, S = values[row, k], R[n, k]
                if np.isnan(miss):
                    continue
                for i in range(size):
                    entry = 0.0
                    for j in range(size):
                        entry += P[i, j] * H[k, j]
                    work[i] = entry
                    S += H[k, i] * entry
                    miss -= H[k, i] * x[i]
                totals[n] -= (miss * miss / S + np.log(2 * np.pi * S)) / 2
                for i in range(size):
                    gain = work[i] / S
                    x[i] += gain * miss
                    for j in range(size):
                        P[i, j] -= gain * work[j]


def grown(array, extra):
    """With zeros for more states, on every axis but the first."""
    larger = np.zeros((len(array), *(length + extra for length in array.shape[1:])))
    larger[tuple(map(slice, array.shape))] = array
    return larger


def draw_normal(cov, generator):
    variances, directions = np.linalg.eigh(cov)
    return directions @ (np.sqrt(np.maximum(variances, 0)) * generator.normal(size=len(cov)))


@dataclass(kw_only=True)
class LinearProblem(Problem):
    """The matrices are read off the model's own drift, so that the two cannot differ."""

    # The angular frequency of a sinusoidal forcing, as a function of the parameters.
    frequency: Callable | None = None
    missing_share: float = 0.0

    def system(self, a):
        """The arguments of the filter, with any forcing and any observed path as further states."""
        n, x0 = a.shape[1], self.model["x0"]
        x0 = x0 if isinstance(x0, dict) else {"mean": x0, "cov": 0.0}
        size = len(x0["mean"])
        mean, cov = stack(x0["mean"], n), covariances(x0["cov"], a, size)

        def drift(t, x):
            return stack(self.model["drift"](t, np.repeat(x[:, None], n, axis=1), a), n)

        b, Q = drift(0.0, np.zeros(size)), covariances(self.model["Q"], a, size)
        F = np.stack([drift(0.0, unit) - b for unit in np.eye(size)], axis=2)
        H = np.eye(size)[self.sensor.get("observe", slice(None))]
        R = covariances(self.sensor["R"], a, len(H))

        if self.frequency:
            w = self.frequency(a)
            quarter, half = (drift(turn * np.pi / w, np.zeros(size)) for turn in (0.5, 1))
            level, sine, cosine = (b + half) / 2, size, size + 1
            F, Q, mean, cov, H = (grown(array, 2) for array in (F, Q, mean, cov, H))
            F[:, :size, sine], F[:, :size, cosine] = quarter - level, b - level
            F[:, sine, cosine], F[:, cosine, sine], mean[:, cosine] = w, -w, 1
            b, size = grown(level, 2), size + 2

        if self.kind != "discrete":
            F, b, Q, mean, cov = (grown(array, len(H)) for array in (F, b, Q, mean, cov))
            if self.kind == "integrated":
                F[:, size:, :size] = H
            else:
                lift = grown(np.vstack([np.eye(size), H]), len(H))
                F, b, Q = lift @ F, b @ lift.T, lift @ Q @ lift.T
            Q[:, size:, size:] += R
            H, R = np.eye(size + len(H))[size:], 0 * R

        variances = np.diagonal(R, axis1=1, axis2=2).copy()
        assert np.count_nonzero(R) == np.count_nonzero(variances), "R must be diagonal"
        spans, span_of_row = np.unique(np.diff(self.times).round(10), return_inverse=True)
        return *transitions(F, b, Q, spans), H, variances, mean, cov, span_of_row

    def simulate(self, generator):
        A, offset, noise, H, R, mean, cov, span_of_row = self.system(np.c_[self.truth])
        states = [mean[0] + draw_normal(cov[0], generator)]
        for span in span_of_row:
            moved = A[0, span] @ states[-1] + offset[0, span]
            states.append(moved + draw_normal(noise[0, span], generator))
        values = generator.normal(states @ H.T, np.sqrt(R[0]))
        values[1:][generator.random(values[1:].shape) < self.missing_share] = np.nan
        return values

    def log_likelihood(self, a, values):
        if self.kind != "discrete":
            # A path's first point only sets its level.
            values = values - values[0]
            values[0] = np.nan
        totals = np.zeros(a.shape[1])
        kalman_filter(*map(np.ascontiguousarray, (*self.system(a), values)), totals)
        return totals
