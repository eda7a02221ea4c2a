"""Runs an example's independent jobs in parallel, under a progress bar."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

from sensorsel_ros.common.progress import Progress
from sensorsel_ros.common.workers import Pool, affordable_workers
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
        calls, results = [partial(job, *own) for own in arguments], {}
        pool = Pool(self.jobs or affordable_workers())
        with Progress(len(calls), "job", name) as bar, pool:
            for number, result in pool.done(calls):
                results[number] = result
                bar.update()
        return [results[number] for number in range(len(calls))]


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
