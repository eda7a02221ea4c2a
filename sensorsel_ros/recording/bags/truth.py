"""Ground truth from a bag: a topic of poses, or a frame of tf."""

from collections import deque
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from sensorsel_ros.common.errors import InputError, RejectedError, listing
from sensorsel_ros.messages import topics
from sensorsel_ros.messages.basics import nanoseconds, point_of
from sensorsel_ros.messages.transform_tree import TF_CACHE_TIME, TransformTree
from sensorsel_ros.recording.bags.decoder import Decoder
from sensorsel_ros.recording.bags.similar import PointReader, similar_points
from sensorsel_ros.recording.bags.storage import Bag
from sensorsel_ros.recording.truth import Path3, Truth, TruthWanted


def read_bag_truth(bag: Bag, choice: str, wanted: TruthWanted, namespace: str = "") -> Truth | None:
    """Read the chosen topic, or for several targets, those under it. None if there are none."""
    truth = _read_topic(bag, choice, wanted.frame, namespace, wanted.sensor_frames)
    if not truth and wanted.has_several_targets:
        truth = _read_subtopics(bag, choice, wanted.frame, namespace)
    if truth:
        count = sum(len(path) for path in truth.paths.values())
        names = f" of {listing(truth.paths, 5)}" if any(truth.paths) else ""
        truth.description = f"{count} positions{names}"
    return truth


def _read_topic(
    bag: Bag, choice: str, frame: str, namespace: str = "", sensor_frames: Collection[str] = ()
) -> Truth | None:
    """Read TOPIC or TOPIC:BODY, with positions in `frame`. Returns None if the bag lacks the topic.

    On tf without a BODY, every moving leaf frame is a body, apart from the `sensor_frames`.
    """
    name, _, body = choice.partition(":")
    topic = bag.find_topic(name or "/", (*topics.TRUTH_TYPES, *topics.TF_TYPES), namespace)
    if topic is None:
        return None
    truth = Truth(f"{bag.path}: {topic}", {}, "", how_to_choose=f"--truth {name}:{{}}")
    reader = _PathReader(bag, namespace, frame)
    body = body.lstrip("/")
    if bag.find_topic(topic, topics.TF_TYPES):
        bodies = [body] if body else reader.bodies(topic, sensor_frames)
        reader.follow_frames(truth, topic, bodies)
    else:
        reader.follow_topic(truth, topic)
    if body and body not in truth.paths:
        raise InputError(
            f"{truth.source}: has no '{body}' that is joined to {frame}; it has "
            f"{listing(truth.paths or reader.children) or 'nothing'}"
        )
    if body:
        truth.paths = {body: truth.paths[body]}
    return truth


def _read_subtopics(bag: Bag, choice: str, frame: str, namespace: str) -> Truth | None:
    """Read one body from each topic under `choice`, as `cart` from TOPIC/cart/pose."""
    absolute = choice if choice.startswith("/") else f"{namespace}/{choice}"
    parent = f"{absolute}/".lstrip("/")
    truth = Truth(f"{bag.path}: {choice}", {}, "")
    for topic, kind in sorted(bag.counts):
        relative = topic.lstrip("/")
        if relative.startswith(parent) and kind in topics.TRUTH_TYPES:
            body_truth = _read_topic(bag, f"/{relative}", frame)
            if body_truth and body_truth.paths:
                name = relative.removeprefix(parent).partition("/")[0]
                truth.paths[name] = body_truth.only_path()
                truth.frames |= body_truth.frames
    return truth if truth.paths else None


