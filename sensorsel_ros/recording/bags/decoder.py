"""Decode a bag's messages: standard ones by their known layouts, others by their definitions."""

import os
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore

from sensorsel_ros.common.errors import InputError, RejectedError
from sensorsel_ros.messages import topics
from sensorsel_ros.recording.bags.salvage import Raw
from sensorsel_ros.recording.bags.storage import Bag

_IDL_BREAK = "=" * 80 + "\nIDL: "
_standard = cache(get_typestore)


def read_cdr(types: Any, data: bytes, kind: str) -> tuple[Any, int]:
    """Return a message and its length in bytes, given a rosbags type store.

    rclpy's `serialize_message` can return more bytes than the message fills, and rosbags' own
    `deserialize_cdr` refuses those.
    """
    if data[:2] not in (b"\0\0", b"\0\1"):
        raise ValueError("not plain CDR")
    definition = types.get_msgdef(kind)
    read = definition.deserialize_cdr_le if data[1] else definition.deserialize_cdr_be
    message, length = read(data[4:], 0, definition.cls, types)
    return message, 4 + length


class Decoder:
    """A vendor's type is looked up in the bag, in some `places`, and in the sourced workspaces."""

    def __init__(self, bag: Bag, places: Sequence[Path] = ()) -> None:
        self._bag, self._places = bag, places
        # Range gained a field after Humble, so there may be two layouts to try.
        self._bases = (
            [Stores.ROS1_NOETIC] if bag.is_ros1 else [Stores.ROS2_JAZZY, Stores.ROS2_HUMBLE]
        )
        self._tried: dict[str, list[Stores]] = {}  # by type; the base that fits stays in front
        self._stores: dict[tuple[str, Stores], Any] = {}  # Each takes a while to load.

    def __call__(self, raw: Raw) -> Any:
        """Raises RejectedError for a damaged message, and InputError for an unknown type."""
        kind = topics.TF_TYPES[0] if raw.type in topics.TF_TYPES else raw.type
        bases = self._tried.get(kind) or self._tried.setdefault(kind, list(self._bases))
        for _ in self._bases:
            if (store := self._stores.get((kind, bases[0]))) is None:
                store = self._stores[kind, bases[0]] = self._store_for(kind, bases[0])
            try:
                if self._bag.is_ros1:
                    return store.deserialize_ros1(raw.data, kind)
                return read_cdr(store, raw.data, kind)[0]
            except Exception:  # Bad bytes raise anything from struct.error to AssertionError.
                bases.reverse()
        raise RejectedError("undecodable", f"a message on {raw.topic} does not decode")

    def _store_for(self, kind: str, base: Stores) -> Any:
        if kind in _standard(base).types:
            return _standard(base)
        store, wanted, found = get_typestore(base), [kind], dict[str, Any]()
        while wanted:
            if (name := wanted.pop()) not in store.types:
                found = found if name in found else {**self._definition(name), **found}
                store.register({name: found[name]})
                wanted += [used for _, form in found[name][1] for used in _types_in(form)]
        return store

    def _definition(self, kind: str) -> dict[str, Any]:
        """Return a type's fields, and those of the types that its text brings with it."""
        found = (path.read_text("utf-8", "replace") for path in self._files(kind) if path.is_file())
        text = self._bag.definitions.get(kind) or next(filter(None, found), None)
        if not text:
            raise InputError(
                f"{self._bag.path}: does not define {kind}; source the workspace that has it, or "
                "set definitions, in the scenario's messages, to the folder of its .msg files"
            )
        try:
            if _IDL_BREAK not in text and not text.lstrip().startswith(
                ("module ", "//", "#include")
            ):
                return get_types_from_msg(text, kind)
            parts = [part.partition("\n")[2] for part in text.split(_IDL_BREAK)[1:]] or [text]
            types = {k: v for part in parts for k, v in get_types_from_idl(part).items()}
            return {**types, kind: types[kind]}
        except Exception as error:  # The parsers raise all sorts.
            raise InputError(
                f"{self._bag.path}: the definition of {kind} is unreadable ({error!r:.200})"
            ) from None

    def _files(self, kind: str) -> Iterator[Path]:
        file = f"{kind.rpartition('/')[2]}.msg"
        for place in self._places:
            folder = place.parent if place.is_file() else place
            yield from (folder / f"{kind}.msg", folder / "msg" / file, folder / file)
        for prefix in filter(None, os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep)):
            yield Path(prefix, "share", f"{kind}.msg")


def _types_in(form: Any) -> Iterator[str]:
    """Yield the message types within a field's description, which is nested tuples."""
    if isinstance(form, tuple):
        for part in form:
            yield from _types_in(part)
    elif isinstance(form, str) and "/" in form:
        yield form
