"""Check a fit on the parts held out, and find the error that its covariances leave out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sensorsel_ros.calibration.fit import Fit, SiteCorrections
from sensorsel_ros.calibration.held_out import Fold, tracked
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
    hidden_error: float  # m^2 on each axis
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
    of_parameters: float,
    delay: float,
) -> Check:
    """Track with the scenario as it was `before`, and with the fitted one.

    `uncorrected` is the fitted one without the site's corrections and maps. `of_parameters` is the
    variance on each axis that their errors add to a track. The truth was late by `delay` seconds.
    """
    setup = fit.setup
    motion = uncorrected.motion
    uncorrected = with_hidden_error(uncorrected, 0.0)
    speeds = np.vstack([walk.path[:, motion.velocity] for walk in walks])
    of_delay = delay**2 * float((speeds**2).sum(axis=1).mean()) / motion.dims

    # Truth shows the parameters' errors in those of a track. A fitted path shares them instead, and
    # maps that are made from it keep its own.
    unseen = 0.0 if setup.path_is_truth else of_parameters
    baked_in = 0.0
    if not setup.path_is_truth and maps.maps and maps.maps.sensors:
        baked_in = float(fit.solution.covariances[:, motion.position, motion.position].mean())

    if not folds:
        seen = 0.0
        if setup.path_is_truth and sum(scored_steps(walk).sum() for walk in walks) >= BATCH_COUNT:
            fitted = with_corrections(uncorrected, site.corrections, setup.fitted_sensors)
            seen = Scorer(walks).outcome(fitted).hidden_error()
        return Check(seen + unseen + of_delay, None)

    runs = []
    all_on = []
    for fold, drafts in zip(folds, maps.fold_maps, strict=True):
        corrected = with_corrections(
            uncorrected, _without(fold.held_out, fit, site), setup.fitted_sensors
        )
        scenario = with_maps(corrected, drafts)
        runs.append((scenario, fold.held_out))
        all_on.append(Scorer([fold.held_out]).outcome(scenario))
    after = tracked(team, runs)
    seen = max(after.hidden_error(), TrackErrors.joined(all_on).hidden_error())
    hidden_error = seen + unseen + baked_in

    as_given = tracked(team, [(before, fold.held_out) for fold in folds], learns=True)
    metrics = {
        "before": replace(as_given, squared_errors=as_given.squared_errors + unseen).metrics,
        "after": replace(after, squared_errors=after.squared_errors + unseen)
        .with_hidden_error(hidden_error)
        .metrics,
    }
    return Check(hidden_error + of_delay, metrics)


def _without(held_out: Walk, fit: Fit, site: SiteCorrections) -> Corrections:
    """Return the site's corrections, fitted anew without the readings of a part."""
    setup = fit.setup
    if setup.has_blocked_paths or not site.corrections:  # Their biases are part of their shape.
        return site.corrections
    rest = []
    for walk in fit.walks():
        steps = walk.first_step + walk.rows - held_out.first_step
        is_same = walk.recorded_truth is held_out.recorded_truth and walk.target == held_out.target
        is_held = is_same & (steps >= 0) & (steps < len(held_out))
        if not is_held.all():
            rest.append(walk.only(~is_held))
    problem = replace(setup, walks=rest).problem
    prior = ParameterPrior(site.parameters, site.prior_variances)
    solution = solve(problem, prior, fit.solution.variances, start=site.corrections, rounds=2)
    return {key: value for key, value in solution.corrections.items() if value}
