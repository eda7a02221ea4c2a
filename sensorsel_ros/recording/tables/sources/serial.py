"""A device's lines as a table in time: by a logger's times, or else by counting the rounds."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import groupby, islice, pairwise

from sensorsel_ros.recording.tables.sources.source import Rows, Source

_SAMPLED = 200  # lines, which show whether a log has times
_MOST_RESTARTS = 0.1  # of the lines; a clock steps back only when its device starts again
_USUAL_RATE = "10hz"  # of a DWM1001 and of a MaUWB, as they come
_WHOLE_SECOND = re.compile(r"(.*\d:\d\d:\d\d|^1\d{9})((?:Z| ?[-+][\d:]+| [A-Z]+)?)")


@dataclass(frozen=True)
class Line:
    """One line of a device's output."""

    number: int
    time: str  # the logger's; empty if it wrote none
    round: int  # of ranging, from 0; a round may take several lines
    rows: list[list[str]]  # without the time


def serial_source(
    lines: Callable[[], Iterator[Line]], header: list[str], kind: str, *, is_rate_given: bool
) -> Source:
    """Put a column `time` before the lines' cells.

    If the user gives a rate, it is that of the rounds, or of a count that begins each line.
    """
    sample = list(islice((line for line in lines() if line.rows), _SAMPLED))
    timed = [line for line in sample if line.time]
    has_times = 2 * len(timed) >= len(sample) > 0 and not _are_labels([x.time for x in timed])
    if is_rate_given:
        has_times &= all(line.time.isdigit() and len(line.time) < 10 for line in timed)
    is_coarse = has_times and all(_WHOLE_SECOND.fullmatch(line.time) for line in timed)
    is_coarse &= len({(line.time, line.round) for line in timed}) > len({x.time for x in timed})

    def rows() -> Rows:
        yield 0, ["time", *header]
        if is_coarse:
            stamped = _spread(lines())
        else:
            stamped = ((line.time if has_times else str(line.round), line) for line in lines())
        for time, line in stamped:
            for row in line.rows:
                yield line.number, [time, *row]

    caveat = "Its times are whole seconds, so each second's rounds were spread evenly over it"
    return Source(
        rows, kind, time_unit="" if has_times else _USUAL_RATE, caveat=caveat if is_coarse else ""
    )


def _are_labels(times: list[str]) -> bool:
    """Tell whether the lines begin with something like a tag's number, which does not run on."""
    if len(times) < 3 or not all(time.isdecimal() and len(time) < 10 for time in times):
        return False
    steps = [int(later) - int(earlier) for earlier, later in pairwise(times)]
    return not any(steps) or sum(step < 0 for step in steps) > _MOST_RESTARTS * len(steps)


def _spread(lines: Iterator[Line]) -> Iterator[tuple[str, Line]]:
    """Yield each line after a time within its second.

    A log begins and ends within a second, so those two take the pace of their neighbours.
    """
    seconds = (list(group) for _, group in groupby(lines, key=lambda line: line.time))
    current = next(seconds, [])
    previous_count = 0
    while current:
        following = next(seconds, [])
        count = _rounds_in(current)
        pace = count
        skipped = 0
        if not previous_count:
            pace = max(count, _rounds_in(following))
            skipped = pace - count
        elif not following:
            pace = max(count, previous_count)
        parts = _WHOLE_SECOND.fullmatch(current[0].time)
        for line in current:
            microseconds = (skipped + line.round - current[0].round) * 10**6 // pace
            yield f"{parts[1]}.{microseconds:06}{parts[2]}" if parts else line.time, line
        previous_count = count
        current = following


def _rounds_in(lines: list[Line]) -> int:
    return lines[-1].round - lines[0].round + 1 if lines else 0
