"""Run several selection policies on one recording, and score each against the same reference.

The reference is the ground truth. Without one it is the smoothed path of all sensors or, for
unlabelled targets, the filtered tracks of all sensors.
"""

from collections import Counter
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np

from sensorsel_ros.analysis.audit import audit
from sensorsel_ros.analysis.consistency import all_on_failure
from sensorsel_ros.analysis.dropped import Dropped
from sensorsel_ros.analysis.notes import no_truth_note, notes_on_runs
from sensorsel_ros.analysis.playback import Playback
from sensorsel_ros.analysis.playing import LoopOutcome, play
from sensorsel_ros.analysis.policies import Policies, Question, policies_for, scenario_under
from sensorsel_ros.analysis.rate_search import candidate_policies, search_lowest_rate
from sensorsel_ros.analysis.runs import ALL, LIVE, RECORDED, Comparison, Policy, Run
from sensorsel_ros.analysis.smoothing import SmoothedPath
from sensorsel_ros.analysis.without_truth import as_reference, nees_from_reference
from sensorsel_ros.common.drops import Drops
from sensorsel_ros.common.errors import InputError
from sensorsel_ros.fitting.words import described
from sensorsel_ros.metrics.history import History
from sensorsel_ros.metrics.points import Points
from sensorsel_ros.recording.excerpt import Excerpt
from sensorsel_ros.recording.odometry import with_odometry_of
from sensorsel_ros.recording.recorded import Recorded
from sensorsel_ros.recording.truth import points_at
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.refusals import REFUSALS


def compare(
    scenario: Scenario,
    excerpt: Excerpt,
    question: Question,
    *,
    may_sample: bool = False,
    progress: bool = False,
) -> Comparison:
    """Run the policies side by side, in one pass over the recording.

    If the question leaves the number of sensors open, further passes search for the lowest rate
    that suffices. With `may_sample`, only evenly spread segments of a long recording are played.
    """
    scenario = with_odometry_of(scenario, [excerpt])
    with closing(Recorded(scenario, excerpt, progress=progress)) as source:
        if RECORDED in question.methods and not source.is_live_run:
            raise InputError(f"{excerpt.path}: has no activation topic; leave out '{RECORDED}'")
        policies = policies_for(scenario, question, is_live=source.is_live_run)
        scenarios = _scenarios_to_play(scenario, policies, source)
        if source.is_live_run or scenario.selection.lifetime:
            may_sample = False  # Recorded commands and batteries would not carry over a gap.
        playback = Playback(scenario, excerpt, source, may_sample=may_sample)
        outcomes = play(playback, scenarios)
        first_outcome = outcomes[policies.requested[0]]
        truth = source.truth_at(first_outcome.history.stamps)

    smoothed = None if truth else outcomes[ALL].smoothed
    if smoothed:
        reference = as_reference(smoothed, outcomes[ALL].history.stamps)
        reference_mse = float(np.einsum("tii->t", smoothed.covariances).mean())
    else:
        reference = truth or outcomes[ALL].history.tracks
        reference_mse = None

    runs = {
        policy: _scored_run(policy, outcome, source, reference, smoothed)
        for policy, outcome in outcomes.items()
    }
    if ALL in runs and any(policy.links for policy in runs):
        all_on_slots = outcomes[ALL].all_on_slots / runs[ALL].summary.steps
        runs[ALL] = replace(runs[ALL], all_on_slots=all_on_slots)
    requested_runs = [runs[policy] for policy in policies.requested]
    if all(run.summary.nis is None for run in requested_runs):
        reason = first_outcome.drops.first or "the commanded sensors have none in it"
        raise InputError(f"{excerpt.path}: no reading could be fused; {reason}")
    further_runs = [
        runs[policy]
        for policy in policies.further
        if policy in runs and policy not in policies.requested
    ]

    live_deviation = None
    if LIVE in policies.requested:
        live_deviation = _live_deviation(runs[LIVE].history, source)
    live_audit = audit(runs[LIVE].history) if source.is_live_run else None
    notes = [] if truth else [no_truth_note(has_smoothed_path=smoothed is not None)]
    notes += notes_on_runs(requested_runs, truth, live_audit, live_deviation)
    notes += [f"{warning}." for warning in first_outcome.drops.warnings.values()]

    comparison = Comparison(
        title=str(excerpt.path),
        runs=requested_runs,
        reference=reference,
        has_truth=truth is not None,
        further_runs=further_runs,
        reference_mse=reference_mse,
        truth_warnings=source.truth_warnings,
        notes=notes,
        descriptions=source.descriptions,
        audit=live_audit,
        live_deviation=live_deviation,
        playback=None if source.is_live_run else playback,
        polling=playback.polling,
    )
    if not policies.method_to_search:
        return comparison

    def run_policy(policy: Policy) -> Run:
        outcome = play(playback, {policy: scenario_under(scenario, policy)})[policy]
        return _scored_run(policy, outcome, source, reference, smoothed)

    return _with_rate_search(comparison, policies.method_to_search, run_policy)


