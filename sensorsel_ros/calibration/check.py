"""Cross-validate a fitted scenario, and estimate the error that its covariances leave out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sensorsel_ros.calibration.fit import Fit, SiteCorrections
from sensorsel_ros.calibration.held_out import Fold, track_walks
from sensorsel_ros.calibration.map_choice import MapChoice
from sensorsel_ros.calibration.scenario_writer import with_hidden_error, with_maps
from sensorsel_ros.calibration.score import BATCH_COUNT, Scorer, TrackErrors, scored_steps
from sensorsel_ros.calibration.sensor_keys import with_corrections
from sensorsel_ros.calibration.walks import Walk
from sensorsel_ros.common.workers import Team
from sensorsel_ros.fitting.least_squares import ParameterPrior
from sensorsel_ros.fitting.solver import solve
from sensorsel_ros.model.corrections import Corrections
from sensorsel_ros.scenario.scenario import Scenario


class Check(NamedTuple):
    hidden_error: float  # m^2 on each axis, for `fusion.hidden_error`
    metrics: dict[str, dict[str, float]] | None  # `before` and `after`, if any part was held out


def check_fit(
    team: Team,
    *,
    before: Scenario,
    uncorrected: Scenario,
    fit: Fit,
    site: SiteCorrections,
    walks: Sequence[Walk],
    folds: Sequence[Fold],
    maps: MapChoice,
    parameter_variance: float,
    delay: float,
) -> Check:
    """Track the held-out parts with the scenario as it was `before`, and with the fitted one.

    `uncorrected` is the fitted scenario without the site's corrections and maps, which each fold
    fits for itself. `parameter_variance` is what the corrections' errors add to a track's variance
    on each axis. The truth was late by `delay` seconds.
    """
    setup = fit.setup
    motion = uncorrected.motion
    uncorrected = with_hidden_error(uncorrected, 0.0)
    # If it is the readings that are late, so is the track, by the delay times the velocity.
    velocities = np.vstack([walk.path[:, motion.velocity] for walk in walks])
    delay_variance = delay**2 * float((velocities**2).sum(axis=1).mean()) / motion.dims

    # Against the truth, a track's measured error includes that of the parameters. A fitted path
    # shares that error instead, and maps that are made from it inherit its other errors too.
    unmeasured_variance = 0.0 if setup.path_is_truth else parameter_variance
    map_variance = 0.0
    if not setup.path_is_truth and maps.maps and maps.maps.sensors:
        map_variance = float(fit.solution.covariances[:, motion.position, motion.position].mean())

    if not folds:
        measured_variance = 0.0
        if setup.path_is_truth and sum(scored_steps(walk).sum() for walk in walks) >= BATCH_COUNT:
            fitted = with_corrections(uncorrected, site.corrections, setup.fitted_sensors)
            measured_variance = Scorer(walks).track_errors(fitted).hidden_error()
        return Check(measured_variance + unmeasured_variance + delay_variance, None)

    # The covariance must be consistent both with few sensors awake and with all of them.
    runs = []
    with_all_awake = []
    for fold, fold_maps in zip(folds, maps.fold_maps, strict=True):
        corrections = _corrections_without(fold.held_out, fit, site)
        corrected = with_corrections(uncorrected, corrections, setup.fitted_sensors)
        scenario = with_maps(corrected, fold_maps)
        runs.append((scenario, fold.held_out))
        with_all_awake.append(Scorer([fold.held_out]).track_errors(scenario))
    after = track_walks(team, runs)
    measured_variance = max(after.hidden_error(), TrackErrors.joined(with_all_awake).hidden_error())
    hidden_error = measured_variance + unmeasured_variance + map_variance

    as_given = track_walks(team, [(before, fold.held_out) for fold in folds], learns=True)
    as_given = as_given.with_reference_error(unmeasured_variance)
    after = after.with_reference_error(unmeasured_variance).with_hidden_error(hidden_error)
    metrics = {"before": as_given.metrics, "after": after.metrics}
    return Check(hidden_error + delay_variance, metrics)


def _corrections_without(held_out: Walk, fit: Fit, site: SiteCorrections) -> Corrections:
    """Return the site's corrections, refitted without the readings of a held-out part."""
    setup = fit.setup
    # The biases of blocked ranges belong to their shape, which is not refitted.
    if setup.has_blocked_paths or not site.corrections:
        return site.corrections
    training = []
    for walk in fit.walks():
        # All parts of one recording share one object as their recorded truth.
        is_same_recording = walk.recorded_truth is held_out.recorded_truth
        is_same_run = is_same_recording and walk.target == held_out.target
        rows = walk.first_step + walk.rows - held_out.first_step  # counted in the held-out part
        is_held_out = is_same_run & (rows >= 0) & (rows < len(held_out))
        if not is_held_out.all():
            training.append(walk.only(~is_held_out))
    problem = replace(setup, walks=training).problem
    prior = ParameterPrior(site.parameters, site.prior_variances)
    solution = solve(problem, prior, fit.solution.variances, start=site.corrections, rounds=2)
    return {parameter: value for parameter, value in solution.corrections.items() if value}
