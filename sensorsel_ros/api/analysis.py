"""The library's `analyze`, which does what `sensorsel analyze` does, and its results."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from os import PathLike
from pathlib import Path
from typing import Any

from sensorsel_ros.analysis.compare import compare
from sensorsel_ros.analysis.policies import Question
from sensorsel_ros.analysis.runs import Comparison
from sensorsel_ros.analysis.runs import Run as PlayedRun
from sensorsel_ros.analysis.verdict import verdict_of
from sensorsel_ros.api.arguments import ScenarioLike, as_scenario
from sensorsel_ros.api.recording import as_excerpt, files_of
from sensorsel_ros.common.entry import Entry
from sensorsel_ros.common.memory import tuned_for_steps
from sensorsel_ros.metrics.summary import Summary
from sensorsel_ros.recording.outputs import check_outputs


@dataclass(frozen=True, kw_only=True)
class Run(Summary):
    """The Summary of one method on a recording, with the settings that it ran under."""

    method: str
    count: int | None
    """Sensors a step, or the most under `max_error`. None if it is free, or varies by step."""
    max_error: float | None
    learnt: tuple[str, ...]
    """A phrase for each bias or scale that the filter had corrected by the end."""
    links: int | None = None
    """The most exchanges a step, if it planned links."""
    every: int = 1
    """It woke its `count` only in one step of so many."""


@dataclass(frozen=True, eq=False)
class Analysis:
    """What each selection method would have achieved on a recording."""

    runs: tuple[Run, ...]
    """The runs that were asked for, by method and then by count."""
    recommended: Run | None
    """The cheapest run with at most 25% more error than all sensors. It need not be in `runs`."""
    verdict: tuple[str, ...]
    """The answer, in sentences."""
    notes: tuple[str, ...]
    """What a reader must know beside it, such as dropped readings or warnings on the truth."""
    has_truth: bool
    """Without truth, errors are measured from the smoothed path of all sensors, and read low."""
    _comparison: Comparison = field(repr=False)
    _inputs: list[Path | str | None] = field(repr=False)

    def save_report(self, path: str | PathLike[str]) -> None:
        """Write the HTML report. It replaces an earlier file, but never one that was read."""
        from sensorsel_ros.analysis.report import write_report  # Matplotlib is slow to load.

        check_outputs([Path(path)], self._inputs, force=True)
        write_report(self._comparison, Path(path))


def analyze(
    scenario: ScenarioLike,
    recording: Any,
    *,
    truth: Any = None,
    odometry: Any = None,
    methods: str | Iterable[str] = (),
    counts: int | Iterable[int] = (),
    max_errors: float | Iterable[float] = (),
    links: int | Iterable[int] = (),
    whole: bool = False,
) -> Analysis:
    """Compare selection methods on a recording. Each gets only the readings of sensors it wakes.

    `recording` is a Recording, or its readings alone. `truth` and `odometry` replace its own.

    Each of the `methods` runs at each of the `counts` (sensors a step), `max_errors` (metres) and
    `links` (exchanges a step). By default the scenario's method is compared with `random` and
    `all`. Without `methods` or `whole`, only evenly spread segments of a long recording are played.
    """
    excerpt = as_excerpt(recording, truth=truth, odometry=odometry)
    loaded = as_scenario(scenario)
    question = Question(
        methods=[entry.text().lower() for entry in _entries("methods", methods)],
        counts=[entry.integer() for entry in _entries("counts", counts)],
        max_errors=[entry.number(least=1e-9) for entry in _entries("max_errors", max_errors)],
        links=[entry.integer(least=1) for entry in _entries("links", links)],
    )
    may_sample = not (whole or question.methods)
    with tuned_for_steps():
        comparison = compare(loaded, excerpt, question, may_sample=may_sample)
    verdict = verdict_of(comparison)
    return Analysis(
        runs=tuple(_public_run(run) for run in comparison.runs),
        recommended=_public_run(verdict.recommended) if verdict.recommended else None,
        verdict=tuple(verdict.text),
        notes=(*comparison.truth_warnings, *comparison.notes),
        has_truth=comparison.has_truth,
        _comparison=comparison,
        _inputs=[loaded.source, *files_of([excerpt])],
    )


def _entries(name: str, argument: Any) -> list[Entry]:
    """Return an argument that is one value or several, to be checked as a scenario's keys are."""
    is_several = isinstance(argument, Iterable) and not isinstance(argument, str)
    return Entry(list(argument) if is_several else [argument], "", name).items()


def _public_run(run: PlayedRun) -> Run:
    metrics = {metric.name: getattr(run.summary, metric.name) for metric in fields(Summary)}
    return Run(
        **metrics,
        method=run.policy.method,
        count=run.policy.sensors,
        max_error=run.policy.max_error,
        learnt=tuple(run.learnt),
        links=run.policy.links,
        every=run.policy.every,
    )
