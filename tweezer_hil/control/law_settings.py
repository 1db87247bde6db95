"""Users' laws within a run: their settings in [control.params], which of those can change, and their instances."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeGuard

from ..config import Config, Settings
from ..config.check import check_table, unknown_key
from ..errors import ConfigError, TweezerError, explain, line_in
from .law import Answer, ControlLaw, Law, Observation
from .registers import MOST_CHANGEABLE, BuiltIn


def has_settings(law: object) -> TypeGuard[type[ControlLaw]]:
    return isinstance(law, type) and issubclass(law, ControlLaw)


def refuse_unsound(law: object) -> None:
    if isinstance(law, ControlLaw):
        raise ConfigError(f"control.law: give the class {type(law).__name__} itself, so that each run starts afresh")
    if not callable(law):
        raise ConfigError(f"control.law: should be a name, a function or a ControlLaw class, not {law!r}")
    if has_settings(law):
        if inspect.isabstract(law):
            raise ConfigError(f"control.law: {law.__name__} needs a method step(self, view), which returns the outputs")
        if not (isinstance(law.settings_model, type) and issubclass(law.settings_model, Settings)):
            raise ConfigError(
                f"control.law: {law.__name__}.settings_model should be a subclass of tweezer_hil.Settings"
            )


def settings_for(law: type[ControlLaw], params: Mapping[str, Any]) -> Settings:
    """From those of `params` that are this law's."""
    model = law.settings_model
    return check_table("control.params", model, {key: params[key] for key in params if key in model.model_fields})


def checked_settings(laws: Iterable[Law], params: Mapping[str, Any]) -> dict[str, Any]:
    """Every setting of these laws with its value; the first law's, where several have one name."""
    classes = [law for law in laws if has_settings(law)]
    keys = [key for law in classes for key in law.settings_model.model_fields]
    if strange := [key for key in params if key not in keys]:
        none = "no law of this run has settings; only a ControlLaw class can"
        raise ConfigError(*(f"control.params.{key}: {unknown_key(key, keys) if keys else none}" for key in strange))
    values: dict[str, Any] = {}
    for law in classes:
        for key, value in settings_for(law, params).model_dump(mode="json").items():
            values.setdefault(key, value)
    return values


def changeable(settings: Mapping[str, Any]) -> list[str]:
    """Those that fit into a row: numbers, and true or false."""
    return [key for key, value in settings.items() if isinstance(value, int | float)][:MOST_CHANGEABLE]


class UserLaws:
    """`laws` are numbered after the built-in ones, and the caller may append to them. `settings` are the first."""

    def __init__(self, config: Config, laws: Sequence[Law] = (), settings: Mapping[str, Any] = {}) -> None:
        self._config, self._laws, self._first_settings = config, laws, settings
        self.params = dict(config.control.params or {})
        self.recorded = {key: settings[key] for key in changeable(settings)}  # as they now are
        self._instances: dict[int, ControlLaw] = {}

    def accepts(self, params: Mapping[str, float]) -> bool:
        try:
            checked_settings(self._laws, self.params | self._typed(params))
        except ConfigError:
            return False
        return True

    def take_up(self, place: int, params: Mapping[str, Any] = {}) -> Callable[[Observation], Answer] | None:
        """The law at this place, with these changes of settings; None for a built-in one. A class is started once."""
        self.params |= self._typed(params)
        law: Any = self._laws[place - len(BuiltIn)] if place >= len(BuiltIn) else None
        if not has_settings(law):
            return law  # type: ignore[no-any-return]
        settings = settings_for(law, self.params)
        if place not in self._instances:
            self._instances[place] = guarded(law, settings, self._config, where=law.start)
        self._instances[place].settings = settings
        for key in self.recorded:
            if isinstance(value := getattr(settings, key, None), int | float):
                self.recorded[key] = value
        return self._instances[place].step

    def _typed(self, params: Mapping[str, Any]) -> dict[str, Any]:
        return {key: _as_setting(value, self._first_settings.get(key)) for key, value in params.items()}


def _as_setting(number: float, like: Any) -> Any:
    """A number from a row or a command, in the type of the value that it replaces."""
    return type(like)(number) if isinstance(like, int) and type(like)(number) == number else number


def guarded(call: Callable[..., Any], *arguments: Any, where: Any = None) -> Any:
    try:
        return call(*arguments)
    except (Exception, SystemExit) as error:
        raise TweezerError(f"your law failed{line_in(error, where or call)}: {explain(error)}") from error
