"""Calibrate from the walks of one target or of labelled ones, from the first path to the check."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sensorsel_ros.calibration.check import Check, check_fit
from sensorsel_ros.calibration.first_fit import first_fit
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
from sensorsel_ros.calibration.uncertainty import PathSensitivity, parameter_estimates
from sensorsel_ros.calibration.unknowns import Unknowns, area_around
from sensorsel_ros.calibration.walks import Walk
from sensorsel_ros.common.progress import Progress
from sensorsel_ros.common.workers import Team
from sensorsel_ros.filtering.mirror import mirror_warnings
from sensorsel_ros.model.corrections import Corrections
from sensorsel_ros.scenario.scenario import Scenario

_STAGES = 6  # that the progress counts
_STILL = 0.1  # of the distance to the sensors; their directions then change by under 6 degrees


def fit_to_walks(
    given: Scenario,
    walks: Sequence[Walk],
    own: Mapping[str, Corrections],
    unknowns: Unknowns,
    names: str,
    *,
    maps: bool,
    progress: bool,
) -> Calibration:
    """Fit the scenario of one target to the recordings of these `names`.

    `own` are the corrections that it gives each labelled target.
    """
    with Progress(_STAGES, "stage", shown=progress) as bar, team_for(walks) as team:
        try:
            return _calibration(team, given, walks, own, unknowns, names, maps, bar.update)
        except np.linalg.LinAlgError:
            raise no_path_error(given) from None


def _calibration(
    team: Team,
    given: Scenario,
    recorded: Sequence[Walk],
    own: Mapping[str, Corrections],
    unknowns: Unknowns,
    names: str,
    makes_maps: bool,
    advance: Callable[[], object],
) -> Calibration:
    first = first_fit(given, recorded, own, unknowns, names)
    is_still = _is_still(first.fit)
    advance()

    plain, shaped, mistakes = _mended(team, first.fit, advance, seeks_mistakes=not is_still)
    fit = with_correlated_excess_ranges(with_white_shapes(shaped))
    fit, site = fit.with_selected_corrections(corrects=not is_still)
    walks = fit.walks_without_target_corrections()
    if first.full_walks:  # Maps and chances of a reading gain by all of the truth.
        walks = _whole_walks(first.full_walks, fit, mistakes)
    advance()

    uncorrected = with_fitted_noise(given, fit, walks)
    if unknowns.area:
        uncorrected = _with_area(uncorrected, walks, fit.setup.path_is_truth)
    if not is_still:
        tuner = Tuner(
            with_corrections(uncorrected, site.corrections, fit.setup.fitted_sensors), walks
        )
        uncorrected = tuner.tuned(uncorrected)
    fitted = with_corrections(uncorrected, site.corrections, fit.setup.fitted_sensors)
    advance()

    folds = [] if is_still else make_folds(walks)
    unchecked = "the target hardly moved" if is_still else "the recording is too short to check any"
    why_no_maps = unchecked if makes_maps else "none were asked for"
    maps = MapChoice(None, [None] * len(folds), why_no_maps=why_no_maps)
    if folds and makes_maps:
        maps = choose_maps(team, fitted, walks, folds)
    advance()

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
        parameter_variance=0.0 if is_still else sensitivity.variance(site.covariance),
        delay=sum(mistake.delay for mistake in mistakes),
    )
    advance()

    path = np.vstack([walk.path[:, fitted.motion.position] for walk in walks])
    spread = float(np.sqrt(path.var(axis=0).sum()))  # the error of the best fixed guess
    of_places, unsure = position_notes(fitted, site, first.placements, spread)
    poor = misfit_warnings(fit, plain.misfit())
    if check.metrics and not poor:
        poor = held_out_warnings(fitted.motion.dims, spread, **check.metrics)
    warnings = [*poor, *(mistake.warning for mistake in mistakes)]
    if is_still:
        warnings.append(STATIONARY)
    warnings += [*first.warnings, *unsure, *scale_warnings(fitted), *mirror_warnings(fitted)]
    if not (folds or is_still):
        warnings.append(TOO_SHORT)
    notes = [*first.notes, *of_places, *model_notes(fit.setup, fitted, check.hidden_error)]
    notes += [*maps.notes, *sensitivity.advice()]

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
        parameters=parameter_estimates(fit.setup, site),
        target_corrections={
            key: one for key, one in site.corrections.items() if key.target is not None
        },
    )


def _mended(
    team: Team, plain: Fit, advance: Callable[[], object], *, seeks_mistakes: bool
) -> tuple[Fit, Fit, list[Mistake]]:
    """Return the fit without shapes and with them, once any mistakes are mended, and those."""
    mistakes = find_site_mistakes(plain) if seeks_mistakes else []
    if mistakes:
        plain = mistakes[-1].fit
    advance()
    shaped = with_shapes(team, plain)
    moved = find_moved_sensors(shaped) if seeks_mistakes else []
    if moved:  # A sensor that stands elsewhere can pass for a blocked one, so that is tried anew.
        last = moved[-1].fit
        start = {key: last.solution.corrections[key] for key in last.setup.free}
        setup = replace(plain.setup, walks=last.walks(), start=start, free=last.setup.free)
        plain = last if shaped is plain else setup.fit()
        shaped = with_shapes(team, plain)
    return plain, shaped, mistakes + moved


def _is_still(fit: Fit) -> bool:
    """Tell whether a path without any truth spreads little beside the distance to the sensors."""
    setup = fit.setup
    if any(walk.has_truth.any() for walk in setup.walks):
        return False
    motion = setup.scenario.motion
    path = fit.solution.path[:, motion.position]
    sensors = setup.scenario.network.positions[:, : motion.dims]
    apart = np.nan_to_num(np.linalg.norm(sensors - path.mean(axis=0), axis=1))
    nearest = np.sort(apart)[: 2 * motion.dims].mean()
    return bool(path.var(axis=0).sum() < (_STILL * nearest) ** 2)


def _whole_walks(walks: Sequence[Walk], fit: Fit, mistakes: Sequence[Mistake]) -> list[Walk]:
    """Return the whole recordings, mended as the sample that was fitted."""
    for mistake in mistakes:
        walks = mistake.repair(walks)
    return replace(fit, setup=replace(fit.setup, walks=walks)).walks_without_target_corrections()


def _with_area(scenario: Scenario, walks: Sequence[Walk], path_is_truth: bool) -> Scenario:
    """Give the scenario a box around the path, and without truth around the sensors too."""
    points = [walk.path[:, scenario.motion.position] for walk in walks]
    if not path_is_truth:
        points.append(scenario.network.positions[:, : scenario.motion.dims])
    return with_keys(scenario, {}, area_around(np.vstack(points)))


def _as_given(given: Scenario, fitted: Scenario, unknowns: Unknowns) -> Scenario:
    """Return the given scenario with what it lacked, so that it can track."""
    keys = {sensor: {"position": fitted.network.positions[sensor]} for sensor in unknowns.missing}
    has_new_area = unknowns.area and fitted.area is not None
    return with_keys(given, keys, np.asarray(fitted.area).tolist() if has_new_area else None)


def _document(
    given: Scenario,
    fitted: Scenario,
    moved: set[int],
    mistakes: Sequence[Mistake],
    maps: MapChoice,
    check: Check,
) -> dict[str, Any]:
    """Only its owner can say where a sensor stands, so the `moved` get their given places back."""
    keys: dict[int, Keys] = {one: {"position": given.network.positions[one]} for one in moved}
    for mistake in mistakes:
        keys |= {sensor: keys.get(sensor, {}) | own for sensor, own in mistake.keys.items()}
    written = with_hidden_error(with_keys(fitted, keys), check.hidden_error)
    document: dict[str, Any] = typed(written.document.value)
    if maps.maps:
        names = {fitted.sensor_ids[sensor] for sensor in moved}
        kept = {name: one for name, one in maps.maps.sensors.items() if name not in names}
        document["maps"] = replace(maps.maps, sensors=kept)
    return document
