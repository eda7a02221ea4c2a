"""The stages of a calibration for one target or labelled ones, from first path to final check."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sensorsel_ros.calibration.check import Check, check_fit
from sensorsel_ros.calibration.first_fit import FirstFit, first_fit
from sensorsel_ros.calibration.fit import Fit
from sensorsel_ros.calibration.held_out import make_folds, team_for
from sensorsel_ros.calibration.map_choice import MapChoice, choose_maps
from sensorsel_ros.calibration.mistakes import Mistake, find_moved_sensors, find_site_mistakes
from sensorsel_ros.calibration.noise import (
    with_correlated_excess_ranges,
    with_shapes,
    with_white_shapes,
)
from sensorsel_ros.calibration.notes import (
    STATIONARY,
    TOO_SHORT,
    held_out_warnings,
    misfit_warnings,
    model_notes,
    position_notes,
    scale_warnings,
)
from sensorsel_ros.calibration.paths import no_path_error
from sensorsel_ros.calibration.result import Calibration
from sensorsel_ros.calibration.scenario_writer import Keys, typed, with_hidden_error, with_keys
from sensorsel_ros.calibration.sensor_keys import with_corrections, with_fitted_noise
from sensorsel_ros.calibration.tuning import Tuner
from sensorsel_ros.calibration.uncertainty import (
    ParameterEstimate,
    PathSensitivity,
    parameter_estimates,
)
from sensorsel_ros.calibration.unknowns import Unknowns, area_around
from sensorsel_ros.calibration.walks import Walk
from sensorsel_ros.common.progress import Progress
from sensorsel_ros.common.workers import Team
from sensorsel_ros.filtering.mirror import mirror_warnings
from sensorsel_ros.model.corrections import Corrections
from sensorsel_ros.scenario.scenario import Scenario

_STAGE_COUNT = 6  # for the progress bar
# A target is stationary if its path spreads by less than this share of the distance to the sensors.
# The directions to them then change by under 6 degrees.
_STATIONARY_SPREAD = 0.1


def fit_to_walks(
    given: Scenario,
    walks: Sequence[Walk],
    target_corrections: Mapping[str, Corrections],
    unknowns: Unknowns,
    recording_names: str,
    *,
    maps: bool,
    progress: bool,
) -> Calibration:
    """Fit a single-target scenario to some walks, and make error `maps` if asked.

    `target_corrections` holds each labelled target's given offset and height. `recording_names` is
    for error messages.
    """
    with Progress(_STAGE_COUNT, "stage", shown=progress) as bar, team_for(walks) as team:
        try:
            first = first_fit(given, walks, target_corrections, unknowns, recording_names)
            bar.update()
            return _finish_calibration(team, given, first, unknowns, maps, bar.update)
        except np.linalg.LinAlgError:
            raise no_path_error(given) from None


def _finish_calibration(
    team: Team,
    given: Scenario,
    first: FirstFit,
    unknowns: Unknowns,
    makes_maps: bool,
    end_stage: Callable[[], object],
) -> Calibration:
    """Run the stages that follow the first fit."""
    is_moving = not _is_stationary(first.fit)

    # Find mistakes and the errors' shapes, and then select the corrections.
    gaussian_fit, shaped_fit, mistakes = _fit_mistakes_and_shapes(
        team, first.fit, end_stage, seeks_mistakes=is_moving
    )
    fit = with_correlated_excess_ranges(with_white_shapes(shaped_fit))
    fit, site = fit.with_selected_corrections(corrects=is_moving)
    if first.full_walks:  # Maps and detection probabilities gain from all of the truth.
        walks = _repaired_full_walks(first.full_walks, fit, mistakes)
    else:
        walks = fit.walks_without_target_corrections()
    end_stage()

    # Write the noise, and tune the motion. Corrections are kept apart, as each fold refits them.
    sensors = fit.setup.fitted_sensors
    uncorrected = with_fitted_noise(given, fit, walks)
    if unknowns.area:
        uncorrected = _with_area(uncorrected, walks, fit.setup.path_is_truth)
    if is_moving:
        tuner = Tuner(with_corrections(uncorrected, site.corrections, sensors), walks)
        uncorrected = tuner.tuned(uncorrected)
    fitted = with_corrections(uncorrected, site.corrections, sensors)
    end_stage()

    folds = make_folds(walks) if is_moving else []
    if folds and makes_maps:
        maps = choose_maps(team, fitted, walks, folds)
    else:
        reason = _why_maps_are_skipped(makes_maps, is_moving)
        maps = MapChoice(None, [None] * len(folds), why_no_maps=reason)
    end_stage()

    sensitivity = PathSensitivity(fit, site)
    check = check_fit(
        team,
        before=_as_given(given, fitted, unknowns),
        uncorrected=uncorrected,
        fit=fit,
        site=site,
        walks=walks,
        folds=folds,
        maps=maps,
        parameter_variance=sensitivity.variance(site.covariance) if is_moving else 0.0,
        delay=sum(mistake.delay for mistake in mistakes),
    )
    end_stage()

    path = np.vstack([walk.path[:, fitted.motion.position] for walk in walks])
    path_spread = float(np.sqrt(path.var(axis=0).sum()))  # the RMSE of the best fixed guess
    placement_notes, placement_warnings = position_notes(
        fitted, site, first.placements, path_spread
    )
    notes = [
        *first.notes,
        *placement_notes,
        *model_notes(fit.setup, fitted, check.hidden_error),
        *maps.notes,
        *sensitivity.advice(),
    ]
    # A warning of a poor fit comes first, and at most one is given.
    warnings = misfit_warnings(fit, gaussian_fit.misfit())
    if check.metrics and not warnings:
        warnings = held_out_warnings(fitted.motion.dims, path_spread, **check.metrics)
    warnings += [mistake.warning for mistake in mistakes]
    if not is_moving:
        warnings.append(STATIONARY)
    warnings += [*first.warnings, *placement_warnings]
    warnings += [*scale_warnings(fitted), *mirror_warnings(fitted)]
    if is_moving and not folds:
        warnings.append(TOO_SHORT)

    moved = {sensor for mistake in mistakes for sensor in mistake.moved}.union(first.rescaled)
    return Calibration(
        document=_document(given, fitted, moved - set(unknowns.positions), mistakes, maps, check),
        readings=fit.inlier_and_outlier_counts(),
        held_out=check.metrics,
        notes=notes,
        warnings=warnings,
        maps_held_out=maps.metrics,
        why_no_maps=maps.why_no_maps,
        walks=walks,
        parameters=[
            _from_given_position(estimate, given, fitted, unknowns)
            for estimate in parameter_estimates(fit.setup, site)
        ],
        target_corrections={
            key: value for key, value in site.corrections.items() if key.target is not None
        },
    )


def _from_given_position(
    estimate: ParameterEstimate, given: Scenario, fitted: Scenario, unknowns: Unknowns
) -> ParameterEstimate:
    """Count a found position from the given one, or from the origin if none was given.

    The solver counts it from a first placement, which the user never sees.
    """
    if estimate.kind != "position" or estimate.sensor is None:
        return estimate
    sensor = given.catalogue.index[estimate.sensor]
    if sensor not in unknowns.positions:
        return estimate
    axis = "xyz".index(estimate.quantity)
    origin = 0.0 if sensor in unknowns.missing else given.network.positions[sensor, axis]
    return replace(estimate, value=float(fitted.network.positions[sensor, axis] - origin))


def _fit_mistakes_and_shapes(
    team: Team, gaussian_fit: Fit, end_stage: Callable[[], object], *, seeks_mistakes: bool
) -> tuple[Fit, Fit, list[Mistake]]:
    """Return the fit without error shapes, the fit with them, and the mistakes repaired in both."""
    site_mistakes = find_site_mistakes(gaussian_fit) if seeks_mistakes else []
    if site_mistakes:
        gaussian_fit = site_mistakes[-1].fit
    end_stage()
    shaped_fit = with_shapes(team, gaussian_fit)
    moved_sensors = find_moved_sensors(shaped_fit) if seeks_mistakes else []
    if moved_sensors:  # A wrong position can look like blocked paths, so shapes are fitted again.
        repaired = moved_sensors[-1].fit
        if shaped_fit is gaussian_fit:
            gaussian_fit = repaired
        else:
            free = repaired.setup.free
            start = {parameter: repaired.solution.corrections[parameter] for parameter in free}
            setup = replace(gaussian_fit.setup, walks=repaired.walks(), start=start, free=free)
            gaussian_fit = setup.fit()
        shaped_fit = with_shapes(team, gaussian_fit)
    return gaussian_fit, shaped_fit, site_mistakes + moved_sensors


def _is_stationary(fit: Fit) -> bool:
    """Tell whether a path without any truth spreads little, beside the distance to the sensors."""
    setup = fit.setup
    if any(walk.has_truth.any() for walk in setup.walks):
        return False
    motion = setup.scenario.motion
    path = fit.solution.path[:, motion.position]
    sensors = setup.scenario.network.positions[:, : motion.dims]
    distances = np.nan_to_num(np.linalg.norm(sensors - path.mean(axis=0), axis=1))
    distance_to_nearest = np.sort(distances)[: 2 * motion.dims].mean()
    return bool(path.var(axis=0).sum() < (_STATIONARY_SPREAD * distance_to_nearest) ** 2)


def _repaired_full_walks(
    walks: Sequence[Walk], fit: Fit, mistakes: Sequence[Mistake]
) -> list[Walk]:
    """Return the whole recordings, with the repairs and corrections of the fitted sample."""
    for mistake in mistakes:
        walks = mistake.repair(walks)
    return replace(fit, setup=replace(fit.setup, walks=walks)).walks_without_target_corrections()


def _why_maps_are_skipped(makes_maps: bool, is_moving: bool) -> str:
    if not makes_maps:
        return "none were asked for"
    return "the recording is too short to check any" if is_moving else "the target hardly moved"


def _with_area(scenario: Scenario, walks: Sequence[Walk], path_is_truth: bool) -> Scenario:
    """Give the scenario an area around the path, and without truth around the sensors too."""
    points = [walk.path[:, scenario.motion.position] for walk in walks]
    if not path_is_truth:
        points.append(scenario.network.positions[:, : scenario.motion.dims])
    return with_keys(scenario, {}, area_around(np.vstack(points)))


def _as_given(given: Scenario, fitted: Scenario, unknowns: Unknowns) -> Scenario:
    """Return the given scenario with any positions and area that it lacked, so it can track."""
    keys = {sensor: {"position": fitted.network.positions[sensor]} for sensor in unknowns.missing}
    area = None
    if unknowns.area and fitted.area is not None:
        area = fitted.area.tolist()
    return with_keys(given, keys, area)


def _document(
    given: Scenario,
    fitted: Scenario,
    moved: set[int],
    mistakes: Sequence[Mistake],
    maps: MapChoice,
    check: Check,
) -> dict[str, Any]:
    """Return the document to write.

    Only the user can say where a sensor stands. So those that the fit `moved` get their given
    positions back, and no maps.
    """
    keys: dict[int, Keys] = {
        sensor: {"position": given.network.positions[sensor]} for sensor in moved
    }
    for mistake in mistakes:
        for sensor, further_keys in mistake.keys.items():
            keys[sensor] = keys.get(sensor, {}) | further_keys
    scenario = with_hidden_error(with_keys(fitted, keys), check.hidden_error)
    document: dict[str, Any] = typed(scenario.document.value)
    if maps.maps:
        moved_ids = {fitted.sensor_ids[sensor] for sensor in moved}
        kept = {
            sensor_id: error_map
            for sensor_id, error_map in maps.maps.sensors.items()
            if sensor_id not in moved_ids
        }
        document["maps"] = replace(maps.maps, sensors=kept)
    return document
