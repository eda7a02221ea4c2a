"""Runs an example's independent jobs in parallel, under a progress bar."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs

from sensorsel_ros.loop.progress import progress_bar
from sensorsel_ros.scenario.scenario import Scenario, parse_scenario
from sensorsel_ros.scenario.shipped import shipped
from sensorsel_ros.scenario.yaml_file import read_yaml


@dataclass(frozen=True)
class Runner:
    """How thoroughly, and on how many processes."""

    quick: bool
    jobs: int = -1

    def map(
        self, name: str, job: Callable[..., Any], arguments: Iterable[tuple[Any, ...]]
    ) -> list[Any]:
        """Return the job's result for each tuple of arguments, in order."""
        calls, results = [delayed(job)(*one) for one in arguments], []
        with progress_bar(len(calls), "job") as bar, Parallel(self.jobs) as parallel:
            bar.set_description(name, refresh=False)
            batch = 4 * effective_n_jobs(self.jobs)
            for start in range(0, len(calls), batch):
                results += parallel(calls[start : start + batch])
                bar.update(len(results) - bar.n)
        return results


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
