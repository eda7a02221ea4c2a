"""Play one recording to several loops, here and in a worker on each further core."""

import pickle
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

from sensorsel_ros.analysis.hindsight import HeldOut
from sensorsel_ros.analysis.playback import Playback, Step
from sensorsel_ros.analysis.runs import ALL, LIVE, RECORDED, Policy
from sensorsel_ros.analysis.smoothing import SmoothedPath, Smoother
from sensorsel_ros.common.drops import Drops
from sensorsel_ros.common.workers import Worker, affordable_workers
from sensorsel_ros.loop import Frame, Loop
from sensorsel_ros.metrics.history import History
from sensorsel_ros.model.corrections import Corrections
from sensorsel_ros.model.events import EMISSION, Reading, one_step
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.bank_tracker import BankTracker

_CHUNK = 25  # steps in one message to the workers
_MANY_MESSAGES = 200_000  # Fewer are read in about the time that a worker takes to start.


class LoopOutcome(NamedTuple):
    """What is kept of a loop once it has been through a recording."""

    history: History
    drops: Drops
    received: Counter[int]  # readings, by sensor
    tried: Counter[int]  # those of them that stood for a step
    planning_seconds: float
    unreached: int
    slots_needed: int  # that all the recording's readings would take on a channel
    learnt: Corrections
    held_out: float | None  # NIS, without truth
    smoothed: SmoothedPath | None  # with all on, and without truth


class _Kind(NamedTuple):
    """What the loops must know of a recording."""

    has_truth: bool
    is_polled: bool


def play(playback: Playback, scenarios: dict[Policy, Scenario]) -> dict[Policy, LoopOutcome]:
    """Run a loop for each policy. The figures do not depend on the number of cores."""
    steps = playback.steps()
    kind = _Kind(playback.has_truth, playback.polling is not None)
    # Reading is a job of its own, if there is enough of it.
    jobs = len(scenarios) + (playback.messages > _MANY_MESSAGES and not playback.sample)
    # A short run is over before other processes would have paid.
    cores = 1 if jobs == 1 or playback.is_short else min(affordable_workers(), jobs)
    if cores == 1:
        return _outcomes(steps, scenarios, kind)
    # Planners come first, so that dealing the loops out spreads the slow ones.
    order = sorted(
        scenarios, key=lambda policy: policy.method in ("all", RECORDED, "random", "round_robin")
    )
    shares = [{one: scenarios[one] for one in order[place::cores]} for place in range(cores)]
    own, *others = shares if shares[-1] else shares[::-1]  # An empty share is the reader's.
    with ExitStack() as stack:
        workers = [stack.enter_context(Worker()) for _ in others]
        for worker, share in zip(workers, others, strict=True):
            worker.begin(partial(_task, share, kind))
        outcomes = _outcomes(_passed_on(steps, workers), own, kind)
        for worker in workers:
            outcomes.update(worker.answer())
    for policy, one in outcomes.items():
        one.history.scenario = scenarios[policy]
    return outcomes


def _task(
    scenarios: dict[Policy, Scenario], kind: _Kind, chunks: Iterator[bytes]
) -> Iterator[dict[Policy, LoopOutcome]]:
    outcomes = _outcomes(chain.from_iterable(map(pickle.loads, chunks)), scenarios, kind)
    for one in outcomes.values():  # The parent has it, and it may be large.
        del one.history.scenario
    yield outcomes


def _passed_on(steps: Iterator[Step], workers: list[Worker]) -> Iterator[Step]:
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


def _outcomes(
    steps: Iterator[Step], scenarios: dict[Policy, Scenario], kind: _Kind
) -> dict[Policy, LoopOutcome]:
    loops = {policy: Loop(scenario) for policy, scenario in scenarios.items()}
    everyone = tuple(range(max((len(one.catalogue) for one in scenarios.values()), default=0)))
    judged = () if kind.has_truth else loops.keys() - {ALL}
    held_out = {policy: HeldOut(loops[policy]) for policy in judged}
    smoother = None
    tracker = loops[ALL].tracker if ALL in loops and not kind.has_truth else None
    if isinstance(tracker, BankTracker):
        smoother = Smoother(scenarios[ALL], tracker)
    slots_needed = 0
    listens = next((one.catalogue.listens for one in scenarios.values() if one.targets), None)
    for step in steps:
        if listens is not None and step.is_scored:
            slots_needed += len({(EMISSION if listens[s] else s, name) for s, name in step.links})
        polled = step.links if kind.is_polled else None
        all_on = one_step(step.number, tuple(sorted(step.readings)) if kind.is_polled else everyone)
        given = {ALL: all_on, LIVE: step.commanded}
        for policy, loop in loops.items():
            # In a live run, a slow driver's reading may have come after its step.
            sense = partial(_frame, step, everyone * (policy == LIVE))
            if not step.is_scored:
                loop.lead_in(all_on, sense)
                continue
            loop.selector.offered = polled
            estimate = loop.step(step.number, sense, given.get(policy))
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
            slots_needed,
            loop.tracker.learnt,
            held_out[policy].nis() if policy in held_out else None,
            smoothed if policy == ALL else None,
        )
        for policy, loop in loops.items()
    }


def _frame(step: Step, always: tuple[int, ...], active: tuple[int, ...]) -> Frame:
    return Frame(list(_readings(step, always or active)), step.reports)


def _readings(step: Step, sensors: Iterable[int]) -> Iterator[Reading]:
    return (Reading._make(one) for sensor in sensors for one in step.readings.get(sensor, ()))
