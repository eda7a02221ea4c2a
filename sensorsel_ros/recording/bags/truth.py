"""Ground truth from a bag: a topic of poses, or a frame of tf."""

from collections import deque
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from sensorsel_ros.common.errors import InputError, RejectedError, listing
from sensorsel_ros.messages import topics
from sensorsel_ros.messages.basics import nanoseconds, point_of
from sensorsel_ros.messages.transform_tree import KEPT, TransformTree
from sensorsel_ros.recording.bags.decoder import Decoder
from sensorsel_ros.recording.bags.similar import PointReader, similar_points
from sensorsel_ros.recording.bags.storage import Bag
from sensorsel_ros.recording.truth import Path3, Truth, TruthWanted


def read_bag_truth(bag: Bag, choice: str, wanted: TruthWanted, namespace: str = "") -> Truth | None:
    """Read the chosen topic, or for several targets, those under it. None if there are none."""
    truth = _on_topic(bag, choice, wanted.frame, namespace, wanted.sensor_frames)
    if not truth and wanted.is_of_several:
        truth = _under_topic(bag, choice, wanted.frame, namespace)
    if truth:
        named = f" of {listing(truth.paths, 5)}" * any(truth.paths)
        truth.description = f"{sum(map(len, truth.paths.values()))} positions{named}"
    return truth


def _on_topic(
    bag: Bag, choice: str, frame: str, namespace: str = "", sensors: Collection[str] = ()
) -> Truth | None:
    """Read TOPIC or TOPIC:BODY into a frame, or return None if the bag lacks that topic.

    On tf, the bodies are the moving frames that carry no other, apart from those of `sensors`.
    """
    name, _, body = choice.partition(":")
    topic = bag.find_topic(name or "/", (*topics.TRUTH_TYPES, *topics.TF_TYPES), namespace)
    if topic is None:
        return None
    truth = Truth(f"{bag.path}: {topic}", {}, "", how_to_choose=f"--truth {name}:{{}}")
    reader, body = _Reader(bag, namespace, frame), body.lstrip("/")
    if bag.find_topic(topic, topics.TF_TYPES):
        reader.follow_frames(truth, topic, [body] if body else reader.bodies(topic, sensors))
    else:
        reader.follow_topic(truth, topic)
    if body and body not in truth.paths:
        raise InputError(
            f"{truth.source}: has no '{body}' that is joined to {frame}; it has "
            f"{listing(truth.paths or reader.children) or 'nothing'}"
        )
    truth.paths = {body: truth.paths[body]} if body else truth.paths
    return truth


def _under_topic(bag: Bag, choice: str, frame: str, namespace: str) -> Truth | None:
    """Read a body from each topic under one, as in TOPIC/cart/pose."""
    parent = f"{choice if choice.startswith('/') else f'{namespace}/{choice}'}/".lstrip("/")
    truth = Truth(f"{bag.path}: {choice}", {}, "")
    for topic, kind in sorted(bag.counts):
        if topic.lstrip("/").startswith(parent) and kind in topics.TRUTH_TYPES:
            own = _on_topic(bag, f"/{topic.lstrip('/')}", frame)
            if own and own.paths:
                name = topic.lstrip("/").removeprefix(parent).partition("/")[0]
                truth.paths[name], truth.frames = own.only_path(), truth.frames | own.frames
    return truth if truth.paths else None