class _PathReader:
    """Adds a bag's positions to a `Truth`, transformed into one frame by the bag's tf."""

    def __init__(self, bag: Bag, namespace: str, frame: str) -> None:
        self._bag = bag
        self._frame = frame
        self._decode = Decoder(bag)
        self._tree = TransformTree()
        self._tf = bag.find_topic(topics.TF[1:], topics.TF_TYPES, namespace)
        self.children: dict[str, None] = {}  # the child frames seen so far, as an ordered set
        tf_static = bag.find_topic(topics.TF_STATIC[1:], topics.TF_TYPES, namespace)
        for _, message, _ in self._messages([tf_static]):
            self._add_transforms(message, static=True)

    def _messages(self, names: list[str | None]) -> Iterator[tuple[str, Any, int]]:
        """Yield the topic, message and time of recording of each pose or transform that decodes."""
        for raw in self._bag.messages({name for name in names if name}):
            if raw.type in (*topics.TRUTH_TYPES, *topics.TF_TYPES):
                with suppress(RejectedError):
                    yield raw.topic, self._decode(raw), raw.time

    def _add_transforms(self, message: Any, *, static: bool) -> None:
        for transform in message.transforms:
            with suppress(RejectedError):
                self._tree.add(transform, static=static)
                self.children[transform.child_frame_id.lstrip("/")] = None

    def bodies(self, topic: str, sensor_frames: Collection[str]) -> list[str]:
        """Return the leaf frames on a tf topic, without those of sensors."""
        links = {
            (transform.header.frame_id.lstrip("/"), transform.child_frame_id.lstrip("/"))
            for _, message, _ in self._messages([topic])
            for transform in message.transforms
        }
        parents = {parent for parent, _ in links}
        children = {child for _, child in links}
        return sorted(children - {*parents, *sensor_frames, self._frame})

    def follow_frames(self, truth: Truth, topic: str, bodies: list[str]) -> None:
        """Add each body's position, at every new time up to which its whole tf chain is known."""
        last_stamps: dict[str, int] = {}
        for _, message, _ in self._messages([topic, self._tf]):
            self._add_transforms(message, static=False)
            for body in bodies:
                stamp = self._tree.latest(self._frame, body)
                if stamp is None or stamp == last_stamps.get(body):
                    continue
                if pose := self._tree.pose(self._frame, body, stamp):
                    truth.paths.setdefault(body, Path3()).add(stamp, pose.position.tolist())
                    last_stamps[body] = stamp
        if not truth.paths and len(bodies) != 1:
            raise InputError(
                f"{truth.source}: no moving frame is joined to {self._frame}; check the "
                f"scenario's frame. It has {listing(self.children) or 'nothing'}"
            )

    def follow_topic(self, truth: Truth, topic: str) -> None:
        """Add each pose of a topic.

        A pose in another frame is held back for half of tf's buffer, so that the transforms on both
        sides of its stamp are there.
        """
        first = next((message for _, message, _ in self._messages([topic])), None)
        if first is None or self._is_in_frame(first):
            self._follow_without_tf(truth, topic)
            return
        waiting: deque[tuple[int, Any]] = deque()
        for name, message, time in self._messages([topic, self._tf]):
            if name == topic:
                waiting.append((nanoseconds(message.header.stamp) or time, message))
            else:
                self._add_transforms(message, static=False)
            while waiting and waiting[-1][0] - waiting[0][0] > TF_CACHE_TIME / 2:
                self._add_position(truth, *waiting.popleft())
        for stamp, message in waiting:
            self._add_position(truth, stamp, message)

    def _is_in_frame(self, message: Any) -> bool:
        return message.header.frame_id.lstrip("/") in ("", self._frame)

    def _follow_without_tf(self, truth: Truth, topic: str) -> None:
        """Add each pose of a topic that begins in the wanted frame, and so needs no /tf."""
        fast_readers: dict[str, PointReader | None] = {}  # by type
        for raw in self._bag.messages([topic]):
            fast_reader = fast_readers.get(raw.type)
            sample = fast_reader(raw.data) if fast_reader else None
            if sample:
                stamp, point = sample
                truth.paths[""].add(stamp or raw.time, point)
            elif raw.type in topics.TRUTH_TYPES:
                with suppress(RejectedError):
                    message = self._decode(raw)
                    stamp = nanoseconds(message.header.stamp) or raw.time
                    self._add_position(truth, stamp, message)
                    if self._is_in_frame(message) and not self._bag.is_ros1:
                        fast_readers[raw.type] = similar_points(raw)

    def _add_position(self, truth: Truth, stamp: int, message: Any) -> None:
        """Add a message's position. If tf never joins its frame, add it as it is and note that."""
        frame = message.header.frame_id.lstrip("/")
        point = list(point_of(message))
        if not self._is_in_frame(message):
            if pose := self._tree.pose(self._frame, frame, stamp):
                point = (pose.rotation @ np.array(point) + pose.position).tolist()
            elif self._tree.connects(self._frame, frame):
                return  # tf does not cover this time.
            else:
                truth.frames.add(frame)
        body = getattr(message, "child_frame_id", "").lstrip("/")
        truth.paths.setdefault(body, Path3()).add(stamp, point)
