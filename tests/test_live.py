"""The live filter: saved and copied at any row, and as frank as a result."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from cases import ou_data, swing
from scipy import interpolate, stats

import distenkbf as dk

SENSOR = {"observe": [0], "R": 0.01}


def swinging(friction):
    parameters = {"gravity": 9.8, "friction": friction}
    return dk.Model(swing, Q=[0, 0.5], x0={"mean": [1, 0], "cov": 0.1}, parameters=parameters)


def fed(live, data, rows=slice(None)):
    for time, values in zip(data.times[rows], data.values[rows], strict=True):
        live.assimilate(time, values)
    return live


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda f: pickle.loads(pickle.dumps(f))]
)
@pytest.mark.parametrize("kind", ["discrete", "integrated"])
@pytest.mark.parametrize(
    "method",
    [
        dk.Method("enkbf", members=20, random_walk={"friction": 0.1}),
        dk.Method(
            "enkbf",
            members=8,
            inflation="adaptive",
            localisation={"radius": 1, "analysis": "local"},
        ),
        dk.Method("hybrid", groups=6, members=12, threshold=0.99),
        dk.Method("hybrid", groups=6, members=12, threshold=0.99, mixing="convex"),
        dk.Method("bootstrap", members=50, random_walk={"friction": 0.1}),
        dk.Method("extended_kalman_bucy"),
    ],
    ids=lambda method: method.name,
)
def test_a_copy_made_at_any_row_carries_on_exactly(method, kind, duplicate):
    model, sensor = swinging(stats.lognorm(0.5, scale=0.4)), dk.Observations(kind, **SENSOR)
    data = dk.simulate(model, sensor, duration=0.5, dt=0.05)
    data.values[4:6] = np.nan
    original, copied = (dk.Filter(model, sensor, method) for _ in range(2))
    for row in range(len(data.times)):
        left_behind, copied = copied, duplicate(copied)
        fed(original, data, [row]), fed(copied, data, [row])
        assert left_behind.time < copied.time
        for name in ("state_mean", "state_std", "parameter_mean", "log_evidence"):
            np.testing.assert_array_equal(getattr(copied, name), getattr(original, name))
    assert copied.summary() == original.summary()


@pytest.mark.parametrize(("R", "verdict"), [(0.01, "healthy"), (1e-4, "doubtful")])
def test_its_health_and_warnings_are_those_of_a_run(R, verdict):
    model, method = dk.Model(builtin="ou"), dk.Method(dt=0.02)
    twin = ou_data(8, kind="discrete")
    data = dk.Observations("discrete", (twin.times, twin.values), R=R)
    live, result = fed(dk.Filter(model, data, method), data), dk.run(model, data, method)
    assert live.warnings == result.warnings
    assert live.summary()["health"] == result.summary()["health"]
    assert f"Health: {verdict}" in str(live)


def test_its_hybrid_says_when_it_needs_refinement():
    model = dk.Model(builtin="ou", parameters={"a": stats.norm(0, 3)})
    method = dk.Method("hybrid", members=10, mixing="convex")
    live = fed(dk.Filter(model, data := ou_data(300, 0.1), method), data)
    assert "Give the whole record to `run`" in live.warnings[0]


def test_a_long_life_keeps_a_short_history(monkeypatch):
    monkeypatch.setattr("distenkbf._problem.data._HISTORY_ROWS", 10)
    data = ou_data(30, 0.1)
    live = fed(dk.Filter(dk.Model(builtin="ou"), data), data, slice(21))
    size = len(pickle.dumps(live))
    assert len(pickle.dumps(fed(live, data, slice(21, None)))) < 2 * size
    assert live.summary()["rows"]["used"] == 301 and live.summary()["time"] == live.time


@pytest.mark.parametrize(
    "row",
    [
        np.ma.array([0.5, 99], mask=[False, True]),
        [0.5, np.ma.masked],
        [0.5, pd.NA],
        [0.5, None],
        pd.Series([0.5, None], dtype="Float64"),
    ],
    ids=type,
)
def test_every_mark_of_a_missing_value_is_missing(row):
    marked, plain = (dk.Filter(swinging(0.3), dk.Observations("discrete", R=0.1)) for _ in range(2))
    marked.assimilate(0, row), plain.assimilate(0, [0.5, np.nan])
    np.testing.assert_array_equal(marked.state_mean, plain.state_mean)


def test_its_estimate_cannot_be_set_or_spoilt_and_a_bad_row_changes_nothing():
    live = dk.Filter(swinging(0.3), dk.Observations("discrete", **SENSOR))
    live.assimilate(0, 0.9)
    before = live.state_mean
    with pytest.raises(AttributeError, match="cannot be set"):
        live.state_mean = [0, 0]
    live.state_mean[:] = 7
    for time, values in ((-1, 0), (1, [1, 2]), (1, np.inf), (1, "high"), (np.nan, 0)):
        with pytest.raises(dk.InputError):
            live.assimilate(time, values)
    np.testing.assert_array_equal(live.state_mean, before)
    assert live.time == 0


def test_a_model_is_first_tried_at_the_first_rows_time():
    table = interpolate.interp1d([2000, 2010], [1.0, 2.0])
    live = dk.Filter(
        dk.Model(lambda t, x, a: table(t) + 0 * x, Q=0, x0=[0]), dk.Observations("discrete", R=1)
    )
    live.assimilate(2005, 0), live.assimilate(2006, np.nan)
    assert live.state_mean[0] == pytest.approx(1.5)
