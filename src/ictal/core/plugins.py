"""A user's own part of a recipe: a network, a loss, an optimiser and so on. All are named, found and made here.

A config names one as `module:Class`. From Python it takes the object itself, and records that name.
"""

import copy
import hashlib
import inspect
import pickle
import pkgutil
import re
import sys
import sysconfig
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import CodeType
from typing import Any, Self

from ictal.core.errors import IctalError

_NAME = re.compile(r"[\w.]+:[\w.<>]+")


class PluginName(str):
    """`module:Class`. It may bring the object along, or be from a stored file, and then it is not imported."""

    given: Any = None
    is_stored = False

    def __deepcopy__(self, memo: object) -> Self:
        return self

    @classmethod
    def of(cls, part: Any) -> "PluginName":
        """For an object from Python."""
        maker = part.func if isinstance(part, partial) else part
        if not hasattr(maker, "__qualname__"):
            maker = type(maker)
        name = cls(f"{maker.__module__}:{maker.__qualname__}")
        name.given = part
        return name

    def as_stored(self, is_stored: bool = True) -> "PluginName":
        name = PluginName(self)
        name.given = self.given
        name.is_stored = is_stored
        return name


def as_plugin_name(value: Any) -> PluginName:
    """Of what a user gave for a part: its name, or the object."""
    if isinstance(value, PluginName):
        return value
    if not isinstance(value, str):
        if isinstance(value, int | float | list | tuple | dict):
            raise ValueError(f"{value!r} names no code. Write module:Class")
        return PluginName.of(value)
    if ":" not in value:
        value = ":".join(value.rsplit(".", 1))
    if not _NAME.fullmatch(value):
        raise ValueError(f"'{value}' names no code. Write module:Class, as in mine:Focal")
    return PluginName(value)


def find_plugin(key: str, name: str) -> Any:
    """The object that the config's `key` names. The working folder is searched too, as `python -m ictal` would."""
    if isinstance(name, PluginName) and name.given is not None:
        return name.given
    if isinstance(name, PluginName) and name.is_stored:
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


def parameter_names(function: Callable[..., Any]) -> list[str]:
    """The names of those that it takes; of a torch module, those of its `forward`."""
    if not inspect.isclass(function):
        function = getattr(function, "forward", function)
    with suppress(TypeError, ValueError):  # some built-in functions do not say
        return list(inspect.signature(function).parameters)
    return []


def call_factory(
    key: str, name: str, maker: Any, facts: Mapping[str, Any], options: Mapping[str, Any], *first: Any
) -> Any:
    """A class or function is given `first`, those of our `facts` that it has an argument for, and its `options`."""
    taken = set(parameter_names(maker)) - set(getattr(maker, "keywords", ()))
    arguments = {fact: value for fact, value in facts.items() if fact in taken}
    try:
        return maker(*first, **arguments | dict(options))
    except IctalError:
        raise
    except Exception as error:  # it is somebody else's code
        offered = f"It is given those of {', '.join(facts)} that it takes. " if facts else ""
        given = key.replace(".name", ".options") if key.endswith(".name") else "its options"
        raise IctalError(f"{key}: cannot make {name} ({error}). {offered}Check {given}.") from error


def build_plugin(key: str, name: str, facts: Mapping[str, Any], options: Mapping[str, Any]) -> Any:
    """For one training: a class is made, a function is given its arguments, and an object with a state is copied."""
    found = find_plugin(key, name)
    if inspect.isclass(found):
        return call_factory(key, name, found, facts, options)
    if inspect.isroutine(found) or isinstance(found, partial):
        if _is_maker(found, facts, options):
            return call_factory(key, name, found, facts, options)
        return partial(found, **{fact: facts[fact] for fact in parameter_names(found) if fact in facts} | dict(options))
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


def try_plugin(key: str, name: str, contract: str, trial: Callable[[], Any]) -> Any:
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


