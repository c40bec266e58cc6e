"""What is wrong with recordings, said once however many of them share it."""

import re
from collections import defaultdict
from collections.abc import Iterable

from ictal.core.errors import some
from ictal.core.terminal import log
from ictal.data.recording import Recording

_MOST_OF_A_KIND = 3


def note(recording: Recording, *problems: str | None) -> None:
    """Keep them for `announce`, and for the pages."""
    for problem in problems:
        if problem and problem not in recording.problems:
            recording.problems.append(problem)


def _kind(problem: str) -> str:
    """Without its numbers, and without the list after a colon."""
    return re.sub(r"\d[\d.e+-]*", "#", problem.partition(": ")[0])


def _line(names: list[str], problem: str) -> str:
    if len(names) == 1:
        return f"{names[0]}: {problem}"
    return f"{len(names)} recordings ({some(names, 2)}): {problem}"


def grouped(problems: Iterable[tuple[str, str]]) -> list[str]:
    """Lines for (recording's name, problem). Many of one kind that differ in their details become one example."""
    kinds: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for name, problem in problems:
        kinds[_kind(problem)][problem].append(name)
    lines = []
    for variants in kinds.values():
        if len(variants) <= _MOST_OF_A_KIND:
            lines += [_line(names, problem) for problem, names in variants.items()]
            continue
        count = len({name for names in variants.values() for name in names})
        problem, names = max(variants.items(), key=lambda variant: len(variant[1]))
        lines.append(f"{count} recordings, such as {names[0]}: {problem}" if count > 1 else _line(names, problem))
        if count == 1:
            lines += [_line(names, other) for other in variants if other != problem]
    return lines


def take_new_problems(recordings: Iterable[Recording]) -> list[str]:
    """Lines for the problems that have not been said yet. From now on they count as said."""
    problems = []
    for recording in recordings:
        problems += [(recording.name, own) for own in recording.problems if own not in recording.announced]
        recording.announced.update(recording.problems)
    return grouped(problems)


def announce(recordings: Iterable[Recording]) -> None:
    for line in take_new_problems(recordings):
        log.warning("%s", line)
