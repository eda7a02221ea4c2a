"""Raw messages from a bag: a folder or a bare file, in MCAP, SQLite or ROS 1 format.

The storage files are read directly. `metadata.yaml` is often missing or stale, so it only serves
to notice files that are gone.
"""

from __future__ import annotations

import logging
import re
import shutil
import sqlite3
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from rosbags import rosbag1, rosbag2

from sensorsel_ros.common.errors import InputError, listing
from sensorsel_ros.model.names import ros_spelling
from sensorsel_ros.recording.bags import mcap, salvage
from sensorsel_ros.recording.bags.salvage import Raw, zstd
from sensorsel_ros.recording.formats import BAG_SUFFIXES, ZSTD, storage_of
from sensorsel_ros.scenario.yaml_file import read_yaml

_LOG = logging.getLogger(__name__)


class Bag:
    """An open bag. `counts` holds the messages per topic and type."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with ExitStack() as stack:
            paths = _storage_files(path.parent if path.name == "metadata.yaml" else path)
            opened = [_open(file_path, stack) for file_path in paths]
            self._files = [file for file in opened if file]
            if not self._files:
                raise InputError(
                    f"{path}: holds no readable .mcap, .db3 or .bag file; give a bag or a CSV file"
                )
            self._stack = stack.pop_all()
        self.is_ros1 = self._files[0].storage == "ros1"
        self.counts: Counter[tuple[str, str]] = Counter()
        self.definitions: dict[str, str] = {}  # the text of each type that has one
        for file in self._files:
            self.counts.update(file.counts)
            self.definitions.update({kind: text for kind, text in file.definitions.items() if text})

    def close(self) -> None:
        self._stack.close()

    def described(self) -> str:
        """List the topics for an error message."""
        entries = (
            f"{topic} ({kind}, {count})" for (topic, kind), count in sorted(self.counts.items())
        )
        return listing(entries, 40) or "no topics"

    def find_topic(self, name: str, types: tuple[str, ...], namespace: str = "") -> str | None:
        """Return the bag's spelling of a topic that has messages of a suitable type."""
        usable = {topic for (topic, kind), count in self.counts.items() if count and kind in types}
        if name[0] == "/":
            candidates = [name, name[1:]]
        else:
            candidates = [f"{namespace}/{name}", f"/{name}", name]
        by_spelling = {ros_spelling(topic): topic for topic in usable}
        by_spelling |= {topic: topic for topic in usable}  # An exact match wins.
        return next((by_spelling[topic] for topic in candidates if topic in by_spelling), None)

    def messages(self, topics: Collection[str]) -> Iterator[Raw]:
        """Yield the messages of some topics, in the order recorded."""
        for file in self._files:
            for raw in file.messages(topics):
                if raw.data[:4] == ZSTD and not self.is_ros1:
                    with suppress(zstd.ZstdError):  # Left as it is, it counts as undecodable.
                        raw = raw._replace(data=zstd.decompress(raw.data))
                yield raw


def _open(path: Path, stack: ExitStack) -> _StorageFile | None:
    """Open a storage file, after decompressing it if need be. Warns and gives None for no bag."""
    plain = path
    storage = storage_of(path)
    if storage == "zstd":
        plain = _temporary_folder(stack) / path.stem
        with zstd.open(path) as packed, plain.open("wb") as unpacked:
            try:
                shutil.copyfileobj(packed, unpacked, 4096)  # Small blocks lose little at a cut.
            except (EOFError, zstd.ZstdError):
                _LOG.warning("%s: cut short or damaged; reading what it holds", path)
        storage = storage_of(plain)
    if storage is None or storage == "zstd":
        _LOG.warning("%s: empty or not a bag; skipped", path)
        return None
    return _StorageFile(plain, path, storage, stack)


def _temporary_folder(stack: ExitStack) -> Path:
    return Path(stack.enter_context(TemporaryDirectory(prefix="sensorsel-")))


def _storage_files(path: Path) -> list[Path]:
    """Return a bag's storage files in natural order, and warn of listed ones that are missing."""
    if not path.is_dir():
        return [path]
    files = {
        file.name: file for file in path.iterdir() if file.suffix in BAG_SUFFIXES and file.is_file()
    }
    with suppress(InputError, LookupError, TypeError):
        listed = read_yaml(path / "metadata.yaml")["rosbag2_bagfile_information"]
        names = [Path(name).name for name in listed["relative_file_paths"]]
        missing = [name for name in names if name not in files and Path(name).stem not in files]
        if missing:
            _LOG.warning("%s: %s missing; reading the rest", path, listing(missing))
    # Playing a compressed bag leaves an unpacked twin of each file.
    unique = [file for file in files.values() if file.stem not in files]
    return sorted(unique, key=_natural_sort_key)


