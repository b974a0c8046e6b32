"""The list of models, and the decorators that add to it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple


class Ordinary(NamedTuple):
    role: str
    function: Callable
    states: int
    parameters: int
    inputs: int


MODELS: dict[str, Ordinary] = {}


def listed(role, states, parameters, inputs=0):
    def add(function):
        name = getattr(function, "__name__", type(function).__name__)
        assert name not in MODELS
        MODELS[name] = Ordinary(role, function, states, parameters, inputs)
        return function

    return add


drift, step, h, sigma, log_density = (
    partial(listed, role) for role in ("drift", "step", "h", "sigma", "log_density")
)
