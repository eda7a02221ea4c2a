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

_MESSAGE = 0x05  # opcodes
_CHUNK_INDEX = 0x08
_FOOTER = 28  # bytes from the summary's offset to the end of the file
_RECORD = Struct("<BQ")  # opcode and length
_MESSAGE_RECORD = Struct("<BQH4xQ8x")  # opcode, length, channel and log time
_CHUNK_INDEX_RECORD = Struct("<Q8xQQI")  # first time, offset, length, bytes in the channel map
_CHANNEL_ENTRY_SIZE = 10  # bytes in that map for each channel: its id and an offset
_CHUNK_HEADER = Struct("<16xQII")  # uncompressed size, CRC, length of the compression's name
_DECOMPRESSORS: dict[bytes, Callable[[bytes], bytes]] = {
    b"": bytes,
    b"lz4": lz4.frame.decompress,
    b"zstd": zstd.decompress,
}
_TIME = itemgetter(Raw._fields.index("time"))


class Chunk(NamedTuple):
    """An entry of the index."""

    first_time: int  # nanoseconds
    offset: int  # bytes from the start of the file
    length: int  # bytes
    channels: frozenset[int]  # empty if the file does not list them


def chunks_of(path: Path) -> list[Chunk]:
    """Return the chunks that the file's summary lists, the earliest first."""
    with path.open("rb") as file:
        file.seek(-_FOOTER, 2)
        summary_start = int.from_bytes(file.read(8), "little")
        if not summary_start:
            return []
        file.seek(summary_start)
        summary = file.read()
    chunks = []
    cursor = 0
    while cursor + _RECORD.size <= len(summary):
        opcode, length = _RECORD.unpack_from(summary, cursor)
        cursor += _RECORD.size
        if opcode == _CHUNK_INDEX:
            first_time, offset, size, map_bytes = _CHUNK_INDEX_RECORD.unpack_from(summary, cursor)
            map_format = "<" + "H8x" * (map_bytes // _CHANNEL_ENTRY_SIZE)
            channels = unpack_from(map_format, summary, cursor + _CHUNK_INDEX_RECORD.size)
            chunks.append(Chunk(first_time, offset, size, frozenset(channels)))
        cursor += length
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
    """Return a chunk's records, decompressed and checked against its size and CRC."""
    file.seek(chunk.offset + _RECORD.size)
    body = file.read(chunk.length - _RECORD.size)
    size, checksum, name_length = _CHUNK_HEADER.unpack_from(body)
    name_end = _CHUNK_HEADER.size + name_length
    (compressed_size,) = unpack_from("<Q", body, name_end)
    decompress = _DECOMPRESSORS[body[_CHUNK_HEADER.size : name_end]]
    start = name_end + 8
    records = decompress(body[start : start + compressed_size])
    if len(records) != size or (checksum and crc32(records) != checksum):
        raise ValueError("a chunk is damaged")
    return records


def _messages_in(records: bytes, wanted: Mapping[int, tuple[str, str]]) -> list[Raw]:
    """Return the messages of the wanted channels among a chunk's records."""
    # The loop runs once a message, so look-ups are hoisted and Raw's constructor is bypassed.
    unpack_header = _MESSAGE_RECORD.unpack_from
    new_tuple = tuple.__new__
    body_offset = _RECORD.size
    data_offset = _MESSAGE_RECORD.size
    last_start = len(records) - data_offset  # A shorter record is no message.
    result = []
    start = 0
    while start <= last_start:
        opcode, length, channel, time = unpack_header(records, start)
        end = start + body_offset + length
        if channel in wanted and opcode == _MESSAGE:
            topic, kind = wanted[channel]
            result.append(new_tuple(Raw, (topic, kind, time, records[start + data_offset : end])))
        start = end
    if start > len(records):
        raise ValueError("a record runs past the end of its chunk")
    return result
