"""The first fit of a survey: its start, and a place for every sensor."""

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
from sensorsel_ros.calibration.unknowns import Unknowns
from sensorsel_ros.calibration.walks import MIN_READINGS, Walk
from sensorsel_ros.common.errors import InputError
from sensorsel_ros.fitting.likelihood import BLUNDER
from sensorsel_ros.model.corrections import Corrections, Parameter
from sensorsel_ros.scenario.scenario import Scenario

_TAPED = 0.05  # of the site's size, by which a position that was given may be off


@dataclass(frozen=True, eq=False)
class FirstFit:
    fit: Fit
    whole: Sequence[Walk]  # all the walks with truth, if only a sample of them was fitted
    placements: dict[int, Placement | None]  # of the sensors whose positions were to be found
    rescaled: list[int]  # the sensors whose positions were given in another unit
    notes: list[str]
    warnings: list[str]


def first_fit(
    given: Scenario,
    walks: Sequence[Walk],
    own: Mapping[str, Corrections],
    unknowns: Unknowns,
    names: str,
) -> FirstFit:
    """Fit the walks of the recordings of these `names`, with Gaussian errors and outliers."""
    unit = _unit(given, walks, unknowns)
    paths = first_paths(given, walks, own, unknowns)
    if not paths.walks:
        raise no_path_error(given)
    scenario = _to_fit(given, unit)
    if unknowns.area:
        scenario = replace(scenario, area=None)
    sample, sampling = sampled(scenario, paths.walks) if paths.path_is_truth else (paths.walks, [])
    setup = FitSetup(scenario, sample, own, paths.path_is_truth, paths.learnt)
    if not setup.fitted_sensors:
        raise InputError(
            f"{names}: no sensor has {MIN_READINGS} usable readings while the path is "
            "known; record for longer, and check the sensors' frames"
        )
    setup, found = _placed(setup, unknowns)

    rescaled = []
    warnings = list(paths.warnings)
    if unit:
        rescaled = np.flatnonzero(np.isfinite(given.network.positions).all(axis=1)).tolist()
        warnings.append(
            f"The fit is for other positions than those given: {wrong_unit_message(unit)}."
        )
    return FirstFit(
        fit=_with_start(setup).fit(),
        whole=paths.walks if sampling else (),
        placements={sensor: found.get(sensor) for sensor in unknowns.positions},
        rescaled=rescaled,
        notes=[*paths.notes, *sampling],
        warnings=warnings,
    )


def _unit(given: Scenario, walks: Sequence[Walk], unknowns: Unknowns) -> float | None:
    """Return the factor that brings the positions into the truth's unit, if they have another.

    Without truth, either they or the ranges may be the ones in metres, so that is refused.
    """
    placed = [walk.only(~np.isin(walk.sensors, unknowns.missing)) for walk in walks]
    placed = [walk for walk in placed if len(walk.rows)]
    factor = Snapshots(given, placed, path_is_truth=False).unit() if placed else None
    if not factor:
        return None
    known = [walk.only(walk.has_truth[walk.rows]) for walk in placed]
    known = [walk for walk in known if len(walk.rows)]
    if not known:
        raise InputError(f"{given.source}: {wrong_unit_message(factor)}")
    return Snapshots(given, known, path_is_truth=True).unit()


def _to_fit(given: Scenario, unit: float | None) -> Scenario:
    """Return the scenario in the form that the solver fits."""
    scenario = without_pairwise_noise(given)
    keys: dict[int, Keys] = {}
    for place, sensor in enumerate(scenario.catalogue.sensors):
        assumed = sensor.as_tracked().drift
        if sensor.drift.assumed_share:  # The drift that a filter assumes is now to be fitted.
            drift = {"variance": assumed.variance, "time_constant": assumed.time_constant}
            keys[place] = {"noise": assumed.white_share * sensor.noise, "drift": drift}
        if unit and np.isfinite(sensor.position).all():
            keys.setdefault(place, {})["position"] = unit * sensor.position
    return with_keys(scenario, keys)


def _with_start(setup: FitSetup) -> FitSetup:
    """Start a bias that may be large from its median error against the truth.

    From 0, an angle's might wrap around, and a distance's would pass for a scale and a slow error.
    """
    if not setup.path_is_truth:
        return setup
    problem = setup.problem
    catalogue = setup.scenario.catalogue
    seen = problem.measurements.linearised(problem.guess, problem.guess_covariances, {}, [])
    start = dict(setup.start)
    for sensor in setup.fitted_sensors:
        errors = seen.errors[problem.measurements.sensors == sensor]
        angles = np.angle(np.exp(1j * errors).mean(axis=0))
        offsets = np.where(catalogue.is_angle[sensor], angles, np.median(errors, axis=0))
        for column, quantity in enumerate(catalogue.quantities[sensor].tolist()):
            bias = Parameter("bias", quantity, sensor)
            is_blunder = offsets[column] ** 2 > BLUNDER**2 * setup.slab_variances.get(bias, np.inf)
            is_linear = quantity and catalogue.linear[sensor]
            if catalogue.is_angle[sensor, column] or is_linear or is_blunder:
                start[bias] = float(offsets[column])
    return replace(setup, start=start)


def _placed(setup: FitSetup, unknowns: Unknowns) -> tuple[FitSetup, dict[int, Placement]]:
    """Return the survey with the unknown positions about right, and free to be fitted."""
    scenario = setup.scenario
    catalogue = scenario.catalogue
    if not unknowns.positions:
        return setup, {}
    lacking = unknowns.positions if setup.path_is_truth else unknowns.missing
    others_timed = catalogue.is_timed.sum() - catalogue.is_timed[list(unknowns.missing)].sum()
    for sensor in unknowns.positions:
        if catalogue.linear[sensor] or (catalogue.is_timed[sensor] and not others_timed):
            name = scenario.sensor_ids[sensor]
            raise InputError(
                f"{scenario.source}: {name}'s readings do not show its position; give it"
            )

    walks = [
        walk.without_target_corrections(
            scenario.network, setup.target_corrections.get(walk.target, {})
        )
        for walk in setup.walks
    ]
    known = [walk.only(~np.isin(walk.sensors, unknowns.missing)) for walk in setup.walks]
    if setup.path_is_truth and not catalogue.speed:
        alone = {s: [w.only(w.sensors == s) for w in walks if s in w.sensors] for s in lacking}
    else:  # The others give the path, or the times of emission.
        walks = [walk for walk, own in zip(walks, known, strict=True) if len(own.rows)]
        fit = replace(setup, walks=[own for own in known if len(own.rows)]).fit()
        alone = {sensor: single_sensor_walks(fit, walks, sensor) for sensor in lacking}
    found = {sensor: placement(scenario, alone[sensor], sensor) for sensor in lacking}

    scenario = with_keys(scenario, {sensor: one.keys for sensor, one in found.items()})
    extent = max(float(np.ptp(np.nan_to_num(scenario.network.positions), axis=0).max()), 1.0)
    free = dict(setup.free)
    for sensor in unknowns.positions:
        free |= pose_prior_variances(
            scenario, sensor, extent * (1.0 if sensor in found else _TAPED)
        )
    return replace(setup, scenario=scenario, free=free), found
