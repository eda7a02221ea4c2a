"""Stamps for those of a bag's readings that have none."""

import logging

from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.messages.basics import nanoseconds
from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.recording.bags.decoder import Decoder
from sensorsel_ros.recording.bags.salvage import Raw
from sensorsel_ros.recording.bags.storage import Bag

_LOG = logging.getLogger(__name__)
_CLOCK_TYPE = "rosgraph_msgs/msg/Clock"
_MAX_LATENCY = 60 * NANOSECONDS  # A stamp further from its time of recording is another clock's.


class ArrivalTimes:
    """Stamps readings with their time of arrival, as the live nodes do.

    That is the time of recording, unless the nodes ran on simulated time and the recorder did not.
    """

    def __init__(self, bag: Bag, decode: Decoder, activation_topic: str | None) -> None:
        self._path = bag.path
        self._decode = decode
        self._is_other_clock = bool(
            activation_topic and _is_stamped_by_another_clock(bag, decode, activation_topic)
        )
        self.clock_topic: str | None = None
        if self._is_other_clock:
            self.clock_topic = bag.find_topic("clock", (_CLOCK_TYPE,), "")
        self._simulated_time = 0
        self._was_used = False

    def note_clock(self, raw: Raw) -> None:
        """Take in a message of `clock_topic`."""
        self._simulated_time = nanoseconds(self._decode(raw).clock)

    def stamped(self, reading: Reading, raw: Raw) -> Reading:
        """Return a reading with the time at which its message came. Raises RejectedError."""
        self._was_used = True
        if not self.clock_topic:
            return reading._replace(stamp=raw.time)
        if not self._simulated_time:
            raise RejectedError("no_clock", "a reading without a stamp came before /clock began")
        return reading._replace(stamp=self._simulated_time)

    def warn(self) -> None:
        """Say which time the readings were given, if any needed one."""
        if not self._was_used:
            return
        source = "the time on /clock" if self.clock_topic else "their time of recording"
        _LOG.warning("%s: some readings have no stamp; %s was used", self._path, source)
        if self._is_other_clock and not self.clock_topic:
            _LOG.warning(
                "%s: the activations are stamped by another clock, so they do not line up with "
                "those readings; record /clock too, or record with --use-sim-time",
                self._path,
            )


def _is_stamped_by_another_clock(bag: Bag, decode: Decoder, topic: str) -> bool:
    """Tell whether a topic's first stamp is far from its time of recording."""
    for raw in bag.messages([topic]):
        try:
            stamp = nanoseconds(decode(raw).header.stamp)
        except RejectedError:  # It is counted when the bag is read.
            continue
        return bool(stamp) and abs(stamp - raw.time) > _MAX_LATENCY
    return False
