"""Progress: a bar on a terminal, and a plain line now and then in a log."""

import sys
import time
from inspect import signature

from tqdm import tqdm

_LOG_EVERY = 15.0  # seconds between lines, so that a long run does not flood its log
_BAR_DELAY = 0.5  # seconds before a bar appears, so that it does not flicker in a short run


class Progress:
    """Reports progress on stderr. Short runs print nothing, and a total that is too low grows."""

    def __init__(self, total: int | None, unit: str, name: str = "", *, shown: bool = True) -> None:
        self._total = total
        self._unit = unit
        self._name = name or "sensorsel"
        self._done = 0
        has_bar = shown and sys.stderr.isatty()
        self._next_log_time = time.monotonic() + _LOG_EVERY if shown and not has_bar else None
        can_delay = "delay" in signature(tqdm.__init__).parameters  # Old versions of tqdm cannot.
        options = {"delay": _BAR_DELAY} if can_delay else {}
        self._bar = tqdm(
            desc=name, total=total, unit=unit, disable=not has_bar, leave=False, **options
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
        if self._next_log_time and time.monotonic() > self._next_log_time:
            self._next_log_time = time.monotonic() + _LOG_EVERY
            total = "" if self._total is None else f" of {self._total}"
            print(f"{self._name}: {self._done}{total} {self._unit}s", file=sys.stderr, flush=True)
