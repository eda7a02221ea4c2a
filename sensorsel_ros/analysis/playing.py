"""Play one recording to several loops, here and in a worker on each further core."""

import pickle
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import chain, islice
from typing import Any, NamedTuple

from sensorsel_ros.analysis.hindsight import HeldOut
from sensorsel_ros.analysis.runs import RECORDED, Policy
from sensorsel_ros.analysis.smoothing import SmoothedPath, Smoother
from sensorsel_ros.common.drops import Drops
from sensorsel_ros.common.workers import Worker, affordable_workers
from sensorsel_ros.loop import Frame, Loop
from sensorsel_ros.metrics.history import History
from sensorsel_ros.model.corrections import Corrections
from sensorsel_ros.model.events import Command, Reading, Report, one_step
from sensorsel_ros.recording.recorded import Recorded
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.bank_tracker import BankTracker

ALL, LIVE = Policy("all"), Policy(RECORDED)

_CHUNK = 25  # steps in one message to the workers
_SHORT = 100  # steps; a shorter run is over before other processes would have paid
_MANY_MESSAGES = 200_000  # Fewer are read in about the time that a worker takes to start.


class _Step(NamedTuple):
    number: int
    readings: Mapping[int, Sequence[tuple[Any, ...]]]  # by sensor
    reports: list[Report]
    commanded: Command  # in a live run


class LoopOutcome(NamedTuple):
    """What is kept of a loop once it has been through a recording."""

    history: History
    drops: Drops
    received: Counter[int]  # readings, by sensor
    tried: Counter[int]  # those of them that stood for a step
    planning_seconds: float
    unreached: int
    learnt: Corrections
    held_out: float | None  # NIS, without truth
    smoothed: SmoothedPath | None  # with all on, and without truth


def play(source: Recorded, scenarios: dict[Policy, Scenario]) -> dict[Policy, LoopOutcome]:
    """Run a loop for each policy. The figures do not depend on the number of cores."""
    steps = _steps_of(source)
    first = list(islice(steps, _SHORT))
    steps = chain(first, steps)
    # Reading is a job of its own, if there is enough of it.
    jobs = len(scenarios) + (source.total > _MANY_MESSAGES)
    cores = min(affordable_workers(), jobs) if jobs > 1 and len(first) == _SHORT else 1
    if cores == 1:
        return _outcomes(steps, scenarios, source.has_truth)
    # Planners come first, so that dealing the loops out spreads the slow ones.
    order = sorted(
        scenarios, key=lambda policy: policy.method in ("all", RECORDED, "random", "round_robin")
    )
    shares = [{one: scenarios[one] for one in order[place::cores]} for place in range(cores)]
    own, *others = shares if shares[-1] else shares[::-1]  # An empty share is the reader's.
    with ExitStack() as stack:
        workers = [stack.enter_context(Worker()) for _ in others]
        for worker, share in zip(workers, others, strict=True):
            worker.begin(partial(_task, share, source.has_truth))
        outcomes = _outcomes(_passed_on(steps, workers), own, source.has_truth)
        for worker in workers:
            outcomes.update(worker.answer())
    for policy, one in outcomes.items():
        one.history.scenario = scenarios[policy]
    return outcomes


def _task(
    scenarios: dict[Policy, Scenario], has_truth: bool, chunks: Iterator[bytes]
) -> Iterator[dict[Policy, LoopOutcome]]:
    outcomes = _outcomes(chain.from_iterable(map(pickle.loads, chunks)), scenarios, has_truth)
    for one in outcomes.values():  # The parent has it, and it may be large.
        del one.history.scenario
    yield outcomes


def _passed_on(steps: Iterator[_Step], workers: list[Worker]) -> Iterator[_Step]:
    """Yield the steps, each once the workers have it. Plain tuples are sent far faster."""
    while chunk := list(islice(steps, _CHUNK)):
        plain = [
            step._replace(readings={n: list(map(tuple, own)) for n, own in step.readings.items()})
            for step in chunk
        ]
        data = pickle.dumps(plain)  # once for all
        for worker in workers:
            worker.send(data)
        yield from chunk
    for worker in workers:
        worker.send(None)


def _steps_of(source: Recorded) -> Iterator[_Step]:
    while (step := source.next_step()) is not None:
        readings = {sensor: source.readings_of(sensor) for sensor in source.heard}
        command = one_step(step, source.commands.at(step) or (), source.commands.slots_at(step))
        yield _Step(step, readings, source.reports, command)


def _outcomes(
    steps: Iterator[_Step], scenarios: dict[Policy, Scenario], has_truth: bool
) -> dict[Policy, LoopOutcome]:
    loops = {policy: Loop(scenario) for policy, scenario in scenarios.items()}
    everyone = tuple(range(max((len(one.catalogue) for one in scenarios.values()), default=0)))
    held_out = {policy: HeldOut(loops[policy]) for policy in loops.keys() - {ALL} if not has_truth}
    smoother = None
    tracker = loops[ALL].tracker if ALL in loops and not has_truth else None
    if isinstance(tracker, BankTracker):
        smoother = Smoother(scenarios[ALL], tracker)
    for step in steps:
        given = {ALL: one_step(step.number, everyone), LIVE: step.commanded}
        for policy, loop in loops.items():
            command = given.get(policy)
            # In a live run, a slow driver's reading may have come after its step.
            sense = partial(_frame, step, everyone * (policy == LIVE))
            estimate = loop.step(step.number, sense, command)
            if policy in held_out:
                held_out[policy].add(_readings(step, step.readings.keys() - set(loop.awake)))
            elif smoother and policy == ALL:
                smoother.add(estimate)
    smoothed = smoother.path() if smoother else None
    return {
        policy: LoopOutcome(
            loop.history,
            loop.drops,
            loop.tracker.received,
            loop.tracker.tried,
            loop.planning_seconds,
            loop.unreached,
            loop.tracker.learnt,
            held_out[policy].nis() if policy in held_out else None,
            smoothed if policy == ALL else None,
        )
        for policy, loop in loops.items()
    }


def _frame(step: _Step, always: tuple[int, ...], active: tuple[int, ...]) -> Frame:
    return Frame(list(_readings(step, always or active)), step.reports)


def _readings(step: _Step, sensors: Iterable[int]) -> Iterator[Reading]:
    return (Reading._make(one) for sensor in sensors for one in step.readings.get(sensor, ()))
