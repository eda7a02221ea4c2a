"""`sensorsel inspect`."""

import argparse
from collections import Counter
from contextlib import closing
from pathlib import Path

from sensorsel_ros.cli.common import Result, aligned
from sensorsel_ros.recording.bags.storage import Bag
from sensorsel_ros.recording.formats import is_bag
from sensorsel_ros.recording.tables.cells import EMPTY
from sensorsel_ros.recording.tables.readings import long_columns
from sensorsel_ros.recording.tables.table import Table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recording", type=Path, help="a bag, a file of one, or a CSV file")


def run(options: argparse.Namespace) -> Result:
    path = options.recording
    if is_bag(path):
        with closing(Bag(path)) as bag:
            counts = bag.counts
    else:
        counts = _table_counts(path)
    topics = [
        {"name": name, "type": kind, "messages": n} for (name, kind), n in sorted(counts.items())
    ]
    total = sum(counts.values())
    rows = [["Name", "Type", "Messages"], *([str(value) for value in t.values()] for t in topics)]
    return Result(
        {"messages": total, "topics": topics}, f"{aligned(rows)}\n{total} messages in all"
    )


def _table_counts(path: Path) -> Counter[tuple[str, str]]:
    """Count the rows of each sensor, or else the filled cells of each column."""
    table = Table(path, Table.has_time, "a time; call that column time")
    long, counts = long_columns(table.header), Counter[tuple[str, str]]()
    columns = [
        c
        for c, name in enumerate(table.header)
        if name and c not in (table.time_column, table.date_column)
    ]
    for _, row in table.rows():
        if long:
            counts[row[long[0]], "rows"] += 1
        else:
            counts.update(
                (table.header[c], "column") for c in columns if row[c].lower() not in EMPTY
            )
    table.stamps()
    return counts
