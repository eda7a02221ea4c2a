"""Counts of what was refused, by cause."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from sensorsel_ros.model.errors import RejectedError


class Drops:
    """Counts refusals and tells a listener, such as a node's log, about each."""

    def __init__(self, listener: Callable[[str, str], None] | None = None) -> None:
        self.counts: Counter[str] = Counter()
        self.first = ""  # what was wrong with the first
        self._listener = listener

    def add(self, cause: str, detail: str) -> None:
        self.counts[cause] += 1
        self.first = self.first or detail
        if self._listener:
            self._listener(cause, detail)

    @contextmanager
    def counting(self) -> Iterator[None]:
        """Count a RejectedError in place of raising it."""
        try:
            yield
        except RejectedError as error:
            self.add(error.cause, str(error))
