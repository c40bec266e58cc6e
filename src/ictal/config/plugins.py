"""Plug-ins: a user's custom network, loss, optimiser, transform, augmentation or callback.

A config names a plug-in as `module:Class`. From Python it takes the object itself, and records that name.
This module finds plug-ins, builds them, checks their output, and hashes them, so that a run is never continued with
edited code. Every `key` here is the config key that names the plug-in, for error messages.
"""

import ast
import copy
import hashlib
import inspect
import io
import pickle
import pkgutil
import re
import sys
import textwrap
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from symtable import symtable
from typing import Any, Self

from ictal.utils.errors import IctalError


class PluginName(str):
    """The name of a plug-in, as `module:Class`.

    Attributes:
        given: The object itself, if it was passed from Python.
        is_stored: Whether the name was read from a stored file. Such a name is not imported unless the user allows it.
    """

    given: Any = None
    is_stored = False

    def __deepcopy__(self, memo: object) -> Self:
        return self

    @classmethod
    def of(cls, plugin: Any) -> "PluginName":
        """Name a class, a function, a `partial` or an instance, and keep it as `given`."""
        definition = plugin.func if isinstance(plugin, partial) else plugin
        if not hasattr(definition, "__qualname__"):
            definition = type(definition)
        name = cls(f"{definition.__module__}:{definition.__qualname__}")
        name.given = plugin
        return name

    def as_stored(self, is_stored: bool = True) -> "PluginName":
        """Return a copy with the given `is_stored`."""
        name = PluginName(self)
        name.given = self.given
        name.is_stored = is_stored
        return name


def as_plugin_name(value: Any) -> PluginName:
    """Convert a config value, which is `module:Class`, `module.Class` or the object itself, to a `PluginName`."""
    if isinstance(value, PluginName):
        return value
    if isinstance(value, int | float | list | tuple | dict):
        raise ValueError(f"{value!r} names no code. Write module:Class")
    if not isinstance(value, str):
        return PluginName.of(value)
    if ":" not in value:
        value = ":".join(value.rsplit(".", 1))
    if not re.fullmatch(r"[\w.]+:[\w.<>]+", value):
        raise ValueError(f"'{value}' names no code. Write module:Class, as in mine:Focal")
    return PluginName(value)


def find_plugin(key: str, name: str) -> Any:
    """Return the object that `name` stands for. The working folder is searched too, as `python -m ictal` would."""
    if isinstance(name, PluginName) and name.given is not None:
        return name.given
    if isinstance(name, PluginName) and name.is_stored:
        raise IctalError(
            f"{key}: is the code {name}, and a stored file never runs code unasked. If you trust that code, "
            f"name it yourself with --{key} {name}, or load the file with trust_code=True."
        )
    sys.path.append(str(Path.cwd()))
    try:
        return pkgutil.resolve_name(name)
    except Exception as error:  # the user's code may raise anything
        raise IctalError(
            f"{key}: cannot import {name} ({error}). Install its module, run from its folder, or pass the object "
            "from Python."
        ) from error
    finally:
        sys.path.pop()


def parameter_names(function: Callable[..., Any]) -> list[str]:
    """Return the names of a function's or a class's parameters; for a torch module, those of its `forward`."""
    if not inspect.isclass(function):
        function = getattr(function, "forward", function)
    with suppress(TypeError, ValueError):  # some built-in functions have no signature
        return list(inspect.signature(function).parameters)
    return []


