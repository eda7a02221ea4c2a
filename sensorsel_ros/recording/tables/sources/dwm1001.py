"""Logs of a Decawave DWM1001's shell, whose `les` and `lec` print anchors' positions and ranges."""

import re
from collections.abc import Callable, Iterable, Iterator

from sensorsel_ros.recording.tables.sources.logger_times import LoggerTimes, without_colours
from sensorsel_ros.recording.tables.sources.serial import Line, serial_source
from sensorsel_ros.recording.tables.sources.source import Source

_NUMBER = r"(-?\d+(?:\.\d+)?)"
_END = r"""(?=[,\s"'\\])"""  # A last line that lacks one of these may be cut within its range.
_LES = re.compile(rf"\b([0-9A-Fa-f]{{4}})\[{_NUMBER},{_NUMBER},{_NUMBER}\]={_NUMBER}{_END}")
_LEC = re.compile(rf"\bAN\d+,([0-9A-Fa-f]{{4}}),{_NUMBER},{_NUMBER},{_NUMBER},{_NUMBER}{_END}")
_LEC_START = re.compile(r"\bDIST,")
_HEADER = ["anchor", "anchor_x", "anchor_y", "anchor_z", "range"]


def is_dwm1001(head: Iterable[str]) -> bool:
    """Tell whether any of a file's first lines holds a range in either format."""
    return any(_anchors(without_colours(f"{line}\n")) for line in head)


def dwm1001_source(text: Callable[[], Iterator[str]], *, is_rate_given: bool) -> Source:
    """Return a row for each range."""
    return serial_source(
        lambda: _lines(text()), _HEADER, "a DWM1001 log", is_rate_given=is_rate_given
    )


def _anchors(line: str) -> list[re.Match[str]]:
    return [*_LES.finditer(line), *_LEC.finditer(line)]


def _lines(text: Iterator[str]) -> Iterator[Line]:
    """Yield each line as a round of ranging. One without anchors still counts as a round."""
    times = LoggerTimes()
    round_index = 0
    for number, line in enumerate(map(without_colours, text), 1):
        anchors = _anchors(line)
        starts = [match.start() for match in (_LEC_START.search(line), *anchors) if match]
        if starts:
            time = times.find(line[: min(starts)].replace("dwm>", ""))
            yield Line(number, time, round_index, [list(anchor.groups()) for anchor in anchors])
            round_index += 1
