"""Each method's settings: the [filter] table, and the keywords of `Method`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from .._validation import Table

_Members = Annotated[int, Field(ge=2, le=10**9)]


class Localisation(Table):
    radius: PositiveFloat | list[PositiveFloat] | dict[str, PositiveFloat]
    taper: Literal["gaspari_cohn", "banded"] = "gaspari_cohn"
    coordinates: Any = None
    observed_coordinates: Any = None
    period: Any = None
    analysis: Literal["covariance", "local"] | None = None

    def widened(self, factor: float) -> "Localisation":
        if isinstance(self.radius, dict):
            wider: Any = {axis: factor * own for axis, own in self.radius.items()}
        else:
            wider = np.multiply(factor, self.radius).tolist()
        return self.model_copy(update={"radius": wider})


class Settings(Table):
    dt: PositiveFloat | None = None
    budget: PositiveInt | None = None


class ParticleSettings(Settings):
    members: _Members = 1000
    random_walk: Mapping[str, NonNegativeFloat] = {}
    threshold: Annotated[float, Field(gt=0, le=1)] = 0.5


class EnsembleSettings(Settings):
    members: _Members = 100
    innovation: Literal["stochastic", "deterministic", "square_root"] | None = None
    inflation: Annotated[float, Field(ge=1, le=10)] | Literal["adaptive"] = 1.0
    localisation: Localisation | None = None
    cycle: PositiveFloat | None = None
    random_walk: Mapping[str, NonNegativeFloat] = {}


class HybridSettings(EnsembleSettings):
    groups: Annotated[int, Field(ge=2, le=20000)] = 20
    state_filter: Literal["enkbf", "feedback_particle", "kalman_bucy"] = "enkbf"
    mixing: Literal["interpolation", "convex"] = "interpolation"
    threshold: Annotated[float, Field(ge=0, le=1)] = 0.75
    transport: Literal["exact", "sinkhorn"] = "exact"
    regularisation: PositiveFloat = 0.02
    distance: Literal["parameters", "extended"] = "parameters"
    second_order: bool = True
    tempering: bool = True
    noise: Literal["shared", "independent"] = "shared"
    align: bool | None = None
    refine: bool | None = None
    refine_members: _Members | None = None
    max_passes: Annotated[int, Field(ge=1, le=1000)] | None = None


class VariationalSettings(Settings):
    background: Any


class GridSettings(Settings):
    bounds: tuple[float, float]
    points: Annotated[int, Field(ge=16, le=10**6)] = 1000


class MultiscaleSettings(Table):
    window: PositiveInt
    scheme: Literal["corrected", "high_frequency", "midpoint"] = "corrected"
    area: Any = None
    members: _Members = 100


METHODS: dict[str, type[Settings | MultiscaleSettings]] = {
    "enkbf": EnsembleSettings,
    "hybrid": HybridSettings,
    "feedback_particle": EnsembleSettings,
    "bootstrap": ParticleSettings,
    "kalman_bucy": Settings,
    "extended_kalman_bucy": Settings,
    "3dvar": VariationalSettings,
    "kushner_stratonovich": GridSettings,
    "multiscale": MultiscaleSettings,
}
SETTING_NAMES = {key for table in METHODS.values() for key in table.model_fields}


def is_changed(settings: Table, key: str) -> bool:
    """Whether it differs from its default. That it was typed must never matter."""
    return bool(getattr(settings, key) != type(settings).model_fields[key].default)


@dataclass(frozen=True)
class Recipe:
    """A method and its settings; `ignored` are given keys that belong to other methods.

    The properties answer for every method, whether or not its table has the key.
    """

    name: str
    settings: Settings | MultiscaleSettings
    ignored: tuple[str, ...]

    def changing(self, **values: Any) -> "Recipe":
        """With other values for those of these settings that it has."""
        own = {
            key: value for key, value in values.items() if key in type(self.settings).model_fields
        }
        return replace(self, settings=self.settings.model_copy(update=own))

    @property
    def refines(self) -> bool:
        settings = self.settings
        if not isinstance(settings, HybridSettings):
            return False
        return not any(self.random_walk.values()) if settings.refine is None else settings.refine

    @property
    def as_hybrid(self) -> HybridSettings:
        """The settings for likelihood evaluations, which any method may make."""
        settings = self.settings
        if isinstance(settings, HybridSettings):
            return settings
        if isinstance(settings, EnsembleSettings):
            return HybridSettings(**dict(settings))
        return HybridSettings(budget=settings.budget if isinstance(settings, Settings) else None)

    @property
    def has_exact_states(self) -> bool:
        settings = self.settings
        return isinstance(settings, HybridSettings) and settings.state_filter == "kalman_bucy"

    @property
    def dt(self) -> float | None:
        return self.settings.dt if isinstance(self.settings, Settings) else None

    @property
    def window(self) -> int:
        return self.settings.window if isinstance(self.settings, MultiscaleSettings) else 1

    @property
    def members(self) -> int | None:
        settings = self.settings
        if isinstance(settings, EnsembleSettings | ParticleSettings | MultiscaleSettings):
            return settings.members
        return None

    @property
    def localisation(self) -> Localisation | None:
        return self.settings.localisation if isinstance(self.settings, EnsembleSettings) else None

    @property
    def cycle(self) -> float | None:
        return self.settings.cycle if isinstance(self.settings, EnsembleSettings) else None

    @property
    def random_walk(self) -> Mapping[str, float]:
        if isinstance(self.settings, EnsembleSettings | ParticleSettings):
            return self.settings.random_walk
        return {}
