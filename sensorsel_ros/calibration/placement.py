"""Locate one sensor from its readings of a known path.

The solver finds only the nearest local optimum. So a coarse grid of positions is searched first,
and the solver refines the best few.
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

AMBIGUITY_MARGIN = 3.0
"""A second position is reported if its log likelihood is within this: a twentieth as likely."""

_GRID_CELLS = 40  # along each side of the grid
# Readings that are used, spread over the run. Neighbours share their errors, so more add little.
_GRID_READINGS = 100
_REFINEMENT_READINGS = 300
_REFINED_POSES = 3  # enough for a position, its mirror image and one more
_MAX_RANGE_ERROR = 0.2  # of a range, that its bias and its excess range may add up to


class Placement(NamedTuple):
    """Where a sensor's readings put it."""

    keys: Keys  # `position`, and its orientation if it measures bearings
    alternative: Array | None  # (2,), another position that fits nearly as well


def pose_prior_variances(
    scenario: Scenario, sensor: int, deviation: float
) -> dict[Parameter, float]:
    """Return the prior variances that free a sensor's pose, given a horizontal deviation."""
    variances = {Parameter("position", axis, sensor): deviation**2 for axis in "xy"}
    variances[Parameter("position", "z", sensor)] = USUAL_HEIGHT**2
    if "bearing" in scenario.catalogue.sensors[sensor].value_names:
        variances[Parameter("bias", "bearing", sensor)] = 1.0  # rad^2; it stands for the yaw
    return variances


def single_sensor_walks(fit: Fit, walks: list[Walk], sensor: int) -> list[Walk]:
    """Return one sensor's readings, with the fit's path as their truth.

    `walks` must match the fit's, step for step. The fitted signals that sensors share, such as the
    time of emission, are subtracted from the values.
    """
    problem = fit.setup.problem
    network = problem.network
    paths = problem.split(fit.solution.path)
    shared_signals = problem.split(fit.solution.signals)
    loadings = network.split[1][sensor]
    sensor_walks = []
    for walk, path, signals in zip(walks, paths, shared_signals, strict=True):
        part = walk.only(walk.sensors == sensor)
        if len(part.rows):
            values = part.values - signals[part.rows] @ loadings.T
            truth = path[:, network.motion.position]
            sensor_walks.append(replace(part, values=values, path=path, truth=truth))
    return sensor_walks


