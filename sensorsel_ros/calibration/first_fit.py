"""A calibration's first fit: check the unit, locate unknown sensors, and fit Gaussian errors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sensorsel_ros.calibration.correlation import without_pairwise_noise
from sensorsel_ros.calibration.fit import Fit, FitSetup
from sensorsel_ros.calibration.notes import wrong_unit_message
from sensorsel_ros.calibration.paths import first_paths, no_path_error, sampled
from sensorsel_ros.calibration.placement import (
    Placement,
    placement,
    pose_prior_variances,
    single_sensor_walks,
)
from sensorsel_ros.calibration.scenario_writer import Keys, with_keys
from sensorsel_ros.calibration.snapshots import Snapshots
from sensorsel_ros.calibration.unknowns import Unknowns, sensor_extent
from sensorsel_ros.calibration.walks import MIN_READINGS, Walk
from sensorsel_ros.common.errors import InputError
from sensorsel_ros.fitting.likelihood import BLUNDER
from sensorsel_ros.model.corrections import Corrections, Parameter
from sensorsel_ros.scenario.scenario import Scenario

# The prior deviation of a position that was measured by hand, as a share of the site's extent.
_GIVEN_POSITION_ERROR = 0.05


@dataclass(frozen=True, eq=False)
class FirstFit:
    fit: Fit
    full_walks: Sequence[Walk]  # all walks with truth if only a sample was fitted, and else none
    placements: dict[int, Placement | None]  # by sensor; None if it starts from its given position
    rescaled: list[int]  # the sensors whose positions were given in another unit
    notes: list[str]
    warnings: list[str]


def first_fit(
    given: Scenario,
    walks: Sequence[Walk],
    target_corrections: Mapping[str, Corrections],
    unknowns: Unknowns,
    recording_names: str,
) -> FirstFit:
    """Fit the walks with Gaussian errors and outliers. `recording_names` is for error messages."""
    unit_factor = _position_unit_factor(given, walks, unknowns)
    paths = first_paths(given, walks, target_corrections, unknowns)
    if not paths.walks:
        raise no_path_error(given)
    scenario = _scenario_to_fit(given, unit_factor)
    if unknowns.area:
        scenario = replace(scenario, area=None)
    sample = paths.walks  # A filter's paths have been sampled already.
    sampling_notes: list[str] = []
    if paths.path_is_truth:
        sample, sampling_notes = sampled(scenario, paths.walks)
    setup = FitSetup(scenario, sample, target_corrections, paths.path_is_truth, paths.learnt)
    if not setup.fitted_sensors:
        raise InputError(
            f"{recording_names}: no sensor has {MIN_READINGS} usable readings while the path is "
            "known; record for longer, and check the sensors' frames"
        )
    setup, placements = _with_initial_positions(setup, unknowns)

    rescaled = []
    warnings = list(paths.warnings)
    if unit_factor:
        rescaled = np.flatnonzero(np.isfinite(given.network.positions).all(axis=1)).tolist()
        reason = wrong_unit_message(unit_factor)
        warnings.append(f"The fit is for other positions than those given: {reason}.")
    return FirstFit(
        fit=_with_initial_biases(setup).fit(),
        full_walks=paths.walks if sampling_notes else (),
        placements={sensor: placements.get(sensor) for sensor in unknowns.positions},
        rescaled=rescaled,
        notes=[*paths.notes, *sampling_notes],
        warnings=warnings,
    )


def _position_unit_factor(
    given: Scenario, walks: Sequence[Walk], unknowns: Unknowns
) -> float | None:
    """Return the factor that converts the positions to the truth's unit, or None if they have it.

    Without truth, either the positions or the ranges may be the ones in metres, so a mismatch
    raises InputError.
    """
    walks = [walk.only(~np.isin(walk.sensors, unknowns.missing)) for walk in walks]
    walks = [walk for walk in walks if len(walk.rows)]
    factor = Snapshots(given, walks, path_is_truth=False).unit_factor() if walks else None
    if not factor:
        return None
    with_truth = [walk.only(walk.has_truth[walk.rows]) for walk in walks]
    with_truth = [walk for walk in with_truth if len(walk.rows)]
    if not with_truth:
        raise InputError(f"{given.source}: {wrong_unit_message(factor)}")
    return Snapshots(given, with_truth, path_is_truth=True).unit_factor()


def _scenario_to_fit(given: Scenario, unit_factor: float | None) -> Scenario:
    """Return the scenario without pairwise noise, with explicit drifts, and in the truth's unit."""
    scenario = without_pairwise_noise(given)
    keys: dict[int, Keys] = {}
    for index, sensor in enumerate(scenario.catalogue.sensors):
        if sensor.drift.assumed_share:  # The drift that a filter assumes is now to be fitted.
            assumed = sensor.as_tracked().drift
            drift = {"variance": assumed.variance, "time_constant": assumed.time_constant}
            keys[index] = {"noise": assumed.white_share * sensor.noise, "drift": drift}
        if unit_factor and np.isfinite(sensor.position).all():
            keys.setdefault(index, {})["position"] = unit_factor * sensor.position
    return with_keys(scenario, keys)


