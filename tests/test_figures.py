"""The figure for series, positive states, error bars, angles, counts and odd names."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import distenkbf as dk

pytestmark = pytest.mark.filterwarnings("error:Glyph", "error::RuntimeWarning")
METHOD = dk.Method(members=40, dt=0.5)


def decay(states=("level",), name="rate", **changes):
    settings = {"Q": 0.2, "x0": {"mean": [2.0] * len(states), "cov": 0.5}, "states": list(states)}
    priors = {name: stats.lognorm(0.3, scale=0.2)}
    return dk.Model(lambda t, x, a: -a[0] * x, parameters=priors, **settings | changes)


def plots(count, rows=6, **columns):
    """A table of so many series, whose readings give away their series."""
    number = np.repeat(np.arange(count), rows)
    table = {"time": np.tile(np.arange(rows), count), "plot": [f"p{k}" for k in number]}
    return pd.DataFrame(table | {"level": 2 + number / 10} | columns)


def panel(figure, title):
    return next(axes for axes in figure.axes if axes.get_title("left").startswith(title))


def dots(axes):
    return next(line for line in axes.lines if line.get_label().startswith("data"))


def fit(axes):
    return next(line for line in axes.lines if line.get_label().startswith("_"))


def words(figure):
    return " ".join(text.get_text() for text in [*figure.texts, *figure.legends[0].get_texts()])


def assert_tidy(figure):
    """No line goes back in time, and no panel runs into another."""
    for line in (line for axes in figure.axes for line in axes.lines):
        assert line.get_linestyle() == "None" or (np.diff(line.get_xdata()) >= 0).all()
    boxes = [axes.get_tightbbox() for axes in figure.axes]
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


def test_each_series_has_a_panel_up_to_a_limit():
    table = plots(14)
    table.loc[8, "level"] = 100
    data = dk.Observations("discrete", table, series="plot", R=0.1, gate=9)
    result = dk.run(decay(["store", "level"]), data, METHOD, smooth=True, forecast=2)
    figure = result.plot()
    assert_tidy(figure)
    assert "the first 12 of 14 series" in words(figure)
    # The gate dropped a row of p1 at a time that every series has.
    assert [len(dots(panel(figure, f"series p{k}")).get_xdata()) for k in (1, 2)] == [5, 6]
    axes = panel(figure, "series p2")
    assert np.array_equal(fit(axes).get_ydata(), result.smoothed_mean[result.series == "p2", 1])
    forecast = next(line for line in axes.lines if line.get_label() == "forecast")
    assert forecast.get_ydata()[-1] == result.forecast_mean[result.forecast_series == "p2"][-1, 1]
    assert len(panel(figure, "store, in each").lines) == 2 * 12


@pytest.mark.parametrize("case", ["thinned", "unfinished", "field", "path"])
def test_series_are_drawn_in_every_kind_of_run(case, tmp_path):
    kind = "integrated" if case == "path" else "discrete"
    model = decay(["level", *"abcdefghi" * (case == "field")])
    problem = model, dk.Observations(kind, plots(3), series="plot", R=0.1), METHOD, tmp_path / "a"
    if case == "unfinished":
        with pytest.raises(dk.Stopped):
            dk.run(*problem, walltime=1e-9)
    else:
        dk.run(*problem, every=12 if case == "thinned" else 1)
    figure = dk.plot(tmp_path / "a")
    assert_tidy(figure)
    assert "series p0" in words(figure) or panel(figure, "series p0")


def test_counts_and_the_band_of_a_positive_state_stay_above_zero():
    table = pd.DataFrame({"time": np.arange(8), "level": [2, 1, 0, 0, 1, 0, 0, 0]})
    data = dk.Observations("discrete", table, distribution="poisson")
    result = dk.run(decay(positive=True), data, METHOD, forecast=3)
    assert (result.forecast_mean < 1.96 * result.forecast_std).any()
    axes = panel(result.plot(), "level")
    assert [band.get_paths()[0].vertices[:, 1].min() >= 0 for band in axes.collections] == [1, 1]
    assert (axes.get_yticks() % 1 == 0).all()


def test_replicates_have_their_own_error_bars_and_one_fit():
    times, errors = [0, 1, 1, 1, 2, 3], np.arange(1, 7) / 10
    table = pd.DataFrame({"time": times, "level": [2, 1.2, 1.9, 1.5, 1, 1.3], "sd": errors})
    data = dk.Observations("discrete", table, time="time", errors="sd")
    result = dk.run(decay(), data, METHOD, smooth=False)
    axes = panel(figure := result.plot(), "level")
    assert dots(axes).get_xdata().tolist() == times and "data ± 1 sd" in words(figure)
    lengths = [np.ptp(bar[:, 1]) for bar in axes.collections[0].get_segments()]
    np.testing.assert_allclose(lengths, 2 * errors)
    assert np.array_equal(fit(axes).get_ydata(), result.state_mean[[0, 3, 4, 5], 0])


@pytest.mark.parametrize("operator", [{}, {"h": lambda t, x, a: x % 360}])
def test_angles_follow_the_fit_round_the_circle(operator):
    turned = 310 + 40 * np.arange(20.0)
    table = pd.DataFrame({"time": np.arange(20), "heading": turned % 360})
    model = dk.Model(lambda t, x, a: 40 + 0 * x, Q=1, x0=[310], states=["heading"])
    data = dk.Observations("discrete", table, R=4, period=360, **operator)
    axes = panel(dk.run(model, data, METHOD).plot(), "heading")
    np.testing.assert_allclose(dots(axes).get_ydata(), turned)
    np.testing.assert_allclose(fit(axes).get_ydata(), turned, atol=5)


def test_readings_with_a_density_of_their_own_stand_apart():
    def log_density(t, y, x, a):
        return -0.5 * (np.log(2 * np.pi) + x[0] + y[0] ** 2 * np.exp(-x[0]))

    returns = np.random.default_rng(0).normal(size=410)
    data = dk.Observations("discrete", (np.arange(410), returns), log_density=log_density)
    figure = dk.run(decay(), data, METHOD).plot()
    assert np.array_equal(dots(panel(figure, "y0: data")).get_ydata(), returns)
    assert len(panel(figure, "level").lines) == 1
    assert panel(figure, "innovations").lines[0].get_xdata()[-1] == 399


def test_names_in_any_script_are_drawn_without_complaint(tmp_path, caplog):
    # Matplotlib ships a second font with the script capital, and none has an unassigned letter.
    table = plots(2, plot=np.repeat(["北", r"$\bad{$"], 6)).rename(columns={"level": "温度 $x^$"})
    data = dk.Observations("discrete", table, series="plot", R=1, observe=[0])
    figure = dk.run(decay(["\U0001d49c", "\u0378"], "$速率_$"), data, METHOD).plot(
        tmp_path / "a.pdf"
    )
    figure.savefig(tmp_path / "a.png")
    assert panel(figure, r"series $\bad{$") and panel(figure, r"\u0378")
    assert any(axes.get_ylabel().startswith("\U0001d49c") for axes in figure.axes)
    assert "No installed font" in words(figure) and not caplog.records
