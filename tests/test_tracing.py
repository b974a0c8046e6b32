import contextlib
import cProfile
import ctypes
import functools
import itertools
import logging
import math
import mmap
import os
import random
import re
import runpy
import sys
import time
from math import cos
from pathlib import Path

import numba
import numpy as np
import pytest
import scipy.linalg
import scipy.special

from distenkbf._tracing import (
    Probes,
    Untraceable,
    compile_drift,
    compile_noise,
    compile_observation,
    compile_step,
    machine,
)
from distenkbf._tracing.loop import call_record

EXAMPLES = Path(__file__).parents[1] / "examples"
F = np.array([[0.0, 1.0, 0.0], [-2.0, -0.3, 0.0], [0.5, 1.0, -1.0]])
TENSOR = np.arange(27.0).reshape(3, 3, 3) % 4 - 1
COLUMN = np.array([[1.0], [2.0], [-3.0]])
KNOTS, HEIGHTS = np.array([0.1, 0.5, 0.7, 1.3]), np.array([1.0, -2.0, 0.5, 3.0])


def uniform(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).uniform(0.2, 1.8, shape)


def probes(states=3, parameters=3):
    return Probes((0.0, 0.6, 2.5), 0.01, uniform(states, 5), uniform(parameters, 5, seed=1))


def run(compiled, t=0.3, dt=0.01, **arrays):
    arrays = {name: array if array.ndim == 3 else array[None] for name, array in arrays.items()}
    compiled.run(call_record(t, dt, arrays))


def rows(value):
    return np.array(np.broadcast_arrays(*value), dtype=float)


def integrate(drift, integrator, t, x, a, dt):
    k1 = rows(drift(t, x, a))
    if integrator == "euler":
        return x + dt * k1
    k2 = rows(drift(t + dt / 2, x + dt / 2 * k1, a))
    k3 = rows(drift(t + dt / 2, x + dt / 2 * k2, a))
    k4 = rows(drift(t + dt, x + dt * k3, a))
    return x + dt / 6 * (k1 + 2 * (k2 + k3) + k4)


def assert_same_step(drift, states, parameters=3, integrator="rk4", tolerance=0.0):
    compiled = compile_drift(drift, integrator, probes(states, parameters))
    x, a = uniform(states, 37), uniform(parameters, 37, seed=1)
    expected = integrate(drift, integrator, 0.3, x, a, 0.01)
    run(compiled, x=x, a=a)
    np.testing.assert_allclose(x, expected, rtol=tolerance, atol=tolerance)


def evaluate(function, x):
    """The compiled and NumPy's values of function(x), whose rows are as many as x's."""
    compiled = compile_step(lambda t, x, a, dt: function(x), probes(len(x), 0))
    found = x.copy()
    run(compiled, x=found)
    with np.errstate(all="ignore"):
        return found, rows(function(x))


@pytest.fixture(params=["host", "plain"])
def processor(request, monkeypatch):
    """Also a processor with short vectors and no masked instructions."""
    machine.host()
    if request.param == "plain":
        monkeypatch.setattr(machine, "host", lambda: machine.Processor("", ""))


def pendulum(t, x, a):
    angle, speed = x
    return np.array([speed, -a[0] * np.sin(angle) - a[1] * speed + 0.3 * np.cos(2 * t)])


def lorenz63(t, x, a):
    return 10 * (x[1] - x[0]), x[0] * (28 * a[0] - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]


def sir(t, x, a):
    s, i, _ = x
    infections = np.where(t > 0.302, 0.5, 1) * a[0] * s * i / x.sum(axis=0)
    return np.stack([-infections, infections - a[1] * i, a[1] * i])


def lotka_volterra(t, x, a):
    out = np.empty_like(x)
    out[0] = x[0] * (a[0] - x[1])
    out[1] = x[1]
    out[1] *= x[0] - a[1]
    return out


