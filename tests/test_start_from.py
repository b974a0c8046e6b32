"""Tomorrow's data go on from today's result."""

import numpy as np
import pandas as pd
import pytest
from cases import KINDS, command, ou_data, ou_model, pendulum
from scipy import stats

import distenkbf as dk

CUT = 30


def parts(data, kind, **sensor):
    """The rows up to the cut, those after it, and all."""
    return [
        dk.Observations(kind, (data.times[rows], data.values[rows]), **sensor)
        for rows in (slice(CUT), slice(CUT, None), slice(None))
    ]


def assert_goes_on(second, whole):
    for name in ("state_mean", "state_std", "parameter_mean", "parameter_std", "log_evidence"):
        np.testing.assert_allclose(
            getattr(second, name), getattr(whole, name)[CUT - 1 :], 1e-9, 1e-9
        )


@pytest.mark.parametrize(
    "method",
    [
        dk.Method(members=12, random_walk={"a": 0.1}, dt=0.05),
        dk.Method(members=12, inflation="adaptive", dt=0.05),
        dk.Method("hybrid", groups=5, members=6, mixing="convex", refine=False, dt=0.05),
        dk.Method("hybrid", state_filter="kalman_bucy", threshold=0, refine=False, dt=0.05),
        dk.Method("feedback_particle", members=20, dt=0.1),
        dk.Method("bootstrap", members=20, random_walk={"a": 0.1}, dt=0.05),
        dk.Method("extended_kalman_bucy", dt=0.05),
        dk.Method("kalman_bucy", dt=0.05),
        dk.Method("3dvar", background=0.1),
        dk.Method("kushner_stratonovich", bounds=[-4, 4]),
    ],
    ids=lambda method: method.name,
)
def test_every_method_goes_on_as_if_unbroken(method):
    is_known = method.name in ("kalman_bucy", "3dvar", "kushner_stratonovich")
    model, data = (
        ou_model(-0.5 if is_known else stats.uniform(-3, 4)),
        ou_data(6, 0.1, "integrated"),
    )
    if method.name != "kushner_stratonovich":
        data.values[CUT - 2 : CUT + 1] = np.nan
    today, tomorrow, whole = parts(data, "integrated", R=0.01)
    first = dk.run(model, today, method)
    for rows in (tomorrow, whole):
        assert_goes_on(dk.run(model, rows, method, start_from=first), dk.run(model, whole, method))


def test_the_multiscale_filter_goes_on():
    method = dk.Method("multiscale", window=2, area=[[0.0]])
    today, tomorrow, whole = parts(ou_data(6, 0.1, R=0), "increments", R=0)
    second = dk.run(ou_model(), whole, method, start_from=dk.run(ou_model(), today, method))
    np.testing.assert_allclose(
        second.posterior_mean, dk.run(ou_model(), whole, method).posterior_mean
    )


@pytest.mark.parametrize("kind", KINDS)
def test_files_chain_and_a_continued_run_resumes(kind, tmp_path):
    method, data = dk.Method(dt=0.05), ou_data(6, 0.1, kind)
    today, tomorrow, whole = parts(data, kind, R=0.01)
    dk.run(ou_model(), today, method, tmp_path / "1.h5")
    options = {"start_from": tmp_path / "1.h5", "resume": True}
    with pytest.raises(dk.Stopped):
        dk.run(ou_model(), tomorrow, method, tmp_path / "2.h5", walltime=1e-9, **options)
    second = dk.run(ou_model(), tomorrow, method, tmp_path / "2.h5", **options)
    assert_goes_on(second, dk.run(ou_model(), whole, method))
    assert second.summary()["checks"]["linearity"] == "not checked"
    later = dk.Observations(kind, ([6.1, 6.2], data.values[-2:]), R=0.01)
    assert dk.run(ou_model(), later, method, start_from=tmp_path / "2.h5").time.tolist() == [
        6,
        6.1,
        6.2,
    ]


def test_a_refined_hybrid_goes_on_to_the_unbroken_posterior():
    model, data = pendulum(400)
    today = dk.Observations("discrete", (data.times[:200], data.values[:200]), observe=[0], R=0.01)
    whole = dk.Observations("discrete", (data.times, data.values), observe=[0], R=0.01)
    second = dk.run(model, whole, "hybrid", start_from=dk.run(model, today, "hybrid"))
    unbroken = dk.run(model, whole, "hybrid")
    for name in ("posterior_mean", "posterior_std"):
        assert (
            abs(getattr(second, name) - getattr(unbroken, name)) < 0.2 * unbroken.posterior_std
        ).all()
    assert second.summary()["checks"]["start"] == "passed" and not second.warnings


