"""Storing what stateful objects hold as JSON and arrays, so that opening it runs no code.

An object takes part by naming its attributes in `STATE`. They are put back into an object that its caller has built.
"""

import json
import zipfile
from collections import deque
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ictal.base.files import atomic

_TREE = "tree"


def _dumped(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """`value` in JSON's types. Its arrays are added to `arrays`."""
    if isinstance(value, np.ndarray):
        name = str(len(arrays))
        arrays[name] = value
        return {"array": name}
    if hasattr(value, "STATE"):
        return {"state": {name: _dumped(getattr(value, name), arrays) for name in value.STATE}}
    if isinstance(value, list | deque):
        return [_dumped(item, arrays) for item in value]
    if isinstance(value, tuple):
        extras = [_dumped(extra, arrays) for extra in getattr(value, "__dict__", {}).values()]
        return {"tuple": type(value).__name__, "items": _dumped(list(value), arrays) + extras}
    return value.item() if isinstance(value, np.generic) else value


def _restored(dumped: Any, before: Any, arrays: Any, tuples: dict[str, type]) -> Any:
    """The value that takes the place of `before`."""
    if isinstance(dumped, list):
        items = [_restored(item, None, arrays, tuples) for item in dumped]
        return deque(items, before.maxlen) if isinstance(before, deque) else items
    if not isinstance(dumped, dict):
        return dumped
    if "array" in dumped:
        return arrays[dumped["array"]]
    if "tuple" in dumped:
        items = _restored(dumped["items"], None, arrays, tuples)
        return tuple(items) if dumped["tuple"] == "tuple" else tuples[dumped["tuple"]](*items)
    for name in before.STATE:
        setattr(before, name, _restored(dumped["state"][name], getattr(before, name), arrays, tuples))
    return before


def save_snapshot(path: Path, key: str, holder: Any) -> None:
    """Atomically. Only with the same `key` is it restored."""
    arrays: dict[str, Any] = {}
    tree = json.dumps([key, _dumped(holder, arrays)])
    arrays[_TREE] = np.frombuffer(tree.encode(), np.uint8)
    with atomic(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **arrays)


def restore_snapshot(path: Path, key: str, holder: Any, tuples: Sequence[type]) -> bool:
    """Whether `holder` now has the stored state. If not, it must not be used. `tuples` are those that it may hold."""
    try:
        with np.load(path, allow_pickle=False) as arrays:
            stored_key, dumped = json.loads(arrays[_TREE].tobytes())
            if stored_key == key:
                _restored(dumped, holder, arrays, {kind.__name__: kind for kind in tuples})
            return bool(stored_key == key)
    except (OSError, EOFError, zipfile.BadZipFile, ValueError, LookupError, TypeError, AttributeError):
        return False  # the work is then done again
