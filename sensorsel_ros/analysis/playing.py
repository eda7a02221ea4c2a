"""Play one recording to several loops, which run in other processes while this one reads."""

import multiprocessing
import os
import pickle
import queue
import signal
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import partial
from itertools import chain, islice
from typing import Any, NamedTuple

from sensorsel_ros.analysis.played import Played
from sensorsel_ros.analysis.runs import RECORDED, Policy
from sensorsel_ros.loop.closed_loop import Loop
from sensorsel_ros.loop.source import Frame
from sensorsel_ros.model.errors import InputError
from sensorsel_ros.model.events import Command, Reading, Report
from sensorsel_ros.recording.recorded import Recorded

ALL, LIVE = Policy("all"), Policy(RECORDED)

_CHUNK = 25  # steps in one message to the workers
_AHEAD = 40  # chunks that may wait for a worker, which bounds the memory
_SHORT = 100  # steps; a shorter run is over before other processes would have paid


class _Step(NamedTuple):
    number: int
    readings: dict[int, list[tuple[Any, ...]]]  # by sensor; plain tuples are sent far faster
    reports: list[Report]
    commanded: tuple[int, ...]  # in a live run


def play(source: Recorded, loops: dict[Policy, Loop]) -> dict[Policy, Played]:
    """Run every loop through the recording. The figures do not depend on the number of cores."""
    steps = _steps_of(source)
    first = list(islice(steps, _SHORT))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 1  # Linux forks.
    if len(first) < _SHORT or cores < 2 or multiprocessing.current_process().daemon:
        return _played(chain(first, steps), loops)
    # Planners come first, so that dealing the loops out spreads the slow ones.
    order = sorted(
        loops, key=lambda policy: policy.method in ("all", RECORDED, "random", "round_robin")
    )
    groups = [
        {policy: loops[policy] for policy in order[n::cores]} for n in range(min(cores, len(loops)))
    ]
    with ExitStack() as stack:
        workers = [_Worker(group, stack) for group in groups]
        steps = chain(first, steps)
        while chunk := list(islice(steps, _CHUNK)):
            data = pickle.dumps(chunk)
            for worker in workers:
                worker.send(data)
        for worker in workers:
            worker.send(b"")
        return {policy: played for worker in workers for policy, played in worker.result().items()}


def _steps_of(source: Recorded) -> Iterator[_Step]:
    while (step := source.next_step()) is not None:
        frame, readings = source.frame(source.heard), dict[int, list[tuple[Any, ...]]]()
        for reading in frame.readings:
            readings.setdefault(reading.sensor, []).append(tuple(reading))
        yield _Step(step, readings, frame.reports, source.commands.at(step) or ())


def _played(steps: Iterator[_Step], loops: dict[Policy, Loop]) -> dict[Policy, Played]:
    everyone = tuple(range(len(next(iter(loops.values())).tracker.network.catalogue)))
    for step in steps:
        given = {ALL: everyone, LIVE: step.commanded}
        for policy, loop in loops.items():
            command = Command(step.number, (given[policy],)) if policy in given else None
            # In a live run, a slow driver's reading may have come after its step.
            loop.step(step.number, partial(_frame, step, everyone * (policy == LIVE)), command)
    return {
        policy: Played(
            loop.history,
            loop.drops,
            loop.tracker.received,
            loop.tracker.tried,
            loop.planning_seconds,
            loop.unreached,
        )
        for policy, loop in loops.items()
    }


def _frame(step: _Step, always: tuple[int, ...], active: tuple[int, ...]) -> Frame:
    own = (one for sensor in always or active for one in step.readings.get(sensor, ()))
    return Frame(list(map(Reading._make, own)), step.reports)


class _Worker:
    """A forked process with some of the loops. It ends with the stack, and with its parent."""

    def __init__(self, loops: dict[Policy, Loop], stack: ExitStack) -> None:
        context = multiprocessing.get_context("fork")
        self._loops, self._chunks = loops, context.Queue(_AHEAD)
        self._answer, theirs = context.Pipe(duplex=False)
        self._process = context.Process(target=self._work, args=(theirs, os.getpid()), daemon=True)
        self._process.start()
        theirs.close()
        stack.callback(self._stop)

    def _work(self, answer: Any, parent: int) -> None:
        def steps() -> Iterator[_Step]:
            while os.getppid() == parent:
                with suppress(queue.Empty):
                    if not (data := self._chunks.get(timeout=1.0)):
                        return
                    yield from pickle.loads(data)
            os._exit(1)

        signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent answers Ctrl-C.
        try:
            played = _played(steps(), self._loops)
            for one in played.values():  # The parent has it, and it may be large.
                del one.history.scenario
            answer.send(played)
        except Exception as error:
            answer.send(error)

    def send(self, data: bytes) -> None:
        while not self._answer.poll():  # An early answer is an error, which `result` raises.
            with suppress(queue.Full):
                self._chunks.put(data, timeout=0.2)
                return
        self.result()

    def result(self) -> dict[Policy, Played]:
        try:
            answer = self._answer.recv()
        except EOFError:
            raise InputError("a process of the comparison was killed; is memory short?") from None
        if isinstance(answer, Exception):
            raise answer
        for policy, played in answer.items():
            played.history.scenario = self._loops[policy].history.scenario
        return answer

    def _stop(self) -> None:
        self._process.kill()
        self._process.join()
        self._chunks.cancel_join_thread()
        self._chunks.close()
        self._answer.close()
