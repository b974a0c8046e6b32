"""The examples, at their quick settings, and the package as a user installs it."""

import runpy
import shutil
import subprocess
import sys

import matplotlib.pyplot as plt
import pytest
from cases import (
    ROOT,
    assert_same,
    command,
    finish,
    settings,
    start,
)

import distenkbf as dk


@pytest.mark.parametrize(
    "script", sorted(ROOT.glob("examples/*/*_figure.py")), ids=lambda p: p.stem
)
def test_figure_scripts(script, tmp_path, monkeypatch):
    if "mpi4py" in script.read_text():
        finish(start("--quick", program=[script], cwd=tmp_path))
    else:
        plt.switch_backend("agg")
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [script.name, "--quick"])
        runpy.run_path(str(script))
        plt.close("all")
    assert (tmp_path / f"{script.parent.name}.png").stat().st_size > 10**4


def test_the_compiled_model_matches_its_python_form(tmp_path):
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    command("example", "compiled", cwd=tmp_path)
    experiment = dk.load(tmp_path / "compiled.toml", {"truth.duration": 1})
    (tmp_path / "plain.py").write_text(
        "from numpy import roll\n"
        "def drift(t, x, a): return (roll(x, -1, 0) - roll(x, 2, 0)) * roll(x, 1, 0) - x + a"
    )
    plain = dk.load(
        tmp_path / "compiled.toml",
        {"truth.duration": 1, "model.drift": f"{tmp_path}/plain.py:drift"},
    )
    assert_same(experiment.run(), plain.run())


def test_example_lists_all_and_keeps_a_users_edits(tmp_path):
    listing = command("example").stdout
    assert all(f"\n{folder.name} " in f"\n{listing}" for folder in (ROOT / "examples").iterdir())
    (tmp_path / "ou.toml").write_text("mine")
    assert "--force" in command("example", "ou", cwd=tmp_path, status=2).stderr
    assert (tmp_path / "ou.toml").read_text() == "mine"


@pytest.mark.launches
def test_an_installed_wheel_runs_outside_the_checkout(tmp_path):
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-build-isolation"]
    subprocess.run(
        [*install, "--target", tmp_path / "site", ROOT],
        check=True,
        timeout=300,
        capture_output=True,
    )
    options = {"cwd": tmp_path, "env": {"PYTHONPATH": str(tmp_path / "site")}}
    home = command(program=["-c", "import distenkbf; print(distenkbf.__file__)"], **options)
    assert home.stdout.startswith(str(tmp_path))
    command("example", "wave", **options)
    command(
        "run",
        "wave.toml",
        "-o",
        "wave.h5",
        *settings(truth__duration=1, filter__refine="false"),
        ranks=2,
        **options,
    )
    assert abs(dk.open_result(tmp_path / "wave.h5").posterior_mean[0]) < 0.1