def van_der_pol(t, x, a):
    out = np.zeros(x.shape)
    out[0], out[1] = x[1], a[0] * (1 - x[0] ** 2) * x[1] - x[0]
    return out


def fitzhugh_nagumo(t, x, a):
    v, w = x
    return [v - v**3 / 3 - w + math.sin(t) * cos(t), 0.08 * (v + a[0] - a[1] * w)]


def repressilator(t, x, a):
    return a[0] / (1 + np.roll(x, 1, axis=0) ** a[1]) - x**2.5 / (0.5**2.5 + x**2.5)


def lorenz96(t, x, a):
    return (np.roll(x, -1, 0) - np.roll(x, 2, 0)) * np.roll(x, 1, 0) - x + a[0] + t


def ring_of_oscillators(t, x, a):
    return np.sin(np.roll(x, 1, 0) - x) + np.exp(-x * t) * np.tanh(x)


@pytest.mark.parametrize("integrator", ["euler", "rk4"])
@pytest.mark.parametrize(
    ("drift", "states", "tolerance"),
    [
        (lorenz63, 3, 0),
        (sir, 3, 0),
        (lotka_volterra, 2, 0),
        (van_der_pol, 2, 0),
        (lorenz96, 40, 0),
        (pendulum, 2, 1e-15),
        (fitzhugh_nagumo, 2, 1e-15),
        (repressilator, 3, 1e-15),
        (ring_of_oscillators, 20, 1e-15),
    ],
)
def test_models_agree_with_numpy(drift, states, tolerance, integrator):
    assert_same_step(drift, states, integrator=integrator, tolerance=tolerance)


def test_a_large_drift_is_shared_by_the_stages_and_keeps_its_bits():
    assert_same_step(lorenz96, 80)


@pytest.mark.parametrize(
    ("name", "states", "parameters"),
    [
        ("advection_diffusion", 64, 2),
        ("averaging", 2, 2),
        ("double_well", 1, 0),
        ("drifter", 6, 1),
        ("homogenisation", 2, 1),
        ("lorenz63", 3, 0),
        ("nile", 1, 2),
        ("two_modes", 1, 1),
        ("two_scale", 2, 1),
    ],
)
def test_examples(name, states, parameters):
    drift = runpy.run_path(str(EXAMPLES / name / f"{name}_model.py"))["drift"]
    assert_same_step(drift, states, parameters, "euler", 1e-14)


def rotation(t, x, a):
    turn = np.eye(3)
    turn[0, 1] = np.sin(t)
    return turn @ np.array([[1, t, 0], [0, 1, 0], [0, 0, 2]]) @ x


def through_views(t, x, a):
    y = x.copy()
    first = y[0]
    first += 1
    y[1:] -= y[:-1]
    y[y < 0] = 0
    y[2, x[0] > 1] = t
    np.multiply(y, a, out=y)
    return y


def counted(t, x, a):
    states, members = x.shape
    out = np.full((states, members), 2.0)
    for i in range(1, states):
        out[i] += x[i - 1] * np.ones(members)
    return out


def constant_scratch(t, x, a):
    matrix = np.zeros((3, 3))
    np.fill_diagonal(matrix, 2.0)
    return np.linalg.inv(matrix) @ x


def imports_for_itself(t, x, a):
    import numpy

    rate = numpy.array([x[1], -x[0], x[2]])
    rate *= a
    return numpy.sin(rate) + F @ rate


def quiet(t, x, a):
    with np.errstate(all="ignore"):
        return np.log(x - 1)


class Model:
    rate = 2.0

    def __call__(self, t, x, a):
        return self.rate * van_der_pol(t, x, a)


