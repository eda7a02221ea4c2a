"""Play one recording to a selector and tracker loop for each policy, on several cores if it pays.

This process reads the recording once, and sends its steps to the worker processes.
"""

import pickle
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

from sensorsel_ros.analysis.playback import Playback, Step
from sensorsel_ros.analysis.runs import ALL, LIVE, RECORDED, Policy
from sensorsel_ros.analysis.smoothing import SmoothedPath, Smoother
from sensorsel_ros.analysis.without_truth import HeldOutNis
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.drops import Drops
from sensorsel_ros.common.workers import Worker, affordable_workers
from sensorsel_ros.loop import Frame, Loop
from sensorsel_ros.metrics.history import History
from sensorsel_ros.model.corrections import Corrections
from sensorsel_ros.model.events import EMISSION, Reading, one_step
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.bank_tracker import BankTracker

_CHUNK_STEPS = 25  # in one message to the workers, to share its overhead
_MANY_MESSAGES = 200_000  # Fewer are read in about the time that a worker takes to start.
_FAST_METHODS = ("all", RECORDED, "random", "round_robin")  # They solve no planning problem.


class LoopOutcome(NamedTuple):
    """What is kept of a loop once it has been through a recording."""

    history: History
    drops: Drops
    received: Counter[int]  # readings that reached the tracker, by sensor
    tried: Counter[int]  # those of them that it tried to fuse
    planning_seconds: float
    unreached_steps: int  # in which no plan could promise `max_error`
    all_on_slots: int  # that all the recording's readings would take on a shared channel
    learnt: Corrections
    held_out_nis: float | None  # only without truth, and for policies other than ALL
    smoothed: SmoothedPath | None  # only without truth, and for the policy ALL


class _RecordingTraits(NamedTuple):
    """What the loops must know of a recording, beside its steps."""

    has_truth: bool
    is_polled: bool


def play(playback: Playback, scenarios: dict[Policy, Scenario]) -> dict[Policy, LoopOutcome]:
    """Run a loop for each policy. The results do not depend on the number of cores."""
    steps = playback.steps()
    kind_definition = _RecordingTraits(playback.has_truth, playback.polling is not None)
    process_count = _process_count(playback, len(scenarios))
    if process_count == 1:
        return _run_loops(steps, scenarios, kind_definition)

    local_scenarios, *worker_scenarios = _split_among_processes(scenarios, process_count)
    with ExitStack() as stack:
        workers = [stack.enter_context(Worker()) for _ in worker_scenarios]
        for worker, assigned in zip(workers, worker_scenarios, strict=True):
            worker.begin(partial(_worker_task, assigned, kind_definition))
        outcomes = _run_loops(_broadcast(steps, workers), local_scenarios, kind_definition)
        for worker in workers:
            outcomes.update(worker.answer())
    for policy, outcome in outcomes.items():
        outcome.history.scenario = scenarios[policy]  # The workers do not send it back.
    return outcomes


def _process_count(playback: Playback, loop_count: int) -> int:
    job_count = loop_count
    if playback.message_count > _MANY_MESSAGES and not playback.sample:
        job_count += 1  # Reading the recording is a job of its own.
    if job_count == 1 or playback.is_short:  # A short run is over before workers would have paid.
        return 1
    return min(affordable_workers(), job_count)


def _split_among_processes(
    scenarios: dict[Policy, Scenario], process_count: int
) -> list[dict[Policy, Scenario]]:
    """Deal the loops out in turn, the slow ones first. The first part is this process's."""
    slow_first = sorted(scenarios, key=lambda policy: policy.method in _FAST_METHODS)
    parts = [
        {policy: scenarios[policy] for policy in slow_first[process::process_count]}
        for process in range(process_count)
    ]
    if not parts[-1]:  # With a process to spare, this one only reads.
        parts.reverse()
    return parts


def _worker_task(
    scenarios: dict[Policy, Scenario], kind_definition: _RecordingTraits, chunks: Iterator[bytes]
) -> Iterator[dict[Policy, LoopOutcome]]:
    steps = chain.from_iterable(map(pickle.loads, chunks))
    outcomes = _run_loops(steps, scenarios, kind_definition)
    for outcome in outcomes.values():
        del outcome.history.scenario  # The parent has it, and it may be large.
    yield outcomes


