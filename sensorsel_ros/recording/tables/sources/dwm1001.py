"""The shell of a Decawave DWM1001, whose `les` and `lec` print each anchor's place and range."""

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
    """Tell by a file's first lines."""
    return any(_anchors(without_colours(f"{line}\n")) for line in head)


def dwm1001_source(text: Callable[[], Iterator[str]], *, is_rate_given: bool) -> Source:
    """Return a row for each range."""
    return serial_source(
        lambda: _lines(text()), _HEADER, "a DWM1001 log", is_rate_given=is_rate_given
    )


def _anchors(line: str) -> list[re.Match[str]]:
    return [*_LES.finditer(line), *_LEC.finditer(line)]


def _lines(text: Iterator[str]) -> Iterator[Line]:
    """Each line is a round. One without anchors still takes its time."""
    times = LoggerTimes()
    rounds = 0
    for number, line in enumerate(map(without_colours, text), 1):
        anchors = _anchors(line)
        starts = [found.start() for found in (_LEC_START.search(line), *anchors) if found]
        if starts:
            time = times.find(line[: min(starts)].replace("dwm>", ""))
            yield Line(number, time, rounds, [list(anchor.groups()) for anchor in anchors])
            rounds += 1
