"""Runs an example's independent jobs in parallel, under a progress bar."""

from collections.abc import Callable, Generator, Iterable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from itertools import starmap
from multiprocessing.connection import wait
from typing import Any

from sensorsel_ros.analysis.workers import Worker, affordable_workers
from sensorsel_ros.common.progress import Progress
from sensorsel_ros.scenario.scenario import Scenario, parse_scenario
from sensorsel_ros.scenario.shipped import shipped
from sensorsel_ros.scenario.yaml_file import read_yaml


@dataclass(frozen=True)
class Runner:
    """How thoroughly, and on how many processes."""

    quick: bool
    jobs: int | None = None  # as many as the machine affords

    def map(
        self, name: str, job: Callable[..., Any], arguments: Iterable[tuple[Any, ...]]
    ) -> list[Any]:
        """Return the job's result for each tuple of arguments, in order."""
        calls, results = list(arguments), {}
        count = min(self.jobs or affordable_workers(), len(calls))
        with Progress(len(calls), "job", name) as bar, closing(_done(job, calls, count)) as done:
            for number, result in done:
                results[number] = result
                bar.update()
        return [results[number] for number in range(len(calls))]


def _done(
    job: Callable[..., Any], calls: list[tuple[Any, ...]], count: int
) -> Generator[tuple[int, Any], None, None]:
    """Yield each call's number and result as it ends. A worker that is free takes the next."""
    if count < 2:
        yield from enumerate(starmap(job, calls))
        return
    with ExitStack() as stack:
        free = [stack.enter_context(Worker()) for _ in range(count)]
        for worker in free:
            worker.begin(partial(starmap, job))
        left = list(enumerate(calls))[::-1]
        busy: dict[Any, tuple[Worker, int]] = {}
        while left or busy:
            while left and free:
                worker, (number, call) = free.pop(), left.pop()
                worker.send(call)
                busy[worker.answers] = worker, number
            for ready in wait(list(busy)):
                worker, number = busy.pop(ready)
                free.append(worker)
                yield number, worker.answer()


def example(
    name: str, *, seed: int | None = None, power: float | None = None, **selection: Any
) -> Scenario:
    """Load a shipped example, with another draw of its noise or another jammer power."""
    document = read_yaml(shipped(f"paper_{name}.yaml"))
    if seed is not None:
        document["sensors"][0]["seed"] = seed
    if power is not None:
        document["interference"][0]["power"] = power
    document["selection"].update(selection)
    return parse_scenario(document, f"paper_{name}.yaml")
