"""Drift parameters from a fully observed path that is rough or smooth below some scale (Reich).

Rows are taken `window` at a time, from Xₙ to Xₙ₊₁ over Δt. With h = f(Xₙ, A) and the usual gain
K = Cov(A, h) (Q + Δt Cov(h, h))⁻¹, each member's parameters move by

    high_frequency (24)   Cov(A, J) - K Δt (h + h̄)/2,  J = Σ f(X, A)ᵀ Q⁻¹ ΔX over the window
    corrected (64)        the same, with Δt/2 tr(∇f M) taken off J
    midpoint (19)-(20)    K (ΔX - Δt (h + h̄)/2) - Δt/2 Cov(A, div f), h at (Xₙ + Xₙ₊₁)/2
"""

from typing import Any

import numpy as np

from .._arrays import Array, blocks, finite_array
from .._ensemble.analyses.contract import LOG_TWO_PI
from .._ensemble.filter import RowByRow, State, divergence, gaussian_interval, matched_scores
from .._errors import InputError
from .._problem.covariance import dense
from .._problem.problem import Problem
from .._problem.settings import MultiscaleSettings
from .._problem.usable import features


def observed_path(problem: Problem, user: str) -> tuple[Array, Array]:
    """The times and (row, state) values of a path that is the state itself, complete."""
    data, selection = problem.data, problem.operator.selection
    is_state = (
        problem.kind.sees_model_noise and selection is not None and len(selection) == problem.states
    )
    if data is None or not is_state:
        raise InputError(
            f'{user} needs a record of the whole state: kind = "increments" with H = I.'
        )
    if unusable := features(problem):
        raise InputError(
            f'{user} cannot use {next(iter(unusable.values()))}. Use method = "hybrid".'
        )
    values = data.values
    if problem.sensor.differences:
        values = np.cumsum(np.vstack([0 * problem.origin.typical, values[1:]]), axis=0)
    if np.isnan(values).any():
        raise InputError(
            f"{user} needs a path without gaps, but row {np.isnan(values).any(axis=1).argmax()} "
            'has one. Use method = "enkbf" with observations.subsample.'
        )
    return data.times, (values - values[0])[:, np.argsort(selection)] + problem.origin.typical  # type: ignore[arg-type]


def estimate_area(times: Array, path: Array, window: int, Q: Array) -> Array:
    """M of (65): twice the mean iterated integral over a window, per unit time and of Q."""
    count = (len(path) - 1) // window
    starts = np.repeat(path[: count * window : window], window, axis=0)
    used = path[: count * window + 1]
    integral = (used[:-1] - starts).T @ np.diff(used, axis=0)
    return 2 * integral @ np.linalg.inv(Q) / (times[count * window] - times[0])