def _broadcast(steps: Iterator[Step], workers: list[Worker]) -> Iterator[Step]:
    """Yield the steps, each after it has been sent to the workers."""
    while chunk := list(islice(steps, _CHUNK_STEPS)):
        data = pickle.dumps([_with_plain_tuples(step) for step in chunk])
        for worker in workers:
            worker.send(data)
        yield from chunk
    for worker in workers:
        worker.send(None)


def _with_plain_tuples(step: Step) -> Step:
    """Return a step whose readings are plain tuples, which pickle far faster than named ones."""
    plain = {sensor: list(map(tuple, readings)) for sensor, readings in step.readings.items()}
    return step._replace(readings=plain)


def _run_loops(
    steps: Iterator[Step], scenarios: dict[Policy, Scenario], kind_definition: _RecordingTraits
) -> dict[Policy, LoopOutcome]:
    """Take all loops through the steps together. Without `scenarios`, the steps are only read."""
    loops = {policy: Loop(scenario) for policy, scenario in scenarios.items()}
    sensor_count = max((len(scenario.catalogue) for scenario in scenarios.values()), default=0)
    all_sensors = tuple(range(sensor_count))
    is_listener = next(
        (scenario.catalogue.listens for scenario in scenarios.values() if scenario.targets), None
    )

    # Without truth, the loop with all sensors gives the reference, and the others hold out the
    # readings of their sleeping sensors.
    held_out: dict[Policy, HeldOutNis] = {}
    smoother = None
    if not kind_definition.has_truth:
        held_out = {policy: HeldOutNis(loop) for policy, loop in loops.items() if policy != ALL}
        tracker = loops[ALL].tracker if ALL in loops else None
        if isinstance(tracker, BankTracker):
            smoother = Smoother(scenarios[ALL], tracker)

    all_on_slots = 0
    for step in steps:
        if is_listener is not None and step.is_scored:
            all_on_slots += _slot_count(step, is_listener)
        if kind_definition.is_polled:
            offered_links = step.links
            all_on = one_step(step.number, tuple(sorted(step.readings)))
        else:
            offered_links = None
            all_on = one_step(step.number, all_sensors)
        fixed_commands = {ALL: all_on, LIVE: step.commanded}

        for policy, loop in loops.items():
            # In a live run, a slow driver's reading may have come after the step that woke it.
            always_read = all_sensors if policy == LIVE else ()
            sense = partial(_frame, step, always_read)
            if not step.is_scored:
                loop.lead_in(all_on, sense)
                continue
            loop.selector.offered = offered_links
            estimate = loop.step(step.number, sense, fixed_commands.get(policy))
            if policy in held_out:
                asleep = step.readings.keys() - set(loop.awake)
                held_out[policy].add(_readings(step, asleep))
            elif smoother and policy == ALL:
                smoother.add(estimate)

    smoothed = smoother.path() if smoother else None
    return {
        policy: LoopOutcome(
            history=loop.history,
            drops=loop.drops,
            received=loop.tracker.received,
            tried=loop.tracker.tried,
            planning_seconds=loop.planning_seconds,
            unreached_steps=loop.unreached,
            all_on_slots=all_on_slots,
            learnt=loop.tracker.learnt,
            held_out_nis=held_out[policy].mean() if policy in held_out else None,
            smoothed=smoothed if policy == ALL else None,
        )
        for policy, loop in loops.items()
    }


def _slot_count(step: Step, is_listener: Array) -> int:
    """Count the slots that a step's readings take. All listeners share a target's one emission."""
    slots = {(EMISSION if is_listener[sensor] else sensor, target) for sensor, target in step.links}
    return len(slots)


def _frame(step: Step, always_read: tuple[int, ...], active: tuple[int, ...]) -> Frame:
    """Return what a loop senses: the readings of `always_read` if it has any, else of `active`."""
    return Frame(list(_readings(step, always_read or active)), step.reports)


def _readings(step: Step, sensors: Iterable[int]) -> Iterator[Reading]:
    return (Reading._make(fields) for sensor in sensors for fields in step.readings.get(sensor, ()))
