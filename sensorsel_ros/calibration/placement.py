"""Where a sensor may stand, from what it measured of a known path.

The solver finds only the nearest optimum. So a coarse grid of places is searched first, and the
best few are refined by the solver.
"""

from dataclasses import replace
from typing import NamedTuple
from warnings import catch_warnings, simplefilter

import numpy as np
from scipy.ndimage import minimum_filter
from scipy.spatial.transform import Rotation

from sensorsel_ros.calibration.fit import Fit, FitSetup
from sensorsel_ros.calibration.scenario_writer import Keys, with_keys
from sensorsel_ros.calibration.walks import MIN_READINGS, Walk
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import InputError
from sensorsel_ros.model.corrections import Parameter
from sensorsel_ros.model.sensor import Sensor
from sensorsel_ros.scenario.scenario import Scenario

USUAL_HEIGHT = 2.0
"""Metres that a sensor is first taken to be above the path, and the deviation of that guess."""

_CELLS = 40  # along each side of the grid
_GRID_READINGS = 100  # spread over the run; neighbours share their errors, so more add little
_REFINED_READINGS = 300
_REFINED_PLACES = 3  # enough for a place, its mirror image and one more
_AS_GOOD = 3.0  # in the log likelihood: a second place is then a twentieth as likely
_RANGE_ERROR = 0.2  # of a range, that its bias and detours may add up to


class Placement(NamedTuple):
    """Where a sensor's readings put it."""

    keys: Keys  # `position`, and `yaw` if it has angles
    alternative: Array | None  # (2,), another place that fits nearly as well


def pose_prior_variances(
    scenario: Scenario, sensor: int, deviation: float
) -> dict[Parameter, float]:
    """Return the parameters that free a sensor's pose, with a deviation in the plane."""
    free = {Parameter("position", axis, sensor): deviation**2 for axis in "xy"}
    free[Parameter("position", "z", sensor)] = USUAL_HEIGHT**2
    if "bearing" in scenario.catalogue.sensors[sensor].value_names:
        free[Parameter("bias", "bearing", sensor)] = 1.0
    return free


def single_sensor_walks(fit: Fit, walks: list[Walk], sensor: int) -> list[Walk]:
    """Return walks along the fit's path with one sensor's readings, less what others share."""
    problem = fit.setup.problem
    network = problem.network
    found = []
    each = zip(
        walks, problem.split(fit.solution.path), problem.split(fit.solution.signals), strict=True
    )
    for walk, path, signals in each:
        own = walk.only(walk.sensors == sensor)
        values = own.values - signals[own.rows] @ network.split[1][sensor].T
        truth = path[:, network.motion.position]
        found.append(replace(own, values=values, path=path, truth=truth))
    return [walk for walk in found if len(walk.rows)]


