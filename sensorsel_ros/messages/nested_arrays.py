"""Joins the fields of a message into rows, through arrays within arrays.

For example, the columns `["a", "b"]` (tags' ids) and `[[1, 2], [3]]` (each tag's ranges) give the
rows `("a", 1)`, `("a", 2)` and `("b", 3)`.
"""

from collections.abc import Iterator, Sequence
from typing import Any

from sensorsel_ros.common.errors import RejectedError

Column = Any
"""What a path of fields leads to: a value, or a list of columns for each array on the way."""

Row = tuple[Any, ...]


def flattened(column: Column) -> Column:
    """Return the values of nested lists as one flat list, and a single value as it is."""
    if not _is_nested(column):
        return column
    values = []
    for part in map(flattened, column):
        if isinstance(part, list):
            values += part
        else:
            values.append(part)
    return values


def as_vectors(column: Column, size: int) -> Column:
    """Replace each innermost list by a tuple of its first `size` items, which is one value."""
    if _is_nested(column):
        return [as_vectors(item, size) for item in column]
    if isinstance(column, list):
        return tuple(column[:size]) if column else []
    return (column,)


def has_groups(columns: Sequence[Column]) -> bool:
    """Tell whether an item of one column stands for a whole array of another.

    So it is with a list of tags, each with its id and an array of ranges: the columns are equally
    long, but nested to different depths.
    """
    lists = [column for column in columns if isinstance(column, list)]
    depths = set(map(_depth, lists))
    return len(depths) > 1 and len(set(map(len, lists))) == 1


def is_one_to_one(column: Column) -> bool:
    """Tell whether every array within a column holds a single value."""
    return not _is_nested(column) or all(len(flattened([item])) == 1 for item in column)


def numbered_rows(columns: Sequence[Column]) -> Iterator[tuple[int, Row]]:
    """Yield (index in the innermost array, row) for each innermost value.

    A value further out is repeated for all that lie within its item. Raises RejectedError if
    arrays at the same depth differ in length.
    """
    lengths = {len(column) for column in columns if isinstance(column, list)}
    if len(lengths) > 1:
        raise RejectedError("bad_message", "the arrays that the scenario names differ in length")
    count = lengths.pop() if lengths else 1
    broadcast = (column if isinstance(column, list) else [column] * count for column in columns)
    rows = zip(*broadcast, strict=True)
    if any(map(_is_nested, columns)):
        for row in rows:
            yield from numbered_rows(row)
    else:
        yield from enumerate(rows)


def _is_nested(column: Column) -> bool:
    return isinstance(column, list) and any(isinstance(item, list) for item in column)


def _depth(column: Column) -> int:
    return 1 + max(map(_depth, column), default=0) if isinstance(column, list) else 0
