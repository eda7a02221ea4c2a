"""Find anchors from a robot's drive, by range-only simultaneous localisation and mapping (SLAM).

The solver fits the path, the anchors' positions and the ranges' biases together. It finds only the
nearest local optimum, and dead reckoning drifts. So it starts on the first part of the drive, and
doubles that until it holds all. The frame is that of the drive's start, unless anchors are known.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from sensorsel_ros.calibration.drives import (
    HEADING,
    TURN_ERRORS,
    XY,
    XY_VELOCITY,
    RecordedDrive,
    start_at_origin,
)
from sensorsel_ros.calibration.placement import AMBIGUITY_MARGIN, USUAL_HEIGHT
from sensorsel_ros.calibration.walks import MIN_READINGS
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import InputError, listing
from sensorsel_ros.fitting.least_squares import ParameterPrior
from sensorsel_ros.fitting.local_errors import likelihood_with_local_errors
from sensorsel_ros.fitting.parameters import prior_variances
from sensorsel_ros.fitting.problem import Problem
from sensorsel_ros.fitting.site import NOISE
from sensorsel_ros.fitting.solver import Solution, solve
from sensorsel_ros.fitting.variance_fit import VarianceFit
from sensorsel_ros.fitting.variances import Variances
from sensorsel_ros.model.corrections import Corrections, Parameter, corrected
from sensorsel_ros.model.odometry import PRIOR_VARIANCES, product_matrices
from sensorsel_ros.scenario.scenario import Scenario

_FIRST_SECONDS = 30.0  # in motion, of the first part. A cheap gyro has then drifted by 15 degrees.
_SOLVER_ROUNDS = 20  # at most, as for the main fit in `fit.py`
_MIN_READINGS_TO_START = 8  # from which an anchor gets its initial position
# In metres. An anchor's height counts as so far from the tag's at least, so that it can still move.
_MIN_HEIGHT_DIFFERENCE = 0.1
# Where no anchors define the metre, the wheels do. These are standard deviations of their scale.
_FITTED_WHEEL_SCALE_ERROR = 0.005  # in the fit, where the prior only has to hold the scale
_REAL_WHEEL_SCALE_ERROR = 0.02  # in the stated uncertainty, as real wheels have it
_MAX_INDEPENDENT_READINGS = 30  # that a drive is worth, as errors repeat in one place


@dataclass(frozen=True, eq=False)
class SurveyedAnchor:
    position: Array  # (3,)
    deviations: Array  # (3,), the standard deviations of that
    alternative: Array | None  # (2,), its mirror image, if that fits nearly as well


@dataclass(frozen=True, eq=False)
class DriveSurvey:
    anchors: dict[int, SurveyedAnchor]  # by sensor
    corrections: Corrections  # of the ranges
    path: Array  # (T, 2)
    known: list[int]  # the anchors with given positions, which define the frame


class _Map(NamedTuple):
    """A joint estimate of the path and the anchors."""

    path: Array  # (T, n)
    covariances: Array  # (T, n, n)
    positions: dict[int, Array]  # by sensor, (3,)
    corrections: Corrections  # of the ranges


class _Candidate(NamedTuple):
    cost: float  # a negative log likelihood
    position: Array  # (3,)


def survey_drive(scenario: Scenario, drive: RecordedDrive, missing: Sequence[int]) -> DriveSurvey:
    """Find the `missing` anchors, of which there is at least one. `scenario` is the robot's."""
    scenario = replace(scenario, area=None)
    counts = np.bincount(drive.sensors, minlength=len(scenario.catalogue))
    scarce = [scenario.sensor_ids[sensor] for sensor in missing if counts[sensor] < MIN_READINGS]
    if scarce:
        raise InputError(
            f"{scenario.source}: the drive has under {MIN_READINGS} readings of "
            f"{listing(scarce)}; drive nearer, give the position, or leave the sensor out"
        )
    with_readings = np.flatnonzero(counts >= MIN_READINGS).tolist()
    known = [sensor for sensor in with_readings if sensor not in missing]
    drive = drive.only(np.isin(drive.sensors, [*missing, *known]))

    # Two known anchors fix the frame. A single one is fitted too, and then gives only the origin.
    fixed = known if len(known) > 1 else []
    guess = _aligned_to_known(scenario, _incremental_map(scenario, drive), known)
    fit = _SlamFit(scenario, drive, guess, fixed)
    solution = fit.solve(fits_noise=True)
    estimate = fit.map_of(solution)
    if len(known) == 1:
        estimate = _aligned_to_known(scenario, estimate, known)

    likelihood = likelihood_with_local_errors(fit.problem, fit.prior, solution)
    _, covariance = likelihood.posterior(np.array(list(fit.undamped_variances.values())))
    reference = known[0] if len(known) == 1 else None
    origin = estimate.positions[known[0]][:2] if known else estimate.path[0, XY]
    anchors = {}
    for sensor in missing:
        position = estimate.positions[sensor]
        variances = _position_variances(fit.prior.parameters, covariance, sensor, reference)
        if not fixed:
            variances[:2] += (_REAL_WHEEL_SCALE_ERROR * (position[:2] - origin)) ** 2
        alternative = _mirror_image(scenario, drive, estimate, sensor)
        anchors[sensor] = SurveyedAnchor(position, np.sqrt(variances), alternative)
    return DriveSurvey(anchors, estimate.corrections, estimate.path[:, XY], known)


