"""Progress: a bar on a terminal, and a plain line now and then in a log."""

import sys
import time
from inspect import signature

from tqdm import tqdm

_LOG_EVERY = 15.0  # seconds


class Progress:
    """Counts on stderr, and keeps out of the way of short runs. A total that is too low grows."""

    def __init__(self, total: int | None, unit: str, name: str = "", *, shown: bool = True) -> None:
        self._total, self._unit, self._done, self._name = total, unit, 0, name or "sensorsel"
        is_drawn = shown and sys.stderr.isatty()
        self._due = time.monotonic() + _LOG_EVERY if shown and not is_drawn else None
        delay = {"delay": 0.5} if "delay" in signature(tqdm.__init__).parameters else {}
        self._bar = tqdm(
            desc=name, total=total, unit=unit, disable=not is_drawn, leave=False, **delay
        )

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._bar.close()

    def update(self, count: int = 1) -> None:
        self._done += count
        if self._total is not None and self._done > self._total:
            self._total = self._bar.total = self._done + 1
        self._bar.update(count)
        if self._due and time.monotonic() > self._due:
            self._due = time.monotonic() + _LOG_EVERY
            total = f" of {self._total}" * (self._total is not None)
            print(f"{self._name}: {self._done}{total} {self._unit}s", file=sys.stderr, flush=True)
