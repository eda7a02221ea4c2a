"""`sensorsel inspect`: list a bag's topics, or a table's columns and their roles."""

import argparse
from collections import Counter
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from sensorsel_ros.cli.common import Result, add_table_flags, aligned, excerpt_of
from sensorsel_ros.common.errors import InputError
from sensorsel_ros.drafting.from_tables import column_roles
from sensorsel_ros.drafting.text import printable
from sensorsel_ros.recording.bags.storage import Bag
from sensorsel_ros.recording.formats import each_readable, is_bag
from sensorsel_ros.recording.tables.cells import EMPTY
from sensorsel_ros.recording.tables.headings import SENSOR_NAMES, named
from sensorsel_ros.recording.tables.hints import Hints
from sensorsel_ros.recording.tables.layout import named_values
from sensorsel_ros.recording.tables.table import Table
from sensorsel_ros.recording.tables.timeline import Timeline


def add_arguments(parser: argparse.ArgumentParser) -> None:
    kinds = "a ROS bag (its folder, or one of its files), a table, or FILE.xlsx:SHEET"
    parser.add_argument("recording", type=Path, help=kinds)
    add_table_flags(parser, ("columns", "where", "line"))


def run(options: argparse.Namespace) -> Result:
    excerpt = excerpt_of(options, options.recording, None, None)
    if is_bag(excerpt.path):
        with closing(Bag(excerpt.path)) as bag:
            return _counts_result(bag.counts)

    counts_by_file = each_readable(excerpt.tables, partial(_table_counts, excerpt.hints))
    counts = _counts_result(sum(counts_by_file, Counter()))
    columns, checks = column_roles(excerpt)
    lines = [_column_table(columns), *(f"Check: {check}" for check in checks), "", counts.text]
    return Result({**counts.data, "columns": columns, "check": checks}, "\n".join(lines))


def _counts_result(counts: Counter[tuple[str, str]]) -> Result:
    """Report the numbers of messages, which are given by name and type."""
    topics = []
    rows = [["Name", "Type", "Messages"]]
    for (name, kind), count in sorted(counts.items()):
        topics.append({"name": name, "type": kind, "messages": count})
        rows.append([name, kind, str(count)])
    total = sum(counts.values())
    text = f"{aligned(rows)}\n{total} messages in all"
    return Result({"messages": total, "topics": topics}, text)


def _column_table(columns: list[dict[str, Any]]) -> str:
    rows = [["Column", "Heading", "Role", "First values"]]
    for column in columns:
        first_values = ", ".join(column["values"])
        cells = [str(column["number"]), column["heading"], column["role"], first_values]
        rows.append([printable(cell) or "-" for cell in cells])
    return aligned(rows)


def _table_counts(hints: Hints, path: Path) -> Counter[tuple[str, str]]:
    """Count the rows of each sensor, or else the filled cells of each column."""
    table = Table(path, hints)
    if not table.samples:
        table.finish(0)  # It raises the error for a table without rows.
    try:
        columns = Timeline(table, hints, None).free
    except InputError:  # No time column was found. The user needs this list to name one.
        columns = table.columns
    sensor_column = named(columns, SENSOR_NAMES) if named_values(columns) else None

    counts = Counter[tuple[str, str]]()
    rows = (row for _, row in table.rows())
    for row in filter(hints.filter(table), rows):
        if sensor_column:
            counts[row[sensor_column.place], "rows"] += 1
        else:
            filled = (column for column in columns if row[column.place].lower() not in EMPTY)
            counts.update((column.text or str(column), "column") for column in filled)
    return counts
