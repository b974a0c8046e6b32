"""Effective samples a second beside NumPyro's NUTS, on three kinds of model.

    python benchmarks/nuts.py --peer PYTHON

PYTHON is that of an environment with NumPyro. Both sides are timed on their second run, after
compiling, and in processor seconds. NUTS's size is its worst parameter's, from 500 draws after 500
of warm-up. It gets the best form of each model: a closed form for the doses, an exact transition
for the linear model, and the hybrid's own RK4 step for the ODE.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

MEDIANS = {
    "ode": [1, 0.05, 1, 0.05, 0.25],
    "linear": [1, 0.5, 0.5],
    "effects": [0.005, 1.4, 3, 0.4, 0.4],
}
PRIOR_SD = 0.5  # of the logs
DOSES = 12.0 * np.arange(8)


def predation(t, x, a):
    return [x[0] * (a[0] - a[1] * x[1]), x[1] * (a[3] * x[0] - a[2])]


def cases():
    """Each model, and its simulated readings."""
    import pandas as pd
    from scipy import integrate, linalg, stats

    import distenkbf as dk

    def priors(name, names):
        return {
            n: stats.lognorm(PRIOR_SD, scale=m) for n, m in zip(names, MEDIANS[name], strict=True)
        }

    rng, times = np.random.default_rng(0), np.arange(21.0)
    truth = {"args": ([0.55, 0.028, 0.8, 0.024],), "t_eval": times, "rtol": 1e-9}
    logs = np.log(integrate.solve_ivp(predation, [0, 20], [33, 6], **truth).y.T)
    logs += rng.normal(0, 0.25, logs.shape)
    model = dk.Model(predation, Q=0, x0=[33, 6], parameters=priors("ode", "abcde"))
    sensor = {"h": lambda t, x, a: np.log(x), "R": lambda a: a[4] ** 2}
    yield "ode", model, dk.Observations("discrete", (times, logs), **sensor), logs

    step, x, path = linalg.expm(np.array([[0, 1], [-1.2, -0.4]]) / 20), np.zeros(2), []
    for _ in range(5000):
        path.append(x[0])
        x = step @ x + [0, rng.normal(0, 0.6 / 20**0.5)]
    values = path[::10] + rng.normal(0, 0.2, 500)
    noise = {"Q": lambda a: [0, a[2] ** 2], "x0": [0, 0], "parameters": priors("linear", "abc")}
    model = dk.Model(lambda t, x, a: [x[1], -a[0] * x[0] - a[1] * x[1]], **noise)
    yield (
        "linear",
        model,
        dk.Observations("discrete", (np.arange(500) / 2, values), observe=[0], R=0.04),
        values,
    )

    times = np.sort(rng.uniform(1, 150, (60, 3)))
    clearance, volume = np.exp(rng.normal(np.log([0.005, 1.4]), 0.45, (60, 2))).T[..., None]
    since = times[..., None] - DOSES
    levels = 6 / volume * (np.exp(-(clearance / volume)[..., None] * since) * (since > 0)).sum(2)
    levels += rng.normal(0, 2.8, levels.shape)
    rows = [(k, t, 6, np.nan) for k in range(60) for t in DOSES]
    rows += [(k, times[k, n], 0, levels[k, n]) for k in range(60) for n in range(3)]
    table = pd.DataFrame(sorted(rows), columns=["id", "t", "dose", "y"])
    own = priors("effects", ["CL", "V", "error", "CL_sd", "V_sd"])
    sds = {name: own.pop(f"{name}_sd") for name in ("CL", "V")}
    model = dk.Model(
        lambda t, x, a, u: u[0] - a[0] / a[1] * x, Q=0, x0=[0], parameters=own, random_effects=sds
    )
    sensor = {"h": lambda t, x, a: x / a[1], "R": lambda a: a[2] ** 2, "time": "t", "series": "id"}
    doses = {"columns": "dose", "interpolation": "impulse"}
    yield (
        "effects",
        model,
        dk.Observations("discrete", table, inputs=doses, **sensor),
        np.array([times, levels]),
    )


def nuts(name, path, steps):
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions, infer

    numpyro.enable_x64()
    data = jnp.array(np.load(path))

    def ode(a):
        def rate(x):
            return jnp.array(predation(0, x, a)) / steps

        def advance(x, _):
            k2 = rate(x + (k1 := rate(x)) / 2)
            k3 = rate(x + k2 / 2)
            return x + (k1 + 2 * (k2 + k3) + rate(x + k3)) / 6, x

        path = jax.lax.scan(advance, jnp.array([33.0, 6]), length=20 * steps + 1)[1][::steps]
        return distributions.Normal(jnp.log(path), a[4]).log_prob(data).sum()

    def linear(a):
        drift, noise = jnp.array([[0, 1], [-a[0], -a[1]]]), jnp.diag(jnp.array([0, a[2] ** 2]))
        blocks = jax.scipy.linalg.expm(jnp.block([[-drift, noise], [0 * noise, drift.T]]) / 2)
        F = blocks[2:, 2:].T

        def take(state, y):
            mean, P = state
            gain, miss = P[0] / (S := P[0, 0] + 0.04), y - mean[0]
            P = F @ (P - S * jnp.outer(gain, gain)) @ F.T + F @ blocks[:2, 2:]
            return (F @ (mean + gain * miss), P), -(miss**2 / S + jnp.log(S)) / 2

        return jax.lax.scan(take, (jnp.zeros(2), jnp.zeros((2, 2))), data)[1].sum()

    def effects(a):
        scores = numpyro.sample("z", distributions.Normal().expand([2, 60, 1]))
        clearance, volume = a[:2, None, None] * jnp.exp(a[3:, None, None] * scores)
        since = data[0][..., None] - DOSES
        left = jnp.exp(-(clearance / volume)[..., None] * abs(since)) * (since > 0)
        return distributions.Normal(6 / volume * left.sum(2), a[2]).log_prob(data[1]).sum()

    def posterior():
        a = numpyro.sample("a", distributions.LogNormal(np.log(MEDIANS[name]), PRIOR_SD))
        numpyro.factor("readings", {"ode": ode, "linear": linear, "effects": effects}[name](a))

    kernel = infer.NUTS(posterior, init_strategy=infer.init_to_median)
    state = kernel.init(jax.random.key(0), 500, None, (), {})

    @jax.jit
    def chain(state):
        def step(state, _):
            return (state := kernel.sample(state, (), {})), state.z["a"]

        return jnp.exp(jax.lax.scan(step, state, length=1000)[1][500:])

    for _ in range(2):
        start, draws = time.process_time(), np.array(chain(state))
    size = numpyro.diagnostics.effective_sample_size(draws[None]).min()
    print(json.dumps([time.process_time() - start, size, draws.mean(0).tolist()]))


def compare(peer):
    from tabulate import tabulate

    import distenkbf as dk

    rows = []
    for name, model, observations, data in cases():
        for _ in range(2):
            start, result = time.process_time(), dk.run(model, observations, "hybrid")
        ours = (seconds := time.process_time() - start), result.refine_ess / seconds
        words = result.attrs["step"].split()
        steps = words[words.index("to") + 1] if "up" in words else "1"
        with tempfile.TemporaryDirectory() as folder:
            np.save(path := Path(folder) / "data.npy", data)
            command = [peer, __file__, "--nuts", name, path, steps]
            printed = subprocess.run(
                command, check=True, stdout=subprocess.PIPE, timeout=900
            ).stdout
        seconds, size, means = json.loads(printed)
        gap = abs((means - result.posterior_mean) / result.posterior_std).max()
        rows.append([name, *ours, seconds, size / seconds, gap])
    headers = [
        "model",
        "our seconds",
        "samples a second",
        "NUTS's",
        "its samples",
        "largest gap, sd",
    ]
    print(tabulate(rows, headers, "github", floatfmt=".3g"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", default=sys.executable)
    parser.add_argument("--nuts", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    if arguments.nuts:
        nuts(*arguments.nuts[:2], int(arguments.nuts[2]))
    else:
        compare(arguments.peer)
