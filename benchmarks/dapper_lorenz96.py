"""DAPPER's Lorenz-96 benchmark, with and without its diagnostics. Run with DAPPER's Python."""

import json
import time

import dapper
import dapper.da_methods
import dapper.stats
import dapper.tools.progressbar
from dapper.mods.Lorenz96.sakov2008 import HMM

dapper.tools.progressbar.disable_progbar = True
dapper.set_seed(1)
HMM.tseq.Ko = 3000
truth, readings = HMM.simulate()


def timed():
    experiment = dapper.da_methods.EnKF("DEnKF", N=40, infl=1.01)
    start = time.perf_counter()
    experiment.assimilate(HMM, truth, readings, liveplots=False)
    return time.perf_counter() - start, experiment


seconds, experiment = timed()
experiment.stats.average_in_time()
rmse = float(experiment.avrgs.err.rms.a.val)
dapper.stats.Stats.assess = lambda *arguments, **options: None
bare = timed()[0]
print(json.dumps({"seconds": seconds, "bare": bare, "rmse": rmse, "version": dapper.__version__}))
