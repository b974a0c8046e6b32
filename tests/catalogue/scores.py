"""A result against its reference."""

from typing import NamedTuple

import numpy as np


class Scores(NamedTuple):
    """For each parameter: the mean's error in exact sds, and the sd over the exact one."""

    z: np.ndarray
    ratio: np.ndarray

    @property
    def is_right(self):
        return bool(abs(self.z).max() <= 0.5 and 0.75 <= self.ratio.min() <= self.ratio.max() <= 1.33)


def scores(result, exact, in_logs=False):
    """`in_logs` takes the logs of positive parameters.

    Their own sd can be made by a far tail that holds a millionth of the mass.
    """
    found = np.array([result.posterior_mean, result.posterior_std])
    wanted = np.array([exact.mean, exact.std])
    for k, log_mean in enumerate(exact.log_mean):
        if in_logs and log_mean is not None:
            logs, weights = np.log(result.posterior_sample[:, k]), result.posterior_weight
            found[:, k] = weights @ logs, np.sqrt(weights @ (logs - weights @ logs) ** 2)
            wanted[:, k] = log_mean, exact.log_std[k]
    return Scores((found[0] - wanted[0]) / wanted[1], found[1] / wanted[1])
