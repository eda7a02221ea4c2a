"""Turn a bag's messages into events: readings, reports and commands."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from sensorsel_ros.common.drops import Drops
from sensorsel_ros.common.errors import InputError, RejectedError, listing
from sensorsel_ros.messages import topics
from sensorsel_ros.messages.basics import nanoseconds, point_of
from sensorsel_ros.messages.cloud import cloud_fields, texts_of
from sensorsel_ros.messages.frames import Frames
from sensorsel_ros.messages.links import CommandReader
from sensorsel_ros.model.events import Command, Reading, Report
from sensorsel_ros.model.names import ros_spelling
from sensorsel_ros.recording.bags.decoder import Decoder
from sensorsel_ros.recording.bags.salvage import Raw
from sensorsel_ros.recording.bags.similar import RangeReader, similar_ranges
from sensorsel_ros.recording.bags.storage import Bag
from sensorsel_ros.recording.bags.unstamped import ArrivalTimes
from sensorsel_ros.recording.truth import Path3
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.estimate import SINGLE

_LOG = logging.getLogger(__name__)
_PROGRESS_BATCH = 500  # messages between updates of the progress bar, which keeps those cheap


class Tick(NamedTuple):
    """A live run closed a step at this time, whether or not it had readings."""

    stamp: int


Event = Reading | Report | Command | Tick


class BagEvents:
    """Matches a bag's topics with a scenario's, and decodes them as they stream past."""

    def __init__(self, bag: Bag, scenario: Scenario, namespace: str | None) -> None:
        """A `namespace` of None is found from the topics. Raises InputError without readings."""
        self.estimates: dict[str, Path3] = {}  # of a recorded live run, by target
        self._bag = bag
        self._scenario = scenario
        readings = _with_target_topics(topics.reading_inputs(scenario), bag)
        if namespace is None:
            namespace = self._find_namespace(readings)
        prefix = f"/{namespace.strip('/')}".rstrip("/")
        self.namespace = prefix
        self._inputs: dict[tuple[str, str], topics.Input] = {}  # by topic and type
        matched, wrong_types = self._match_inputs(readings)

        self._activation = bag.find_topic(topics.ACTIVATION, (topics.ACTIVATION_TYPE,), prefix)
        self.is_live_run = self._activation is not None
        self._commands = CommandReader(scenario)
        self._links = None
        if self._activation and self._commands.expects_links:
            self._links = bag.find_topic(topics.LINKS, (topics.LINKS_TYPE,), prefix)
        self._commands.expects_links = bool(self._links)  # It may not have been recorded.
        self._check_matches(matched, [*scenario.messages, *readings], wrong_types)

        self._sensor_of_topic = {
            sensor.reading_topic.lstrip("/"): index
            for index, sensor in enumerate(scenario.catalogue.sensors)
        }
        self._estimate = None
        if self._activation:
            estimate_types = (*topics.POSE_TYPES, topics.CLOUD_TYPE)
            estimate_topic = topics.outputs(scenario).estimate
            self._estimate = bag.find_topic(estimate_topic, estimate_types, prefix)
        self._tf = bag.find_topic(topics.TF[1:], topics.TF_TYPES, prefix)
        self._tf_static = bag.find_topic(topics.TF_STATIC[1:], topics.TF_TYPES, prefix)
        extra = (self._activation, self._links, self._estimate, self._tf)
        self._wanted = {topic for topic, _ in self._inputs} | {topic for topic in extra if topic}
        self.total = sum(count for (topic, _), count in bag.counts.items() if topic in self._wanted)

    def _match_inputs(self, readings: dict[str, topics.Input]) -> tuple[set[str], list[str]]:
        """Fill `_inputs` with the bag's topics of readings, odometry and reports.

        Returns the names in `readings` that the bag has, and a phrase for each topic of readings
        whose type cannot be read.
        """
        recorded: dict[str, list[tuple[str, str]]] = {}  # topics and types, by each spelling
        for topic, kind in +self._bag.counts:  # The plus leaves out topics without messages.
            for spelling in {topic, ros_spelling(topic)}:
                recorded.setdefault(spelling.lstrip("/"), []).append((topic, kind))
        odometry = _with_target_topics(topics.odometry_inputs(self._scenario), self._bag)
        reports = topics.report_inputs(self._scenario.network)
        matched = set()
        wrong_types = []
        for name, entry in (readings | odometry | reports).items():
            full_name = name if name[0] == "/" else f"{self.namespace}/{name}"
            for topic, kind in recorded.get(full_name.lstrip("/"), ()):
                if kind in entry.types or not entry.types:
                    self._inputs[topic, kind] = entry
                    matched.add(name)
                elif name in readings:
                    wrong_types.append(f"{topic} has the type {kind}")
        return matched & readings.keys(), wrong_types

    def _check_matches(self, matched: set[str], wanted: list[str], wrong_types: list[str]) -> None:
        """Refuse a bag without readings, and warn of sensors without any."""
        path = self._bag.path
        scenario = self._scenario
        problem = (
            f"{listing(wrong_types, 5)}, which is not read by itself. Name its fields under "
            f"messages in {scenario.source}, or record {listing(topics.READING_TYPES)}"
        )
        if not matched and wrong_types:
            raise InputError(f"{path}: {problem}")
        if not matched:
            raise InputError(
                f"{path}: no topic matches a sensor of {scenario.source}; set each sensor's "
                f"topic. Looked for {listing(wanted, 5)}. Found {self._bag.described()}"
            )
        in_vendor_messages = {
            sensor
            for name in matched & scenario.messages.keys()
            for sensor in scenario.messages[name].sensors
        }
        # A sensor's readings may also be on a topic for each target, under its own.
        covered = matched | {name.rpartition("/")[0] for name in matched}
        absent = [
            sensor.id
            for index, sensor in enumerate(scenario.catalogue.sensors)
            if sensor.reading_topic not in covered and index not in in_vendor_messages
        ]
        if wrong_types:
            _LOG.warning("%s: %s", path, problem)
        elif absent and topics.MEASUREMENTS not in matched and not self.is_live_run:
            _LOG.warning("%s: no readings of %s; check their topics", path, listing(absent))

    def _find_namespace(self, readings: dict[str, topics.Input]) -> str:
        """Return the namespace of the readings' topics. Raises InputError if there are several."""
        namespaces = set()
        for topic, kind in +self._bag.counts:
            parts = topic.strip("/").split("/")
            for depth in range(len(parts)):
                entry = readings.get("/".join(parts[depth:]))
                if entry and (kind in entry.types or not entry.types):
                    namespaces.add("".join(f"/{part}" for part in parts[:depth]))
        if len(namespaces) > 1:
            raise InputError(
                f"{self._bag.path}: holds several networks "
                f"({listing(sorted(name or '/' for name in namespaces))}); "
                "choose one with --namespace"
            )
        return namespaces.pop() if namespaces else ""

    def read(self, drops: Drops, advance: Callable[[int], object]) -> Iterator[Event]:
        """Yield the events in the order recorded, and collect any `estimates` on the way.

        Rejected messages are counted in `drops`. `advance` is told of the messages that were read.
        """
        layouts = self._scenario.messages.values()
        search_paths = [layout.definitions for layout in layouts if layout.definitions]
        decode = Decoder(self._bag, search_paths)
        frames = Frames(self._scenario, drops)
        arrivals = ArrivalTimes(self._bag, decode, self._activation)
        wanted = set(self._wanted)
        if arrivals.clock_topic:
            wanted.add(arrivals.clock_topic)
        has_tf = bool(self._tf or self._tf_static)
        is_cdr = not self._bag.is_ros1
        fast_readers: dict[tuple[str, str], RangeReader | None] = {}  # by topic and type
        for raw in self._bag.messages([self._tf_static] if self._tf_static else []):
            with drops.counting():  # Static transforms hold from the start, whenever recorded.
                yield from frames.transforms(decode(raw), static=True)
        count = 0
        for raw in self._bag.messages(wanted):
            if raw.topic == arrivals.clock_topic:
                with drops.counting():
                    arrivals.note_clock(raw)
                continue
            count += 1
            if count % _PROGRESS_BATCH == 0:
                advance(_PROGRESS_BATCH)
            topic_and_type = raw[:2]
            try:
                fast_reader = fast_readers.get(topic_and_type)
                reading = fast_reader(raw.data) if fast_reader else None
                if reading:
                    if has_tf or reading.covariance is not None:
                        yield from frames.place(reading)
                    else:  # `place` would return it unchanged.
                        yield reading
                elif entry := self._inputs.get(topic_and_type):
                    message = decode(raw)
                    events = entry.decode(message)
                    if entry.is_plain_distance and isinstance(events[0], Reading) and is_cdr:
                        fast_readers[topic_and_type] = similar_ranges(raw, message, events[0])
                    for event in events:
                        if isinstance(event, Reading) and not event.stamp:
                            self._check_stampable(entry, raw)
                            event = arrivals.stamped(event, raw)
                        yield from frames.place(event)
                elif raw.topic == self._tf:
                    yield from frames.transforms(decode(raw), static=False)
                elif raw.topic == self._activation:
                    if command := self._commands.activation(decode(raw), raw.time):
                        yield command
                elif raw.topic == self._links:
                    if command := self._commands.links(decode(raw)):
                        yield command
                elif raw.topic == self._estimate:
                    message = decode(raw)
                    stamp = nanoseconds(message.header.stamp) or raw.time
                    for name, point in self._estimates_in(message):
                        self.estimates.setdefault(name, Path3()).add(stamp, point)
                    yield Tick(stamp)
            except RejectedError as error:
                drops.add(error.cause, str(error), self._sensor_of(raw.topic))
        frames.finish()
        arrivals.warn()

    def _sensor_of(self, topic: str) -> int | None:
        """Return the sensor that publishes on a topic, whose name may be relative or absolute."""
        relative = topic.removeprefix(self.namespace).lstrip("/")
        return self._sensor_of_topic.get(relative, self._sensor_of_topic.get(topic[1:]))

    def _check_stampable(self, entry: topics.Input, raw: Raw) -> None:
        """Raise RejectedError for a reading without a stamp, if the recorded live run dropped it.

        The fusion node uses the time of arrival only for messages whose fields the scenario names.
        """
        if entry.types and self._estimate:
            raise RejectedError(
                "zero_stamp",
                f"a reading on {raw.topic} has a zero stamp, which the live run dropped too; to "
                "use its time of arrival, name its fields under messages in the scenario",
            )

    def _estimates_in(self, message: Any) -> Iterable[tuple[str, Sequence[float]]]:
        """Return each target's name and position in a message of the estimate topic."""
        if self._scenario.targets is None:
            return [(SINGLE, point_of(message))]
        fields = cloud_fields(message)
        if not fields.keys() >= {"target", *"xyz"}:
            return []
        points = np.hstack([fields[axis] for axis in "xyz"]).tolist()
        return zip(texts_of(fields["target"]), points, strict=True)


def _with_target_topics(inputs: dict[str, topics.Input], bag: Bag) -> dict[str, topics.Input]:
    """Return the inputs, and one for each of the bag's topics INPUT/TARGET in any namespace."""
    labelled = {name.lstrip("/"): name for name in inputs if inputs[name].has_labels}
    result = dict(inputs)
    for topic, _ in bag.counts:
        *parts, label = topic.strip("/").split("/")
        for depth in range(len(parts)):
            name = labelled.get("/".join(parts[depth:]))
            if name and f"{name}/{label}" not in inputs:
                result[f"{name}/{label}"] = inputs[name].under(label)
    return result
