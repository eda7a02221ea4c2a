"""Sort a recording's events into steps, holding back only a few seconds of them."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from sensorsel_ros.common.drops import Drops
from sensorsel_ros.model.events import Command, Commands, OdometryReading, Reading, Report
from sensorsel_ros.model.motion import Motion
from sensorsel_ros.recording.bags.events import Event, Tick
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.readings import unknown_sensor_error

_MAX_DELAY = 5.0  # seconds by which a reading may be recorded late, and still reach its step
_LONG_PAUSE = 60.0  # seconds; a longer silence is skipped, and not played as empty steps
_LONG_PAUSE_STEPS = 100  # the least such pause, so that a slow scenario keeps its ordinary gaps
_MEDIAN_WINDOW = 15  # readings; their median stamp is the stream's time, whatever a few outliers


@dataclass
class Content:
    """What was recorded for one step."""

    readings: dict[int, list[Reading]] = field(default_factory=dict)
    reports: list[Report] = field(default_factory=list)


def in_steps(
    scenario: Scenario, events: Iterator[Event], drops: Drops, commands: Commands
) -> Iterator[tuple[int, Content]]:
    """Yield each step's number and content, in order, including the empty steps of short pauses.

    Commands go to `commands`. Readings that are too late, of unknown sensors, or stamped far from
    all others are counted in `drops`. A step is released once the stream is `_MAX_DELAY` past it.
    The stream's time is a median of recent stamps, so that one outlier cannot advance it.
    """
    motion = scenario.motion
    sensor_count = len(scenario.catalogue)
    delay_steps = max(round(_MAX_DELAY / motion.dt), scenario.fusion.lag, 2)
    pause_steps = max(round(_LONG_PAUSE / motion.dt), _LONG_PAUSE_STEPS)
    waiting: dict[int, Content] = {}  # by step
    reports: list[Report] = []  # They join the step of the next reading.
    recent_steps: list[int] = []
    median_step: int | None = None
    last_released: int | None = None

    def release(until: int) -> Iterator[tuple[int, Content]]:
        nonlocal last_released
        for step in sorted(step for step in waiting if step <= until):
            content = waiting.pop(step)
            if last_released is not None and step - last_released <= pause_steps:
                for empty_step in range(last_released + 1, step):
                    yield empty_step, Content()
            elif median_step is not None and _is_far(step, [*waiting, median_step], pause_steps):
                _drop_as_stray(content, drops)
                continue
            last_released = step
            yield step, content

    for event in events:
        if isinstance(event, Command):
            commands.add(event)
        elif isinstance(event, OdometryReading):
            # Odometry keeps the steps going through any silence, but does not start them.
            step = motion.step_of(event.stamp)
            is_released = last_released is not None and step <= last_released
            if last_released is None and not waiting:
                reports = [
                    report for report in reports if not _is_odometry_before(report, step, motion)
                ]
                reports.append(event)
            elif step >= min(waiting, default=step) and not is_released:
                waiting.setdefault(step, Content()).reports.append(event)
        elif not isinstance(event, (Reading, Tick)):
            reports.append(event)
        elif isinstance(event, Reading) and not 0 <= event.sensor < sensor_count:
            drops.add("unknown_id", str(unknown_sensor_error(event)))
        else:
            step = motion.step_of(event.stamp)
            if last_released is not None and step <= last_released:
                if isinstance(event, Reading):
                    drops.add(
                        "late", "a reading is stamped long before its neighbours", event.sensor
                    )
                continue
            content = waiting.get(step) or waiting.setdefault(step, Content())
            if isinstance(event, Reading):
                content.readings.setdefault(event.sensor, []).append(event)
            if reports:
                content.reports = content.reports + reports
                reports = []
            recent_steps.append(step)
            if len(recent_steps) == _MEDIAN_WINDOW:
                median_step = sorted(recent_steps)[_MEDIAN_WINDOW // 2]
                recent_steps = []
                if min(waiting) <= median_step - delay_steps:
                    yield from release(median_step - delay_steps)
    if recent_steps and median_step is None:
        median_step = sorted(recent_steps)[len(recent_steps) // 2]
    yield from release(max(waiting, default=0))


def _drop_as_stray(content: Content, drops: Drops) -> None:
    for sensor, readings in content.readings.items():
        for _ in readings:
            drops.add("stray_stamp", "a reading is stamped far from all others", sensor)


def _is_odometry_before(report: Report, step: int, motion: Motion) -> bool:
    return isinstance(report, OdometryReading) and motion.step_of(report.stamp) < step


def _is_far(step: int, other_steps: list[int], distance: int) -> bool:
    return all(abs(other_step - step) > distance for other_step in other_steps)
