"""How a fitted scenario tracks, in the real loop, on parts of the walks that were held out."""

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

WORSE_RATIO = 1.2  # times the error before; chance moves it by less

_FOLDS = 4  # Each fit then has three quarters of the data or more, and is nearly the final one.
_LONGEST = 200  # steps that are held out in a fold
_LONGEST_TRACKED = 70  # of those, in the real loop, which bounds the time that calibration takes
_WORTH_WORKERS = 400  # steps of walks; a shorter calibration ends before a worker has loaded


@dataclass(frozen=True, eq=False)
class Fold:
    """A part to track on, and the rest to fit to."""

    held_out: Walk
    rest: list[Walk]


def make_folds(walks: Sequence[Walk]) -> list[Fold]:
    """Hold out a part of each quarter of the steps. Returns none if they are too short to judge."""
    starts = np.cumsum([0, *map(len, walks)])
    folds = []
    for low, high in pairwise(np.linspace(0, starts[-1], _FOLDS + 1).astype(int)):
        firsts = np.maximum(low - starts[:-1], 0)
        lasts = np.minimum(high - starts[:-1], np.diff(starts))
        place = int(np.argmax(lasts - firsts))
        walk = walks[place]
        start = int(firsts[place])
        end = min(int(lasts[place]), start + _LONGEST)
        held_out = walk.part(start, end)
        others = [
            *walks[:place],
            walk.part(0, start),
            walk.part(end, len(walk)),
            *walks[place + 1 :],
        ]
        rest = [part for part in others if len(part.rows)]
        if (
            end - start > SETTLING_STEPS
            and scored_steps(held_out).sum() >= BATCH_COUNT
            and len(held_out.rows)
            and rest
        ):
            folds.append(Fold(held_out, rest))
    return folds


def tracked_part(walk: Walk) -> Walk:
    return walk.part(0, _LONGEST_TRACKED)


def team_for(walks: Sequence[Walk]) -> Team:
    """Return a process for each fold, as far as there are cores."""
    is_worth = sum(map(len, walks)) >= _WORTH_WORKERS
    return Team(min(affordable_workers(), _FOLDS) - 1 if is_worth else 0, __name__)


def tracked(
    team: Team, runs: Iterable[tuple[Scenario, Walk]], *, learns: bool = False
) -> TrackErrors:
    """Track some walks, each under its scenario, and join their outcomes."""
    calls = [partial(_tracked, scenario, tracked_part(walk), learns) for scenario, walk in runs]
    return TrackErrors.joined(team.results(calls))


def _tracked(scenario: Scenario, walk: Walk, learns: bool) -> TrackErrors:
    """Track a walk as the fusion node would, with the sensors taking turns.

    On a wide site turns seldom wake a sensor that hears, so there the selector chooses.
    """
    is_planned = scenario.catalogue.has_falloff
    turns = walk if is_planned else with_round_robin(scenario, walk)
    scenario = replace(
        scenario.with_selection(method="auto"),
        prior_mean=walk.path[0],
        prior_covariance=start_covariance(scenario),
        fusion=replace(scenario.fusion, learn=scenario.fusion.learn and learns),
    )
    loop = Loop(scenario)
    for row in range(len(walk)):
        step = walk.first_step + row
        awake = tuple(sorted(turns.sensors[turns.rows == row].tolist()))
        command = None if is_planned else Command(step, (awake,))
        loop.step(step, partial(walk.frame, scenario, row), command)
    return TrackErrors.along(scenario, walk, loop.history.positions, loop.history.covariances)