def test_a_file_of_later_dates_keeps_the_earlier_clock():
    def observations(rows):
        return dk.Observations("discrete", table[rows], R=0.1, time_unit="days")

    dates = pd.date_range("2024-01-01", periods=50, freq="6h")
    table = pd.DataFrame({"date": dates, "y": np.sin(np.arange(50) / 4)})
    model, method = ou_model(drift=lambda t, x, a: a * x + np.cos(t)), dk.Method(dt=0.1)
    first = dk.run(model, observations(slice(CUT)), method)
    second = dk.run(model, observations(slice(CUT, None)), method, start_from=first)
    assert_goes_on(second, dk.run(model, observations(slice(None)), method))
    assert second.attrs["time_unit"] == first.attrs["time_unit"]


def pushed(push, **changes):
    return ou_model(drift=lambda t, x, a: a * x + push, **changes)


@pytest.mark.parametrize("late", ["filled", "inserted"])
def test_late_readings_are_not_left_out_in_silence(late):
    data = ou_data(6, 0.1, "discrete")
    values, rows = data.values.copy(), np.delete(np.arange(CUT), [7] if late == "inserted" else [])
    values[7] = np.nan
    first = dk.run(
        ou_model(), dk.Observations("discrete", (data.times[rows], values[rows]), R=0.01)
    )
    with pytest.raises(dk.InputError, match="run on all the data"):
        dk.run(ou_model(), parts(data, "discrete", R=0.01)[2], start_from=first)


def test_a_failed_check_stays_failed_along_a_chain():
    model, result = dk.Model(lambda t, x, a: -3 * x, Q=1, x0=[5]), None
    for rows in (5, 10, 15):
        data = dk.Observations("discrete", (0.5 * np.arange(rows), np.zeros(rows)), R=100)
        result = dk.run(model, data, dk.Method("kalman_bucy", dt=0.5), start_from=result)
        assert result.summary()["checks"]["step" if rows == 5 else "start"] == "failed"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": pushed(0, Q=0.6)}, "model.Q has changed"),
        ({"model": ou_model(drift=lambda t, x, a: a * x + 1)}, "model.drift has changed"),
        ({"method": dk.Method(members=50)}, "filter.members was 100"),
        ({"method": "hybrid"}, 'method = "enkbf"'),
        ({"spoilt": 7}, "t = 0.7, differs"),
        ({"spoilt": 0}, "t = 0, differs"),
        (
            {"model": pushed(5)},
            "read by model.drift",
        ),
        ({"rows": slice(CUT)}, "no later row"),
        ({"snapshots": 0}, "snapshots = 0"),
    ],
)
def test_what_cannot_go_on_is_refused(change, message):
    data, rows = ou_data(6, 0.1, "discrete"), change.get("rows", slice(None))
    first = dk.run(
        pushed(0), parts(data, "discrete", R=0.01)[0], snapshots=change.get("snapshots", 1)
    )
    values = data.values + (np.arange(61) == change.get("spoilt"))[:, None]
    later = dk.Observations("discrete", (data.times[rows], values[rows]), R=0.01)
    with pytest.raises(dk.InputError, match=message):
        dk.run(
            change.get("model", pushed(0)), later, change.get("method", "enkbf"), start_from=first
        )


@pytest.mark.launches
@pytest.mark.parametrize("method", ["enkbf", "hybrid"])
def test_a_run_is_cut_in_two_on_different_rank_counts(method, tmp_path):
    data = ou_data(6, 0.1, "discrete")
    for name, rows in (("today", slice(CUT)), ("all", slice(None))):
        np.save(tmp_path / f"{name}.npy", np.column_stack([data.times[rows], data.values[rows]]))
    (tmp_path / "run.toml").write_text(
        '[model]\nbuiltin = "ou"\n[parameters]\na = { dist = "normal", mean = 0, std = 1 }\n'
        '[observations]\nkind = "discrete"\nfile = "all.npy"\nR = 0.01\n'
        f'[filter]\nmethod = "{method}"\n'
    )
    command(
        "run", "run.toml", "-o", "1.h5", "--set=observations.file=today.npy", cwd=tmp_path, ranks=2
    )
    command("run", "run.toml", "-o", "2.h5", "--start-from", "1.h5", cwd=tmp_path, ranks=3)
    second, whole = dk.open_result(tmp_path / "2.h5"), dk.load(tmp_path / "run.toml").run()
    if method == "enkbf":
        assert_goes_on(second, whole)
    for name in ("posterior_mean", "posterior_std"):
        assert abs(getattr(second, name) - getattr(whole, name)) < 0.2 * whole.posterior_std
