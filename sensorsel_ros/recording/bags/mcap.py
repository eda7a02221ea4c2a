"""Read a whole MCAP file by the index of its chunks, in the order of time.

rosbags gives the same messages, but makes several objects and calls for each record, which is
most of the time where they are as small as a range. The format is at mcap.dev/spec.
"""

from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping
from operator import itemgetter
from pathlib import Path
from struct import Struct, unpack_from
from typing import BinaryIO, NamedTuple
from zlib import crc32

import lz4.frame

from sensorsel_ros.recording.bags.salvage import Raw, zstd

_MESSAGE, _CHUNK_INDEX = 0x05, 0x08
_FOOTER = 28  # bytes from the summary's offset to the end of the file
_RECORD = Struct("<BQ")  # its kind and length
_MESSAGE_RECORD = Struct("<BQH4xQ8x")  # and then its channel and time
_UNPACKERS: dict[bytes, Callable[[bytes], bytes]] = {
    b"": bytes,
    b"lz4": lz4.frame.decompress,
    b"zstd": zstd.decompress,
}
_TIME = itemgetter(Raw._fields.index("time"))


class Chunk(NamedTuple):
    """An entry of the index."""

    first_time: int
    offset: int
    length: int
    channels: frozenset[int]  # none, if the file does not tell


def chunks_of(path: Path) -> list[Chunk]:
    """Return the chunks that the file's summary lists, the earliest first."""
    with path.open("rb") as file:
        file.seek(-_FOOTER, 2)
        if not (start := int.from_bytes(file.read(8), "little")):
            return []
        file.seek(start)
        summary, place, chunks = file.read(), 0, []
    while place + _RECORD.size <= len(summary):
        kind, length = _RECORD.unpack_from(summary, place)
        place += _RECORD.size
        if kind == _CHUNK_INDEX:
            first_time, offset, size, listed = unpack_from("<Q8xQQI", summary, place)
            channels = unpack_from("<" + "H8x" * (listed // 10), summary, place + 36)
            chunks.append(Chunk(first_time, offset, size, frozenset(channels)))
        place += length
    return sorted(chunks)


def messages(
    path: Path, chunks: list[Chunk], wanted: Mapping[int, tuple[str, str]]
) -> Iterator[Raw]:
    """Yield the messages of some channels, given the topic and type of each. Raises if damaged."""
    waiting: list[Raw] = []
    with path.open("rb") as file:
        for chunk in chunks:
            if chunk.channels and chunk.channels.isdisjoint(wanted):
                continue
            # Chunks may overlap in time, but none from here on starts before this one.
            ready = bisect_right(waiting, chunk.first_time, key=_TIME)
            yield from waiting[:ready]
            waiting = waiting[ready:] + _messages_in(_records_of(file, chunk), wanted)
            waiting.sort(key=_TIME)
    yield from waiting


def _records_of(file: BinaryIO, chunk: Chunk) -> bytes:
    file.seek(chunk.offset + _RECORD.size)
    body = file.read(chunk.length - _RECORD.size)
    size, checksum, letters = unpack_from("<16xQII", body)
    (packed,) = unpack_from("<Q", body, 32 + letters)
    records = _UNPACKERS[body[32 : 32 + letters]](body[40 + letters : 40 + letters + packed])
    if len(records) != size or (checksum and crc32(records) != checksum):
        raise ValueError("a chunk is damaged")
    return records


def _messages_in(records: bytes, wanted: Mapping[int, tuple[str, str]]) -> list[Raw]:
    found, place, read, new = [], 0, _MESSAGE_RECORD.unpack_from, tuple.__new__
    to_body, to_data = _RECORD.size, _MESSAGE_RECORD.size
    last = len(records) - to_data  # What is shorter is no message.
    while place <= last:
        kind, length, channel, time = read(records, place)
        end = place + to_body + length
        if channel in wanted and kind == _MESSAGE:
            topic, type_name = wanted[channel]
            found.append(new(Raw, (topic, type_name, time, records[place + to_data : end])))
        place = end
    if place > len(records):
        raise ValueError("a record runs past the end of its chunk")
    return found
