"""What each policy would have achieved on one recording."""

from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np

from sensorsel_ros.analysis.audit import Audit, audit
from sensorsel_ros.analysis.dropped import Dropped, in_words, sensors_named
from sensorsel_ros.analysis.hindsight import as_points, unseen_nees
from sensorsel_ros.analysis.least import ladder, search
from sensorsel_ros.analysis.playback import Playback
from sensorsel_ros.analysis.playing import LoopOutcome, play
from sensorsel_ros.analysis.policies import Question, policies_for, scenario_under
from sensorsel_ros.analysis.runs import ALL, LIVE, RECORDED, Comparison, Policy, Run
from sensorsel_ros.analysis.smoothing import SmoothedPath
from sensorsel_ros.analysis.trust import breakage
from sensorsel_ros.common.errors import InputError, listing
from sensorsel_ros.common.numbers import short
from sensorsel_ros.filtering.mirror import mirror_warnings
from sensorsel_ros.fitting.words import described
from sensorsel_ros.metrics.history import History
from sensorsel_ros.metrics.points import Points
from sensorsel_ros.recording.excerpt import Excerpt
from sensorsel_ros.recording.odometry import with_odometry_of
from sensorsel_ros.recording.recorded import Recorded
from sensorsel_ros.recording.truth import points_at
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.refusals import REFUSALS

_OFTEN = 0.05  # of the steps; a limit is out of reach for a few whenever a track starts
_WELL_COVERED = 0.9  # of the steps; truth often starts a moment late, which is not worth a note


def compare(
    scenario: Scenario,
    excerpt: Excerpt,
    question: Question,
    *,
    may_sample: bool = False,
    progress: bool = False,
) -> Comparison:
    """Run the policies side by side in one pass over the recording, and then search if need be.

    If it `may_sample`, a long recording is judged by stretches of it.
    """
    scenario = with_odometry_of(scenario, [excerpt])
    with closing(Recorded(scenario, excerpt, progress=progress)) as source:
        if RECORDED in question.methods and not source.is_live_run:
            raise InputError(f"{excerpt.path}: has no activation topic; leave out '{RECORDED}'")
        asked, further, searched = policies_for(scenario, question, is_live=source.is_live_run)
        needed = [ALL] * (not source.has_truth) + [LIVE] * source.is_live_run
        scenarios = {one: scenario_under(scenario, one) for one in dict.fromkeys(asked + needed)}
        for policy in further:
            with suppress(InputError):  # The limits may rule it out, and nobody asked for it.
                scenarios[policy] = scenarios.get(policy) or scenario_under(scenario, policy)
        # Batteries and a live run's commands would not carry over a gap.
        may_sample &= not (source.is_live_run or scenario.selection.lifetime)
        playback = Playback(scenario, excerpt, source, may_sample=may_sample)
        outcomes = play(playback, scenarios)
        truth = source.truth_at(outcomes[asked[0]].history.stamps)
    path = None if truth else outcomes[ALL].smoothed
    if path:
        reference = as_points(path, outcomes[ALL].history.stamps)
    else:
        reference = truth or outcomes[ALL].history.tracks

    runs = {policy: _run(policy, one, source, reference, path) for policy, one in outcomes.items()}
    if ALL in runs and any(policy.links for policy in runs):
        full_slots = outcomes[ALL].slots_needed / runs[ALL].summary.steps
        runs[ALL] = replace(runs[ALL], full_slots=full_slots)
    if all(runs[policy].summary.nis is None for policy in asked):
        reason = outcomes[asked[0]].drops.first or "the commanded sensors have none in it"
        raise InputError(f"{excerpt.path}: no reading could be fused; {reason}")
    shown = [runs[policy] for policy in asked]
    deviation = _deviation(runs[LIVE].history, source) if LIVE in asked else None
    audited = audit(runs[LIVE].history) if source.is_live_run else None
    warned = [f"{text}." for text in outcomes[asked[0]].drops.warnings.values()]
    comparison = Comparison(
        title=str(excerpt.path),
        runs=shown,
        reference=reference,
        has_truth=truth is not None,
        further=[runs[policy] for policy in further if policy in runs and policy not in asked],
        doubt=float(np.einsum("tii->t", path.covariances).mean()) if path else None,
        truth_warnings=source.truth_warnings,
        notes=[*_without_truth(truth, path), *_notes(shown, truth, audited, deviation), *warned],
        descriptions=source.descriptions,
        audit=audited,
        deviation=deviation,
        playback=None if source.is_live_run else playback,
        polling=playback.polling,
    )

    def played(policy: Policy) -> Run:
        outcome = play(playback, {policy: scenario_under(scenario, policy)})[policy]
        return _run(policy, outcome, source, reference, path)

    return _with_least(comparison, searched, played) if searched else comparison


def _with_least(comparison: Comparison, method: str, played: Callable[[Policy], Run]) -> Comparison:
    """Add the runs that show the least with which a method comes near all sensors."""
    all_on = comparison.all_on
    if not all_on or not (least := comparison.error_of(all_on)) or breakage(comparison):
        return comparison
    further = list(comparison.further)

    def trial(policy: Policy) -> float:
        try:
            further.append(played(policy))
        except InputError:  # The scenario's other limits rule it out.
            return np.inf
        return comparison.error_of(further[-1]) / least

    known = {
        run.policy: comparison.error_of(run) / least
        for run in comparison.all_runs
        if run.policy.method == method and run.policy.rate and not run.policy.max_error
    }
    most = all_on.full_slots or all_on.per_step
    rungs = ladder(method, most, comparison.polling, of_links=all_on.full_slots is not None)
    search(rungs, most, known, trial)
    return replace(comparison, further=further)


