"""Cross-validation: hold out parts of the walks, and track those with the real filter and loop."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from sensorsel_ros.calibration.score import (
    BATCH_COUNT,
    SETTLING_STEPS,
    TrackErrors,
    scored_steps,
    start_covariance,
    with_round_robin,
)
from sensorsel_ros.calibration.walks import Walk
from sensorsel_ros.common.workers import Team, affordable_workers
from sensorsel_ros.loop import Loop
from sensorsel_ros.model.events import Command
from sensorsel_ros.scenario.scenario import Scenario

WORSE_RATIO = 1.2
"""An error has become worse if it grows so many times. Chance moves it by less."""

_FOLD_COUNT = 4  # Each fit then has three quarters of the data or more, much like the final one.
# These bound the time that calibration takes.
_MAX_HELD_OUT_STEPS = 200  # steps that are held out in a fold
_MAX_TRACKED_STEPS = 70  # of those, that the real loop runs on
_MIN_STEPS_FOR_WORKERS = 400  # A shorter calibration ends before a worker process has loaded.


@dataclass(frozen=True, eq=False)
class Fold:
    """A part to track, and the rest of the walks to fit to."""

    held_out: Walk
    training: list[Walk]


def make_folds(walks: Sequence[Walk]) -> list[Fold]:
    """Hold out a part of each quarter of the steps. Parts too short to score are skipped."""
    boundaries = np.cumsum([0, *map(len, walks)])  # of the walks, laid end to end
    offsets = boundaries[:-1]
    folds = []
    for low, high in pairwise(np.linspace(0, boundaries[-1], _FOLD_COUNT + 1).astype(int)):
        # The part comes from the walk that overlaps this quarter most.
        starts = np.maximum(low - offsets, 0)
        ends = np.minimum(high - offsets, np.diff(boundaries))
        index = int(np.argmax(ends - starts))
        walk = walks[index]
        start = int(starts[index])
        end = min(int(ends[index]), start + _MAX_HELD_OUT_STEPS)

        held_out = walk.part(start, end)
        rest = [*walks[:index], walk.part(0, start), walk.part(end, len(walk)), *walks[index + 1 :]]
        training = [part for part in rest if len(part.rows)]
        can_score = end - start > SETTLING_STEPS and scored_steps(held_out).sum() >= BATCH_COUNT
        if can_score and len(held_out.rows) and training:
            folds.append(Fold(held_out, training))
    return folds


def tracked_part(walk: Walk) -> Walk:
    """Return the steps of a walk that `track_walks` runs on."""
    return walk.part(0, _MAX_TRACKED_STEPS)


def team_for(walks: Sequence[Walk]) -> Team:
    """Return a process for each fold, this one included, as far as there are cores and work."""
    worker_count = 0
    if sum(map(len, walks)) >= _MIN_STEPS_FOR_WORKERS:
        worker_count = min(affordable_workers(), _FOLD_COUNT) - 1
    return Team(worker_count, __name__)


def track_walks(
    team: Team, runs: Iterable[tuple[Scenario, Walk]], *, learns: bool = False
) -> TrackErrors:
    """Track the start of some walks, each under its scenario, and return all their errors.

    Online learning is off, unless it `learns` and the scenario has it on.
    """
    calls = [partial(_track_walk, scenario, tracked_part(walk), learns) for scenario, walk in runs]
    return TrackErrors.joined(team.results(calls))


def _track_walk(scenario: Scenario, walk: Walk, learns: bool) -> TrackErrors:
    """Track a walk as the fusion node would, with the sensors in a round robin.

    Where detection falls off with distance, that would seldom wake a sensor in reach, so the
    selector chooses instead.
    """
    uses_selector = scenario.catalogue.has_falloff
    scheduled = walk if uses_selector else with_round_robin(scenario, walk)
    scenario = replace(
        scenario.with_selection(method="auto"),
        prior_mean=walk.path[0],
        prior_covariance=start_covariance(scenario),
        fusion=replace(scenario.fusion, learn=scenario.fusion.learn and learns),
    )
    loop = Loop(scenario)
    for row in range(len(walk)):
        step = walk.first_step + row
        command = None
        if not uses_selector:
            awake = tuple(sorted(scheduled.sensors[scheduled.rows == row].tolist()))
            command = Command(step, (awake,))
        loop.step(step, partial(walk.frame, scenario, row), command)
    return TrackErrors.along(scenario, walk, loop.history.positions, loop.history.covariances)
