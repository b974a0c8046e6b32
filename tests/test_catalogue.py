"""The catalogue's references, against one another."""

from dataclasses import replace

import numpy as np
import pytest
from cases import KINDS
from catalogue import PROBLEMS
from catalogue.grid import ScalarProblem
from catalogue.noise_free import NoiseFreeProblem
from catalogue.posterior import by_sampling
from exact import batch_filter
from scipy import stats
from threadpoolctl import threadpool_limits


@pytest.fixture(autouse=True)
def one_thread():
    with threadpool_limits(1):  # The matrices are too small to share out.
        yield


def assert_agree(one, other, tolerance):
    assert (abs(one.mean - other.mean) < tolerance * other.std).all()
    np.testing.assert_allclose(one.std, other.std, rtol=tolerance)
    assert one.log_evidence == pytest.approx(other.log_evidence, abs=tolerance)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_package_accepts_the_case(name):
    assert len(PROBLEMS[name].case(0).observations.times) == len(PROBLEMS[name].times)


@pytest.mark.parametrize("kind", KINDS)
def test_exact_transitions_are_the_limit_of_euler_steps(kind):
    times = np.array([0, 0.3, 0.4, 0.9, 1.2])
    problem = replace(PROBLEMS["correlated_increments"], kind=kind, times=times)
    values, F = problem.readings(0), np.array([[-0.8, 0], [0.6, -1]])
    Q = np.array(problem.model["Q"](problem.truth))
    system = F, Q, np.eye(2), 0.01 * np.eye(2), np.zeros(2), 0 * F
    coarse, fine = (batch_filter(kind, *system, times, values, [n] * 4)[2] for n in (100, 200))
    exact = problem.log_likelihood(np.c_[problem.truth], values)
    assert exact == pytest.approx(2 * fine - coarse, abs=1e-3)


def test_forcing_states_give_the_forced_solution():
    problem = PROBLEMS["forcing_frequency"]
    quiet = replace(problem, model=problem.model | {"Q": 0.0}, sensor={"R": 0.0})
    t = problem.times
    solution = (np.sin(3 * t) - 3 * np.cos(3 * t) + 3 * np.exp(-t)) / 10
    np.testing.assert_allclose(quiet.readings(0)[:, 0], solution, atol=1e-8)


def test_the_grid_filter_is_the_kalman_filter_of_a_linear_model():
    linear = PROBLEMS["relaxation_coarse"]
    shared = ("description", "model", "sensor", "priors", "truth", "times")
    gridded = ScalarProblem(
        **{key: getattr(linear, key) for key in shared}, grid=np.linspace(-5, 5, 161), substeps=8
    )
    a, values = np.array([[1.0, 0.7], [1.0, 1.3]]), linear.readings(0)
    expected = linear.log_likelihood(a, values)
    assert gridded.log_likelihood(a, values) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("name", ["double_well", "cubic_relaxation", "exponential_sensor"])
def test_a_finer_and_wider_grid_changes_nothing(name):
    problem = PROBLEMS[name]
    grid = np.linspace(*1.2 * problem.grid[[0, -1]], 2 * len(problem.grid))
    finer = replace(problem, grid=grid, substeps=2 * problem.substeps)
    a, values = np.outer(problem.truth, [0.8, 1.4]), problem.readings(0)
    expected = finer.log_likelihood(a, values)
    assert problem.log_likelihood(a, values) == pytest.approx(expected, abs=0.03)


def test_the_volatility_filter_is_an_average_over_paths():
    problem = replace(PROBLEMS["stochastic_volatility"], times=np.arange(4.0))
    generator, moves, steps = np.random.default_rng(0), [0.1, -2.5, 1.0], 40
    V, density = np.zeros(40_000), 1.0
    for move in moves:
        variance = 0
        for _ in range(steps):
            before = V
            V = generator.normal(V * np.exp(-problem.reversion / steps), 0.5 / np.sqrt(steps))
            variance = variance + (np.exp(before) + np.exp(V)) / (2 * steps)
        density = density * stats.norm.pdf(move, 0, np.sqrt(variance))
    expected = np.log(density.mean()) + stats.norm.logpdf(0, 0, np.sqrt(problem.sensor["R"]))
    values = np.c_[np.cumsum([0, *moves])]
    assert problem.log_likelihood(np.array([[0.5]]), values) == pytest.approx(expected, abs=0.01)


def test_precise_geometric_readings_are_lognormal_moves():
    problem = replace(PROBLEMS["geometric_growth"], sensor={"R": 1e-10})
    values = problem.readings(0)
    x = values[:, 0]
    moves = stats.lognorm.logpdf(x[1:], 0.15, scale=x[:-1] * np.exp((0.1 - 0.3**2 / 2) / 4))
    expected = moves.sum() + stats.norm.logpdf(x[0], 100, 1e-5)
    assert problem.log_likelihood(np.c_[problem.truth], values) == pytest.approx(expected, abs=1e-3)


def test_fast_solutions_solve_the_drift():
    for problem in PROBLEMS.values():
        if isinstance(problem, NoiseFreeProblem):
            fast = problem.solution(problem.times, problem.model["x0"], np.c_[problem.truth])
            np.testing.assert_allclose(fast[0], problem.true_readings(), rtol=1e-5)


@pytest.mark.parametrize("name", ["two_compartments", "aliased_rotation"])
def test_sampling_agrees_with_the_lattice(name):
    problem = PROBLEMS[name]
    assert_agree(replace(problem, integrate=by_sampling).reference(0), problem.reference(0), 0.05)


def test_a_parameter_integrated_in_closed_form_agrees_with_the_lattice():
    problem = PROBLEMS["uneven_times"]
    assert_agree(replace(problem, search={"linear": 1}).reference(0), problem.reference(0), 0.01)
