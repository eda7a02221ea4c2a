"""Read MCAP files and ROS 1 bags that were cut short.

Bag libraries start from the index at the end of a file, which a killed recorder never wrote.
Both formats are a run of length-prefixed records, so these readers walk from the front instead,
into the last, partial chunk too.
"""

import bz2
import sys
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path
from struct import error as StructError  # noqa: N812
from struct import unpack, unpack_from
from typing import BinaryIO, NamedTuple

import lz4.frame

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

__all__ = ["Raw", "mcap_messages", "ros1_messages", "zstd"]

_LARGEST_RECORD = 1 << 30  # bytes; caps the memory that a damaged length can ask for

_MCAP_SCHEMA = 0x03  # opcodes, from mcap.dev/spec
_MCAP_CHANNEL = 0x04
_MCAP_MESSAGE = 0x05
_MCAP_CHUNK = 0x06
_MCAP_CHUNK_NAME = 28  # bytes before a chunk's compression name: two times, a size and a CRC
_MCAP_CHUNK_HEADER = 40  # bytes before its records, apart from the letters of that name
_MCAP_MESSAGE_HEADER = 22  # bytes before a message's data: channel, sequence and two times

_ROS1_MESSAGE = b"\x02"  # values of the field `op`, in bag format 2.0
_ROS1_CHUNK = b"\x05"
_ROS1_CONNECTION = b"\x07"


class Raw(NamedTuple):
    """A message as stored."""

    topic: str
    type: str
    time: int  # when it was recorded, in nanoseconds
    data: bytes


def _decompress_partial(compression: str, data: bytes) -> BinaryIO:
    """Return as much of a chunk as can be decompressed."""
    decompressors = {
        "zstd": zstd.ZstdDecompressor,
        "bz2": bz2.BZ2Decompressor,
        "lz4": lz4.frame.LZ4FrameDecompressor,
    }
    try:
        if compression in decompressors:
            data = decompressors[compression]().decompress(data)
        return BytesIO(data)
    except (zstd.ZstdError, OSError, RuntimeError):
        return BytesIO()


def _mcap_string(data: bytes, offset: int) -> str:
    """Return the string at an offset, where its length stands in four bytes."""
    (length,) = unpack_from("<I", data, offset)
    return data[offset + 4 : offset + 4 + length].decode(errors="replace")


def _mcap_records(stream: BinaryIO) -> Iterator[tuple[int, bytes]]:
    """Yield the opcode and body of each whole record, including those inside chunks."""
    while len(head := stream.read(9)) == 9:
        opcode, length = unpack("<BQ", head)
        body = stream.read(min(length, _LARGEST_RECORD))
        if opcode == _MCAP_CHUNK and len(body) > _MCAP_CHUNK_HEADER:
            compression = _mcap_string(body, _MCAP_CHUNK_NAME)
            records = body[_MCAP_CHUNK_HEADER + len(compression) :]
            yield from _mcap_records(_decompress_partial(compression, records))
        elif len(body) == length:
            yield opcode, body


def mcap_messages(path: Path, definitions: dict[str, str]) -> Iterator[Raw]:
    """Yield every whole message of an MCAP file, and note the definitions of their types."""
    schemas: dict[int, str] = {}
    channels: dict[int, tuple[str, str]] = {}
    with path.open("rb") as file:
        file.seek(8)  # past the magic number
        for opcode, body in _mcap_records(file):
            try:
                if opcode == _MCAP_SCHEMA:  # a 2-byte id, and then name, encoding and text
                    (schema,) = unpack_from("<H", body)
                    name = _mcap_string(body, 2)
                    schemas[schema] = name
                    encoding = _mcap_string(body, 6 + len(name))
                    definitions[name] = _mcap_string(body, 10 + len(name) + len(encoding))
                elif opcode == _MCAP_CHANNEL:
                    channel, schema = unpack_from("<HH", body)
                    topic = _mcap_string(body, 4)
                    channels[channel] = topic, schemas.get(schema, "")
                elif opcode == _MCAP_MESSAGE:
                    channel, _, time = unpack_from("<HIQ", body)
                    yield Raw(*channels[channel], time, body[_MCAP_MESSAGE_HEADER:])
            except (StructError, KeyError):
                continue


def _ros1_block(stream: BinaryIO) -> tuple[bytes, bool]:
    """Read one length-prefixed block. Returns its bytes, and whether they are complete."""
    head = stream.read(4)
    length = int.from_bytes(head, "little")
    body = stream.read(min(length, _LARGEST_RECORD))
    return body, len(head) == 4 and len(body) == length


def _ros1_fields(header: bytes) -> dict[bytes, bytes]:
    """Parse a header, which is a run of blocks `name=value`."""
    stream = BytesIO(header)
    fields: dict[bytes, bytes] = {}
    while True:
        block, is_whole = _ros1_block(stream)
        if not is_whole:
            return fields
        name, _, value = block.partition(b"=")
        fields[name] = value


def _ros1_records(stream: BinaryIO) -> Iterator[tuple[dict[bytes, bytes], bytes]]:
    """Yield the header fields and body of each whole record, including those inside chunks."""
    while True:
        header, has_header = _ros1_block(stream)
        if not has_header:
            return
        fields = _ros1_fields(header)
        body, is_whole = _ros1_block(stream)
        if fields.get(b"op") == _ROS1_CHUNK:
            compression = fields.get(b"compression", b"").decode(errors="replace")
            body = body or stream.read(_LARGEST_RECORD)  # An unfinished chunk has a length of 0.
            yield from _ros1_records(_decompress_partial(compression, body))
        elif is_whole:
            yield fields, body


def ros1_messages(path: Path, definitions: dict[str, str]) -> Iterator[Raw]:
    """Yield every whole message of a ROS 1 bag, and note the definitions of their types."""
    connections: dict[bytes, tuple[str, str]] = {}
    with path.open("rb") as file:
        file.readline()  # past the version line
        for fields, body in _ros1_records(file):
            try:
                if fields[b"op"] == _ROS1_CONNECTION:
                    connection = _ros1_fields(body)
                    kind = connection[b"type"].decode().replace("/", "/msg/")
                    connections[fields[b"conn"]] = fields[b"topic"].decode(), kind
                    definitions[kind] = connection[b"message_definition"].decode()
                elif fields[b"op"] == _ROS1_MESSAGE:
                    seconds, nanoseconds = unpack("<II", fields[b"time"])
                    yield Raw(*connections[fields[b"conn"]], seconds * 10**9 + nanoseconds, body)
            except (StructError, KeyError, UnicodeDecodeError):
                continue
