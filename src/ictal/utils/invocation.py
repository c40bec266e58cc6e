"""The command line or the Python call that is running, which a run keeps as a record."""

import reprlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_COMMAND = ContextVar("command", default="")
_SHORTENED = reprlib.Repr()  # an argument may be a network, or thousands of recordings
_SHORTENED.maxstring = _SHORTENED.maxother = 200
_SHORTENED.maxlist = _SHORTENED.maxtuple = _SHORTENED.maxdict = 50


def current_command() -> str:
    """Return the text of the outermost command or call that is running, or ""."""
    return _COMMAND.get()


@contextmanager
def running(command: str) -> Iterator[None]:
    """Make `command` the current one inside the block, unless another is running already."""
    token = _COMMAND.set(current_command() or command)
    try:
        yield
    finally:
        _COMMAND.reset(token)


def records_call(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make each call of a public `function` the current command, with its arguments."""

    @wraps(function)
    def recorded(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        texts = [_SHORTENED.repr(value) for value in arguments]
        texts += [f"{name}={_SHORTENED.repr(value)}" for name, value in keywords.items()]
        with running(f"ictal.{function.__name__}({', '.join(texts)})"):
            return function(*arguments, **keywords)

    return recorded
