"""Smooth whole paths with the solver, a piece at a time, so that memory stays bounded.

The site's noise and parameters are first fitted to a sample of the pieces.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.fitting.least_squares import ParameterPrior
from sensorsel_ros.fitting.parameters import can_learn
from sensorsel_ros.fitting.place_errors import beyond_places
from sensorsel_ros.fitting.problem import Problem
from sensorsel_ros.fitting.site import (
    Corrected,
    corrections_shown,
    lacks_blocked_paths,
    likeliest_noise,
    rough_prior,
)
from sensorsel_ros.fitting.solver import solve
from sensorsel_ros.fitting.variances import Variances
from sensorsel_ros.model.corrections import Corrections
from sensorsel_ros.model.odometry import heading_of
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.first_guess import GuessedPath

_PIECE_STEPS = 2000
_PIECE_READINGS = 16_000  # A piece of so many takes some tens of megabytes.
_OVERLAP = 0.05  # of a piece, at each end. Its readings count, and its steps are the neighbour's.
_SAMPLED_PIECES = 12  # for the parameters; slow errors recur, so more would only seem to add


@dataclass(frozen=True, eq=False)
class _Piece:
    """The steps from `start` up to `end` of a path, and those that are solved with them."""

    path: GuessedPath
    start: int
    end: int
    solved: tuple[int, int]

    def problem(self) -> Problem | None:
        segment = self.path.segment(*self.solved)
        return Problem(self.path.scenario, [segment]) if segment else None


class _SiteFit(NamedTuple):
    variances: Variances
    corrections: Corrected
    lacks_blocked_paths: bool = False


class Smoothed(NamedTuple):
    tables: list[Array]  # each path's steps as records: stamp, position, covariance, and more
    lacks_blocked_paths: bool  # The ranges read long, and the scenario does not say so.


def smoothed(
    scenario: Scenario,
    paths: Sequence[GuessedPath],
    learnt: Corrections,
    advance: Callable[[int], object],
) -> Smoothed:
    """Solve for some paths, starting from what a filter has `learnt`. `advance` counts steps."""
    pieces = [list(_pieces(path)) for path in paths]
    site = _SiteFit(
        Variances.as_given(scenario.network), Corrected([], np.zeros(0), np.zeros((0, 0)))
    )
    if scenario.fusion.learn and can_learn(scenario.network):
        site = _fitted_site(scenario, pieces, learnt)

    tables = []
    for path, own in zip(paths, pieces, strict=True):
        table = _empty_table(path)
        for piece in own:
            _fill(table[piece.start : piece.end], piece, site.variances, site.corrections)
            advance(piece.end - piece.start)
        tables.append(table)
    return Smoothed(tables, site.lacks_blocked_paths)


def _pieces(path: GuessedPath) -> Iterator[_Piece]:
    counts = path.history.counts
    for first, last in path.spans():
        shares = (last - first) / _PIECE_STEPS, counts[first:last].sum() / _PIECE_READINGS
        ends = np.linspace(first, last, int(max(shares)) + 2).astype(int)
        for start, end in pairwise(np.unique(ends).tolist()):
            overlap = int(_OVERLAP * (end - start)) + 1
            yield _Piece(path, start, end, (max(start - overlap, first), min(end + overlap, last)))


def _fitted_site(
    scenario: Scenario, pieces: Sequence[Sequence[_Piece]], learnt: Corrections
) -> _SiteFit:
    """Fit the variances to the fullest piece, and the parameters to some of every target's."""
    share = max(_SAMPLED_PIECES // len(pieces), 1)
    sample = [piece for own in pieces for piece in own[:: -(-len(own) // share)]]
    sample.sort(key=lambda piece: -piece.path.history.counts[piece.start : piece.end].sum())
    problems = filter(None, (piece.problem() for piece in sample))

    fullest = next(problems)
    prior = rough_prior(fullest, learnt)
    solution, is_rough = likeliest_noise(fullest, prior, learnt)
    likelihood = beyond_places(fullest, prior, solution)
    for problem in problems:
        prior = rough_prior(problem, learnt)
        own = solve(problem, prior, solution.variances, start=learnt)
        likelihood += beyond_places(problem, prior, own)
    corrections = corrections_shown(scenario.network, likelihood, is_rough=is_rough)
    return _SiteFit(solution.variances, corrections, lacks_blocked_paths(fullest, solution))


def _empty_table(path: GuessedPath) -> Array:
    dims = path.scenario.motion.dims
    fields = [
        ("stamp", np.int64),
        ("position", float, (dims,)),
        ("covariance", float, (dims, dims)),
        ("is_ambiguous", bool),
        ("yaw", float),
    ]
    table = np.zeros(len(path.stamps), fields)
    table["stamp"] = path.stamps
    table["yaw"] = np.nan
    return table


def _fill(rows: Array, piece: _Piece, variances: Variances, site: Corrected) -> None:
    """Write a piece's steps into their rows. Without readings, they stay as guessed."""
    scenario = piece.path.scenario
    states, covariances = piece.path.guess(piece.start, piece.end)
    if problem := piece.problem():
        seen = site.over(rough_prior(problem, {}).parameters if site.covariance.any() else [])
        held = ParameterPrior(seen.parameters, np.zeros(len(seen.values)), seen.values)
        solution = solve(problem, held, variances)
        own = slice(piece.start - piece.solved[0], piece.end - piece.solved[0])
        states = solution.path[own]
        if solution.touches_walls:
            # A wall holds the path back, but says little of how far inside the target is.
            unbounded = Problem(replace(scenario, area=None), problem.segments)
            solution = solve(unbounded, held, variances, start=solution, rounds=1)
        covariances = solution.covariances_under(seen.covariance)[own]

    odometers = piece.path.history.odometers[piece.start : piece.end]
    for row, odometer in enumerate(odometers):
        heading = heading_of(scenario.motion.size, states[row], covariances[row])
        if heading and odometer.is_live:
            rows["yaw"][row] = heading[0]

    is_ambiguous, spreads = piece.path.ambiguities(piece.start, piece.end)
    covariances = np.where(is_ambiguous[:, None, None], spreads, covariances)
    position = list(scenario.motion.position)
    hidden = scenario.fusion.hidden_error * np.eye(len(position))
    rows["position"] = states[:, position]
    rows["covariance"] = covariances[:, position][:, :, position] + hidden
    rows["is_ambiguous"] = is_ambiguous
