"""DAPPER's LETKF on Lorenz-96 with 400 states, less its diagnostics. Run with DAPPER's Python."""

import json
import sys
import time

import dapper
import dapper.da_methods
import dapper.mods as modelling
import dapper.stats
import dapper.tools.progressbar
import numpy as np
from dapper.mods.Lorenz96 import step
from dapper.tools.localization import nd_Id_localization

STATES, ROWS = 400, int(sys.argv[1])

dapper.tools.progressbar.disable_progbar = True
dapper.set_seed(1)
start = np.random.default_rng(0).normal(2, 3.6, STATES)
sensor = modelling.partial_Id_Obs(STATES, np.arange(STATES)) | {"noise": 1}
# Its own Lorenz-96 set-up analyses two states at a time.
sensor["localizer"] = nd_Id_localization((STATES,), (2,))
hidden = modelling.HiddenMarkovModel(
    {"M": STATES, "model": step, "noise": 0},
    sensor,
    modelling.Chronology(0.05, dko=1, Ko=ROWS, BurnIn=0.005 * ROWS),
    modelling.GaussRV(mu=start, C=1.0),
)
truth, readings = hidden.simulate()
errors = []


def keep_error(stats, k, ko=None, kind=None, E=None, **others):
    if kind != "f" and ko is not None:
        errors.append(np.sqrt(np.mean((E.mean(axis=0) - truth[k]) ** 2)))


dapper.stats.Stats.assess = keep_error
# Its taper's half-width is 1.82 times this radius.
experiment = dapper.da_methods.LETKF(N=20, infl=1.02, loc_rad=7.3 / 1.82)
began = time.process_time()
experiment.assimilate(hidden, truth, readings, liveplots=False)
seconds, rmse = time.process_time() - began, np.mean(errors[len(errors) // 10 :])
print(json.dumps({"seconds": seconds, "rmse": rmse, "version": dapper.__version__}))
