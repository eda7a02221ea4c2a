"""Counts of dropped messages and readings, by cause."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from sensorsel_ros.common.errors import RejectedError


class Drops:
    """Counts dropped messages, and reports each to a listener, such as a node's log.

    The listener is called with a short cause, such as `unknown_frame`, and a sentence of detail.
    """

    def __init__(self, listener: Callable[[str, str], None] | None = None) -> None:
        self.counts: Counter[str] = Counter()
        self.first = ""  # the detail of the first drop
        # These two are keyed by (sensor index, cause). The index is None if the sensor is unknown.
        self.by_sensor: Counter[tuple[int | None, str]] = Counter()
        self.details: dict[tuple[int | None, str], str] = {}  # the first detail under each key
        self.warnings: dict[str, str] = {}  # the first detail of each kind of warning
        self._listener = listener

    def add(self, cause: str, detail: str, sensor: int | None = None) -> None:
        self.counts[cause] += 1
        self.by_sensor[sensor, cause] += 1
        self.details.setdefault((sensor, cause), detail)
        self.first = self.first or detail
        if self._listener:
            self._listener(cause, detail)

    def warn(self, kind: str, detail: str) -> None:
        """Record a lasting configuration fault that is worked around, and drops nothing."""
        self.warnings.setdefault(kind, detail)
        if self._listener:
            self._listener(kind, detail)

    @contextmanager
    def counting(self, sensor: int | None = None) -> Iterator[None]:
        """Catch a RejectedError in the `with` block, and count it as a drop."""
        try:
            yield
        except RejectedError as error:
            self.add(error.cause, str(error), sensor)
