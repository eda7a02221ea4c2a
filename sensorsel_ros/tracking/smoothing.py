"""Smooth whole paths with the solver, a piece at a time, so that memory stays bounded.

The site's noise and parameters are first fitted to a sample of the pieces.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from math import ceil
from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.fitting.least_squares import ParameterPrior
from sensorsel_ros.fitting.local_errors import likelihood_with_local_errors
from sensorsel_ros.fitting.parameters import can_learn
from sensorsel_ros.fitting.problem import Problem
from sensorsel_ros.fitting.site import (
    Corrected,
    likeliest_noise,
    needs_nlos_model,
    rough_prior,
    select_corrections,
)
from sensorsel_ros.fitting.solver import solve
from sensorsel_ros.fitting.variances import Variances
from sensorsel_ros.model.corrections import Corrections
from sensorsel_ros.model.odometry import heading_of
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.first_guess import GuessedPath

# About the most in one piece, which then takes some tens of megabytes
_PIECE_STEPS = 2000
_PIECE_READINGS = 16_000

_OVERLAP = 0.05  # of a piece, added at each end, so that the seams have readings on both sides
_SAMPLED_PIECES = 12  # for the parameters; slow errors recur, so more would add little information


@dataclass(frozen=True, eq=False)
class _Piece:
    """The steps from `start` up to `end` of a path, which are solved along with an overlap."""

    path: GuessedPath
    start: int
    end: int
    overlap_start: int
    overlap_end: int

    def problem(self) -> Problem | None:
        """Return the solver's problem, or None if the piece has no readings."""
        segment = self.path.segment(self.overlap_start, self.overlap_end)
        return Problem(self.path.scenario, [segment]) if segment else None


class _SiteFit(NamedTuple):
    """The noise and the parameters under which all pieces are solved."""

    variances: Variances
    corrections: Corrected
    needs_nlos_model: bool = False


class Smoothed(NamedTuple):
    tables: list[Array]  # for each path, a record of each step; `_empty_table` has the fields
    needs_nlos_model: bool  # The ranges have NLOS errors, and the scenario does not model them.


def smoothed(
    scenario: Scenario,
    paths: Sequence[GuessedPath],
    learnt: Corrections,
    advance: Callable[[int], object],
) -> Smoothed:
    """Smooth some paths, starting from the corrections that a filter has `learnt`.

    `advance` is called with the number of steps in each piece that is done, to show progress.
    """
    pieces_by_path = [list(_pieces(path)) for path in paths]
    if scenario.fusion.learn and can_learn(scenario.network):
        site = _fitted_site(scenario, pieces_by_path, learnt)
    else:
        no_corrections = Corrected([], np.zeros(0), np.zeros((0, 0)))
        site = _SiteFit(Variances.as_given(scenario.network), no_corrections)

    tables = []
    for path, pieces in zip(paths, pieces_by_path, strict=True):
        table = _empty_table(path)
        for piece in pieces:
            _fill(table[piece.start : piece.end], piece, site)
            advance(piece.end - piece.start)
        tables.append(table)
    return Smoothed(tables, site.needs_nlos_model)


def _pieces(path: GuessedPath) -> Iterator[_Piece]:
    """Cut each span of a path into pieces of equal length."""
    reading_counts = path.history.counts
    for span_start, span_end in path.spans():
        by_steps = (span_end - span_start) / _PIECE_STEPS
        by_readings = reading_counts[span_start:span_end].sum() / _PIECE_READINGS
        piece_count = int(max(by_steps, by_readings)) + 1
        edges = np.linspace(span_start, span_end, piece_count + 1).astype(int)
        for start, end in pairwise(np.unique(edges).tolist()):
            overlap = int(_OVERLAP * (end - start)) + 1
            yield _Piece(
                path, start, end, max(start - overlap, span_start), min(end + overlap, span_end)
            )


def _fitted_site(
    scenario: Scenario, pieces_by_path: Sequence[Sequence[_Piece]], learnt: Corrections
) -> _SiteFit:
    """Fit the parameters to a sample of every path's pieces, and the variances to its fullest."""
    samples_per_path = max(_SAMPLED_PIECES // len(pieces_by_path), 1)
    sample: list[_Piece] = []
    for pieces in pieces_by_path:
        stride = ceil(len(pieces) / samples_per_path)
        sample += pieces[::stride]
    sample.sort(key=lambda piece: -piece.path.history.counts[piece.start : piece.end].sum())
    problems = filter(None, (piece.problem() for piece in sample))  # built one at a time

    fullest = next(problems)
    prior = rough_prior(fullest, learnt)
    noise_fit, is_rough = likeliest_noise(fullest, prior, learnt)
    likelihood = likelihood_with_local_errors(fullest, prior, noise_fit)
    for problem in problems:
        prior = rough_prior(problem, learnt)
        solution = solve(problem, prior, noise_fit.variances, start=learnt)
        likelihood += likelihood_with_local_errors(problem, prior, solution)
    corrections = select_corrections(scenario.network, likelihood, is_rough=is_rough)
    return _SiteFit(noise_fit.variances, corrections, needs_nlos_model(fullest, noise_fit))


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


def _smoothed_states(piece: _Piece, site: _SiteFit) -> tuple[Array, Array]:
    """Return a piece's states (S, n) and covariances (S, n, n). Without readings, the guessed ones.

    The parameters are held fixed, and their uncertainty is added to the covariances.
    """
    problem = piece.problem()
    if problem is None:
        return piece.path.guess(piece.start, piece.end)
    parameters = rough_prior(problem, {}).parameters if site.corrections.covariance.any() else []
    corrections = site.corrections.over(parameters)
    fixed = ParameterPrior(
        corrections.parameters, np.zeros(len(corrections.values)), corrections.values
    )
    solution = solve(problem, fixed, site.variances)
    without_overlap = slice(piece.start - piece.overlap_start, piece.end - piece.overlap_start)
    states = solution.path[without_overlap]
    if solution.is_at_boundary:
        # A wall holds the path back, but says little of how far inside the target is. So the
        # covariances are those without walls.
        unbounded = Problem(replace(piece.path.scenario, area=None), problem.segments)
        solution = solve(unbounded, fixed, site.variances, start=solution, rounds=1)
    return states, solution.covariances_under(corrections.covariance)[without_overlap]


def _fill(rows: Array, piece: _Piece, site: _SiteFit) -> None:
    """Smooth a piece, and write its steps into their rows of the table."""
    scenario = piece.path.scenario
    states, covariances = _smoothed_states(piece, site)

    odometers = piece.path.history.odometers[piece.start : piece.end]
    for row, odometer in enumerate(odometers):
        heading = heading_of(scenario.motion.size, states[row], covariances[row])
        if heading and odometer.is_live:
            rows["yaw"][row] = heading[0]

    is_ambiguous, total_covariances = piece.path.ambiguities(piece.start, piece.end)
    covariances = np.where(is_ambiguous[:, None, None], total_covariances, covariances)
    position = list(scenario.motion.position)
    hidden_covariance = scenario.fusion.hidden_error * np.eye(len(position))
    rows["position"] = states[:, position]
    rows["covariance"] = covariances[:, position][:, :, position] + hidden_covariance
    rows["is_ambiguous"] = is_ambiguous
