"""`IctalError`, which every mistake of a user raises, and helpers that raise it or word its message."""

import difflib
import importlib
import importlib.util
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType


class IctalError(Exception):
    """Bad input. The message names the file, the cause and the fix.

    Args:
        message: What the command line prints after `Error:`.

    Returns:
        An exception, which every public function raises for a mistake that its caller can mend.

    Example:
        >>> try:
        ...     ictal.read("missing.edf")
        ... except ictal.IctalError as error:
        ...     print(str(error).split(":")[0])
        missing.edf
    """


@contextmanager
def errors_about_file(path: object) -> Iterator[None]:
    """Turn any exception inside the block into an `IctalError` that names the file at `path`."""
    try:
        yield
    except (IctalError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        raise IctalError(f"{path}: cannot be read ({cause}). Check that it is whole, or export it as EDF+.") from error


def suggest_name(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that suggests the choice closest to an unknown `word`, or else lists all `choices`."""
    names = sorted(choices)
    close = difflib.get_close_matches(word, names, n=1)
    return f"Did you mean '{close[0]}'?" if close else f"Choose from: {', '.join(names)}."


def join_some(names: Iterable[object], most: int = 6) -> str:
    """Join the first `most` names with commas and count the rest, as in "a, b and 3 more"."""
    items = [str(name) for name in names]
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more


def import_extra(module: str, extra: str | None = None) -> ModuleType:
    """Import an optional package, or raise an error that says which `extra` of ictal installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        fix = f'In the ictal checkout, run: pip install ".[{extra}]"' if extra else f"Run: pip install {module}"
        raise IctalError(f"This needs the package '{module}', which is not installed. {fix}") from error


def require_torch(work: str) -> None:
    """Raise an error that names the `work` if torch is missing, or if torchvision does not match it."""
    if "torch" not in sys.modules and importlib.util.find_spec("torch") is None:
        raise IctalError(
            f"{work} needs torch, which this install lacks. In the ictal checkout, run: pip install . "
            "Detecting, testing and tuning need only an ONNX file."
        )
    try:
        importlib.import_module("torchvision")  # Lightning would, and end in a traceback
    except Exception as error:
        cause = " ".join(str(error).split())[:200]
        raise IctalError(
            f"{work} needs torch and torchvision, and these do not work together ({cause}). "
            "Install both from one index, as pytorch.org shows for your driver."
        ) from error


def require_format(found: object, newest: int, what: object) -> None:
    """Raise an error if the format version `found` in the file `what` is not between 1 and `newest`."""
    if not isinstance(found, int) or not 1 <= found <= newest:
        raise IctalError(
            f"{what}: format version {found!r} is unknown to this release, which reads up to {newest}. Upgrade ictal."
        )