def _scenarios_to_play(
    scenario: Scenario, policies: Policies, source: Recorded
) -> dict[Policy, Scenario]:
    """Return the scenario of each policy of the first pass."""
    required = list(policies.requested)
    if not source.has_truth:
        required.append(ALL)  # It gives the reference.
    if source.is_live_run:
        required.append(LIVE)  # It is audited.
    scenarios = {policy: scenario_under(scenario, policy) for policy in dict.fromkeys(required)}
    for policy in policies.further:
        if policy not in scenarios:
            with suppress(InputError):  # The limits may rule it out, and nobody asked for it.
                scenarios[policy] = scenario_under(scenario, policy)
    return scenarios


def _with_rate_search(
    comparison: Comparison, method: str, run_policy: Callable[[Policy], Run]
) -> Comparison:
    """Add the runs of a search for the lowest rate at which a method comes near all sensors."""
    all_on = comparison.all_on
    if not all_on:
        return comparison
    all_on_error = comparison.error_of(all_on)
    if not all_on_error or all_on_failure(comparison):
        return comparison
    further_runs = list(comparison.further_runs)

    def measure_ratio(policy: Policy) -> float:
        try:
            run = run_policy(policy)
        except InputError:  # The scenario's other limits rule it out.
            return np.inf
        further_runs.append(run)
        return comparison.error_of(run) / all_on_error

    known_ratios = {
        run.policy: comparison.error_of(run) / all_on_error
        for run in comparison.all_runs
        if run.policy.method == method and run.policy.rate and not run.policy.max_error
    }
    all_on_rate = all_on.all_on_slots or all_on.sensors_per_step
    candidates = candidate_policies(
        method, all_on_rate, comparison.polling, plans_links=all_on.all_on_slots is not None
    )
    search_lowest_rate(candidates, all_on_rate, known_ratios, measure_ratio)
    return replace(comparison, further_runs=further_runs)


def _scored_run(
    policy: Policy,
    outcome: LoopOutcome,
    source: Recorded,
    reference: Points,
    smoothed: SmoothedPath | None,
) -> Run:
    """Score a loop against the reference. `smoothed` is that reference, if it is such a path."""
    history = outcome.history
    summary = history.summary(outcome.drops.counts + source.drops.counts, reference)
    planning_ms = None
    if outcome.planning_seconds:
        planning_ms = 1e3 * outcome.planning_seconds / summary.steps
    dropped = _dropped_readings(outcome, source)
    outliers = sum(drop.count for drop in dropped if drop.cause == "outlier")
    reference_nees = 0.0
    if smoothed:
        reference_nees = nees_from_reference(history, reference, smoothed.covariances)
    return Run(
        policy=policy,
        history=history,
        summary=summary,
        planning_ms=planning_ms,
        dropped=dropped,
        limit_kept_share=_share_within_limit(history, reference, policy.max_error),
        unreached_share=outcome.unreached_steps / summary.steps,
        gated_share=outliers / (outcome.tried.total() or 1),
        learnt=described(history.scenario.sensor_ids, outcome.learnt),
        held_out_nis=outcome.held_out_nis,
        reference_nees=reference_nees,
    )


def _share_within_limit(history: History, reference: Points, limit: float | None) -> float | None:
    """Return the share of the estimates that lie within `limit` metres of the reference."""
    if not limit:
        return None
    errors, _ = history.each_error(reference)
    errors = errors[np.isfinite(errors)]
    return float((errors <= limit).mean()) if len(errors) else None


def _dropped_readings(outcome: LoopOutcome, source: Recorded) -> list[Dropped]:
    """Return what the recording's reader and the tracker dropped, the largest share first."""
    ids = outcome.history.scenario.sensor_ids
    in_recording = source.delivered.copy()
    for (sensor, _), count in source.drops.by_sensor.items():
        if sensor is not None:
            in_recording[sensor] += count

    dropped = []
    for drops in (source.drops, outcome.drops):
        for (sensor, cause), count in _biased_as_outliers(drops).items():
            if sensor is None:
                total = 0
            elif drops is source.drops:
                total = in_recording[sensor]
            elif cause in REFUSALS:  # The gate sees at most one reading of a sensor in a step.
                total = outcome.tried[sensor]
            else:
                total = outcome.received[sensor]
            name = None if sensor is None else ids[sensor]
            detail = drops.details.get((sensor, cause), "")
            dropped.append(Dropped(name, cause, count, max(total, count), detail))
    return sorted(dropped, key=lambda drop: (drop.sensor is None, -drop.share, drop.cause))


def _biased_as_outliers(drops: Drops) -> Counter[tuple[int | None, str]]:
    """Return the counts by sensor and cause, with `biased` added to `outlier`.

    A sensor is shut out as biased because it kept failing the gate, so the two are one finding.
    """
    counts = drops.by_sensor.copy()
    for sensor, cause in drops.by_sensor:
        if cause == "biased":
            counts[sensor, "outlier"] += counts.pop((sensor, cause))
    return counts


def _live_deviation(repeated: History, source: Recorded) -> float | None:
    """Return the largest distance in metres between a repeated run's estimates and the bag's."""
    tracks = repeated.tracks
    stored = points_at(source.estimates, repeated.stamps, repeated.scenario.motion.dims)
    distances = np.linalg.norm(tracks.less(stored, tracks.rows_in(stored)), axis=1)
    return float(np.nanmax(distances)) if np.isfinite(distances).any() else None