def _incremental_map(scenario: Scenario, drive: RecordedDrive) -> _Map:
    """Map ever more of the drive, in the frame of its start."""
    seconds_moving = np.array([odometer.moving for odometer in drive.odometers])
    duration = _FIRST_SECONDS
    estimate = _Map(*start_at_origin(scenario.motion), positions={}, corrections={})
    while len(estimate.path) < len(seconds_moving) or not estimate.positions:
        steps = int(np.searchsorted(seconds_moving, seconds_moving[0] + duration, side="right"))
        duration *= 2
        part = drive.first(steps)
        path, covariances = part.dead_reckoned(scenario.motion, estimate.path, estimate.covariances)
        guess = estimate._replace(path=path, covariances=covariances)
        counts = np.bincount(part.sensors, minlength=1)
        fresh_positions = {
            sensor: _multilaterate(scenario, part, guess, sensor)[0].position
            for sensor in np.flatnonzero(counts >= _MIN_READINGS_TO_START).tolist()
        }
        if not fresh_positions:
            continue
        # The longer path may show that an anchor was put on its mirror image, so try both starts.
        starts = [fresh_positions]
        if estimate.positions:
            starts.insert(0, fresh_positions | estimate.positions)
        fits = [_SlamFit(scenario, part, guess._replace(positions=start), []) for start in starts]
        solutions = [fit.solve(fits_noise=False) for fit in fits]
        best = int(np.argmin([solution.cost for solution in solutions]))
        estimate = fits[best].map_of(solutions[best])
    return estimate


