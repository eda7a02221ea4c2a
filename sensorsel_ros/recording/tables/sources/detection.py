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

_LOOKED_AT = 200  # lines; a terminal's log begins with the shell's greeting


def source_of(path: Path, hints: Hints, is_sensor: Callable[[str], bool] | None) -> Source | None:
    """Return a file as a table, or None if it is plain cells. `is_sensor` is `json_source`'s."""
    if is_workbook(path):
        from sensorsel_ros.recording.tables.sources.workbook import workbook_source  # slow to load

        return workbook_source(path, hints.sheet)
    with open_text(path) as file:
        head = [line.strip() for line in islice(file, _LOOKED_AT)]
        encoding = file.encoding

    def text() -> Iterator[str]:
        with path.open(encoding=encoding, errors="replace") as file:
            yield from file

    if hints.line:
        flag = f"{hints.prefix}line"
        return template_source(path, text, hints.line, flag, is_rate_given=hints.gives_rate)
    if is_dwm1001(head):
        return dwm1001_source(text, is_rate_given=hints.gives_rate)
    if found := json_records(path, head, text):
        kind, records = found
        return json_source(path, kind, records, hints.mentions, is_sensor)
    return None