IDIOMS = [
    *(rotation, through_views, counted, constant_scratch, imports_for_itself, quiet),
    *(Model(), Model().__call__, functools.partial(van_der_pol)),
    lambda t, x, a: F @ x + np.dot(F, a) + F.dot(x) + (x.T @ F.T).T,
    lambda t, x, a: [F[1] @ x, 1.5, t, 0 * x[0]],
    lambda t, x, a: np.einsum("ijk,jn,kn->in", TENSOR, x, x) + np.einsum("ij,j...", F, x).T,
    lambda t, x, a: np.einsum("ij,j...->i...", F, x),
    lambda t, x, a: np.tensordot(F, x, 1) + np.tensordot(TENSOR, x[:, None] * a, ([2, 0], [0, 1])),
    lambda t, x, a: (TENSOR @ x).sum(0),
    lambda t, x, a: np.vstack([x[0], a[::-1], np.concatenate(np.split(x, 3)[1:]), x[[2, 0]]]),
    lambda t, x, a: np.asarray([x[0], np.ones_like(x[0]), np.zeros(len(x[0]))], dtype=float),
    lambda t, x, a: [x.mean(0), np.prod(x, axis=0), np.linalg.norm(x, axis=0), x.max(axis=0)],
    lambda t, x, a: x - x.mean(axis=0, keepdims=True) + np.cumsum(x, axis=0) * COLUMN + sum(x),
    lambda t, x, a: np.diff(np.pad(x, ((1, 1), (0, 0))), 2, axis=0),
    lambda t, x, a: np.where((x > 1) & ~(a < 1) | (x == a), x, -1) + (x > a) * 2 + (t > 1) * x,
    lambda t, x, a: (x > 1).astype(float) + (x > 1).sum(axis=0) + np.any(a > 1.5, axis=0),
    lambda t, x, a: np.clip(x, 0.5, a) + x.clip(min=1) + np.select([x < 1, x < 1.5], [a, x], 7),
    lambda t, x, a: np.interp(t, KNOTS, HEIGHTS) + np.interp(x, KNOTS, HEIGHTS, left=9),
    lambda t, x, a: np.cross(x, a, axis=0) + np.polyval([1, -2, 3], x) + 2**x + x**-2 + x**0,
    lambda t, x, a: scipy.special.expit(x) + scipy.special.erf(a) + np.logaddexp(x, a) + t % 1,
    lambda t, x, a: x.reshape(3, 1, -1)[:, 0] + np.outer([1, 2, 3], a[0]) + np.tile(x[0], (3, 1)),
]


@pytest.mark.parametrize("h", IDIOMS)
def test_what_people_write(h):
    compiled = compile_observation(h, probes())
    x, a = uniform(3, 21), uniform(3, 21, seed=1)
    for t in (0.0, 0.5, 0.6, 1.3, 2.0):
        value = rows(h(t, x, a))
        out = np.ones_like(value)
        run(compiled, t, 0.5, x=x, a=a, out=out)
        np.testing.assert_allclose(out, 1 + 0.5 * value, rtol=1e-13, atol=1e-13)


def test_a_step_may_change_x():
    def step(t, x, a, dt):
        t += dt
        x[1] -= dt * a[0] * x[0] * t
        x[0] += dt * x[1]
        return x

    x, a = uniform(3, 19), uniform(3, 19, seed=1)
    expected = step(0.3, x.copy(), a, 0.01)
    run(compile_step(step, probes()), x=x, a=a)
    np.testing.assert_array_equal(x, expected)


def test_noise():
    x, a, noise, out = (
        uniform(3, 19),
        uniform(3, 19, seed=1),
        uniform(3, 19, seed=2),
        uniform(3, 19),
    )
    run(compile_noise(lambda t, x, a: a * np.sqrt(x), probes()), x=x, a=a, noise=noise, out=out)
    np.testing.assert_array_equal(out, 0.01 * (a * np.sqrt(x) * noise))

    def sigma(t, x, a):
        return F[:, :2, None] * x[:, None] + t * a[:2]

    run(compile_noise(sigma, probes()), x=x, a=a, noise=noise[:2], out=out)
    np.testing.assert_allclose(out, 0.01 * (sigma(0.3, x, a) * noise[:2]).sum(1), rtol=1e-15)


