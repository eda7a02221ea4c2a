"""Find anchors from a robot's drive: simultaneous localisation and mapping by ranges alone.

The solver fits the path, the anchors' positions and the ranges' biases together. It finds only the
nearest optimum, and dead reckoning drifts. So it starts on the first part of the drive, and doubles
that until it holds all. The frame is that of the drive's start, unless anchors are known.

A path's states are those of the velocity model, which begin x, vx, y, vy, and then a robot's four:
the heading vector, the turn rate's bias and the turns' scale error (see model/odometry.py).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from sensorsel_ros.calibration.drives import RecordedDrive
from sensorsel_ros.calibration.placement import USUAL_HEIGHT
from sensorsel_ros.calibration.walks import MIN_READINGS
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import InputError, listing
from sensorsel_ros.fitting.least_squares import ParameterPrior
from sensorsel_ros.fitting.parameters import prior_variances
from sensorsel_ros.fitting.place_errors import beyond_places
from sensorsel_ros.fitting.problem import Problem
from sensorsel_ros.fitting.site import NOISE
from sensorsel_ros.fitting.solver import Solution, solve
from sensorsel_ros.fitting.variance_fit import VarianceFit
from sensorsel_ros.fitting.variances import Variances
from sensorsel_ros.model.corrections import Corrections, Parameter, corrected
from sensorsel_ros.model.odometry import PRIOR_VARIANCES, product_matrices
from sensorsel_ros.scenario.scenario import Scenario

_FIRST_SECONDS = 30.0  # in motion. A cheap gyro has then drifted by 15 degrees.
_ROUNDS = 20  # of the solver
_FEWEST = 8  # readings, from which an anchor is placed
_LEAST_RISE = 0.1  # metres between an anchor's height and the tag's, that count for its next move
# Where no anchors define the metre, the wheels do. These are deviations of their scale.
_GAUGE = 0.005  # in the fit, where it only has to hold the scale
_WHEEL_SCALE = 0.02  # in the stated error, as real wheels have it
_INDEPENDENT = 30  # readings that a drive is worth at most, as errors repeat in one place
_AS_GOOD = 3.0  # in the log likelihood: a second place is then a twentieth as likely


@dataclass(frozen=True, eq=False)
class SurveyedAnchor:
    position: Array  # (3,)
    deviations: Array  # (3,)
    alternative: Array | None  # (2,), its mirror image, if that fits nearly as well


@dataclass(frozen=True, eq=False)
class DriveSurvey:
    anchors: dict[int, SurveyedAnchor]  # by sensor
    corrections: Corrections  # of the ranges
    path: Array  # (T, 2)
    known: list[int]  # the anchors that gave the frame


class _Map(NamedTuple):
    """A path, and the anchors as they were found with it."""

    path: Array  # (T, n)
    covariances: Array  # (T, n, n)
    positions: dict[int, Array]  # by sensor, (3,)
    corrections: Corrections  # of the ranges


def survey_drive(scenario: Scenario, drive: RecordedDrive, missing: Sequence[int]) -> DriveSurvey:
    """Find the `missing` anchors, of which there is at least one. `scenario` is the robot's."""
    scenario = replace(scenario, area=None)
    counts = np.bincount(drive.sensors, minlength=len(scenario.catalogue))
    if scarce := [scenario.sensor_ids[s] for s in missing if counts[s] < MIN_READINGS]:
        raise InputError(
            f"{scenario.source}: the drive has under {MIN_READINGS} readings of "
            f"{listing(scarce)}; drive nearer, give the position, or leave the sensor out"
        )
    known = [s for s in np.flatnonzero(counts >= MIN_READINGS).tolist() if s not in missing]
    drive = drive.only(np.isin(drive.sensors, [*missing, *known]))

    found = _grown(scenario, drive)
    found = _in_frame_of(scenario, found, known)
    held = known if len(known) > 1 else []
    fit = _Fit(scenario, drive, found, held)
    solution = fit.solved(fits_noise=True)
    found = fit.map_of(solution)
    found = _in_frame_of(scenario, found, known) if len(known) == 1 else found

    likelihood = beyond_places(fit.problem, fit.prior, solution)
    _, covariance = likelihood.posterior(np.array(list(fit.widest.values())))
    origin = found.positions[known[0]][:2] if known else found.path[0, [0, 2]]
    anchors = {}
    for sensor in missing:
        position = found.positions[sensor]
        variances = _position_variances(fit.prior.parameters, covariance, sensor, known, held)
        if not held:
            variances[:2] += (_WHEEL_SCALE * (position[:2] - origin)) ** 2
        alternative = _rival(scenario, drive, found, sensor)
        anchors[sensor] = SurveyedAnchor(position, np.sqrt(variances), alternative)
    return DriveSurvey(anchors, found.corrections, found.path[:, [0, 2]], known)


