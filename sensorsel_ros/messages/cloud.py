"""`PointCloud2` as a table of numbers, for what no other standard message can hold.

A point is a row, and a field is a named column of shape (points, values per point).
"""

from array import array
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.messages.basics import header, make

_DTYPES = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8", "i8", "u8", "?"), 1))
"""NumPy's type codes by `PointField.datatype`. The last three came after Kilted."""

_UINT8, _FLOAT32, _FLOAT64 = 2, 7, 8  # values of `PointField.datatype`
_UNCONVERTED = {np.dtype(np.uint8): _UINT8, np.dtype(np.float32): _FLOAT32}
_ALIGNMENT = 8  # bytes, the size of a float64


def cloud(stamp: int, frame: str, columns: Mapping[str, Array]) -> Any:
    """Return a PointCloud2 whose fields are arrays, each (points, count). Empty ones are left out.

    Text (uint8) and float32 keep their type, and all else becomes float64.
    """
    blocks = []  # each field's bytes, (points, its size in bytes)
    fields = []
    offset = 0
    for name, values in columns.items():
        count = values.shape[1]
        if not count:
            continue
        datatype = _UNCONVERTED.get(values.dtype, _FLOAT64)
        block = np.ascontiguousarray(values, "<" + _DTYPES[datatype]).view(np.uint8)
        field = make(
            "sensor_msgs/msg/PointField", name=name, offset=offset, datatype=datatype, count=count
        )
        blocks.append(block)
        fields.append(field)
        offset += block.shape[1]
    table = np.hstack(blocks)
    return make(
        "sensor_msgs/msg/PointCloud2",
        header=header(stamp, frame),
        height=1,
        width=len(table),
        fields=fields,
        point_step=offset,
        row_step=offset * len(table),
        data=array("B", table.tobytes()),
    )


def scalar_columns(names: Sequence[str], table: Array) -> dict[str, Array]:
    """Split a table (points, len(names)) into a column (points, 1) for each name."""
    return dict(zip(names, table.T[..., None], strict=True))


def text_column(texts: Sequence[str]) -> Array:
    """Return UTF-8 bytes (points, count), padded with zeros to keep later fields aligned."""
    encoded = [text.encode(errors="replace") for text in texts]
    longest = max(map(len, encoded), default=0)
    width = _ALIGNMENT * (longest // _ALIGNMENT + 1)
    data = b"".join(text.ljust(width, b"\0") for text in encoded)
    return np.frombuffer(data, np.uint8).reshape(len(texts), width)


def texts_of(column: Array) -> list[str]:
    """Return each point's text from a column (points, count). A single number becomes digits."""
    if column.shape[1] == 1:
        return [f"{number:.17g}" for number in column[:, 0].tolist()]
    rows = np.nan_to_num(column).clip(0, 255).astype(np.uint8)
    return [row.tobytes().partition(b"\0")[0].decode(errors="replace") for row in rows]


def cloud_fields(cloud: Any) -> dict[str, Array]:
    """Return a point cloud's fields as float64 arrays, each (points, count).

    A field of an unknown type is left out, so only a reader that needs it will complain. Raises
    RejectedError if the layout does not fit the data.
    """
    byte_order = ">" if cloud.is_bigendian else "<"
    data = bytes(cloud.data)
    point_count = cloud.height * cloud.width
    if not point_count:
        return {field.name: np.zeros((0, 1)) for field in cloud.fields}
    fields: dict[str, Array] = {}
    try:
        if point_count > len(data):
            raise ValueError("more points than bytes")
        for field in cloud.fields:
            if field.datatype not in _DTYPES:
                continue
            dtype = np.dtype(byte_order + _DTYPES[field.datatype])
            count = max(field.count, 1)
            shape = (cloud.height, cloud.width, count)
            strides = (cloud.row_step, cloud.point_step, dtype.itemsize)
            view: Array = np.ndarray(shape, dtype, data, field.offset, strides)
            fields[field.name] = view.reshape(-1, count).astype(float)
    except (TypeError, ValueError):
        raise RejectedError("bad_message", "a point cloud's layout does not fit its data") from None
    return fields