def _natural_sort_key(file: Path) -> str:
    """Pad the numbers in a name, so that bag_2 comes before bag_10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), file.name)


class _StorageFile:
    """One storage file. A damaged one gives a warning, and as many messages as can be read."""

    def __init__(self, path: Path, original_path: Path, storage: str, stack: ExitStack) -> None:
        self.storage = storage
        self._path = path
        self._original_path = original_path  # for warnings, as `path` may be a decompressed copy
        self._reader: Any = None
        self._is_damaged = False
        self.definitions: dict[str, str] = {}
        self.counts: Counter[tuple[str, str]] = Counter()
        try:
            if storage == "sqlite3":
                self._open_database(stack)
            else:
                self._open_indexed(stack)
        except Exception:  # The libraries raise all sorts on a broken file.
            self._note_damage()
            if storage != "sqlite3":
                self._reader = None  # `_read` then walks the file from the front.
            self.counts = Counter((raw.topic, raw.type) for raw in self.messages(None))

    def _note_damage(self) -> None:
        if not self._is_damaged:
            _LOG.warning("%s: cut short or damaged; reading what it holds", self._original_path)
        self._is_damaged = True

    def _open_indexed(self, stack: ExitStack) -> None:
        """Open an MCAP file or a ROS 1 bag by its index, through rosbags."""
        path = self._path
        if self.storage == "mcap" and path.suffix != ".mcap":  # rosbags goes by the suffix.
            path = _temporary_folder(stack) / "bag.mcap"
            path.symlink_to(self._path.resolve())
        reader = rosbag1.Reader(path) if self.storage == "ros1" else rosbag2.Reader(path)
        reader.open()
        stack.callback(reader.close)
        self._chunks = mcap.chunks_of(path) if self.storage == "mcap" else []
        self._reader = reader
        for connection in reader.connections:
            self.counts[connection.topic, connection.msgtype] += connection.msgcount
            self.definitions[connection.msgtype] = connection.msgdef.data

    def _open_database(self, stack: ExitStack) -> None:
        journal = self._path.with_name(self._path.name + "-wal")
        uri = f"{self._path.resolve().as_uri()}?immutable=1"
        if journal.exists() and journal.stat().st_size:  # A killed recorder's last messages.
            folder = _temporary_folder(stack)
            shutil.copyfile(journal, folder / "bag.db3-wal")
            uri = shutil.copyfile(self._path, folder / "bag.db3").as_uri()
        database = stack.enter_context(closing(sqlite3.connect(uri, uri=True)))
        database.execute("PRAGMA writable_schema = ON")  # Lets a truncated file open at all.
        rows = database.execute("SELECT id, name, type FROM topics")
        self._topics = {topic_id: (name, kind) for topic_id, name, kind in rows}
        self._reader = database
        with suppress(sqlite3.Error):  # Bags up to Humble's have no such table.
            query = "SELECT topic_type, encoded_message_definition FROM message_definitions"
            self.definitions.update(database.execute(query))
        counted = dict(database.execute("SELECT topic_id, count(*) FROM messages GROUP BY 1"))
        for topic_id, topic in self._topics.items():
            self.counts[topic] += counted.get(topic_id, 0)

    def messages(self, topics: Collection[str] | None) -> Iterator[Raw]:
        """Yield the messages of some topics, or of all for None, up to the first damage."""
        try:
            yield from self._read(topics)
        except Exception:  # The libraries raise all sorts on a broken file.
            self._note_damage()

    def _read(self, topics: Collection[str] | None) -> Iterator[Raw]:
        def is_wanted(topic: str) -> bool:
            return topics is None or topic in topics

        if self.storage == "sqlite3":
            ids = [str(key) for key, (topic, _) in self._topics.items() if is_wanted(topic)]
            query = "SELECT topic_id, timestamp, data FROM messages WHERE topic_id IN ({})"
            for topic_id, time, data in self._reader.execute(query.format(",".join(ids))):
                yield Raw(*self._topics[topic_id], time, data)
            return
        if self._reader is None:
            read = salvage.ros1_messages if self.storage == "ros1" else salvage.mcap_messages
            salvaged = read(self._path, self.definitions)
            yield from (raw for raw in salvaged if topics is None or raw.topic in topics)
            return
        connections = [
            connection for connection in self._reader.connections if is_wanted(connection.topic)
        ]
        if not connections:  # rosbags would take an empty list to mean all.
            return
        if self._chunks:
            channels = {
                connection.id: (connection.topic, connection.msgtype) for connection in connections
            }
            yield from mcap.messages(self._path, self._chunks, channels)
        else:
            for connection, time, data in self._reader.messages(connections):
                yield Raw(connection.topic, connection.msgtype, time, data)
