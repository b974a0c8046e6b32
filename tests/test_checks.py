"""Every check has an outcome, and one that was not made says how to ask for it."""

import re

import numpy as np
import pytest
from cases import assert_same, ou_data, ou_model, pendulum
from catalogue import PROBLEMS

import distenkbf as dk
from distenkbf._problem.settings import METHODS


def asked_budget(result, code):
    summary = result.summary()
    assert summary["checks"][code] == "not checked"
    assert f"not checked: {code}. It would cost" in str(result)
    assert "Health: healthy (" not in str(result)
    return int(re.search(r"filter\.budget = (\d+)", summary["not_checked"][code])[1])


def test_a_sound_fit_passes_every_check_and_its_file_says_so(tmp_path):
    dk.run(*PROBLEMS["relaxation_fine"].case(0), "hybrid", tmp_path / "a.h5")
    result = dk.open_result(tmp_path / "a.h5")
    codes = "step members shape convergence divergence far_mass state_step smoother innovations"
    assert result.summary()["checks"] == dict.fromkeys(
        [*codes.split(), "evidence", "innovation_shape"], "passed"
    )
    assert "Health: healthy (" in str(result) and "passed: " in str(result)


def test_a_hybrids_expensive_checks_are_made_when_their_advice_is_followed(monkeypatch):
    monkeypatch.setattr("distenkbf._samplers.budget.SAMPLING_SECONDS", 0.01)
    monkeypatch.setattr("distenkbf._checks.gauges.DrawsGauge.usually_expensive", 0)
    case = PROBLEMS["stochastic_outbreak"].case(0)
    first = dk.run(*case, "hybrid")
    budget = max(asked_budget(first, code) for code in ("shape", "far_mass"))
    checks = dk.run(*case, dk.Method("hybrid", budget=budget)).summary()["checks"]
    assert "not checked" not in (checks["shape"], checks["far_mass"])


def test_an_enkbfs_expensive_checks_are_made_when_their_advice_is_followed():
    case = ou_model(), ou_data(400, 0.02, kind="discrete")
    budget = asked_budget(dk.run(*case, dk.Method(members=1000)), "members")
    assert not dk.run(*case, dk.Method(members=1000, budget=budget)).summary()["not_checked"]


@pytest.mark.parametrize("budget", [110, 125, 300, 1000])
def test_a_budget_bounds_the_filter_runs(budget):
    result = dk.run(*pendulum(60), dk.Method("hybrid", budget=budget))
    assert 0 < result.summary()["refinement"]["filter_runs"] <= budget
    assert result.refine_converged or "Raise filter.budget" in result.warnings[0]


def test_a_failed_check_is_a_warning_and_the_reverse():
    result = dk.run(*PROBLEMS["oscillator"].case(0), dk.Method("hybrid", dt=0.1))
    failed = [code for code, status in result.summary()["checks"].items() if status == "failed"]
    assert "step" in failed and len(failed) == len(result.warnings)
    assert f"failed: {', '.join(failed)}" in str(result)


def test_few_readings_leave_the_fit_unchecked():
    observations = dk.Observations("discrete", (np.arange(4.0), [0.5, 0, 1, 0]), R=1)
    summary = dk.run(ou_model(-0.5), observations).summary()
    assert summary["checks"]["innovations"] == "not checked"
    assert summary["health"]["verdict"] == "unknown"


@pytest.mark.parametrize(
    ("name", "limits", "resolved"),
    [
        ("hybrid", {}, {"innovation": "square_root", "refine": True, "align": False}),
        ("hybrid", {"max_passes": 6}, {}),
        ("enkbf", {}, {"innovation": "square_root"}),
    ],
)
@pytest.mark.parametrize("problem", ["relaxation_fine", "cubic_relaxation"])
def test_typing_the_defaults_changes_nothing(problem, name, limits, resolved):
    model = PROBLEMS[problem]
    case = model.case(0) if name == "hybrid" else pendulum(100)
    defaults = {key: field.default for key, field in METHODS[name].model_fields.items()}
    typed = dk.Method(name, **defaults | resolved | limits)
    assert_same(dk.run(*case, dk.Method(name, **limits)), dk.run(*case, typed), tolerance=0)
