"""Models as users write them compile, and give Python's values wherever they are called."""

import inspect
import re

import numpy as np
import pytest
from compiled_values import Pair, around
from ordinary_models import MODELS

from distenkbf._tracing import Untraceable

# Each with its reason, and some of the line that the reason must point to.
IN_PYTHON = {
    "substeps_of_fixed_length": ("plain number", "range(count)"),
    "kuramoto_by_order_parameter": ("complex128", "1j"),
    "double_pendulum": ("numpy.linalg.solve", "solve"),
    "spectral_diffusion": ("numpy.fft", "rfftfreq"),
    "engine_map": ("calls scipy.interpolate.RegularGridInterpolator", "TORQUE"),
    "exactly_discretised_oscillator": ("calls scipy.linalg.expm", "expm"),
}
# Where the models' tables end, and their pieces meet.
TABLE_TIMES = [-102, -101, -1, 0, 1, 7, 10, 25, 60, 100, 101]


def pair_for(name):
    role, function, *sizes = MODELS[name]
    return Pair(function, role, *sizes)


def times_for(function):
    """Every number in its source may be a switching time."""
    source = inspect.getsource(function if inspect.isfunction(function) else type(function))
    numbers = {float(number) for number in re.findall(r"\b\d+\.?\d*", source)}
    if not re.search(r"\bt\b", source.split("(t, ", 1)[-1]):
        return [0.0] * 8
    rng = np.random.default_rng(2)
    return [*around([*numbers, *TABLE_TIMES]), *rng.uniform(-5, 110, 20), 400.5]


@pytest.mark.parametrize("name", [name for name in MODELS if name not in IN_PYTHON])
def test_compiled_values_are_pythons(name):
    pair_for(name).assert_equal_at(times_for(MODELS[name].function))


@pytest.mark.parametrize("name", IN_PYTHON)
def test_the_rest_say_which_line_stops_them(name):
    reason, words = IN_PYTHON[name]
    with pytest.raises(Untraceable, match=reason) as refusal:
        pair_for(name)
    file, line = re.search(r"\((\w+\.py), line (\d+)\)$", str(refusal.value)).groups()
    module = inspect.getmodule(MODELS[name].function)
    assert module.__file__.endswith(file)
    assert words in inspect.getsource(module).splitlines()[int(line) - 1]


def test_nine_in_ten_compile():
    assert len(MODELS) >= 100 and len(IN_PYTHON) <= len(MODELS) / 10
