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

_LARGEST_RECORD = 1 << 30


class Raw(NamedTuple):
    """A message as stored."""

    topic: str
    type: str
    time: int  # when it was recorded, in nanoseconds
    data: bytes


def _inflate(name: str, data: bytes) -> BinaryIO:
    """Return as much of a chunk as can be decompressed."""
    makers = {
        "zstd": zstd.ZstdDecompressor,
        "bz2": bz2.BZ2Decompressor,
        "lz4": lz4.frame.LZ4FrameDecompressor,
    }
    try:
        return BytesIO(makers[name]().decompress(data) if name in makers else data)
    except (zstd.ZstdError, OSError, RuntimeError):
        return BytesIO()


def _string(data: bytes, offset: int) -> str:
    (length,) = unpack_from("<I", data, offset)
    return data[offset + 4 : offset + 4 + length].decode(errors="replace")


def _mcap_records(stream: BinaryIO) -> Iterator[tuple[int, bytes]]:
    while len(head := stream.read(9)) == 9:
        code, length = unpack("<BQ", head)
        body = stream.read(min(length, _LARGEST_RECORD))
        if code == 0x06 and len(body) > 40:  # a chunk
            name = _string(body, 28)
            yield from _mcap_records(_inflate(name, body[40 + len(name) :]))
        elif len(body) == length:
            yield code, body


def mcap_messages(path: Path, definitions: dict[str, str]) -> Iterator[Raw]:
    """Yield every whole message of an MCAP file, and note the definitions of their types."""
    schemas: dict[int, str] = {}
    channels: dict[int, tuple[str, str]] = {}
    with path.open("rb") as file:
        file.seek(8)
        for code, body in _mcap_records(file):
            try:
                if code == 0x03:
                    name = schemas[unpack_from("<H", body)[0]] = _string(body, 2)
                    encoding = _string(body, 6 + len(name))
                    definitions[name] = _string(body, 10 + len(name) + len(encoding))
                elif code == 0x04:
                    channel, schema = unpack_from("<HH", body)
                    channels[channel] = _string(body, 4), schemas.get(schema, "")
                elif code == 0x05:
                    channel, _, time = unpack_from("<HIQ", body)
                    yield Raw(*channels[channel], time, body[22:])
            except (StructError, KeyError):
                continue


def _ros1_block(stream: BinaryIO) -> tuple[bytes, bool]:
    head = stream.read(4)
    length = int.from_bytes(head, "little")
    body = stream.read(min(length, _LARGEST_RECORD))
    return body, len(head) == 4 and len(body) == length


def _ros1_fields(header: bytes) -> dict[bytes, bytes]:
    stream, fields = BytesIO(header), {}
    while (block := _ros1_block(stream))[1]:
        name, _, value = block[0].partition(b"=")
        fields[name] = value
    return fields


def _ros1_records(stream: BinaryIO) -> Iterator[tuple[dict[bytes, bytes], bytes]]:
    while (header := _ros1_block(stream))[1]:
        fields, (body, is_whole) = _ros1_fields(header[0]), _ros1_block(stream)
        if fields.get(b"op") == b"\x05":  # A chunk; one still being written has a length of 0.
            name = fields.get(b"compression", b"").decode(errors="replace")
            yield from _ros1_records(_inflate(name, body or stream.read(_LARGEST_RECORD)))
        elif is_whole:
            yield fields, body


def ros1_messages(path: Path, definitions: dict[str, str]) -> Iterator[Raw]:
    """Yield every whole message of a ROS 1 bag, and note the definitions of their types."""
    connections: dict[bytes, tuple[str, str]] = {}
    with path.open("rb") as file:
        file.readline()
        for fields, body in _ros1_records(file):
            try:
                if fields[b"op"] == b"\x07":
                    kind = _ros1_fields(body)[b"type"].decode().replace("/", "/msg/")
                    connections[fields[b"conn"]] = fields[b"topic"].decode(), kind
                    definitions[kind] = _ros1_fields(body)[b"message_definition"].decode()
                elif fields[b"op"] == b"\x02":
                    seconds, rest = unpack("<II", fields[b"time"])
                    yield Raw(*connections[fields[b"conn"]], seconds * 10**9 + rest, body)
            except (StructError, KeyError, UnicodeDecodeError):
                continue
