"""The readings, reports, commands and truth in a bag."""

import logging
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

from rosbags.typesys import Stores, get_typestore

from sensorsel_ros.messages import topics
from sensorsel_ros.messages.activation import command_from_message
from sensorsel_ros.messages.basics import nanoseconds, point_of
from sensorsel_ros.messages.frames import Frames
from sensorsel_ros.model.drops import Drops
from sensorsel_ros.model.errors import InputError, RejectedError, listing
from sensorsel_ros.model.events import Command, Reading, Report
from sensorsel_ros.recording.bags.cdr import read_cdr
from sensorsel_ros.recording.bags.salvage import Raw
from sensorsel_ros.recording.bags.storage import Bag
from sensorsel_ros.recording.truth import Path3
from sensorsel_ros.scenario.scenario import Scenario

_LOG = logging.getLogger(__name__)


class Tick(NamedTuple):
    """A live run closed a step at this time, whether or not it had readings."""

    stamp: int


Event = Reading | Report | Command | Tick


@cache
def _typestore(store: Stores) -> Any:
    return get_typestore(store)


class Decoder:
    """Decodes standard messages by their known layouts, so that a bag needs no definitions."""

    def __init__(self, bag: Bag) -> None:
        self._is_ros1 = bag.is_ros1
        self._stores: dict[str, list[Stores]] = {}

    def __call__(self, raw: Raw) -> Any:
        # Range gained a field after Humble. A topic keeps the layout that last fitted.
        stores = self._stores.get(raw.topic)
        if stores is None:
            layouts = [Stores.ROS2_JAZZY, Stores.ROS2_HUMBLE]
            stores = self._stores[raw.topic] = [Stores.ROS1_NOETIC] if self._is_ros1 else layouts
        for _ in range(len(stores)):
            store = _typestore(stores[0])
            try:
                if self._is_ros1:
                    return store.deserialize_ros1(
                        raw.data, topics.TF_TYPES[0] if raw.type in topics.TF_TYPES else raw.type
                    )
                return read_cdr(store, raw.data, raw.type)[0]
            except Exception:  # Bad bytes raise anything from struct.error to AssertionError.
                stores.reverse()
        raise RejectedError("undecodable", f"a message on {raw.topic} does not decode")


def describe(bag: Bag) -> str:
    """List a bag's topics for an error message."""
    found = (f"{topic} ({kind}, {count})" for (topic, kind), count in sorted(bag.counts.items()))
    return listing(found, 40) or "no topics"


def find_topic(bag: Bag, name: str, types: tuple[str, ...], namespace: str = "") -> str | None:
    """Return the bag's spelling of a topic that has messages of a suitable type."""
    usable = {topic for (topic, kind), count in bag.counts.items() if count and kind in types}
    spellings = [name, name[1:]] if name[0] == "/" else [f"{namespace}/{name}", f"/{name}", name]
    return next((topic for topic in spellings if topic in usable), None)


def read_path(bag: Bag, topic: str) -> Path3:
    """Read the positions on one topic."""
    path, decode = Path3(), Decoder(bag)
    for raw in bag.messages([topic]):
        try:
            _extend(path, decode(raw), raw.time)
        except RejectedError:
            continue
    return path


def _extend(path: Path3, message: Any, time: int) -> int:
    stamp = nanoseconds(message.header.stamp) or time
    path.add(stamp, point_of(message))
    return stamp


