"""Sort a recording's events into steps, holding back only a few seconds of them."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from sensorsel_ros.common.drops import Drops
from sensorsel_ros.model.events import Command, Commands, OdometryReading, Reading, Report
from sensorsel_ros.model.motion import Motion
from sensorsel_ros.recording.bags.events import Event, Tick
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.readings import stranger

_REORDER = 5.0  # seconds by which a reading may be recorded late
_PAUSE = 60.0  # seconds without readings, and at least 100 steps, that are skipped in one go
_VOTERS = 15  # readings whose median stamp tells how far the stream has come


@dataclass
class Content:
    """What was recorded for one step."""

    readings: dict[int, list[Reading]] = field(default_factory=dict)
    reports: list[Report] = field(default_factory=list)


def in_steps(
    scenario: Scenario, events: Iterator[Event], drops: Drops, commands: Commands
) -> Iterator[tuple[int, Content]]:
    """Yield each step and its content. Commands are set aside.

    One wild stamp must not decide where the stream is, so the median of several does.
    """
    motion, total = scenario.motion, len(scenario.catalogue)
    slack = max(round(_REORDER / motion.dt), scenario.fusion.lag, 2)
    pause = max(round(_PAUSE / motion.dt), 100)
    waiting: dict[int, Content] = {}
    reports: list[Report] = []
    votes: list[int] = []
    done, middle = None, None

    def release(until: int) -> Iterator[tuple[int, Content]]:
        nonlocal done
        for step in sorted(step for step in waiting if step <= until):
            content = waiting.pop(step)
            is_apart = done is None or step - done > pause
            if is_apart and middle is not None and not _near(step, [*waiting, middle], pause):
                for sensor, readings in content.readings.items():
                    for _ in readings:
                        drops.add("stray_stamp", "a reading is stamped far from all others", sensor)
                continue
            for empty in range(step if done is None or is_apart else done + 1, step):
                yield empty, Content()
            done = step
            yield step, content

    for event in events:
        if isinstance(event, Command):
            commands.add(event)
        elif isinstance(event, OdometryReading):
            # It keeps the steps going through any silence, but only once they have begun.
            step = motion.step_of(event.stamp)
            if done is None and not waiting:
                reports = [one for one in reports if not _is_odometry_before(one, step, motion)]
                reports.append(event)
            elif step >= min(waiting, default=step) and (done is None or step > done):
                waiting.setdefault(step, Content()).reports.append(event)
        elif not isinstance(event, (Reading, Tick)):
            reports.append(event)
        elif isinstance(event, Reading) and not 0 <= event.sensor < total:
            drops.add("unknown_id", str(stranger(event)))
        else:
            step = motion.step_of(event.stamp)
            if done is not None and step <= done:
                if isinstance(event, Reading):
                    drops.add(
                        "late", "a reading is stamped long before its neighbours", event.sensor
                    )
                continue
            content = waiting.get(step) or waiting.setdefault(step, Content())
            if isinstance(event, Reading):
                content.readings.setdefault(event.sensor, []).append(event)
            if reports:
                content.reports, reports = content.reports + reports, []
            votes.append(step)
            if len(votes) == _VOTERS:
                middle, votes = sorted(votes)[_VOTERS // 2], []
                if min(waiting) <= middle - slack:
                    yield from release(middle - slack)
    if votes and middle is None:
        middle = sorted(votes)[len(votes) // 2]
    yield from release(max(waiting, default=0))


def _is_odometry_before(report: Report, step: int, motion: Motion) -> bool:
    return isinstance(report, OdometryReading) and motion.step_of(report.stamp) < step


def _near(step: int, others: list[int], reach: int) -> bool:
    return any(abs(other - step) <= reach for other in others)