def placement(scenario: Scenario, walks: list[Walk], sensor: int) -> Placement:
    """Locate a sensor from walks that hold its readings alone, and have the path as their truth."""
    count = sum(len(walk.rows) for walk in walks)
    if count < MIN_READINGS:
        name = scenario.sensor_ids[sensor]
        raise InputError(
            f"{scenario.source}: {name} has {count} readings of a known path, and its "
            f"position needs {MIN_READINGS}; give the position, or leave the sensor out"
        )
    thinning = slice(None, None, 1 + count // _REFINEMENT_READINGS)
    walks = [walk.only(thinning) for walk in walks]
    starts, cell_side = grid_search_poses(scenario, walks, sensor)
    candidates = [_refined_pose(scenario, walks, sensor, start, 4 * cell_side) for start in starts]
    candidates.sort(key=lambda candidate: candidate[0])

    best_cost, best_pose = candidates[0]
    for cost, pose in candidates[1:]:
        distance = np.linalg.norm((pose["position"] - best_pose["position"])[:2])
        if cost < best_cost + AMBIGUITY_MARGIN and distance > 2 * cell_side:
            return Placement(best_pose, pose["position"][:2])
    return Placement(best_pose, None)


def grid_search_poses(
    scenario: Scenario, walks: list[Walk], sensor: int
) -> tuple[list[Keys], float]:
    """Return a sensor's poses at the best local optima of a grid, and the side of a cell.

    A cell's cost is that of Laplace errors with an unknown offset and scale: the log of the mean
    absolute residual about the median, summed over the sensor's values.
    """
    network = scenario.network
    motion = scenario.motion
    model = scenario.catalogue.sensors[sensor]
    states = np.concatenate([walk.states(motion) for walk in walks])
    values = np.concatenate([walk.values for walk in walks])
    thinning = slice(None, None, 1 + len(states) // _GRID_READINGS)
    states = states[thinning]
    values = values[thinning]

    points = motion.point(states)
    margin = max(float(np.ptp(points, axis=0).max()), 1.0)
    if model.kind_definition.has_range:
        short_range = float(np.quantile(np.abs(values[:, 0]), 0.25))
        margin = (1 + _MAX_RANGE_ERROR) * short_range + margin / 4
    low = points.min(axis=0)[:2] - margin
    high = points.max(axis=0)[:2] + margin
    axes = np.linspace(low, high, _GRID_CELLS).T
    height = points[:, 2].mean() + USUAL_HEIGHT
    heights = np.full((_GRID_CELLS, _GRID_CELLS), height)
    grid = np.stack([*np.meshgrid(*axes, indexing="ij"), heights], -1)  # (cells, cells, 3)

    # Moving the sensor equals moving the target the other way, so one call covers the whole grid.
    # The sensor stays above the origin, as a target in a plane cannot be moved in height.
    positions = np.tile([0.0, 0.0, height], (len(network.positions), 1))
    shifts = motion.at_rest((grid * [1, 1, 0])[..., : motion.dims])
    sensors = np.full(len(states), sensor)
    expected = replace(network, positions=positions).expect(states - shifts[:, :, None], sensors)[0]
    errors = values - expected  # (cells, cells, k, m)

    circular_means = np.angle(np.exp(1j * errors).mean(axis=2))
    is_angle = scenario.catalogue.is_angle[sensor]
    offsets = np.where(is_angle, circular_means, np.median(errors, axis=2))
    if model.kind_definition.has_range:
        limit = _MAX_RANGE_ERROR * np.abs(values[:, 0]).mean()
        offsets[..., 0] = offsets[..., 0].clip(-limit, limit)
    residuals = scenario.catalogue.wrap(errors - offsets[:, :, None], sensors)
    spreads = np.abs(residuals).mean(axis=2)
    costs = np.log(spreads[..., : model.size] + 1e-9).sum(axis=-1)

    local_minima = np.argwhere(costs == minimum_filter(costs, size=5, mode="nearest"))
    best_cells = sorted(map(tuple, local_minima), key=costs.__getitem__)[:_REFINED_POSES]
    cell_side = float(np.diff(axes[:, :2]).max())
    return [_pose_keys(model, grid[cell], offsets[cell]) for cell in best_cells], cell_side


def _refined_pose(
    scenario: Scenario, walks: list[Walk], sensor: int, start: Keys, deviation: float
) -> tuple[float, Keys]:
    """Return the cost and the pose that the solver reaches from a start with this deviation."""
    scenario = with_keys(scenario, {sensor: start})
    independent = replace(scenario, network=scenario.network.without_shared_signals())
    free = pose_prior_variances(scenario, sensor, deviation)
    # One sensor alone cannot tell its distance from a scale.
    setup = FitSetup(independent, walks, {}, path_is_truth=True, free=free, fits_scales=False)
    solution = setup.fit().solution

    shift = [solution.corrections[Parameter("position", axis, sensor)] for axis in "xyz"]
    position = start["position"] + shift
    if scenario.motion.dims < 3:  # Below a flat path fits as well as above, where sensors hang.
        position[2] = scenario.motion.height + abs(position[2] - scenario.motion.height)
    model = scenario.catalogue.sensors[sensor]
    biases = [
        solution.corrections.get(Parameter("bias", name, sensor), 0.0) for name in model.value_names
    ]
    return solution.cost, _pose_keys(model, position, np.array(biases))


def _pose_keys(sensor: Sensor, position: Array, offsets: Array) -> Keys:
    """Return the `position` key, and the orientation that absorbs the bearing's offset, if any."""
    keys: Keys = {"position": position}
    if "bearing" in sensor.value_names:
        bearing_offset = offsets[sensor.value_names.index("bearing")]
        yaw_rotation = Rotation.from_euler("z", -bearing_offset).as_matrix()
        keys |= orientation_keys(sensor.rotation @ yaw_rotation, sensor)
    return keys


def orientation_keys(rotation: Array, sensor: Sensor) -> Keys:
    """Return a sensor's new `yaw`, and its `roll` and `pitch` unless it was and stays level."""
    with catch_warnings():
        simplefilter("ignore")  # Facing straight down is gimbal lock, where any solution will do.
        roll, pitch, yaw = Rotation.from_matrix(rotation).as_euler("xyz")
    is_level = min(rotation[2, 2], sensor.rotation[2, 2]) > 1 - 1e-12
    return {"yaw": yaw} if is_level else {"yaw": yaw, "pitch": pitch, "roll": roll}
