"""Give a device's output lines their times: a logger's, or else the count of ranging rounds."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import groupby, islice, pairwise

from sensorsel_ros.recording.tables.sources.source import Rows, Source

_SAMPLED_LINES = 200  # which show whether a log has times
_MAX_RESTART_SHARE = 0.1  # of the lines; a clock steps back only when its device starts again
_DEFAULT_RATE = "10hz"  # the factory setting of a DWM1001 and of a MaUWB
# A time without a fraction of a second, and then any zone.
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
    sample = list(islice((line for line in lines() if line.rows), _SAMPLED_LINES))
    timed = [line for line in sample if line.time]
    times = [line.time for line in timed]
    has_times = 2 * len(times) >= len(sample) > 0 and not _are_labels(times)
    if is_rate_given:  # A time since 1970 has ten digits, and is no count at a rate.
        has_times &= all(time.isdigit() and len(time) < 10 for time in times)
    has_whole_seconds = has_times and all(map(_WHOLE_SECOND.fullmatch, times))
    rounds_share_times = len({(line.time, line.round) for line in timed}) > len(set(times))
    is_coarse = has_whole_seconds and rounds_share_times

    def rows() -> Rows:
        yield 0, ["time", *header]
        if is_coarse:
            stamped = _spread_within_seconds(lines())
        else:
            stamped = ((line.time if has_times else str(line.round), line) for line in lines())
        for time, line in stamped:
            for row in line.rows:
                yield line.number, [time, *row]

    caveat = "Its times are whole seconds, so each second's rounds were spread evenly over it"
    return Source(
        rows, kind, time_unit="" if has_times else _DEFAULT_RATE, caveat=caveat if is_coarse else ""
    )


def _are_labels(times: list[str]) -> bool:
    """Tell whether the lines begin with something like a tag's number, and not a rising count."""
    if len(times) < 3 or not all(time.isdecimal() and len(time) < 10 for time in times):
        return False
    steps = [int(later) - int(earlier) for earlier, later in pairwise(times)]
    return not any(steps) or sum(step < 0 for step in steps) > _MAX_RESTART_SHARE * len(steps)


def _spread_within_seconds(lines: Iterator[Line]) -> Iterator[tuple[str, Line]]:
    """Yield a finer time and the line, with each second's rounds spaced evenly over that second.

    The first and the last second of a log are partial, so they take their neighbour's rate.
    """
    seconds = (list(group) for _, group in groupby(lines, key=lambda line: line.time))
    current = next(seconds, [])
    previous_count = 0
    while current:
        following = next(seconds, [])
        count = _rounds_in(current)
        rate = count
        skipped = 0
        if not previous_count:
            rate = max(count, _rounds_in(following))
            skipped = rate - count
        elif not following:
            rate = max(count, previous_count)
        parts = _WHOLE_SECOND.fullmatch(current[0].time)
        for line in current:
            microseconds = (skipped + line.round - current[0].round) * 10**6 // rate
            time = f"{parts[1]}.{microseconds:06}{parts[2]}" if parts else line.time
            yield time, line
        previous_count = count
        current = following


def _rounds_in(lines: list[Line]) -> int:
    return lines[-1].round - lines[0].round + 1 if lines else 0