def _grown(scenario: Scenario, drive: RecordedDrive) -> _Map:
    """Map ever more of the drive, in the frame of its start."""
    moving = np.array([odometer.moving for odometer in drive.odometers])
    seconds = _FIRST_SECONDS
    found = _Map(*drive.start(scenario.motion), {}, {})
    while len(found.path) < len(moving) or not found.positions:
        steps = int(np.searchsorted(moving, moving[0] + seconds, side="right"))
        seconds *= 2
        part = drive.first(steps)
        path, covariances = part.dead_reckoned(scenario.motion, found.path, found.covariances)
        guess = found._replace(path=path, covariances=covariances)
        counts = np.bincount(part.sensors, minlength=1)
        placed = {
            sensor: _places(scenario, part, guess, sensor)[0][1]
            for sensor in np.flatnonzero(counts >= _FEWEST).tolist()
        }
        if not placed:
            continue
        # The longer path may show that an anchor was put on its mirror image.
        starts = [placed | found.positions, placed] if found.positions else [placed]
        fits = [_Fit(scenario, part, guess._replace(positions=start), []) for start in starts]
        solutions = [fit.solved(fits_noise=False) for fit in fits]
        best = int(np.argmin([solution.cost for solution in solutions]))
        found = fits[best].map_of(solutions[best])
    return found


class _Fit:
    """The problem of a drive about a guess. All anchors are free, but those that are `held`."""

    def __init__(
        self, scenario: Scenario, drive: RecordedDrive, guess: _Map, held: Sequence[int]
    ) -> None:
        self._guess = guess
        self._height = scenario.motion.height
        positions = scenario.network.positions.copy()
        free = [sensor for sensor in guess.positions if sensor not in held]
        positions[free] = [guess.positions[sensor] for sensor in free]
        self._network = network = replace(scenario.network, positions=positions)

        drive = drive.only(np.isin(drive.sensors, list(guess.positions)))
        segment = drive.segment(network, guess.path, guess.covariances)
        if not held:
            segment = replace(segment, prior=_start_as_origin(guess.path[0]))
        self.problem = Problem(scenario, [segment])

        reach = max(float(np.median(drive.ranges)), 1.0)
        of_ranges = [Parameter("offset", "range"), Parameter("scale", "range")]
        of_ranges += [Parameter("bias", "range", sensor) for sensor in guess.positions]
        variances = dict(zip(of_ranges, prior_variances(network, of_ranges), strict=True))
        # The true prior's variances, for the stated error. They are in the order of `prior`.
        self.widest = variances.copy()
        for sensor in free:
            x, y, z = (Parameter("position", axis, sensor) for axis in "xyz")
            self.widest |= {x: reach**2, y: reach**2, z: USUAL_HEIGHT**2}
            # Level with the path a height has no slope, so a fit moves it only part of the way.
            rise = max(abs(positions[sensor, 2] - self._height), _LEAST_RISE)
            variances |= {x: reach**2, y: reach**2, z: min(rise / 2, USUAL_HEIGHT) ** 2}
        self.prior = ParameterPrior(list(variances), np.array(list(variances.values())))

    def solved(self, *, fits_noise: bool) -> Solution:
        rough = Variances.rough(self._network)
        variances = VarianceFit(self.problem, rough, NOISE) if fits_noise else rough
        start = self._guess.corrections
        return solve(self.problem, self.prior, variances, start=start, rounds=_ROUNDS)

    def map_of(self, solution: Solution) -> _Map:
        moved = corrected(self._network, solution.corrections).positions.copy()
        if self._network.motion.dims < 3:  # Below a flat path fits as well, and anchors hang above.
            moved[:, 2] = self._height + np.abs(moved[:, 2] - self._height)
        positions = {sensor: moved[sensor] for sensor in self._guess.positions}
        of_ranges = {k: value for k, value in solution.corrections.items() if k.kind != "position"}
        return _Map(solution.path, solution.covariances, positions, of_ranges)


def _start_as_origin(state: Array) -> tuple[Array, Array]:
    """Return the prior that fixes the first place and heading, and all but fixes the scale."""
    mean = state.copy()
    mean[-4:-2] /= np.linalg.norm(mean[-4:-2])
    mean[-2:] = 0.0
    variances = np.ones(len(state))
    variances[[0, 2]] = 1e-6
    variances[-2:] = PRIOR_VARIANCES[2:]
    covariance = np.diag(variances)
    covariance[-4:-2, -4:-2] = _GAUGE**2 * np.outer(mean[-4:-2], mean[-4:-2]) + 1e-8 * np.eye(2)
    return mean, covariance


