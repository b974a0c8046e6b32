"""Each method's settings: the [filter] table, and the keywords of `Method`."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from .._errors import InputError, suggest
from .._validation import Table, validate

_Members = Annotated[int, Field(ge=2, le=10**9)]


class Localisation(Table):
    radius: PositiveFloat
    taper: Literal["gaspari_cohn", "banded"] = "gaspari_cohn"
    coordinates: Any = None
    observed_coordinates: Any = None
    period: Any = None


class Settings(Table):
    dt: PositiveFloat | None = None


class ParticleSettings(Settings):
    members: _Members = 1000
    random_walk: Mapping[str, NonNegativeFloat] = {}
    threshold: Annotated[float, Field(gt=0, le=1)] = 0.5


class EnsembleSettings(Settings):
    members: _Members = 100
    innovation: Literal["stochastic", "deterministic", "square_root"] | None = None
    inflation: Annotated[float, Field(ge=1, le=10)] = 1.0
    localisation: Localisation | None = None
    random_walk: Mapping[str, NonNegativeFloat] = {}


class HybridSettings(EnsembleSettings):
    groups: Annotated[int, Field(ge=2, le=20000)] = 20
    state_filter: Literal["enkbf", "feedback_particle"] = "enkbf"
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


METHODS: dict[str, type[Table]] = {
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


class Method:
    """A filter by name, with the settings of the run file's [filter] table as keywords.

    Settings that belong to another method are left out and reported, so that the name alone
    can be changed to compare methods.
    """

    def __init__(self, name: str = "enkbf", /, **settings: Any) -> None:
        if not isinstance(name, str) or name not in METHODS:
            raise InputError(f"There is no method {name!r}. {suggest(name, METHODS)}")
        if "seed" in settings:
            raise InputError("The seed belongs to the run, not to [filter] or Method: move it up.")
        for key in settings.keys() - SETTING_NAMES:
            raise InputError(
                f"Unknown key 'filter.{key}'. {suggest(key, sorted(SETTING_NAMES | {'method'}))}"
            )
        own = {key: value for key, value in settings.items() if key in METHODS[name].model_fields}
        self.name, self._given = name, own
        self._ignored = sorted(settings.keys() - own.keys())
        self._settings: Any = validate(METHODS[name], own, "filter.")

    def __repr__(self) -> str:
        settings = "".join(f", {key}={value!r:.40}" for key, value in self._given.items())
        return f"Method({self.name!r}{settings})"
