"""`sensorsel inspect`."""

import argparse
from collections import Counter
from contextlib import closing
from functools import partial
from pathlib import Path

from sensorsel_ros.cli.common import Result, add_table_flags, aligned, excerpt_of
from sensorsel_ros.common.errors import InputError
from sensorsel_ros.drafting.from_tables import column_roles
from sensorsel_ros.recording.bags.storage import Bag
from sensorsel_ros.recording.formats import each_readable, is_bag
from sensorsel_ros.recording.tables.cells import EMPTY
from sensorsel_ros.recording.tables.headings import SENSOR_NAMES, named
from sensorsel_ros.recording.tables.hints import Hints
from sensorsel_ros.recording.tables.layout import named_values
from sensorsel_ros.recording.tables.table import Table
from sensorsel_ros.recording.tables.timeline import Timeline


def add_arguments(parser: argparse.ArgumentParser) -> None:
    kinds = "a bag, a file of one, a table, or FILE.xlsx:SHEET"
    parser.add_argument("recording", type=Path, help=kinds)
    add_table_flags(parser, ("columns", "where", "line"))


def run(options: argparse.Namespace) -> Result:
    excerpt = excerpt_of(options, options.recording, None, None)
    path = excerpt.path
    if is_bag(path):
        with closing(Bag(path)) as bag:
            counts = bag.counts
    else:
        counts = sum(
            each_readable(excerpt.tables, partial(_table_counts, excerpt.hints)), Counter()
        )
    topics = [
        {"name": name, "type": kind, "messages": n} for (name, kind), n in sorted(counts.items())
    ]
    total = sum(counts.values())
    rows = [["Name", "Type", "Messages"], *([str(value) for value in t.values()] for t in topics)]
    text = f"{aligned(rows)}\n{total} messages in all"
    if is_bag(path):
        return Result({"messages": total, "topics": topics}, text)
    columns, checks = column_roles(excerpt)
    rows = [["Column", "Heading", "Role", "First values"]]
    for one in columns:
        cells = str(one["number"]), one["heading"], one["role"], ", ".join(one["values"])
        rows.append(["".join(c if c.isprintable() else " " for c in cell) or "-" for cell in cells])
    lines = [aligned(rows), *(f"Check: {check}" for check in checks), "", text]
    data = {"messages": total, "topics": topics, "columns": columns, "check": checks}
    return Result(data, "\n".join(lines))


def _table_counts(hints: Hints, path: Path) -> Counter[tuple[str, str]]:
    """Count the rows of each sensor, or else the filled cells of each column."""
    table = Table(path, hints)
    counts = Counter[tuple[str, str]]()
    if not table.samples:
        table.finish(0)
    try:
        columns = Timeline(table, hints, None).free
    except InputError:  # That is for --columns to settle, which needs this list.
        columns = table.columns
    who = named(columns, SENSOR_NAMES) if named_values(columns) else None
    for row in filter(hints.filter(table), (row for _, row in table.rows())):
        if who:
            counts[row[who.place], "rows"] += 1
        else:
            filled = (column for column in columns if row[column.place].lower() not in EMPTY)
            counts.update((column.text or str(column), "column") for column in filled)
    return counts
