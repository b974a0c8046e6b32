"""Estimates and diagnostics taken straight from a fully observed path."""

from typing import Any

import numpy as np

from .._arrays import Array
from .._ensemble.filter import require_known_noise
from .._errors import InputError, RunError
from .._problem.covariance import dense, is_singular
from .._problem.problem import Problem
from .multiscale import estimate_area, observed_path

# Choices: the windows that show a correlation; the parameters that a table has room for; the
# correlation that is harmless; and its margin beyond chance, in standard errors.
_FEWEST_WINDOWS, _MOST_FITTED, _HARMLESS, _MARGIN = 30, 10, 0.05, 1.5


def noisy_path(problem: Problem, user: str) -> tuple[Array, Array]:
    """The times and (row, state) values of a path with known noise in every state."""
    path = observed_path(problem, user)
    require_known_noise(problem, user)
    if is_singular(problem.Q.samples[0]):
        raise InputError(f"{user} needs noise in every state, but Q is singular.")
    return path


def fit_drift(problem: Problem, times: Array, path: Array) -> dict[str, dict[str, float]]:
    """The maximum of the Euler likelihood, by least squares on the whitened increments."""
    from scipy.optimize import least_squares

    model, priors, spans = problem.model, problem.parameters, np.diff(times)
    whiten = np.linalg.inv(np.linalg.cholesky(dense(problem.Q.samples[0])))
    x, moves = np.ascontiguousarray(path[:-1].T), np.diff(path, axis=0).T
    # All rows go in one call unless the model depends on the time, or on an uneven step.
    probes, picks = priors.probes(3), np.linspace(0, len(spans) - 1, 7).astype(int)
    rates = [
        model.mean_rate(float(times[k]), x[:, picks[:3]].copy(), probes, float(spans[k]))
        for k in picks
    ]
    at_once = np.allclose(rates, rates[0], rtol=1e-7, atol=0)

    def residuals(scores: Array) -> Array:
        a = priors.natural(priors.unbounded(scores[:, None]))
        if at_once:
            drift = model.mean_rate(
                float(times[0]), x, np.repeat(a, len(spans), axis=1), float(spans[0])
            )
        else:
            drift = np.hstack(
                [
                    model.mean_rate(float(times[k]), x[:, [k]], a, float(dt))
                    for k, dt in enumerate(spans)
                ]
            )
        return (whiten @ (moves - spans * drift) / np.sqrt(spans)).ravel()

    fit = least_squares(residuals, np.zeros(priors.count), jac="3-point", ftol=1e-14)
    information = fit.jac.T @ fit.jac
    if not fit.success or is_singular(information):
        raise RunError(
            "The likelihood has no single maximum: the path does not determine every parameter."
        )
    shifts = 1e-6 * np.eye(priors.count, priors.count + 1)
    nearby = priors.estimated(priors.unbounded(fit.x[:, None] + shifts))
    slopes = (nearby[:, :-1] - nearby[:, -1:]) / 1e-6
    errors = np.sqrt(np.diag(slopes @ np.linalg.solve(information, slopes.T)))
    return {
        name: {"estimate": float(nearby[k, -1]), "std": float(errors[k])}
        for k, name in enumerate(priors.names)
    }


def scan_strides(problem: Problem, times: Array, path: Array) -> dict[str, Any]:
    """How like a diffusion's the increments are at each stride, and the first that will do."""
    Q = dense(problem.Q.samples[0])
    whiten = np.linalg.inv(np.linalg.cholesky(Q))
    strides = [
        n
        for n in (m * 10**k for k in range(9) for m in (1, 2, 5))
        if n * _FEWEST_WINDOWS < len(times)
    ]
    if not strides:
        raise InputError(f"The subsampling diagnostic needs more than {_FEWEST_WINDOWS} rows.")
    steps, suggested = [], None
    for stride in strides:
        moves, dt = np.diff(path[::stride], axis=0), float(np.diff(times[::stride]).mean())
        white = (moves - moves.mean(axis=0)) @ whiten.T / np.sqrt(dt)
        variance = float(np.mean(white**2))
        lagged = white[:-1].T @ white[1:] / (len(white) - 1)
        correlation = float(np.linalg.norm(lagged) / np.sqrt(problem.states) / variance)
        row: dict[str, Any] = {
            "stride": stride,
            "dt": dt,
            "correlation": correlation,
            "variance": variance,
        }
        row["h"] = float(np.linalg.norm(moves[:-1].T @ moves[1:] / (len(moves) - 1), 2) / dt**2)
        if 0 < problem.parameters.count <= _MOST_FITTED:
            try:
                row["estimates"] = fit_drift(problem, times[::stride], path[::stride])
            except RunError:
                row["estimates"] = {}
        steps.append(row)
        # The drift estimate is biased by about twice this correlation.
        if suggested is None and correlation < max(
            _HARMLESS, (_MARGIN + np.sqrt(problem.states)) / np.sqrt(len(white))
        ):
            suggested = stride
    area = None if suggested is None else estimate_area(times, path, suggested, Q).tolist()
    return {"steps": steps, "suggested": suggested, "area": area}