def placement(scenario: Scenario, walks: list[Walk], sensor: int) -> Placement:
    """Place a sensor from walks that hold its readings alone, and have the path as their truth."""
    name = scenario.sensor_ids[sensor]
    count = sum(len(walk.rows) for walk in walks)
    if count < MIN_READINGS:
        raise InputError(
            f"{scenario.source}: {name} has {count} readings of a known path, and its "
            f"position needs {MIN_READINGS}; give the position, or leave the sensor out"
        )
    walks = [_thinned(walk, 1 + count // _REFINED_READINGS) for walk in walks]
    starts, cell = grid_search_poses(scenario, walks, sensor)
    fits = [_refined(scenario, walks, sensor, start, 4 * cell) for start in starts]
    fits.sort(key=lambda fit: fit[0])
    (least, keys), *others = fits
    rivals = [
        own["position"][:2]
        for cost, own in others
        if cost < least + _AS_GOOD
        and np.linalg.norm((own["position"] - keys["position"])[:2]) > 2 * cell
    ]
    return Placement(keys, rivals[0] if rivals else None)


def _thinned(walk: Walk, stride: int) -> Walk:
    return walk.only(slice(None, None, stride))


def grid_search_poses(
    scenario: Scenario, walks: list[Walk], sensor: int
) -> tuple[list[Keys], float]:
    """Return a sensor's poses at the best local optima of a grid, and the side of a cell."""
    network = scenario.network
    motion = scenario.motion
    own = scenario.catalogue.sensors[sensor]
    states = np.concatenate([walk.states(motion) for walk in walks])
    values = np.concatenate([walk.values for walk in walks])
    chosen = slice(None, None, 1 + len(states) // _GRID_READINGS)
    states, values = states[chosen], values[chosen]

    points = motion.point(states)
    reach = max(float(np.ptp(points, axis=0).max()), 1.0)
    if own.traits.has_range:
        reach = (1 + _RANGE_ERROR) * float(np.quantile(np.abs(values[:, 0]), 0.25)) + reach / 4
    sides = np.linspace(points.min(axis=0)[:2] - reach, points.max(axis=0)[:2] + reach, _CELLS).T
    height = points[:, 2].mean() + USUAL_HEIGHT
    places = np.stack([*np.meshgrid(*sides, indexing="ij"), np.full((_CELLS, _CELLS), height)], -1)

    # To move the sensor is to move the target the other way. Only a level sensor has one height.
    raised = replace(network, positions=np.tile([0.0, 0.0, height], (len(network.positions), 1)))
    moves = motion.at_rest((places * [1, 1, 0])[..., : motion.dims])
    sensors = np.full(len(states), sensor)
    errors = values - raised.expect(states - moves[:, :, None], sensors)[0]  # (cells, cells, k, m)
    is_angle = scenario.catalogue.is_angle[sensor]
    offsets = np.where(
        is_angle, np.angle(np.exp(1j * errors).mean(axis=2)), np.median(errors, axis=2)
    )
    if own.traits.has_range:
        limit = _RANGE_ERROR * np.abs(values[:, 0]).mean()
        offsets[..., 0] = offsets[..., 0].clip(-limit, limit)
    left = np.abs(scenario.catalogue.wrap(errors - offsets[:, :, None], sensors)).mean(axis=2)
    costs = np.log(left[..., : own.size] + 1e-9).sum(axis=-1)

    optima = np.argwhere(costs == minimum_filter(costs, size=5, mode="nearest"))
    best = sorted(map(tuple, optima), key=costs.__getitem__)[:_REFINED_PLACES]
    cell = float(np.diff(sides[:, :2]).max())
    return [_pose_keys(own, places[at], offsets[at]) for at in best], cell


def _refined(
    scenario: Scenario, walks: list[Walk], sensor: int, start: Keys, deviation: float
) -> tuple[float, Keys]:
    """Return the cost and the pose that the solver reaches from a start."""
    scenario = with_keys(scenario, {sensor: start})
    alone = replace(scenario, network=scenario.network.without_shared_signals())
    free = pose_prior_variances(scenario, sensor, deviation)
    # One sensor alone cannot tell its distance from a scale.
    setup = FitSetup(alone, walks, {}, path_is_truth=True, free=free, fits_scales=False)
    solution = setup.fit().solution
    moves = [solution.corrections[Parameter("position", axis, sensor)] for axis in "xyz"]
    position = start["position"] + moves
    if scenario.motion.dims < 3:  # Below a flat path fits as well, and sensors hang above.
        position[2] = scenario.motion.height + abs(position[2] - scenario.motion.height)
    own = scenario.catalogue.sensors[sensor]
    biases = [
        solution.corrections.get(Parameter("bias", name, sensor), 0.0) for name in own.value_names
    ]
    return solution.cost, _pose_keys(own, position, np.array(biases))


def _pose_keys(sensor: Sensor, position: Array, offsets: Array) -> Keys:
    """Return a position's key, and the yaw that takes up an offset of the bearings."""
    keys: Keys = {"position": position}
    if "bearing" in sensor.value_names:
        turn = Rotation.from_euler("z", -offsets[sensor.value_names.index("bearing")]).as_matrix()
        keys |= orientation_keys(sensor.rotation @ turn, sensor)
    return keys


def orientation_keys(rotation: Array, sensor: Sensor) -> Keys:
    """Return a sensor's new `yaw`, and its `roll` and `pitch` unless it was and stays level."""
    with catch_warnings():
        simplefilter("ignore")  # Facing straight down, roll and yaw are one turn.
        roll, pitch, yaw = Rotation.from_matrix(rotation).as_euler("xyz")
    is_level = min(rotation[2, 2], sensor.rotation[2, 2]) > 1 - 1e-12
    return {"yaw": yaw} if is_level else {"yaw": yaw, "pitch": pitch, "roll": roll}
