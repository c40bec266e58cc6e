"""Collects warnings about recordings, and logs each once, however many recordings share it.

Any stage may add to a recording's `problems` with `note`. `announce` then logs the new problems, grouped by kind.
"""

import re
from collections import defaultdict
from collections.abc import Iterable

from ictal.data.recording import Recording
from ictal.utils.errors import join_some
from ictal.utils.terminal import short_name, warn_of_some

_MAX_LINES_PER_KIND = 3


def add_problems(recording: Recording, *problems: str | None) -> None:
    """Add `problems` to a recording, for `announce` and the reports. None and repeats are skipped."""
    for problem in problems:
        if problem and problem not in recording.problems:
            recording.problems.append(problem)


def _kind(problem: str) -> str:
    """Reduce a problem to its kind, by removing its file names, its numbers and the list after a colon."""
    return re.sub(r"\S+\.[a-zA-Z]\w+|\d[\d.e+-]*", "#", problem.partition(": ")[0])


def _line(names: list[str], problem: str, noun: str) -> str:
    if len(names) == 1:
        return f"{names[0]}: {problem}"
    return f"{len(names)} {noun} ({join_some(map(short_name, names), 2)}): {problem}"


def group_problems(problems: Iterable[tuple[str, str]], noun: str = "recordings") -> list[str]:
    """Format (name, problem) pairs as lines. Many variants of one kind of problem become one example."""
    kinds: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for name, problem in problems:
        kinds[_kind(problem)][problem].append(name)
    lines = []
    for variants in kinds.values():
        count = len({name for names in variants.values() for name in names})
        if len(variants) <= _MAX_LINES_PER_KIND or count == 1:
            lines += [_line(names, problem, noun) for problem, names in variants.items()]
        else:
            problem, names = max(variants.items(), key=lambda variant: len(variant[1]))
            lines.append(f"{count} {noun}, such as {names[0]}: {problem}")
    return lines


def group_file_problems(messages: Iterable[str]) -> list[str]:
    """Like `group_problems`, for messages that begin with a file or a line in it, and a colon."""
    parts = (message.partition(": ") for message in dict.fromkeys(messages))
    return group_problems(((where, problem) for where, _, problem in parts), "files or rows")


def take_new_problems(recordings: Iterable[Recording]) -> list[str]:
    """Return lines for the problems that have not been announced yet, and mark them as announced."""
    problems = []
    for recording in recordings:
        problems += [(recording.name, problem) for problem in recording.problems if problem not in recording.announced]
        recording.announced.update(recording.problems)
    return group_problems(problems)


def log_new_problems(recordings: Iterable[Recording]) -> None:
    """Warn of the problems of `recordings` that have not been announced yet."""
    warn_of_some(take_new_problems(recordings))
