"""A user's own part of a recipe: a network, a loss, an optimiser and so on. All are named, found and made here.

A config names one as `module:Class`. From Python it takes the object itself, and records that name.
"""

import copy
import inspect
import pkgutil
import re
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, Self

from ictal.core.errors import IctalError

_NAME = re.compile(r"[\w.]+:[\w.<>]+")


class PartName(str):
    """`module:Class`. It may bring the object along, or be from a stored file, and then it is not imported."""

    given: Any = None
    is_stored = False

    def __deepcopy__(self, memo: object) -> Self:
        return self

    @classmethod
    def of(cls, part: Any) -> "PartName":
        """For an object from Python."""
        maker = part.func if isinstance(part, partial) else part
        if not hasattr(maker, "__qualname__"):
            maker = type(maker)
        name = cls(f"{maker.__module__}:{maker.__qualname__}")
        name.given = part
        return name

    def as_stored(self, is_stored: bool = True) -> "PartName":
        name = PartName(self)
        name.given = self.given
        name.is_stored = is_stored
        return name


def as_part_name(value: Any) -> PartName:
    """Of what a user gave for a part: its name, or the object."""
    if isinstance(value, PartName):
        return value
    if not isinstance(value, str):
        if isinstance(value, int | float | list | tuple | dict):
            raise ValueError(f"{value!r} names no code. Write module:Class")
        return PartName.of(value)
    if ":" not in value:
        value = ":".join(value.rsplit(".", 1))
    if not _NAME.fullmatch(value):
        raise ValueError(f"'{value}' names no code. Write module:Class, as in mine:Focal")
    return PartName(value)


def find_part(key: str, name: str) -> Any:
    """The object that the config's `key` names. The working folder is searched too, as `python -m ictal` would."""
    if isinstance(name, PartName) and name.given is not None:
        return name.given
    if isinstance(name, PartName) and name.is_stored:
        raise IctalError(
            f"{key}: is the code {name}, and a stored file never runs code unasked. If you trust it, "
            f"name it yourself with --{key} {name}, or load the file with trust_code=True."
        )
    sys.path.append(str(Path.cwd()))
    try:
        return pkgutil.resolve_name(name)
    except Exception as error:  # it is somebody else's code
        raise IctalError(
            f"{key}: cannot import {name} ({error}). Install its module, run from its folder, or pass the object "
            "from Python."
        ) from error
    finally:
        sys.path.pop()


def arguments_of(function: Callable[..., Any]) -> list[str]:
    """The names of those that it takes; of a torch module, those of its `forward`."""
    if not inspect.isclass(function):
        function = getattr(function, "forward", function)
    with suppress(TypeError, ValueError):  # some built-in functions do not say
        return list(inspect.signature(function).parameters)
    return []


def call_maker(
    key: str, name: str, maker: Any, facts: Mapping[str, Any], options: Mapping[str, Any], *first: Any
) -> Any:
    """A class or function is given `first`, those of our `facts` that it has an argument for, and its `options`."""
    taken = set(arguments_of(maker)) - set(getattr(maker, "keywords", ()))
    arguments = {fact: value for fact, value in facts.items() if fact in taken}
    try:
        return maker(*first, **arguments | dict(options))
    except IctalError:
        raise
    except Exception as error:  # it is somebody else's code
        offered = f"It is given those of {', '.join(facts)} that it takes. " if facts else ""
        given = key.replace(".name", ".options") if key.endswith(".name") else "its options"
        raise IctalError(f"{key}: cannot make {name} ({error}). {offered}Check {given}.") from error


def make_part(key: str, name: str, facts: Mapping[str, Any], options: Mapping[str, Any]) -> Any:
    """For one training: a class is made, a function is given its arguments, and an object with a state is copied."""
    found = find_part(key, name)
    if inspect.isclass(found):
        return call_maker(key, name, found, facts, options)
    if inspect.isroutine(found) or isinstance(found, partial):
        if _is_maker(found, facts, options):
            return call_maker(key, name, found, facts, options)
        return partial(found, **{fact: facts[fact] for fact in arguments_of(found) if fact in facts} | dict(options))
    if options:
        raise IctalError(f"{key}: {name} is already made, so it takes no options. Give its class.")
    has_state = hasattr(found, "state_dict") and found.state_dict()
    return copy.deepcopy(found) if has_state else found


def _is_maker(function: Callable[..., Any], facts: Mapping[str, Any], options: Mapping[str, Any]) -> bool:
    """Whether it can be called before there is anything to work on, and so makes the part rather than being it."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    return all(own.default is not own.empty or own.name in facts or own.name in options for own in parameters)


def tried(key: str, name: str, contract: str, trial: Callable[[], Any]) -> Any:
    """What a part gives in a `trial`. If it fails, the message says what was expected of it."""
    try:
        return trial()
    except IctalError:
        raise
    except Exception as error:  # it is somebody else's code
        cause = str(error).strip().split("\n")[0]
        raise IctalError(f"{key}: {name} failed ({type(error).__name__}: {cause}). {contract}") from error


def require_shape(key: str, name: str, contract: str, result: Any, shape: tuple[int, ...]) -> None:
    if tuple(getattr(result, "shape", [None])) != shape:
        found = f"the shape {list(result.shape)}" if hasattr(result, "shape") else f"a {type(result).__name__}"
        raise IctalError(f"{key}: {name} gives {found}, where {list(shape)} was expected. {contract}")
