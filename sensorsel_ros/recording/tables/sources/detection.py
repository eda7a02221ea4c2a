"""Tell a file's format by its contents."""

from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path

from sensorsel_ros.recording.formats import is_workbook
from sensorsel_ros.recording.tables.hints import Hints
from sensorsel_ros.recording.tables.sources.dwm1001 import dwm1001_source, is_dwm1001
from sensorsel_ros.recording.tables.sources.json_records import json_records
from sensorsel_ros.recording.tables.sources.json_table import json_source
from sensorsel_ros.recording.tables.sources.source import Source
from sensorsel_ros.recording.tables.sources.template_lines import template_source
from sensorsel_ros.scenario.text import open_text

_SAMPLED_LINES = 200  # enough to pass the shell's greeting at the start of a terminal's log


def source_of(path: Path, hints: Hints, is_sensor: Callable[[str], bool] | None) -> Source | None:
    """Return a file as a `Source`, or None if it is CSV or similar delimited text.

    `is_sensor` tells whether a heading is of one of the scenario's sensors.
    """
    if is_workbook(path):
        from sensorsel_ros.recording.tables.sources.workbook import workbook_source  # slow to load

        return workbook_source(path, hints.sheet)
    with open_text(path) as file:
        head = [line.strip() for line in islice(file, _SAMPLED_LINES)]
        encoding = file.encoding

    def text() -> Iterator[str]:
        with path.open(encoding=encoding, errors="replace") as file:
            yield from file

    if hints.line:
        flag = f"{hints.prefix}line"
        return template_source(path, text, hints.line, flag, is_rate_given=hints.gives_rate)
    if is_dwm1001(head):
        return dwm1001_source(text, is_rate_given=hints.gives_rate)
    if detected := json_records(path, head, text):
        kind, records = detected
        return json_source(path, kind, records, hints.mentions, is_sensor)
    return None