def call_factory(
    key: str, name: str, factory: Any, offered: Mapping[str, Any], options: Mapping[str, Any], *positional: Any
) -> Any:
    """Call the class or function that makes a plug-in, and return the result.

    Args:
        key: The config key that names the plug-in.
        name: The plug-in's name.
        factory: The class or function.
        offered: Values that ictal knows, such as `n_classes`. Each is passed only if `factory` has such a parameter.
        options: The user's keyword arguments, which are all passed and overrule `offered`.
        *positional: The first arguments, such as the parameters for an optimiser.
    """
    accepted = set(parameter_names(factory)) - set(getattr(factory, "keywords", ()))
    arguments = {parameter: value for parameter, value in offered.items() if parameter in accepted}
    try:
        return factory(*positional, **arguments | dict(options))
    except IctalError:
        raise
    except Exception as error:  # the user's code may raise anything
        hint = f"It is given whichever of {', '.join(offered)} it takes as arguments. " if offered else ""
        options_key = key.replace(".name", ".options") if key.endswith(".name") else "its options"
        raise IctalError(f"{key}: cannot make {name} ({error}). {hint}Check {options_key}.") from error


def build_plugin(key: str, name: str, offered: Mapping[str, Any], options: Mapping[str, Any]) -> Any:
    """Return a plug-in that is ready for one training. `offered` and `options` are as for `call_factory`.

    A class or a factory function is called. Any other function gets its arguments bound. An instance is copied if it
    has weights, so that no training changes the user's object.
    """
    plugin = find_plugin(key, name)
    is_function = inspect.isroutine(plugin) or isinstance(plugin, partial)
    if inspect.isclass(plugin) or (is_function and _is_factory(plugin, {*offered, *options})):
        return call_factory(key, name, plugin, offered, options)
    if is_function:
        arguments = {parameter: offered[parameter] for parameter in parameter_names(plugin) if parameter in offered}
        return partial(plugin, **arguments | dict(options))
    if options:
        raise IctalError(f"{key}: {name} is already an instance, so it takes no options. Give its class.")
    has_weights = hasattr(plugin, "state_dict") and plugin.state_dict()
    return copy.deepcopy(plugin) if has_weights else plugin


def _is_factory(function: Callable[..., Any], known: set[str]) -> bool:
    """Return whether `function` needs no argument beyond the `known` ones, so that it cannot be what takes the data."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    return all(parameter.default is not parameter.empty or parameter.name in known for parameter in parameters)


def try_plugin(key: str, name: str, contract: str, trial: Callable[[], Any]) -> Any:
    """Return the result of a `trial` call of a plug-in. If it fails, the error ends with the plug-in's `contract`."""
    try:
        return trial()
    except IctalError:
        raise
    except Exception as error:  # the user's code may raise anything
        cause = str(error).strip().split("\n")[0]
        raise IctalError(f"{key}: {name} failed ({type(error).__name__}: {cause}). {contract}") from error


def require_shape(key: str, name: str, contract: str, result: Any, shape: tuple[int, ...]) -> None:
    """Raise an error that ends with the plug-in's `contract`, unless its `result` is a tensor of this `shape`."""
    if tuple(getattr(result, "shape", [None])) != shape:
        found = f"the shape {list(result.shape)}" if hasattr(result, "shape") else f"a {type(result).__name__}"
        raise IctalError(f"{key}: {name} gives {found}, where {list(shape)} was expected. {contract}")


def plugin_digest(name: str, plugins: Sequence[tuple[str, PluginName]]) -> str:
    """Hash the state and the source files of every plug-in of this `name`, among a config's `plugins`.

    The state is what pickle stores: the arguments of a `partial`, or the attributes and weights of an instance. Each of
    the user's classes, functions and modules that it refers to adds its file, and the global values that it reads.

    Returns:
        The hash, or "" if an edit could go unnoticed. That is so for a lambda, for code that is defined in a notebook
        or inside a function, for a file that was edited after its import, and for a state that cannot be pickled.
    """
    objects = [find_plugin(key, other) for key, other in plugins if other == name]
    pickled = io.BytesIO()
    pickler = _StatePickler(pickled, user_package=re.split("[.:]", name)[0])
    try:
        pickler.dump(objects)
        for definition in pickler.definitions:  # which grow, as one definition refers to the next
            pickler.dump(_source_and_values(definition))
    except Exception:  # the user's objects may raise anything
        return ""
    return hashlib.sha256(pickled.getvalue()).hexdigest()[:16]