class _SlamFit:
    """The solver's problem for a drive, from a guess. All but the `fixed` anchors are free."""

    def __init__(
        self, scenario: Scenario, drive: RecordedDrive, guess: _Map, fixed: Sequence[int]
    ) -> None:
        self._guess = guess
        self._tag_height = scenario.motion.height
        positions = scenario.network.positions.copy()
        free = [sensor for sensor in guess.positions if sensor not in fixed]
        positions[free] = [guess.positions[sensor] for sensor in free]
        network = replace(scenario.network, positions=positions)
        self._network = network

        drive = drive.only(np.isin(drive.sensors, list(guess.positions)))
        segment = drive.segment(network, guess.path, guess.covariances)
        if not fixed:
            segment = replace(segment, prior=_gauge_prior(guess.path[0]))
        self.problem = Problem(scenario, [segment])

        range_parameters = [Parameter("offset", "range"), Parameter("scale", "range")]
        range_parameters += [Parameter("bias", "range", sensor) for sensor in guess.positions]
        range_variances = prior_variances(network, range_parameters)
        variances = dict(zip(range_parameters, range_variances, strict=True))
        self.undamped_variances = variances.copy()
        """The real prior's variances, for the stated uncertainty, in the order of `prior`."""
        horizontal_variance = max(float(np.median(drive.ranges)), 1.0) ** 2
        for sensor in free:
            x, y, z = (Parameter("position", axis, sensor) for axis in "xyz")
            horizontal = {x: horizontal_variance, y: horizontal_variance}
            self.undamped_variances |= {**horizontal, z: USUAL_HEIGHT**2}
            # A range has no gradient in a height that is level with the path. So a tighter prior
            # lets one fit move the height only part of the way there.
            difference = max(abs(positions[sensor, 2] - self._tag_height), _MIN_HEIGHT_DIFFERENCE)
            variances |= {**horizontal, z: min(difference / 2, USUAL_HEIGHT) ** 2}
        self.prior = ParameterPrior(list(variances), np.array(list(variances.values())))

    def solve(self, *, fits_noise: bool) -> Solution:
        rough = Variances.rough(self._network)
        variances = VarianceFit(self.problem, rough, NOISE) if fits_noise else rough
        start = self._guess.corrections
        return solve(self.problem, self.prior, variances, start=start, rounds=_SOLVER_ROUNDS)

    def map_of(self, solution: Solution) -> _Map:
        moved = corrected(self._network, solution.corrections).positions.copy()
        if self._network.motion.dims < 3:  # Below a flat path fits as well, and anchors hang above.
            moved[:, 2] = self._tag_height + np.abs(moved[:, 2] - self._tag_height)
        positions = {sensor: moved[sensor] for sensor in self._guess.positions}
        range_corrections = {
            parameter: value
            for parameter, value in solution.corrections.items()
            if parameter.kind != "position"
        }
        return _Map(solution.path, solution.covariances, positions, range_corrections)


def _gauge_prior(state: Array) -> tuple[Array, Array]:
    """Return a prior that fixes the first position and heading, and nearly fixes the scale."""
    mean = state.copy()
    mean[HEADING] /= np.linalg.norm(mean[HEADING])
    mean[TURN_ERRORS] = 0.0
    variances = np.ones(len(state))
    variances[XY] = 1e-6
    variances[TURN_ERRORS] = PRIOR_VARIANCES[TURN_ERRORS]
    covariance = np.diag(variances)
    along_heading = np.outer(mean[HEADING], mean[HEADING])
    covariance[HEADING, HEADING] = _FITTED_WHEEL_SCALE_ERROR**2 * along_heading + 1e-8 * np.eye(2)
    return mean, covariance


