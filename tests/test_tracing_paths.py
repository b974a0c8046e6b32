"""Following every branch: what it costs, and that it leaves nothing behind."""

import inspect
import linecache
import runpy
import types

import numpy as np
import pytest
from compiled_values import Pair, around, probes

import distenkbf as dk
from distenkbf._tracing import Untraceable, compile_drift
from distenkbf._tracing.loop import call_record

TABLE = np.array([1.0, 3.0, 2.0, 5.0])


def cost(drift, states=3):
    return compile_drift(drift, "euler", probes(states, 3)).cost


def test_what_follows_a_branch_is_computed_once():
    def rest(rate, x, a):
        return np.exp(rate * a * x) - np.tanh(x * rate)

    def doses(t, x, a):
        return rest(sum(2.0 for start in range(10) if start <= t < start + 0.5) + 3, x, a)

    assert cost(doses) == cost(lambda t, x, a: rest(t, x, a))


def test_a_banded_matrix_costs_in_proportion_to_its_size():
    def cost_of(states):
        matrix = np.eye(states, k=1) - 2 * np.eye(states) + np.eye(states, k=-1)
        return cost(lambda t, x, a: matrix @ x, states)

    assert cost_of(100) <= 100 * 10


def test_each_stage_of_a_step_takes_its_own_branch():
    compiled = compile_drift(lambda t, x, a: 0 * x + (6 if t > 9 else 0), "rk4", probes(1, 0))
    for t, expected in [(8.0, 0), (8.5, 1), (9.0, 5), (9.5, 6)]:
        x = np.zeros((1, 1, 3))
        compiled.run(call_record(t, 1.0, {"x": x}))
        np.testing.assert_allclose(x, expected, rtol=1e-15)


@pytest.mark.parametrize(
    ("effect", "reason"),
    [
        (lambda kept, x: print("late"), "calls print"),
        (lambda kept, x: kept.history.append(x), "changes history"),
        (lambda kept, x: kept.flags.update(fired=True), "changes flags"),
        (lambda kept, x: setattr(kept, "last", x), "changes kept"),
        (lambda kept, x: kept.tally.fill(1), "changes tally"),
        (lambda kept, x: kept.generator.normal(), "random generator"),
    ],
)
def test_an_effect_on_a_late_branch_is_refused_and_undone(effect, reason, capsys):
    kept = types.SimpleNamespace(history=[], flags={"fired": False}, tally=np.zeros(1))
    kept.generator = np.random.default_rng(0)

    def drift(t, x, a):
        if t > 100:
            effect(kept, x)
        return x

    with pytest.raises(Untraceable, match=reason + r".* \(test_tracing_paths.py, line \d+\)$"):
        compile_drift(drift, "euler", probes(3, 3))
    assert (kept.history, kept.flags, kept.tally[0]) == ([], {"fired": False}, 0)
    assert not hasattr(kept, "last") and not capsys.readouterr().out
    assert kept.generator.normal() == np.random.default_rng(0).normal()


PUMP = types.SimpleNamespace(is_on=False)


def with_hysteresis(t, x, a):
    if t > 200:
        PUMP.is_on = True
    elif t > 100:
        PUMP.is_on = False
    return PUMP.is_on - x


def by_identity(t, x, a):
    is_open = t < 100
    return -x if is_open is False else 1 - x


def through_an_alias(t, x, a):
    rate = halved = np.where(t > 0, 2.0, 1.0)
    if t > 100:
        halved *= 0.5
    return halved - rate * x


def through_a_view(t, x, a):
    rates = np.ones((3, 4))
    column = rates[:, int(t) % 4]
    if t > 100:
        rates *= 2
    return column[:, None] * x


def beyond_a_table(t, x, a):
    return x * TABLE[7] if t > 100 else x


@pytest.mark.parametrize(
    ("drift", "reason"),
    [
        (with_hysteresis, "changes is_on"),
        (by_identity, "compares with `is`"),
        (through_an_alias, "under another name"),
        (through_a_view, "after looking up"),
        (beyond_a_table, "IndexError"),
    ],
)
def test_what_would_differ_only_after_the_probes_stays_in_python(drift, reason):
    with pytest.raises(Untraceable, match=rf"{reason}.* \(test_tracing_paths.py, line \d+\)$"):
        compile_drift(drift, "euler", probes(3, 3))
    assert not PUMP.is_on


def test_a_step_that_would_clear_its_own_error_stays_in_python():
    def step(t, x, a, dt):
        return np.where(x > 0, x, 0) + dt * TABLE[int(t)]

    with pytest.raises(Untraceable, match="clears NaN"):
        Pair(step, "step")


def test_a_power_of_the_time_keeps_its_last_bit():
    Pair(lambda t, x, a: x * int((t / 10) ** 3 * 1000)).assert_equal_at(range(30))


def test_an_endless_loop_is_refused_at_its_line():
    def drift(t, x, a):
        while t > 24:
            t -= 24
        return x * t

    line = inspect.getsourcelines(drift)[1] + 1
    with pytest.raises(Untraceable, match=rf"ways through its branches .*line {line}\)"):
        compile_drift(drift, "euler", probes(3, 3))


def test_branches_need_no_source():
    scope = {}
    exec("def h(t, x, a): return x * max(t, 1) if t < 5 else -x", scope)
    Pair(scope["h"]).assert_equal_at(around([1, 5]))


def test_source_that_has_changed_since_it_was_loaded_is_not_used(tmp_path):
    path = tmp_path / "edited.py"
    path.write_text("def h(t, x, a):\n    return x * (2 if t > 50 else 1)\n")
    h = runpy.run_path(str(path))["h"]
    path.write_text("def h(t, x, a):\n    return x * (30 if t > 50 else 1)\n")
    Pair(h).assert_equal_at([0, 60])


def test_a_notebook_cell_is_compiled_a_statement_at_a_time(monkeypatch):
    lines = ["import numpy as np\n", "def h(t, x, a): return np.sin(x) * TABLE[int(t)]\n"]
    monkeypatch.setitem(linecache.cache, "<cell>", (0, None, lines, "<cell>"))
    scope = {"TABLE": TABLE}
    for number, line in enumerate(lines):
        exec(compile("\n" * number + line, "<cell>", "exec"), scope)
    Pair(scope["h"]).assert_equal_at(around([0, 3, 4]))


def test_a_run_that_passes_the_end_of_a_table_gives_pythons_error():
    def drift(t, x, a):
        return TABLE[int(t)] - x

    model = dk.Model(drift, Q=0.1, x0=[1.0])
    with pytest.raises(Exception, match="index 4 is out of bounds"):
        dk.simulate(model, dk.Observations("discrete", R=0.1), duration=5, dt=0.0005)
