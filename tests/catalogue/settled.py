"""A quicker Kalman filter for long, even records, which chains can afford."""

from dataclasses import dataclass

import numpy as np
from numba import njit

from .kalman import LinearProblem
from .problem import in_blocks


@njit(error_model="numpy", fastmath=True)
def settled_filter(A, offset, noise, R, x, P, values, tolerance):
    """The last axis is of systems, for the processor's vectors. Every state is read in each row.

    Once no forecast's variance changes by more than the tolerance, the gains stay as they are.
    """
    size, count = x.shape
    gains, AP, moved = np.zeros(P.shape), np.zeros(P.shape), np.zeros(x.shape)
    S, precisions, logs = np.zeros(x.shape), np.zeros(x.shape), np.zeros(count)
    totals, misses, change = np.zeros(count), np.zeros(count), 1.0
    for row in range(len(values)):
        if change > tolerance:
            change = 0.0
            logs[:] = 0.0
            for k in range(size):
                for n in range(count):
                    change = max(change, abs(S[k, n] / (P[k, k, n] + R[k, n]) - 1))
                    S[k, n] = P[k, k, n] + R[k, n]
                    precisions[k, n] = 1 / S[k, n]
                    logs[n] += np.log(2 * np.pi * S[k, n])
                for i in range(size):
                    for n in range(count):
                        gains[k, i, n] = P[i, k, n] * precisions[k, n]
                for i in range(size):
                    for j in range(size):
                        for n in range(count):
                            P[i, j, n] -= gains[k, i, n] * gains[k, j, n] * S[k, n]
            for i in range(size):
                for j in range(size):
                    AP[i, j] = 0.0
                    for k in range(size):
                        for n in range(count):
                            AP[i, j, n] += A[i, k, n] * P[k, j, n]
            for i in range(size):
                for j in range(size):
                    for n in range(count):
                        P[i, j, n] = noise[i, j, n]
                    for k in range(size):
                        for n in range(count):
                            P[i, j, n] += AP[i, k, n] * A[j, k, n]
        for k in range(size):
            for n in range(count):
                misses[n] = values[row, k] - x[k, n]
                totals[n] -= (misses[n] ** 2 * precisions[k, n] + logs[n] / size) / 2
            for i in range(size):
                for n in range(count):
                    x[i, n] += gains[k, i, n] * misses[n]
        for i in range(size):
            for n in range(count):
                moved[i, n] = offset[i, n]
            for j in range(size):
                for n in range(count):
                    moved[i, n] += A[i, j, n] * x[j, n]
        x, moved = moved, x
    return totals


@dataclass(kw_only=True)
class SettledProblem(LinearProblem):
    def likelihood_of(self, values):
        def log_likelihood(a):
            A, offset, noise, _, *rest, _ = self.system(a)
            arrays = A[:, 0], offset[:, 0], noise[:, 0], *rest
            return settled_filter(*(np.moveaxis(own, 0, -1).copy() for own in arrays), values, 1e-6)

        return lambda a: in_blocks(log_likelihood, a, 128)

    def finer_likelihood_of(self, values):
        return super().likelihood_of(values)
