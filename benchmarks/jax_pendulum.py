"""numpy_filters.filter_runs of the pendulum in JAX. Run with JAX's Python on a .npy of readings."""

import json
import os
import sys
import time

import numpy as np

GROUPS, MEMBERS, DT, Q, R = 40, 100, 0.05, 0.5, 0.01

# XLA sizes its thread pools by the cores that it may use when it is imported.
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "1"}

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402


def drift(x, a):
    return jnp.stack([x[1], -a[0] * jnp.sin(x[0]) - a[1] * x[1]])


def log_likelihood(a, readings, kicks):
    def take_row(x, row):
        reading, kick = row
        k1 = drift(x, a)
        k2 = drift(x + DT / 2 * k1, a)
        k3 = drift(x + DT / 2 * k2, a)
        k4 = drift(x + DT * k3, a)
        x = (x + DT / 6 * (k1 + 2 * k2 + 2 * k3 + k4)).at[1].add(kick)
        predicted = x[0].mean()
        spread, miss = x[0] - predicted, reading - predicted
        covariance = (x * spread).sum(axis=1) / (MEMBERS - 1)
        variance = covariance[0] + R
        x += jnp.outer(covariance / variance, miss - spread / (1 + jnp.sqrt(R / variance)))
        return x, -0.5 * (jnp.log(variance) + miss * miss / variance)

    start = jnp.zeros((2, MEMBERS)).at[0].set(1.0)
    return jax.lax.scan(take_row, start, (readings, kicks))[1].sum()


def filter_runs(key, parameters, readings):
    kicks = (Q * DT) ** 0.5 * jax.random.normal(key, (len(readings), MEMBERS))
    return jax.vmap(log_likelihood, (0, None, None))(parameters, readings, kicks)


if __name__ == "__main__":
    parameters = np.random.default_rng(1).lognormal(np.log([9.8, 0.3]), 0.1, (GROUPS, 2))
    given = jax.random.key(1), jnp.array(parameters), jnp.array(np.load(sys.argv[1])[1:, 0])
    compiled = jax.jit(filter_runs).lower(*given).compile()
    compiled(*given).block_until_ready()
    start = time.perf_counter()
    scores = compiled(*given).block_until_ready()
    seconds = time.perf_counter() - start
    assert scores.dtype == np.float64 and np.isfinite(scores).all()
    print(json.dumps({"seconds": seconds, "version": jax.__version__}))