_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, type(...))


def _package(thing: Any) -> str:
    """That of a module, a class or a function."""
    name = thing.__name__ if inspect.ismodule(thing) else getattr(thing, "__module__", None) or "builtins"
    return name.partition(".")[0]


def _is_library(thing: Any) -> bool:
    package = _package(thing)
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    return package in ("ictal", *sys.builtin_module_names) or file.startswith(_LIBRARY_FOLDERS)


def _names_in(code: CodeType) -> list[str]:
    """The global names and attributes that it uses, also in its inner functions."""
    inner = [name for own in code.co_consts if isinstance(own, CodeType) for name in _names_in(own)]
    return [*code.co_names, *inner]


def _of_function(function: Any) -> list[Any]:
    names = _names_in(function.__code__)
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    used += [cell.cell_contents for cell in function.__closure__ or ()]
    for module in [own for own in used if inspect.ismodule(own) and not _is_library(own)]:
        used += [vars(module)[name] for name in names if name in vars(module)]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, *used]


def _contents(thing: Any) -> list[Any]:
    """What it is made of. Raises whatever pickle does for an object that cannot say."""
    if isinstance(thing, Mapping):
        return [part for item in thing.items() for part in item]
    if isinstance(thing, list | tuple):
        return list(thing)
    if isinstance(thing, set | frozenset):
        return sorted(thing, key=repr)
    if isinstance(thing, CodeType):
        return [thing.co_code, thing.co_names, thing.co_consts]
    if isinstance(thing, partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, staticmethod | classmethod):
        return [thing.__func__]
    if isinstance(thing, property):
        return [thing.fget]
    if inspect.ismethod(thing):
        return [thing.__func__, thing.__self__]
    if inspect.ismodule(thing):
        return [thing.__name__]
    if inspect.isclass(thing) or inspect.isroutine(thing):
        if hasattr(thing, "__wrapped__"):
            return [thing.__wrapped__]
        if _is_library(thing) or not (inspect.isclass(thing) or inspect.isfunction(thing)):
            return [_package(thing), getattr(thing, "__qualname__", "")]
        if inspect.isfunction(thing):
            return _of_function(thing)
        own = {
            name: value for name, value in vars(thing).items() if callable(value) or not name.startswith(("__", "_abc"))
        }
        return [thing.__bases__, own]
    if hasattr(thing, "detach"):  # a tensor, whose pickle holds its address
        return [tuple(thing.shape), thing.requires_grad, thing.detach().cpu().double().numpy().tobytes()]
    if hasattr(thing, "state_dict") or (hasattr(thing, "__dict__") and not _is_library(type(thing))):
        return [type(thing), vars(thing)]
    return [pickle.dumps(thing)]


def _described(thing: Any, seen: dict[int, Any]) -> Iterator[bytes]:
    if type(thing) in _PLAIN:
        yield thing if isinstance(thing, bytes) else repr(thing).encode()
    elif id(thing) not in seen:
        seen[id(thing)] = thing  # kept alive, so that no other object gets its number
        contents = _contents(thing)
        yield f"{type(thing).__name__}/{len(contents)}".encode()
        for part in contents:
            yield from _described(part, seen)


def plugin_digest(key: str, name: str) -> str:
    """The hash for the config's part; empty where something in it, such as an open file, cannot be described."""
    part = find_plugin(key, name)
    maker = getattr(part, "func", part)
    hashed = hashlib.sha256()
    with suppress(OSError, TypeError):  # the user's own package may be installed, and so count as a library
        defined = maker if hasattr(maker, "__qualname__") else type(maker)
        hashed.update(
            inspect.getsource(inspect.getmodule(defined) or defined).encode() if _is_library(defined) else b""
        )
    try:
        for piece in _described(part, {}):
            hashed.update(piece + b"\0")
    except Exception:  # it is somebody else's object
        return ""
    return hashed.hexdigest()[:16]