def _run(
    policy: Policy,
    loop: LoopOutcome,
    source: Recorded,
    reference: Points,
    path: SmoothedPath | None,
) -> Run:
    summary = loop.history.summary(loop.drops.counts + source.drops.counts, reference)
    planning = 1e3 * loop.planning_seconds / summary.steps if loop.planning_seconds else None
    errors = loop.history.each_error(reference)[0]
    kept = errors[np.isfinite(errors)] <= (policy.max_error or 0.0)
    held = float(kept.mean()) if policy.max_error and len(kept) else None
    dropped, unreached = _dropped_by(loop, source), loop.unreached / summary.steps
    gated = sum(one.count for one in dropped if one.cause == "outlier") / (loop.tried.total() or 1)
    return Run(
        policy,
        loop.history,
        summary,
        planning,
        dropped,
        held,
        unreached,
        gated,
        learnt=described(loop.history.scenario.sensor_ids, loop.learnt),
        held_out=loop.held_out,
        unseen_nees=unseen_nees(loop.history, reference, path.covariances) if path else 0.0,
    )


def _dropped_by(loop: LoopOutcome, source: Recorded) -> list[Dropped]:
    """Return what the recording and the tracker dropped, the worst first.

    A step takes one reading from a sensor, so what the gate refuses is counted out of those.
    """
    ids, found = loop.history.scenario.sensor_ids, []
    unread = source.delivered.copy()
    for (sensor, _), count in source.drops.by_sensor.items():
        unread[-1 if sensor is None else sensor] += count
    for drops in (source.drops, loop.drops):
        counts = drops.by_sensor.copy()
        for sensor, cause in drops.by_sensor:
            if cause == "biased":  # Such a sensor kept failing the gate, and is now shut out.
                counts[sensor, "outlier"] += counts.pop((sensor, cause))
        for (sensor, cause), count in counts.items():
            totals = loop.tried if cause in REFUSALS else loop.received
            total = 0 if sensor is None else (unread if drops is source.drops else totals)[sensor]
            name = None if sensor is None else ids[sensor]
            detail = drops.details.get((sensor, cause), "")
            found.append(Dropped(name, cause, count, max(total, count), detail))
    return sorted(found, key=lambda one: (one.sensor is None, -one.share, one.cause))


def _deviation(live: History, source: Recorded) -> float | None:
    """Return the most metres between a repeated run's estimates and those that the bag holds."""
    tracks = live.tracks
    stored = points_at(source.estimates, live.stamps, live.scenario.motion.dims)
    apart = np.linalg.norm(tracks.less(stored, tracks.rows_in(stored)), axis=1)
    return float(np.nanmax(apart)) if np.isfinite(apart).any() else None


def _without_truth(truth: Points | None, path: SmoothedPath | None) -> list[str]:
    if truth:
        return []
    if not path:
        return [
            "No ground truth: errors are distances from the all-sensor estimate, "
            "and NEES against it reads low."
        ]
    return [
        "No ground truth: an expected error is the distance from the smoothed path of all sensors, "
        "with that path's own uncertainty added. The table's NEES is against that path alone, and "
        "so reads low."
    ]


def _notes(
    runs: Sequence[Run], truth: Points | None, audited: Audit | None, deviation: float | None
) -> list[str]:
    notes = mirror_warnings(runs[0].history.scenario)
    if truth and (known := truth.known).mean() < _WELL_COVERED:
        notes.append(
            f"The truth covers {known.sum()} of {len(known)} steps; RMSE and NEES rest on those."
        )
    if truth and (tracked := runs[0].summary.targets) is not None:
        for names, lack in (
            (tracked.keys() - set(truth.names), "No truth for"),
            (set(truth.names) - tracked.keys(), f"{runs[0].policy} never heard"),
        ):
            notes += [f"{lack} {listing(sorted(names))}; the errors leave them out."] * bool(names)
    notes += in_words(max(runs, key=lambda run: run.per_step).dropped)
    for run in runs:
        if run.unreached > _OFTEN:
            most = f", with at most {run.policy.sensors} a step" * bool(run.policy.sensors)
            notes.append(
                f"{run.policy} was out of reach in {run.unreached:.0%} of the steps{most}."
            )
    faults = {name: fault for run in runs for name, fault in run.summary.faults.items()}
    if faults:
        named = sensors_named([f"{name} ({fault})" for name, fault in faults.items()], 20)
        under = "; ".join(str(run.policy) for run in runs if run.summary.faults)
        notes.append(f"Found faulty: {named}. That was under {under}.")
    if audited:
        notes.append(audited.verdict)
        if any(run.policy != LIVE for run in runs):
            notes.append("Sensors that slept in the live run are silent for other methods.")
    if deviation is not None:
        notes.append(f"'recorded' is within {short(deviation, 2)} m of the live estimates.")
    return notes
