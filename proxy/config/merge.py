"""Configuration in layers: a TOML file, then the environment, then flags.

Each value remembers where it was written, so that an error can point there.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

from pydantic import BaseModel, ValidationError

from flashemu.parsing.errors import InputError
from policies.base import PolicyError
from proxy.config.keys import KeyPath, dotted
from proxy.config.layers import Layer

if TYPE_CHECKING:
    from pydantic_core import ErrorDetails

Model = TypeVar("Model", bound=BaseModel)

# Where pydantic's own words speak of Python.
_CAUSES = {
    "model_type": "must be a table",
    "too_short": "must not be empty",
    "path_type": "must be a file name in quotes",
}


class Configuration:
    def __init__(self, layers: Sequence[Layer], alternatives: Collection[str] = ()) -> None:
        """Later layers win. One that sets any of `alternatives` displaces them all."""
        self._values: dict[str, Any] = {}
        self._places: dict[KeyPath, str] = {}
        for layer in layers:
            if any(name in layer.values for name in alternatives):
                for name in alternatives:
                    self._forget((name,))
                    self._values.pop(name, None)
            self._lay_over(self._values, layer.values, ())
            self._places |= layer.places

    def _lay_over(self, under: dict[str, Any], over: dict[str, Any], at: KeyPath) -> None:
        for name, value in over.items():
            if isinstance(value, dict) and isinstance(under.get(name), dict):
                self._lay_over(under[name], value, (*at, name))
            else:
                self._forget((*at, name))
                under[name] = value

    def _forget(self, at: KeyPath) -> None:
        self._places = {path: p for path, p in self._places.items() if path[: len(at)] != at}

    def validated(self, model: type[Model]) -> Model:
        try:
            return model.model_validate(self._values)
        except ValidationError as error:
            raise InputError(self._worded(error.errors()[0])) from None

    def _worded(self, error: "ErrorDetails") -> str:
        path = error["loc"]
        if error["type"] == "missing":
            return f"{self._place(path[:-1])}: needs the key {path[-1]}"
        message = error["msg"].removeprefix("Value error, ").partition(", unable to")[0]
        cause = _CAUSES.get(error["type"], message.replace("Input should", "must"))
        return f"{self._place(path)}: {cause}" if path else self._with_places(cause)

    def _place(self, path: KeyPath) -> str:
        """Where a key was written; failing that, the list or table around it, or a key in it."""
        for length in range(len(path), 0, -1):
            if path[:length] in self._places:
                return self._places[path[:length]]
        inside = (place for at, place in self._places.items() if at[: len(path)] == path)
        return next(inside, dotted(path))

    @contextmanager
    def naming_places(self) -> Iterator[None]:
        """Reword an error about a flag whose value came from the file or the environment."""
        try:
            yield
        except (InputError, PolicyError) as error:
            raise InputError(self._with_places(str(error))) from None

    def _with_places(self, message: str) -> str:
        sources = {
            flag: place
            for flag in re.findall(r"(?<![\w'/-])--[a-z][a-z-]*", message)
            if (place := self._places.get((flag[2:].replace("-", "_"),), flag)) != flag
        }
        first = message.split(maxsplit=1)[0].rstrip(":")
        if first in sources:
            message = sources.pop(first) + message.removeprefix(first)
        notes = "; ".join(f"{flag} is set by {place}" for flag, place in sources.items())
        return f"{message} ({notes})" if notes else message
