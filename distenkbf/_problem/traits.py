"""The facts about a problem that decide which filters can take it, and which are exact."""

from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .covariance import Covariance, diagonals, is_singular
from .data import Data
from .sensor import Operator, Sensor
from .start import Start


class Traits(NamedTuple):
    brownian_motions: int  # that `sigma` acts on; 0 with Q
    unknown_noise: str | None  # a noise level that depends on an estimated parameter
    is_deterministic: bool  # given the parameters, all members are alike
    is_weighted: bool  # the readings are not Gaussian, so members are weighed by their density
    reads_exactly: bool  # a discrete reading, or a combination of them, may be without error
    noise_is_correlated: bool  # the readings see the model's own noise
    has_plain_errors: bool  # above zero, and independent of each other and of the model's noise
    state_is_the_data: bool  # H = I, R = 0, a known start and no lost increment


def exact_values(R: Covariance, data: Data) -> Array:
    """Which of the data's values have no error."""
    is_exact = ~np.isnan(data.values) & ~diagonals(R.samples).any(axis=0)
    return is_exact if data.errors is None else is_exact & (data.errors == 0)


def has_exact_readings(sensor: Sensor, R: Covariance, data: Data | None) -> bool:
    if sensor.kind.accumulates:
        return False
    if sensor.has_errors and R.is_diagonal:
        return data is not None and bool(exact_values(R, data).any())
    return any(is_singular(sample) for sample in R.samples)


def follows_data(
    sensor: Sensor, operator: Operator, R: Covariance, origin: Start, data: Data | None
) -> bool:
    """Whether the data give the whole state, so that only parameters are unknown."""
    selection = operator.selection
    if not sensor.kind.sees_model_noise or selection is None or len(selection) < operator.states:
        return False
    if data is not None:
        firsts = data.values[data.starts]
        needed = np.delete(data.values, data.starts, 0) if sensor.differences else firsts
        if np.isnan(needed).any():
            return False
    is_lossy = sensor.differences and (data is None or sensor.gate is not None)
    is_known = origin.cov.is_zero and not origin.varies
    return R.is_zero and is_known and not (is_lossy or sensor.has_errors)