class _StatePickler(pickle.Pickler):
    """Pickle equal states to equal bytes, and list the user's classes, functions and modules among them.

    Installed libraries count by name alone. `user_package` is the user's even if it is installed.
    """

    def __init__(self, file: io.BytesIO, user_package: str) -> None:
        super().__init__(file)
        self.fast = True  # no memo, which would tell apart equal strings that are separate objects
        self.user_package = user_package
        self.definitions: list[Any] = []

    def _is_library(self, module_name: str) -> bool:
        package = module_name.partition(".")[0]
        if package in ("ictal", "torch", "lightning", *sys.stdlib_module_names):
            return True
        file = getattr(sys.modules.get(package), "__file__", None) or ""
        return package != self.user_package and bool({"site-packages", "dist-packages"} & set(Path(file).parts))

    def persistent_id(self, value: Any) -> Any:
        """Return what to store in place of `value`, or None to pickle it as usual."""
        import torch

        if isinstance(value, torch.Tensor):  # its pickle holds its address in memory
            content = value.detach().cpu().flatten().view(torch.uint8).numpy().tobytes()
            return tuple(value.shape), str(value.dtype), value.requires_grad, content
        if isinstance(value, set | frozenset):  # its order differs between processes
            return sorted(value, key=repr)
        if inspect.isfunction(value) and value.__closure__ and not self._is_library(value.__globals__["__name__"]):
            raise pickle.PicklingError("a closure is stored by name, without the values that it holds")
        definition = inspect.unwrap(value) if callable(value) else value
        if inspect.ismodule(definition) or inspect.isclass(definition) or inspect.isfunction(definition):
            module_name = definition.__name__ if inspect.ismodule(definition) else definition.__module__
            if not self._is_library(module_name) and definition not in self.definitions:
                self.definitions.append(definition)
        return value.__name__ if inspect.ismodule(value) else None


def _source_and_values(definition: Any) -> list[Any]:
    """Return the source file of a class, a function or a module, with its attributes, defaults and global values.

    The file alone would miss a helper in another file, and a constant that a script takes from its command line.
    """
    module = inspect.getmodule(definition)
    members = [definition] if inspect.isfunction(definition) else vars(definition).values()
    routines = [inspect.unwrap(member) for member in members if inspect.isroutine(member)]
    functions = [routine for routine in routines if inspect.isfunction(routine)]
    source = _read_unedited(inspect.getfile(module or definition), functions)

    attributes = {name: value for name, value in vars(definition).items() if not name.startswith(("__", "_abc_"))}
    if inspect.ismodule(definition):
        return [source, attributes]
    constants = {name: value for name, value in attributes.items() if not hasattr(value, "__get__")}  # no methods
    defaults = [(each.__code__.co_firstlineno, each.__defaults__, each.__kwdefaults__) for each in functions]
    return [source, constants, defaults, _globals_used(definition, vars(module))]


def _read_unedited(file: str, functions: list[Any]) -> bytes:
    """Return the content of a source file. Raise if it is not what `functions` were imported from."""
    source = Path(file).read_bytes()
    compiled = [compile(source, file, "exec", dont_inherit=True)]
    for code in compiled:
        compiled += filter(inspect.iscode, code.co_consts)
    if any(function.__code__.co_filename == file and function.__code__ not in compiled for function in functions):
        raise ValueError(f"{file} was edited after its import")
    return source


def _globals_used(definition: Any, namespace: Mapping[str, Any]) -> list[Any]:
    """Return the values in a module's `namespace` that a class or a function names, and those that it imports."""
    source = textwrap.dedent(inspect.getsource(definition))
    scopes = [symtable(source, "<plug-in>", "exec")]
    for scope in scopes:
        scopes += scope.get_children()
    names = [symbol.get_name() for scope in scopes for symbol in scope.get_symbols() if symbol.is_global()]
    values = [namespace[name] for name in names if name in namespace]
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            imported: dict[str, Any] = {}
            exec(ast.unparse(node), dict(namespace), imported)
            values += imported.values()
    return values