def _with_initial_biases(setup: FitSetup) -> FitSetup:
    """Start each bias that may be large from its typical error against the truth.

    From 0, an angle's residuals might wrap around, and a distance's bias would be mistaken for a
    scale and a drift.
    """
    if not setup.path_is_truth:
        return setup
    problem = setup.problem
    catalogue = setup.scenario.catalogue
    linearised = problem.measurements.linearised(problem.guess, problem.guess_covariances, {}, [])
    start = dict(setup.start)
    for sensor in setup.fitted_sensors:
        errors = linearised.errors[problem.measurements.sensors == sensor]
        circular_means = np.angle(np.exp(1j * errors).mean(axis=0))
        offsets = np.where(catalogue.is_angle[sensor], circular_means, np.median(errors, axis=0))
        for column, quantity in enumerate(catalogue.quantities[sensor].tolist()):
            bias = Parameter("bias", quantity, sensor)
            is_gross = offsets[column] ** 2 > BLUNDER**2 * setup.slab_variances.get(bias, np.inf)
            is_linear = quantity and catalogue.linear[sensor]  # Padding columns have no quantity.
            if catalogue.is_angle[sensor, column] or is_linear or is_gross:
                start[bias] = float(offsets[column])
    return replace(setup, start=start)


def _with_initial_positions(
    setup: FitSetup, unknowns: Unknowns
) -> tuple[FitSetup, dict[int, Placement]]:
    """Locate the unknown sensors roughly, and free their positions for the fit."""
    if not unknowns.positions:
        return setup, {}
    scenario = setup.scenario
    _check_positions_observable(scenario, unknowns)
    to_locate = unknowns.positions if setup.path_is_truth else unknowns.missing
    walks_by_sensor = _walks_by_sensor(setup, to_locate, unknowns.missing)
    placements = {
        sensor: placement(scenario, walks_by_sensor[sensor], sensor) for sensor in to_locate
    }

    scenario = with_keys(scenario, {sensor: pose.keys for sensor, pose in placements.items()})
    extent = max(sensor_extent(scenario), 1.0)
    free = dict(setup.free)
    for sensor in unknowns.positions:
        deviation = extent if sensor in placements else extent * _GIVEN_POSITION_ERROR
        free |= pose_prior_variances(scenario, sensor, deviation)
    return replace(setup, scenario=scenario, free=free), placements


def _check_positions_observable(scenario: Scenario, unknowns: Unknowns) -> None:
    """Refuse to locate a linear sensor, or an arrival sensor with no known one to compare with."""
    catalogue = scenario.catalogue
    known_timed_count = catalogue.is_timed.sum() - catalogue.is_timed[list(unknowns.missing)].sum()
    for sensor in unknowns.positions:
        if catalogue.linear[sensor] or (catalogue.is_timed[sensor] and not known_timed_count):
            name = scenario.sensor_ids[sensor]
            raise InputError(
                f"{scenario.source}: {name}'s readings do not show its position; give it"
            )


def _walks_by_sensor(
    setup: FitSetup, sensors: Sequence[int], missing: Sequence[int]
) -> dict[int, list[Walk]]:
    """Return, for each of `sensors`, walks that hold its readings alone along a known path."""
    network = setup.scenario.network
    walks = [
        walk.without_target_corrections(network, setup.target_corrections.get(walk.target, {}))
        for walk in setup.walks
    ]
    if setup.path_is_truth and not network.catalogue.speed:
        return {
            sensor: [walk.only(walk.sensors == sensor) for walk in walks if sensor in walk.sensors]
            for sensor in sensors
        }
    # The sensors that have a position give the path, or the times of emission.
    known_parts = [walk.only(~np.isin(walk.sensors, missing)) for walk in setup.walks]
    walks = [walk for walk, part in zip(walks, known_parts, strict=True) if len(part.rows)]
    fit = replace(setup, walks=[part for part in known_parts if len(part.rows)]).fit()
    return {sensor: single_sensor_walks(fit, walks, sensor) for sensor in sensors}
