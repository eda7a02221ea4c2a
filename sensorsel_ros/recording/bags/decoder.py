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

_IDL_SEPARATOR = "=" * 80 + "\nIDL: "
_IDL_STARTS = ("module ", "//", "#include")
_cached_typestore = cache(get_typestore)


def read_cdr(types: Any, data: bytes, kind: str) -> tuple[Any, int]:
    """Return a message and its length in bytes, given a rosbags type store.

    rclpy's `serialize_message` can return more bytes than the message fills, and rosbags' own
    `deserialize_cdr` refuses those.
    """
    if data[:2] not in (b"\0\0", b"\0\1"):  # The 4-byte header says big or little endian.
        raise ValueError("not plain CDR")
    definition = types.get_msgdef(kind)
    read = definition.deserialize_cdr_le if data[1] else definition.deserialize_cdr_be
    message, length = read(data[4:], 0, definition.cls, types)
    return message, 4 + length


class Decoder:
    """Decodes the raw messages of one bag.

    A vendor's type is looked up in the bag, then in `search_paths`, then in the sourced workspaces.
    """

    def __init__(self, bag: Bag, search_paths: Sequence[Path] = ()) -> None:
        self._bag = bag
        self._search_paths = search_paths
        # Range gained a field after Humble, so there may be two layouts to try.
        self._bases = (
            [Stores.ROS1_NOETIC] if bag.is_ros1 else [Stores.ROS2_JAZZY, Stores.ROS2_HUMBLE]
        )
        self._bases_by_type: dict[str, list[Stores]] = {}  # The base that fits stays in front.
        self._stores: dict[tuple[str, Stores], Any] = {}  # Each takes a while to load.

    def __call__(self, raw: Raw) -> Any:
        """Return the message. Raises RejectedError if damaged, InputError for an unknown type."""
        kind = topics.TF_TYPES[0] if raw.type in topics.TF_TYPES else raw.type
        bases = self._bases_by_type.get(kind)
        if bases is None:
            bases = list(self._bases)
            self._bases_by_type[kind] = bases
        for _ in self._bases:
            store = self._stores.get((kind, bases[0]))
            if store is None:
                store = self._store_for(kind, bases[0])
                self._stores[kind, bases[0]] = store
            try:
                if self._bag.is_ros1:
                    return store.deserialize_ros1(raw.data, kind)
                return read_cdr(store, raw.data, kind)[0]
            except Exception:  # Bad bytes raise anything from struct.error to AssertionError.
                bases.reverse()
        raise RejectedError("undecodable", f"a message on {raw.topic} does not decode")

    def _store_for(self, kind: str, base: Stores) -> Any:
        """Return a type store with a distribution's standard types, `kind` and all that it uses."""
        if kind in _cached_typestore(base).types:
            return _cached_typestore(base)
        store = get_typestore(base)
        pending = [kind]
        definitions: dict[str, Any] = {}
        while pending:
            name = pending.pop()
            if name in store.types:
                continue
            if name not in definitions:
                definitions = {**self._definition(name), **definitions}
            store.register({name: definitions[name]})
            _constants, fields = definitions[name]
            for _, field_type in fields:
                pending += _types_in(field_type)
        return store

    def _definition(self, kind: str) -> dict[str, Any]:
        """Parse a type's .msg or IDL text. Returns its definition and any others in that text."""
        files = (path for path in self._msg_files(kind) if path.is_file())
        texts = (path.read_text("utf-8", "replace") for path in files)
        text = self._bag.definitions.get(kind) or next(filter(None, texts), None)
        if not text:
            raise InputError(
                f"{self._bag.path}: does not define {kind}; source the workspace that has it, or "
                "set definitions, in the scenario's messages, to the folder of its .msg files"
            )
        try:
            is_idl = _IDL_SEPARATOR in text or text.lstrip().startswith(_IDL_STARTS)
            if not is_idl:
                return get_types_from_msg(text, kind)
            parts = [part.partition("\n")[2] for part in text.split(_IDL_SEPARATOR)[1:]] or [text]
            types = {}
            for part in parts:
                types.update(get_types_from_idl(part))
            return {**types, kind: types[kind]}  # A KeyError, if the text is of another type.
        except Exception as error:  # The parsers raise all sorts.
            raise InputError(
                f"{self._bag.path}: the definition of {kind} is unreadable ({error!r:.200})"
            ) from None

    def _msg_files(self, kind: str) -> Iterator[Path]:
        """Yield the paths at which a type's .msg file may be, in order of preference."""
        file = f"{kind.rpartition('/')[2]}.msg"
        for path in self._search_paths:
            folder = path.parent if path.is_file() else path
            yield from (folder / f"{kind}.msg", folder / "msg" / file, folder / file)
        for prefix in filter(None, os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep)):
            yield Path(prefix, "share", f"{kind}.msg")


def _types_in(field_type: Any) -> Iterator[str]:
    """Yield the message types within a field's description, which is nested tuples."""
    if isinstance(field_type, tuple):
        for part in field_type:
            yield from _types_in(part)
    elif isinstance(field_type, str) and "/" in field_type:
        yield field_type