def _places(
    scenario: Scenario, drive: RecordedDrive, found: _Map, sensor: int
) -> list[tuple[float, Array]]:
    """Return the costs and positions (3,) that fit an anchor best on each side of a path.

    With p the tag's places about their mean, r^2 - |p|^2 = |a|^2 - 2 p . a is linear in the anchor
    a. That gives its place along the path's main axis, and the ranges give its distance from that.
    """
    is_own = drive.sensors == sensor
    points = found.path[drive.rows[is_own]][:, [0, 2]]
    shift = sum(
        found.corrections.get(Parameter(kind, "range", owner), 0.0)
        for kind, owner in (("offset", None), ("bias", sensor))
    )
    scale = 1 + found.corrections.get(Parameter("scale", "range"), 0.0)
    ranges = (drive.ranges[is_own] - shift) / scale
    centre = points.mean(axis=0)
    axes = np.linalg.svd(points - centre, full_matrices=False)[2]
    along = (points - centre) @ axes[0]
    squares = ranges**2 - ((points - centre) ** 2).sum(axis=1)
    ahead = -(along @ squares) / max(2 * along @ along, 1e-9)
    aside = np.sqrt(max(float(np.median(squares + 2 * along * ahead)) - ahead**2, 0.01))

    deviation = np.sqrt(scenario.network.noise[sensor, 0, 0])
    rise = min(USUAL_HEIGHT, float(ranges.min()) / 2)

    def misses(place: Array) -> Array:
        return np.asarray(np.hypot(np.linalg.norm(points - place, axis=1), rise) - ranges)

    fits = []
    for side in (aside, -aside):
        start = centre + ahead * axes[0] + side * axes[1]
        fit = least_squares(misses, start, loss="soft_l1", f_scale=deviation)
        spread = max(float(np.abs(fit.fun).mean()), 1e-6)
        cost = min(len(ranges), _INDEPENDENT) * np.log(spread)  # of Laplace errors of that spread
        fits.append((float(cost), np.append(fit.x, scenario.motion.height + rise)))
    return sorted(fits, key=lambda fit: fit[0])


def _rival(scenario: Scenario, drive: RecordedDrive, found: _Map, sensor: int) -> Array | None:
    """Return an anchor's mirror image, if the path is too straight to rule that out."""
    (least, best), (cost, other) = _places(scenario, drive, found, sensor)
    is_elsewhere = np.linalg.norm(best - other) > np.sqrt(scenario.network.noise[sensor, 0, 0])
    if not is_elsewhere or cost > least + _AS_GOOD:
        return None
    return max(best, other, key=lambda one: np.linalg.norm(one - found.positions[sensor]))[:2]


def _in_frame_of(scenario: Scenario, found: _Map, known: Sequence[int]) -> _Map:
    """Turn and move a map so that some anchors come nearest to their given places."""
    if not known:
        return found
    own = np.array([found.positions[sensor][:2] for sensor in known])
    given = scenario.network.positions[list(known), :2]
    as_complex = [(points - points.mean(axis=0)) @ [1, 1j] for points in (own, given)]
    angle = np.angle(np.vdot(*as_complex))
    rotation = product_matrices(np.array([np.cos(angle), np.sin(angle)]))
    shift = given.mean(axis=0) - rotation @ own.mean(axis=0)

    size = found.path.shape[1]
    turn = np.eye(size)
    for pair in ([0, 2], [1, 3], [size - 4, size - 3]):  # the place, the velocity and the heading
        turn[np.ix_(pair, pair)] = rotation
    path = found.path @ turn.T
    path[:, [0, 2]] += shift
    positions = {
        sensor: np.append(rotation @ position[:2] + shift, position[2])
        for sensor, position in found.positions.items()
    }
    return _Map(path, turn @ found.covariances @ turn.T, positions, found.corrections)


def _position_variances(
    parameters: list[Parameter],
    covariance: Array,
    sensor: int,
    known: Sequence[int],
    held: Sequence[int],
) -> Array:
    """Return those of an anchor, (3,). Beside a lone known anchor, x and y count from that."""
    picks = np.zeros((3, len(parameters)))
    for row, axis in enumerate("xyz"):
        picks[row, parameters.index(Parameter("position", axis, sensor))] = 1.0
        if known and not held and axis != "z":
            picks[row, parameters.index(Parameter("position", axis, known[0]))] = -1.0
    return np.einsum("ip,pq,iq->i", picks, covariance, picks)
