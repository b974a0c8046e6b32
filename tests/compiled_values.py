"""Comparing a compiled function with the original, far from where it was checked."""

import numpy as np

from distenkbf import _tracing
from distenkbf._tracing.loop import call_record

COMPILERS = {
    "h": _tracing.compile_observation,
    "step": _tracing.compile_step,
    "sigma": _tracing.compile_noise,
    "log_density": _tracing.compile_density,
}
EDGES = np.array([0.0, 0.5, 1.0, -1.0, 2.0, np.inf, -np.inf, np.nan])


def probes(states, parameters, inputs=0):
    rng = np.random.default_rng(0)
    x, a, u = (
        rng.uniform(0.2, 1.8, shape) for shape in ((states, 5), (parameters, 5), (3, inputs))
    )
    return _tracing.Probes((0.0, 0.6, 2.5), 0.01, x, a, u if inputs else None, np.array([2.0]))


def around(times):
    """Each of the times, and the doubles on either side of it."""
    times = np.array(times, float)
    return np.concatenate([times, np.nextafter(times, -np.inf), np.nextafter(times, np.inf)])


def scattered(rng, *shape):
    """Half are ordinary, a third have any sign and scale, and the rest are edges, such as NaN."""
    anywhere = rng.normal(size=shape) * 10 ** rng.uniform(-3, 1.5, shape)
    choices = [rng.uniform(0.2, 1.8, shape), anywhere, rng.choice(EDGES, shape)]
    return np.choose(rng.choice(3, shape, p=[1 / 2, 1 / 3, 1 / 6]), choices)


class Pair:
    """A function and its compiled form. A drift is compiled as an h, to show its own values."""

    def __init__(self, function, role="h", states=3, parameters=3, inputs=0):
        self._function, self._role = function, "h" if role == "drift" else role
        self._sizes, self._inputs = (states, parameters), inputs
        self._probes = probes(states, parameters, inputs)
        self._compiled = COMPILERS[self._role](function, self._probes)
        usual = self._probes
        self._shape = self._in_python(
            0.6, 0.01, usual.x, usual.a, np.ones(inputs), usual.reading
        ).shape

    def _in_python(self, t, dt, x, a, u, y):
        leading = {"step": (t, x.copy(), a, dt), "log_density": (t, y, x, a)}
        named = {"u": u} if self._inputs else {}
        with np.errstate(all="ignore"):
            value = self._function(*leading.get(self._role, (t, x, a)), **named)
        if isinstance(value, list | tuple):
            value = np.broadcast_arrays(*value, x[0])[:-1]
        return np.array(value, float)

    def values(self, t, x, a, u=(), y=(2.0,), dt=1.0):
        """The compiled values and Python's, which are NaN if it raises an error."""
        u, y, shape = np.array(u, float), np.array(y), (*self._shape[:-1], x.shape[1])
        try:
            expected = self._in_python(float(t), dt, x, a, u, y)
        except (ArithmeticError, AssertionError, LookupError, ValueError, UnboundLocalError):
            expected = np.full(shape, np.nan)
        with np.errstate(all="ignore"):
            expected = expected.sum(axis=1) if len(shape) == 3 else expected
        arrays = {
            "x": x.copy(),
            "a": a,
            "out": np.zeros_like(expected),
            "noise": np.ones(shape[-2:]),
        }
        vectors = {"line": np.concatenate([[t], u, np.zeros_like(u)]), "reading": y}
        stacks = {name: array[None] for name, array in arrays.items()}
        self._compiled.run(call_record(t, dt, stacks | vectors))
        return arrays["x" if self._role == "step" else "out"], expected

    def assert_equal_at(self, times, members=24):
        rng = np.random.default_rng(1)
        for t in times:
            x, a = (scattered(rng, size, members) for size in self._sizes)
            u, y = scattered(rng, self._inputs), np.round(2 * scattered(rng, 1), rng.integers(2))
            dt = float(rng.choice([0.01, 0.25, 1.0])) if self._role == "step" else 1.0
            found, expected = self.values(t, x, a, u, y, dt)
            # Elementary functions differ by a few ulps, which cancellation and angles magnify.
            if not np.allclose(found, expected, rtol=1e-9, atol=1e-11, equal_nan=True):
                np.testing.assert_allclose(found, expected, 1e-9, 1e-11, err_msg=f"t = {t!r}")