class BagEvents:
    """Matches a bag's topics with a scenario's, and decodes them as they stream past."""

    def __init__(
        self, bag: Bag, scenario: Scenario, namespace: str | None, truth: str | None
    ) -> None:
        self.truth, self.estimates = Path3(), Path3()
        self._bag, self._scenario, self._network = bag, scenario, scenario.network
        readings = topics.reading_inputs(scenario)
        prefix = (
            self._namespace(readings)
            if namespace is None
            else f"/{namespace.strip('/')}".rstrip("/")
        )
        present = {(topic.lstrip("/"), kind): topic for (topic, kind), n in bag.counts.items() if n}
        self._inputs: dict[tuple[str, str], topics.Input] = {}
        heard = set()
        for name, entry in {**readings, **topics.report_inputs(scenario.network)}.items():
            full = (name if name[0] == "/" else f"{prefix}/{name}").lstrip("/")
            for kind in entry.types:
                if topic := present.get((full, kind)):
                    self._inputs[topic, kind] = entry
                    heard.add(name)
        if not heard & readings.keys():
            raise InputError(
                f"{bag.path}: no topic matches a sensor of {scenario.source}; set each sensor's "
                f"topic. Looked for {listing(readings, 5)}. Found {describe(bag)}"
            )
        self._activation = find_topic(bag, topics.ACTIVATION, (topics.ACTIVATION_TYPE,), prefix)
        self.is_live_run = self._activation is not None
        self._estimate = self._activation and find_topic(
            bag, topics.ESTIMATE, topics.POSE_TYPES, prefix
        )
        self.truth_topic = truth and find_topic(bag, truth, topics.TRUTH_TYPES, prefix)
        absent = [s.id for s in scenario.catalogue.sensors if s.reading_topic not in heard]
        if absent and topics.MEASUREMENTS not in heard and not self.is_live_run:
            _LOG.warning("%s: no readings of %s; check their topics", bag.path, listing(absent))
        self._tf, self._tf_static = (
            find_topic(bag, name[1:], topics.TF_TYPES, prefix)
            for name in (topics.TF, topics.TF_STATIC)
        )
        extra = (self._activation, self._estimate, self.truth_topic, self._tf)
        self._wanted = {topic for topic, _ in self._inputs} | {topic for topic in extra if topic}
        self.total = sum(n for (topic, _), n in bag.counts.items() if topic in self._wanted)

    def _namespace(self, readings: dict[str, topics.Input]) -> str:
        found = set()
        for (topic, kind), count in self._bag.counts.items():
            parts = topic.strip("/").split("/")
            for cut in range(len(parts)):
                entry = readings.get("/".join(parts[cut:]))
                if entry and count and kind in entry.types:
                    found.add("".join(f"/{part}" for part in parts[:cut]))
        if len(found) > 1:
            raise InputError(
                f"{self._bag.path}: holds several networks "
                f"({listing(sorted(name or '/' for name in found))}); choose one with --namespace"
            )
        return found.pop() if found else ""

    def read(self, drops: Drops, advance: Callable[[int], object]) -> Iterator[Event]:
        """Yield the events in the order recorded. Truth and estimates are set aside."""
        decode, frames, is_unstamped = Decoder(self._bag), Frames(self._scenario, drops), False
        for raw in self._bag.messages([self._tf_static] if self._tf_static else []):
            with drops.counting():  # These hold from the start, wherever they were recorded.
                yield from frames.transforms(decode(raw), static=True)
        for number, raw in enumerate(self._bag.messages(self._wanted), 1):
            if not number % 500:
                advance(500)
            try:
                if entry := self._inputs.get((raw.topic, raw.type)):
                    for event in entry.decode(decode(raw)):
                        if isinstance(event, Reading) and not event.stamp and not self.is_live_run:
                            is_unstamped, event = True, event._replace(stamp=raw.time)
                        yield from frames.place(event)
                elif raw.topic == self._tf:
                    yield from frames.transforms(decode(raw), static=False)
                elif raw.topic == self._activation:
                    yield command_from_message(self._network, decode(raw), raw.time)
                elif raw.topic == self._estimate:
                    yield Tick(_extend(self.estimates, decode(raw), raw.time))
                elif raw.topic == self.truth_topic and raw.type in topics.TRUTH_TYPES:
                    _extend(self.truth, decode(raw), raw.time)
            except RejectedError as error:
                drops.add(error.cause, str(error))
        if is_unstamped:
            _LOG.warning(
                "%s: some readings have no stamp; their time of recording was used", self._bag.path
            )