class _Reader:
    def __init__(self, bag: Bag, namespace: str, frame: str) -> None:
        self._bag, self._frame, self._decode, self._tree = bag, frame, Decoder(bag), TransformTree()
        self._tf, static = (
            bag.find_topic(name[1:], topics.TF_TYPES, namespace)
            for name in (topics.TF, topics.TF_STATIC)
        )
        self.children: dict[str, None] = {}
        for _, message, _ in self._messages([static]):
            self._add(message, static=True)

    def _messages(self, names: list[str | None]) -> Iterator[tuple[str, Any, int]]:
        for raw in self._bag.messages({name for name in names if name}):
            if raw.type in (*topics.TRUTH_TYPES, *topics.TF_TYPES):
                with suppress(RejectedError):
                    yield raw.topic, self._decode(raw), raw.time

    def _add(self, message: Any, *, static: bool) -> None:
        for transform in message.transforms:
            with suppress(RejectedError):
                self._tree.add(transform, static=static)
                self.children[transform.child_frame_id.lstrip("/")] = None

    def bodies(self, topic: str, sensors: Collection[str]) -> list[str]:
        links = {
            (transform.header.frame_id.lstrip("/"), transform.child_frame_id.lstrip("/"))
            for _, message, _ in self._messages([topic])
            for transform in message.transforms
        }
        carriers = {parent for parent, _ in links}
        return sorted({child for _, child in links} - {*carriers, *sensors, self._frame})

    def follow_frames(self, truth: Truth, topic: str, bodies: list[str]) -> None:
        """Note where each body is, at every new time that all its links have reached."""
        last: dict[str, int] = {}
        for _, message, _ in self._messages([topic, self._tf]):
            self._add(message, static=False)
            for body in bodies:
                stamp = self._tree.latest(self._frame, body)
                if stamp is None or stamp == last.get(body):
                    continue
                if pose := self._tree.pose(self._frame, body, stamp):
                    truth.paths.setdefault(body, Path3()).add(stamp, pose.position.tolist())
                    last[body] = stamp
        if not truth.paths and len(bodies) != 1:
            raise InputError(
                f"{truth.source}: no moving frame is joined to {self._frame}; check the "
                f"scenario's frame. It has {listing(self.children) or 'nothing'}"
            )

    def follow_topic(self, truth: Truth, topic: str) -> None:
        """Note each pose. One in another frame waits until tf has passed its time."""
        first = next((message for _, message, _ in self._messages([topic])), None)
        if first is None or self._is_placed(first):
            self._follow_placed(truth, topic)
            return
        waiting: deque[tuple[int, Any]] = deque()
        for name, message, time in self._messages([topic, self._tf]):
            if name == topic:
                waiting.append((nanoseconds(message.header.stamp) or time, message))
            else:
                self._add(message, static=False)
            while waiting and waiting[-1][0] - waiting[0][0] > KEPT / 2:
                self._place(truth, *waiting.popleft())
        for stamp, message in waiting:
            self._place(truth, stamp, message)

    def _is_placed(self, message: Any) -> bool:
        return message.header.frame_id.lstrip("/") in ("", self._frame)

    def _follow_placed(self, truth: Truth, topic: str) -> None:
        """Note each pose of a topic that begins in the scenario's frame, and so needs no tf."""
        known: dict[str, PointReader | None] = {}  # by type
        for raw in self._bag.messages([topic]):
            if (similar := known.get(raw.type)) and (found := similar(raw.data)):
                truth.paths[""].add(found[0] or raw.time, found[1])
            elif raw.type in topics.TRUTH_TYPES:
                with suppress(RejectedError):
                    message = self._decode(raw)
                    self._place(truth, nanoseconds(message.header.stamp) or raw.time, message)
                    if self._is_placed(message) and not self._bag.is_ros1:
                        known[raw.type] = similar_points(raw)

    def _place(self, truth: Truth, stamp: int, message: Any) -> None:
        frame, point = message.header.frame_id.lstrip("/"), list(point_of(message))
        if not self._is_placed(message):
            if pose := self._tree.pose(self._frame, frame, stamp):
                point = (pose.rotation @ np.array(point) + pose.position).tolist()
            elif self._tree.connects(self._frame, frame):
                return  # tf does not cover this time.
            else:
                truth.frames.add(frame)
        body = getattr(message, "child_frame_id", "").lstrip("/")
        truth.paths.setdefault(body, Path3()).add(stamp, point)
