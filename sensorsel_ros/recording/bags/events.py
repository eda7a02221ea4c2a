"""The readings, reports and commands in a bag."""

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


class Tick(NamedTuple):
    """A live run closed a step at this time, whether or not it had readings."""

    stamp: int


Event = Reading | Report | Command | Tick


class BagEvents:
    """Matches a bag's topics with a scenario's, and decodes them as they stream past."""

    def __init__(self, bag: Bag, scenario: Scenario, namespace: str | None) -> None:
        self.estimates: dict[str, Path3] = {}  # by target
        self._bag, self._scenario, self._network = bag, scenario, scenario.network
        readings = _with_labelled(topics.reading_inputs(scenario), bag)
        namespace = self._namespace(readings) if namespace is None else namespace
        self.namespace = prefix = f"/{namespace.strip('/')}".rstrip("/")
        present: dict[str, list[tuple[str, str]]] = {}
        for topic, kind in +bag.counts:
            for spelling in {topic, ros_spelling(topic)}:
                present.setdefault(spelling.lstrip("/"), []).append((topic, kind))
        self._inputs: dict[tuple[str, str], topics.Input] = {}
        heard, unread = set(), []
        odometry = _with_labelled(topics.odometry_inputs(scenario), bag)
        for name, entry in (readings | odometry | topics.report_inputs(scenario.network)).items():
            full = (name if name[0] == "/" else f"{prefix}/{name}").lstrip("/")
            for topic, kind in present.get(full, ()):
                if kind in entry.types or not entry.types:
                    self._inputs[topic, kind] = entry
                    heard.add(name)
                elif name in readings:
                    unread.append(f"{topic} has the type {kind}")
        self._activation = bag.find_topic(topics.ACTIVATION, (topics.ACTIVATION_TYPE,), prefix)
        self._commands = CommandReader(scenario)
        has_links = self._activation and self._commands.expects_links
        self._links = (
            bag.find_topic(topics.LINKS, (topics.LINKS_TYPE,), prefix) if has_links else None
        )
        self._commands.expects_links = bool(self._links)  # It may not have been recorded.
        self.is_live_run = self._activation is not None
        self._check(heard & readings.keys(), [*scenario.messages, *readings], unread)
        self._owners = {
            s.reading_topic.lstrip("/"): n for n, s in enumerate(scenario.catalogue.sensors)
        }
        self._estimate = self._activation and bag.find_topic(
            topics.outputs(scenario).estimate, (*topics.POSE_TYPES, topics.CLOUD_TYPE), prefix
        )
        self._tf, self._tf_static = (
            bag.find_topic(name[1:], topics.TF_TYPES, prefix)
            for name in (topics.TF, topics.TF_STATIC)
        )
        extra = (self._activation, self._links, self._estimate, self._tf)
        self._wanted = {topic for topic, _ in self._inputs} | {topic for topic in extra if topic}
        self.total = sum(n for (topic, _), n in bag.counts.items() if topic in self._wanted)

    def _check(self, heard: set[str], wanted: list[str], unread: list[str]) -> None:
        """Refuse a bag without readings, and warn of sensors without any."""
        path, scenario = self._bag.path, self._scenario
        problem = (
            f"{listing(unread, 5)}, which is not read by itself. Name its fields under messages in "
            f"{scenario.source}, or record {listing(topics.READING_TYPES)}"
        )
        if not heard and unread:
            raise InputError(f"{path}: {problem}")
        if not heard:
            raise InputError(
                f"{path}: no topic matches a sensor of {scenario.source}; set each sensor's "
                f"topic. Looked for {listing(wanted, 5)}. Found {self._bag.described()}"
            )
        named = {
            s for name in heard & scenario.messages.keys() for s in scenario.messages[name].sensors
        }
        sensors = enumerate(scenario.catalogue.sensors)
        parents = heard | {name.rpartition("/")[0] for name in heard}
        absent = [
            one.id for n, one in sensors if one.reading_topic not in parents and n not in named
        ]
        if unread:
            _LOG.warning("%s: %s", path, problem)
        elif absent and topics.MEASUREMENTS not in heard and not self.is_live_run:
            _LOG.warning("%s: no readings of %s; check their topics", path, listing(absent))

    def _namespace(self, readings: dict[str, topics.Input]) -> str:
        found = set()
        for topic, kind in +self._bag.counts:
            parts = topic.strip("/").split("/")
            for cut in range(len(parts)):
                entry = readings.get("/".join(parts[cut:]))
                if entry and (kind in entry.types or not entry.types):
                    found.add("".join(f"/{part}" for part in parts[:cut]))
        if len(found) > 1:
            raise InputError(
                f"{self._bag.path}: holds several networks "
                f"({listing(sorted(name or '/' for name in found))}); choose one with --namespace"
            )
        return found.pop() if found else ""

    def read(self, drops: Drops, advance: Callable[[int], object]) -> Iterator[Event]:
        """Yield the events in the order recorded. Estimates are set aside."""
        places = [form.definitions for form in self._scenario.messages.values() if form.definitions]
        decode = Decoder(self._bag, places)
        frames = Frames(self._scenario, drops)
        arrivals = ArrivalTimes(self._bag, decode, self._activation)
        wanted = self._wanted | {arrivals.clock_topic} if arrivals.clock_topic else self._wanted
        has_tf = bool(self._tf or self._tf_static)
        is_cdr = not self._bag.is_ros1
        known: dict[tuple[str, str], RangeReader | None] = {}  # by topic and type
        for raw in self._bag.messages([self._tf_static] if self._tf_static else []):
            with drops.counting():  # These hold from the start, wherever they were recorded.
                yield from frames.transforms(decode(raw), static=True)
        number = 0
        for raw in self._bag.messages(wanted):
            if raw.topic == arrivals.clock_topic:
                with drops.counting():
                    arrivals.note_clock(raw)
                continue
            number += 1
            if not number % 500:
                advance(500)
            try:
                if (similar := known.get(raw[:2])) and (reading := similar(raw.data)):
                    if has_tf or reading.covariance is not None:
                        yield from frames.place(reading)
                    else:  # Nothing can move it, or change what it says.
                        yield reading
                elif entry := self._inputs.get(raw[:2]):
                    events = entry.decode(message := decode(raw))
                    if entry.is_plain_distance and isinstance(events[0], Reading) and is_cdr:
                        known[raw[:2]] = similar_ranges(raw, message, events[0])
                    for event in events:
                        if isinstance(event, Reading) and not event.stamp:
                            self._check_stampable(entry, raw)
                            event = arrivals.stamped(event, raw)
                        yield from frames.place(event)
                elif raw.topic == self._tf:
                    yield from frames.transforms(decode(raw), static=False)
                elif raw.topic == self._activation:
                    yield from filter(None, [self._commands.activation(decode(raw), raw.time)])
                elif raw.topic == self._links:
                    yield from filter(None, [self._commands.links(decode(raw))])
                elif raw.topic == self._estimate:
                    message = decode(raw)
                    stamp = nanoseconds(message.header.stamp) or raw.time
                    for name, point in self._estimates_in(message):
                        self.estimates.setdefault(name, Path3()).add(stamp, point)
                    yield Tick(stamp)
            except RejectedError as error:
                name = raw.topic.removeprefix(self.namespace).lstrip("/")
                drops.add(
                    error.cause, str(error), self._owners.get(name, self._owners.get(raw.topic[1:]))
                )
        frames.finish()
        arrivals.warn()

    def _check_stampable(self, entry: topics.Input, raw: Raw) -> None:
        """Raise RejectedError if the fusion node of the recorded estimates refused such a reading.

        It gives the time of arrival only to readings whose fields the scenario names.
        """
        if entry.types and self._estimate:
            raise RejectedError(
                "zero_stamp",
                f"a reading on {raw.topic} has a zero stamp, which the live run dropped too; to "
                "use its time of arrival, name its fields under messages in the scenario",
            )

    def _estimates_in(self, message: Any) -> Iterable[tuple[str, Sequence[float]]]:
        if self._scenario.targets is None:
            return [(SINGLE, point_of(message))]
        fields = cloud_fields(message)
        if not fields.keys() >= {"target", *"xyz"}:
            return []
        points = np.hstack([fields[axis] for axis in "xyz"]).tolist()
        return zip(texts_of(fields["target"]), points, strict=True)


def _with_labelled(inputs: dict[str, topics.Input], bag: Bag) -> dict[str, topics.Input]:
    """Add the bag's topics that stand right under a sensor's, in any namespace, for a target."""
    spelt, found = {name.lstrip("/"): name for name in inputs if inputs[name].has_labels}, {}
    for topic, _ in bag.counts if spelt else ():
        *parts, label = topic.strip("/").split("/")
        for cut in range(len(parts)):
            if name := spelt.get("/".join(parts[cut:])):
                found[f"{name}/{label}"] = inputs[name].under(label)
    return {**inputs, **{name: one for name, one in found.items() if name not in inputs}}
