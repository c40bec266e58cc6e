"""Where a run's time goes."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from ictal.base.terminal import format_hours


class Stopwatch:
    """Seconds on the wall, by stage."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)

    @contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.seconds[stage] += time.perf_counter() - started

    def __str__(self) -> str:
        stages = ", ".join(f"{stage} {format_hours(seconds / 3600)}" for stage, seconds in self.seconds.items())
        return f"{format_hours(sum(self.seconds.values()) / 3600)}: {stages}"