def _multilaterate(
    scenario: Scenario, drive: RecordedDrive, estimate: _Map, sensor: int
) -> list[_Candidate]:
    """Return an anchor's best position on each side of the path, the better one first.

    With p the tag's positions about their mean, r^2 - |p|^2 = |a|^2 - 2 p . a is linear in the
    anchor a. That gives its coordinate along the path's principal axis, and the ranges give its
    distance from that axis. Robust least squares then refines each side.
    """
    in_sensor = drive.sensors == sensor
    points = estimate.path[drive.rows[in_sensor]][:, XY]
    corrections = estimate.corrections
    offset = corrections.get(Parameter("offset", "range"), 0.0)
    bias = corrections.get(Parameter("bias", "range", sensor), 0.0)
    scale = 1 + corrections.get(Parameter("scale", "range"), 0.0)
    ranges = (drive.ranges[in_sensor] - (offset + bias)) / scale

    centre = points.mean(axis=0)
    centred = points - centre
    principal_axis, normal = np.linalg.svd(centred, full_matrices=False)[2]
    along = centred @ principal_axis
    left_sides = ranges**2 - (centred**2).sum(axis=1)
    anchor_along = -(along @ left_sides) / max(2 * along @ along, 1e-9)
    anchor_norm_squared = float(np.median(left_sides + 2 * along * anchor_along))
    anchor_across = np.sqrt(max(anchor_norm_squared - anchor_along**2, 0.01))

    deviation = np.sqrt(scenario.network.noise[sensor, 0, 0])
    height_above_tag = min(USUAL_HEIGHT, float(ranges.min()) / 2)

    def residuals(anchor: Array) -> Array:
        distances = np.hypot(np.linalg.norm(points - anchor, axis=1), height_above_tag)
        return np.asarray(distances - ranges)

    candidates = []
    for across in (anchor_across, -anchor_across):
        start = centre + anchor_along * principal_axis + across * normal
        fit = least_squares(residuals, start, loss="soft_l1", f_scale=deviation)
        laplace_scale = max(float(np.abs(fit.fun).mean()), 1e-6)
        cost = min(len(ranges), _MAX_INDEPENDENT_READINGS) * np.log(laplace_scale)
        position = np.append(fit.x, scenario.motion.height + height_above_tag)
        candidates.append(_Candidate(float(cost), position))
    return sorted(candidates, key=lambda candidate: candidate.cost)


def _mirror_image(
    scenario: Scenario, drive: RecordedDrive, estimate: _Map, sensor: int
) -> Array | None:
    """Return an anchor's mirror image (2,), if the path is too straight to rule that out."""
    best, second = _multilaterate(scenario, drive, estimate, sensor)
    deviation = np.sqrt(scenario.network.noise[sensor, 0, 0])
    are_distinct = np.linalg.norm(best.position - second.position) > deviation
    if not are_distinct or second.cost > best.cost + AMBIGUITY_MARGIN:
        return None
    fitted = estimate.positions[sensor]
    farther = max(best, second, key=lambda candidate: np.linalg.norm(candidate.position - fitted))
    return farther.position[:2]


def _aligned_to_known(scenario: Scenario, estimate: _Map, known: Sequence[int]) -> _Map:
    """Rotate and shift a map to match the `known` anchors' given positions (Procrustes)."""
    if not known:
        return estimate
    fitted = np.array([estimate.positions[sensor][:2] for sensor in known])
    given = scenario.network.positions[list(known), :2]
    as_complex = [(points - points.mean(axis=0)) @ [1, 1j] for points in (fitted, given)]
    angle = np.angle(np.vdot(*as_complex))
    rotation = product_matrices(np.array([np.cos(angle), np.sin(angle)]))
    shift = given.mean(axis=0) - rotation @ fitted.mean(axis=0)

    size = estimate.path.shape[1]
    state_rotation = np.eye(size)
    for pair in (XY, XY_VELOCITY, range(size)[HEADING]):
        state_rotation[np.ix_(pair, pair)] = rotation
    path = estimate.path @ state_rotation.T
    path[:, XY] += shift
    covariances = state_rotation @ estimate.covariances @ state_rotation.T
    positions = {
        sensor: np.append(rotation @ position[:2] + shift, position[2])
        for sensor, position in estimate.positions.items()
    }
    return _Map(path, covariances, positions, estimate.corrections)


def _position_variances(
    parameters: list[Parameter], covariance: Array, sensor: int, reference: int | None
) -> Array:
    """Return an anchor's variances (3,), with x and y relative to any `reference` anchor."""
    selection = np.zeros((3, len(parameters)))
    for row, axis in enumerate("xyz"):
        selection[row, parameters.index(Parameter("position", axis, sensor))] = 1.0
        if reference is not None and axis != "z":
            selection[row, parameters.index(Parameter("position", axis, reference))] = -1.0
    return np.einsum("ip,pq,iq->i", selection, covariance, selection)
