"""Load the examples' scenarios, and run their independent jobs in parallel."""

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
    """Runs an example's jobs, under a progress bar."""

    quick: bool  # whether the examples should use fewer runs and points
    jobs: int | None = None  # processes; by default as many as the machine affords

    def map(
        self, name: str, job: Callable[..., Any], arguments: Iterable[tuple[Any, ...]]
    ) -> list[Any]:
        """Return the job's result for each tuple of arguments, in order."""
        calls = [partial(job, *job_arguments) for job_arguments in arguments]
        results = {}
        pool = Pool(self.jobs or affordable_workers())
        with Progress(len(calls), "job", name) as bar, pool:
            for index, result in pool.done(calls):
                results[index] = result
                bar.update()
        return [results[index] for index in range(len(calls))]


def example(
    name: str, *, seed: int | None = None, power: float | None = None, **selection: Any
) -> Scenario:
    """Load a shipped example, with another seed, jammer power or `selection` settings."""
    document = read_yaml(shipped(f"paper_{name}.yaml"))
    if seed is not None:
        document["sensors"][0]["seed"] = seed
    if power is not None:
        document["interference"][0]["power"] = power
    document["selection"].update(selection)
    return parse_scenario(document, f"paper_{name}.yaml")
