"""The choice of filter."""

from typing import Any

from .._errors import InputError, suggest
from .._problem.settings import METHODS, SETTING_NAMES, Recipe
from .._validation import validate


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
        ignored = tuple(sorted(settings.keys() - own.keys()))
        self._recipe = Recipe(name, validate(METHODS[name], own, "filter."), ignored)

    def __repr__(self) -> str:
        settings = "".join(f", {key}={value!r:.40}" for key, value in self._given.items())
        return f"Method({self.name!r}{settings})"