class Multiscale(RowByRow):
    """It is fed the ends of the windows, and looks up the path between them."""

    def __init__(self, problem: Problem, settings: MultiscaleSettings, seed: int) -> None:
        self._times, self._path = observed_path(problem, "The multiscale method")
        if (
            not (problem.traits.state_is_the_data and problem.parameters.count)
            or problem.sensor.gate
        ):
            raise InputError(
                "The multiscale method estimates drift parameters from an exact path: it needs "
                'a prior, R = 0, a known x0 and no gate. Otherwise use method = "enkbf" with '
                "observations.subsample."
            )
        if settings.window >= len(self._times):
            raise InputError(
                f"filter.window = {settings.window} exceeds the data's {len(self._times) - 1} "
                "steps."
            )
        super().__init__(problem, float(self._times[0]), None)
        self._settings, self.sample_size = settings, settings.members
        self._Q = dense(problem.Q.samples[0])
        self._precision = np.linalg.inv(self._Q)
        self._area = np.eye(problem.states) * (settings.scheme == "midpoint")
        if settings.scheme == "corrected":
            self._area = self._chosen_area(settings.area)
            self.resolved = {"area": self._area}
        priors = problem.parameters
        self._unbounded = priors.unbounded(matched_scores(priors.count, settings.members, seed))
        self._index, self._evidence = 0, 0.0

    def _chosen_area(self, given: Any) -> Array:
        if given is None:
            return estimate_area(self._times, self._path, self._settings.window, self._Q)
        area, size = np.atleast_2d(finite_array(given, "filter.area")), self.problem.states
        if area.shape != (size, size):
            raise InputError(f"filter.area has shape {area.shape}, but must be {size} by {size}.")
        return area

    def _drift(self, t: float, dt: float, points: Array, a: Array) -> Array:
        """(state, point, member), from (point, state) points."""
        x, each = np.repeat(points.T, a.shape[1], axis=1), np.tile(a, len(points))
        return self.problem.model.mean_rate(t, x, each, dt).reshape(len(x), len(points), -1)

    def _trace(self, t: float, dt: float, x: Array, a: Array) -> Array:
        """tr(∇f M) for each member, by central differences."""
        widths = 1e-4 * np.sqrt(self._Q.diagonal() * dt) + 1e-6 * abs(x)
        ahead, behind = (self._drift(t, dt, x + sign * np.diag(widths), a) for sign in (1, -1))
        return np.einsum("ikj,ki->j", (ahead - behind) / (2 * widths[:, None]), self._area)

    def _filter_row(self) -> None:
        start, span = self.readings.start, self.readings.time - self.readings.start
        if not span:
            return
        path = self._path[self._index : self._index + self._settings.window + 1]
        self._index += self._settings.window
        a, inner = self.problem.parameters.natural(self._unbounded), span / self._settings.window
        is_midpoint, move = self._settings.scheme == "midpoint", path[-1] - path[0]
        point = path[0] + is_midpoint * move / 2
        h = self._drift(start + is_midpoint * span / 2, inner, point[None], a)[:, 0]
        mean = h.mean(axis=1, keepdims=True)
        anomalies = (self._unbounded - self._unbounded.mean(axis=1, keepdims=True)) / (
            a.shape[1] - 1
        )
        S = self._Q + span * (h - mean) @ (h - mean).T / (a.shape[1] - 1)
        if not np.isfinite(S).all():
            raise divergence(self.readings.time, "The drift")
        inverse = np.linalg.inv(S)
        gain = anomalies @ (h - mean).T @ inverse

        work = (
            -span / 2 * self._trace(start, inner, point, a)
            if self._area.any()
            else np.zeros(a.shape[1])
        )
        if not is_midpoint:
            pulls = np.diff(path, axis=0) @ self._precision
            for rows in blocks(0, len(pulls), h.size):
                work += np.einsum(
                    "ikj,ki->j", self._drift(start, inner, path[rows], a), pulls[rows]
                )
        self._unbounded += gain @ (is_midpoint * move[:, None] - span * (h + mean) / 2)
        self._unbounded += (anomalies @ work)[:, None]

        innovation = move - span * mean[:, 0]
        self._tally(innovation / np.sqrt(span * S.diagonal()))
        self._evidence -= (
            innovation @ inverse @ innovation / span
            + np.linalg.slogdet(span * S)[1]
            + len(innovation) * LOG_TWO_PI
        ) / 2

    def interval(self) -> dict[str, Array]:
        return gaussian_interval(self.problem, self._unbounded)

    def posterior(self) -> tuple[Array, Array]:
        return self.problem.parameters.estimated(self._unbounded), np.full(
            self.sample_size, 1 / self.sample_size
        )

    def estimate(self) -> dict[str, Any]:
        sample = self.posterior()[0]
        if not np.isfinite(sample).all():
            raise divergence(self.readings.time, "A parameter")
        return self._estimate_with(
            sample,
            self._evidence,
            state_mean=self._path[self._index],
            state_std=np.zeros(self.problem.states),
        )

    def forget_earlier_rows(self) -> None:
        self._index = 0

    def save(self) -> State:
        return {
            "unbounded": self._unbounded,
            "tallies": self.tallies,
            "progress": np.array([self._index, self._evidence]),
        }

    def restore(self, state: State) -> None:
        self._unbounded, self.tallies = state["unbounded"], state["tallies"]
        self._index, self._evidence = int(state["progress"][0]), float(state["progress"][1])
