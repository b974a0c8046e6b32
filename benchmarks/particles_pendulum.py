"""PMMH from `particles` on the pendulum. efficiency.py runs it, with that package's Python.

It is given every help: it starts at the posterior's mean, and steps by the posterior's covariance.
Its accepted moves, which are what it reports, exceed its effective sample size.
"""

import json
import sys
import time

import numpy as np
from particles import distributions, mcmc, state_space_models

DT, Q, R, PARTICLES, STEPS = 0.05, 0.5, 0.01, 1000, 50


class Pendulum(state_space_models.StateSpaceModel):
    def rate(self, x):
        gravity, friction = np.exp([self.log_a, self.log_b])
        return np.array([x[1], -gravity * np.sin(x[0]) - friction * x[1]])

    def PX0(self):
        return distributions.IndepProd(distributions.Dirac(1.0), distributions.Dirac(0.0))

    def PX(self, t, xp):
        x = xp.T
        k1 = self.rate(x)
        k2 = self.rate(x + DT / 2 * k1)
        k3 = self.rate(x + DT / 2 * k2)
        angle, speed = x + DT / 6 * (k1 + 2 * k2 + 2 * k3 + self.rate(x + DT * k3))
        return distributions.IndepProd(
            distributions.Dirac(angle), distributions.Normal(speed, (Q * DT) ** 0.5)
        )

    def PY(self, t, xp, x):
        return distributions.Normal(x[:, 0], R**0.5)


readings, pilot = np.load(sys.argv[1])[:, 0], json.loads(sys.argv[2])
prior = distributions.StructDist(
    {"log_a": distributions.Normal(np.log(9), 0.3), "log_b": distributions.Normal(np.log(0.4), 0.5)}
)
np.random.seed(0)  # noqa: NPY002
for values, steps in ((readings[:5], 2), (readings, STEPS)):  # The first compiles its kernels.
    chain = mcmc.PMMH(
        ssm_cls=Pendulum,
        prior=prior,
        data=values,
        Nx=PARTICLES,
        niter=steps,
        theta0=np.array([tuple(pilot["log_mean"])], prior.dtype),
        adaptive=False,
        rw_cov=2 * np.array(pilot["log_cov"]),
    )
    start = time.perf_counter()
    chain.run()
means = [np.exp(chain.chain.theta[name]).mean() for name in ("log_a", "log_b")]
print(json.dumps({"seconds": time.perf_counter() - start, "size": chain.nacc, "mean": means}))
