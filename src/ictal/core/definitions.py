"""A hash of all that defines a user's part, so that a run is never continued with another one.

That is its source, and whatever of the user's it refers to: constants, helpers, arguments and weights.
An installed library's classes and functions stand for themselves, by name.
"""

import hashlib
import inspect
import pickle
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from types import CodeType
from typing import Any

from ictal.core.parts import find_part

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


def definition_of(key: str, name: str) -> str:
    """The hash for the config's part; empty where something in it, such as an open file, cannot be described."""
    part = find_part(key, name)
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