@pytest.mark.parametrize("groups", [0, 1, 3])
def test_any_number_of_members_in_any_layout(groups, processor):
    compiled = compile_drift(pendulum, "rk4", probes(2, 2))
    for members in (0, 1, 7, 8, 9, 16, 17, 33):
        buffer = uniform(3, 7, 40)
        x = buffer[:groups, 4:0:-2, 1 : 1 + members]
        a = np.broadcast_to(buffer[0, 5:, 1 : 1 + members], x.shape)
        expected = buffer.copy()
        for group, member in itertools.product(range(groups), range(1, 1 + members)):
            alone = slice(member, member + 1)
            run(compiled, x=expected[group, 4:0:-2, alone], a=expected[0, 5:, alone])
        run(compiled, x=x, a=a)
        np.testing.assert_array_equal(buffer, expected)


def test_nothing_is_read_beyond_a_row(processor):
    pages = np.frombuffer(mmap.mmap(-1, 2 * mmap.PAGESIZE))
    guard = ctypes.c_void_p(pages.ctypes.data + mmap.PAGESIZE)
    assert ctypes.CDLL(None).mprotect(guard, ctypes.c_size_t(mmap.PAGESIZE), 0) == 0
    x = pages[None, len(pages) // 2 - 19 : len(pages) // 2]
    run(compile_step(lambda t, x, a, dt: x + 1, probes(1, 0)), x=x)
    assert (x == 1).all()


SPECIAL = [0.0, 1.0, 2.0, 3.0, 0.5, 2.5, 5e-324, 1e-310, 709.7, 710, 745, 746, 2.0**53, 1e308]
SPECIAL = np.array([*SPECIAL, np.inf, *(-np.array(SPECIAL)), -np.inf, np.nan])


def assert_within_ulps(found, expected, ulps):
    ordinary = np.isfinite(expected) & (expected != 0)
    np.testing.assert_array_equal(found[~ordinary], expected[~ordinary])
    errors = np.abs(found[ordinary] - expected[ordinary]) / np.spacing(np.abs(expected[ordinary]))
    assert errors.max(initial=0) <= ulps


def wide_range():
    rng = np.random.default_rng(1)
    sizes = [10 ** rng.uniform(-limit, limit, 20000) for limit in (0.2, 3, 12, 308)]
    sizes += [np.arange(20000) * np.pi / 2, 1 + rng.normal(size=1000) * 1e-9]
    return np.concatenate([SPECIAL, *sizes, *(-size for size in sizes)])[None]


@pytest.mark.parametrize("name", ["sin", "cos", "exp", "log", "tanh"])
def test_polynomials(name, processor):
    found, expected = evaluate(getattr(np, name), wide_range())
    assert_within_ulps(found, expected, 4)
    assert (np.signbit(found) == np.signbit(expected))[~np.isnan(expected)].all()


def test_general_powers():
    rng = np.random.default_rng(2)
    base = np.abs(wide_range()[0, len(SPECIAL) :]) + 1e-320
    with np.errstate(all="ignore"):
        extreme = [base, rng.uniform(-740, 709, len(base)) / np.log(base)]
    whole = [rng.normal(size=9999) * 3, rng.integers(-40, 40, 9999)]
    pairs = np.hstack([extreme, whole, np.array(list(itertools.product(SPECIAL, repeat=2))).T])
    found, expected = evaluate(lambda x: [x[0] ** x[1], x[1]], pairs)
    assert_within_ulps(found, expected, 4)
    assert (np.signbit(found) == np.signbit(expected))[~np.isnan(expected)].all()


def test_other_functions():
    unary = "tan arctan arcsin arccos sinh cosh arcsinh arctanh expm1 log1p log10 log2 cbrt exp2"
    unary += " sqrt sign floor ceil rint trunc abs square reciprocal isnan isfinite deg2rad"
    binary = "arctan2 hypot mod fmod floor_divide maximum minimum fmax fmin heaviside copysign"
    unary, binary = ([getattr(np, name) for name in names.split()] for names in (unary, binary))
    x = np.ones((len(unary) + len(binary), len(SPECIAL) ** 2 + 999))
    x[:2] = np.hstack([np.array(list(itertools.product(SPECIAL, repeat=2))).T, uniform(2, 999) - 1])
    found, expected = evaluate(lambda x: [f(x[0]) for f in unary] + [f(*x[:2]) for f in binary], x)
    assert_within_ulps(found, expected, 4)


def test_zero_times_infinity_is_not_a_number():
    found, expected = evaluate(lambda x: 0 * x, SPECIAL[None])
    np.testing.assert_array_equal(found, expected)


EXACT_OPERATIONS = [
    *(np.add, np.subtract, np.multiply, np.divide, np.maximum, np.minimum),
    lambda x, y: np.where(x < y, x, -y),
    lambda x, y: np.sqrt(abs(x)) - y**2,
    lambda x, y: np.floor(x) * (y > 0.5),
    lambda x, y: np.clip(x, -1, 1) + np.sign(y),
]


@pytest.mark.parametrize("seed", range(30))
def test_random_arithmetic_has_numpys_bits(seed):
    rng = random.Random(seed)
    program = [(rng.choice(EXACT_OPERATIONS), *rng.choices(range(10 + i), k=2)) for i in range(30)]

    def drift(t, x, a):
        values = [*x, *a, t, 0.0, 1.0, -2.5]
        for operation, left, right in program:
            values.append(operation(values[left], values[right]))
        return [value + x[0] for value in values[-3:]]

    with np.errstate(all="ignore"):
        assert_same_step(drift, 3)


def test_each_request_is_traced_afresh_and_equal_code_is_shared():
    rate = 1.0

    def drift(t, x, a):
        return rate * x

    first = compile_drift(drift, "euler", probes())
    assert compile_drift(drift, "euler", probes()) is first
    rate = 2.0
    assert compile_drift(drift, "euler", probes()) is not first
    assert 0 < first.cost < compile_drift(pendulum, "rk4", probes(2)).cost


def branches(t, x, a):
    if (x > 100).any():
        return -x
    return x


def catches(t, x, a):
    try:
        return -x if t > 100 else x
    except Exception:
        return x


def suppresses(t, x, a):
    with contextlib.suppress(Exception):
        if t > 100:
            return -x
    return x


def counts(t, x, a):
    global CALLS
    CALLS += 1
    return x


def changes_its_argument(t, x, a):
    x *= 2
    return x


class Remembers:
    def __call__(self, t, x, a):
        self.last = t
        return x


CALLS, HISTORY, TALLY, TICKS = 0, [], np.zeros(1), itertools.count()
GENERATOR, LIBC, JITTED = np.random.default_rng(0), ctypes.CDLL(None), numba.njit(lambda x: x)
REFUSED = [
    (branches, r"^it mixes members \(test_tracing.py, line \d+\)$"),
    (catches, "catches exceptions"),
    (suppresses, "catches exceptions"),
    (counts, "changes CALLS"),
    (changes_its_argument, "changes its arguments"),
    (Remembers(), "changes"),
    (lambda t, x, a: x if t < 9 else x * max(a[0], 1), "branches on a state or a parameter"),
    (lambda t, x, a: x if t < 9 else x[:2], "different shapes"),
    (lambda t, x, a: x * sum(1 for k in range(1, 9) if np.sin(k * t) > 0), "ways through"),
    (lambda t, x, a: x * (3 ** int(t) % 7), "may grow too large"),
    (lambda t, x, a: x * (t > np.float32(0.1)), "computes in float32"),
    (lambda t, x, a: x * np.where(x > 1, t, np.float32(0.1)), "computes in float32"),
    (lambda t, x, a: x + (x > 1) * np.uint8(200) * 2, "computes in uint8"),
    (lambda t, x, a: np.exp(x > 1), "computes in float16"),
    (lambda t, x, a: x * np.sum([1, 2] * int(t)), "with a list"),
    (lambda t, x, a: x * x[x > 1].sum(), "other than element by element"),
    (lambda t, x, a: x * len(np.where(x > 1)[0]), "positions of a mask"),
    (lambda t, x, a: x if isinstance(t, float) else -x, "branches on a type"),
    (lambda t, x, a: x * F[: int(t)].sum(), "plain number"),
    (lambda t, x, a: x / x.shape[1], "number of members"),
    (lambda t, x, a: x if x.shape[1] < 50 else -x, "number of members"),
    (lambda t, x, a: x / len(x[0]), "number of members"),
    (lambda t, x, a: x - x.mean(), "mixes members"),
    (lambda t, x, a: np.roll(x, 1), "mixes members"),
    (lambda t, x, a: x * a[0, 0], "mixes members"),
    (lambda t, x, a: x * np.arange(len(x[0])), "treats members differently"),
    (lambda t, x, a: np.fft.fft(x, axis=0).real, "fft"),
    (lambda t, x, a: scipy.linalg.expm(F * t) @ x, "scipy"),
    (lambda t, x, a: scipy.special.fresnel(x)[0], "fresnel"),
    (lambda t, x, a: JITTED(x), "compiled code"),
    (lambda t, x, a: x * LIBC.abs(1), "compiled code"),
    (lambda t, x, a: x.astype(np.float32), "float32"),
    (lambda t, x, a: (x * 1j).imag, "complex"),
    (lambda t, x, a: x[:2], "wrong shape"),
    (lambda t, x, a: x[7], "IndexError"),
    (lambda t, x, a: print(t) or x, "calls print"),
    (lambda t, x, a: time.sleep(0) or x, "calls time.sleep"),
    (lambda t, x, a: [time.time(), x][1], "calls time.time"),
    (lambda t, x, a: [os.getcwd(), x][1], "calls os.getcwd"),
    (lambda t, x, a: logging.getLogger().debug("here") or x, "calls logging"),
    (lambda t, x, a: x if random.random() < 2 else -x, "random"),
    (lambda t, x, a: x if GENERATOR.random() < 2 else -x, "random"),
    (lambda t, x, a: x if np.random.rand() < 2 else -x, "random"),  # noqa: NPY002
    (lambda t, x, a: HISTORY.append(x) or x, "changes HISTORY"),
    (lambda t, x, a: [np.add(TALLY, 1, out=TALLY), x][1], "changes TALLY"),
    (lambda t, x, a: [next(TICKS), x][1], "iterator"),
    (lambda t, x, a: x * t.is_integer(), "is_integer"),
    (lambda t, x, a: x * a.__sizeof__(), "other results"),
]


@pytest.mark.parametrize(("drift", "reason"), REFUSED)
def test_refusals(drift, reason):
    with pytest.raises(Untraceable, match=reason) as refusal:
        compile_drift(drift, "euler", probes())
    assert re.search(r" \(test_tracing.py, line \d+\)$", str(refusal.value))
    assert all(type(kept) is np.ndarray for kept in HISTORY)


@pytest.mark.parametrize("states", [150, 1500, 100_000])
def test_a_large_model_is_refused_quickly(states):
    start = time.process_time()
    with pytest.raises(Untraceable, match="too large"):
        compile_drift(lambda t, x, a: lorenz96(t, lorenz96(t, x, a), a), "rk4", probes(states))
    assert time.process_time() - start < 1.5


def test_an_earlier_profiler_is_restored():
    def profiler(*_):
        pass

    sys.setprofile(profiler)
    try:
        compile_drift(lorenz63, "euler", probes())
        assert sys.getprofile() is profiler
    finally:
        sys.setprofile(None)
    with cProfile.Profile() as profile:
        compile_drift(lorenz63, "euler", probes())
    assert any(getattr(entry.code, "co_name", "") == "_check" for entry in profile.getstats())
