"""What each policy would have achieved on one recording."""

from collections.abc import Sequence
from contextlib import closing, suppress

import numpy as np

from sensorsel_ros.analysis.audit import Audit, audit
from sensorsel_ros.analysis.dropped import dropped_by, in_words
from sensorsel_ros.analysis.runs import RECORDED, Comparison, Policy, Run
from sensorsel_ros.loop.closed_loop import Loop
from sensorsel_ros.loop.metrics import named_faults
from sensorsel_ros.loop.selector import check_plannable
from sensorsel_ros.model.arrays import Array
from sensorsel_ros.model.errors import InputError
from sensorsel_ros.model.events import Command
from sensorsel_ros.recording.excerpt import Excerpt
from sensorsel_ros.recording.recorded import Recorded
from sensorsel_ros.scenario.scenario import Scenario

_ALL, _LIVE = Policy("all"), Policy(RECORDED)
_WELL_COVERED = 0.9  # of the steps; truth often starts a moment late, which is not worth a note


def compare(
    scenario: Scenario,
    excerpt: Excerpt,
    methods: Sequence[str] = (),
    counts: Sequence[int] = (),
    *,
    progress: bool = False,
) -> Comparison:
    """Run every method at every count, side by side in one pass over the recording."""
    with closing(Recorded(scenario, excerpt, progress=progress)) as source:
        if RECORDED in methods and not source.is_live_run:
            raise InputError(f"{excerpt.path}: has no activation topic; leave out '{RECORDED}'")
        is_repeat = source.is_live_run and not counts
        names = methods or (
            [RECORDED] if is_repeat else [scenario.selection.method, "random", "all"]
        )
        sizes: Sequence[int | None] = [*counts] or [_usual_count(scenario)]
        asked = [Policy(m, None if m in ("all", RECORDED) else c) for m in names for c in sizes]
        asked = list(dict.fromkeys(asked))
        needed = [_ALL] * (not source.has_truth) + [_LIVE] * source.is_live_run
        loops = {policy: _loop(scenario, policy) for policy in dict.fromkeys(asked + needed)}
        further = [] if methods or is_repeat else _for_the_verdict(scenario, counts)
        for policy in further:
            with suppress(InputError):  # The limits may rule it out, and nobody asked for it.
                loops[policy] = loops.get(policy) or _loop(scenario, policy)
        _play(source, loops)
        truth = source.truth_at(loops[asked[0]].history.stamps)
    reference = loops[_ALL].history.positions if truth is None else truth
    runs = {policy: _run(policy, loop, source, reference) for policy, loop in loops.items()}
    if all(runs[policy].summary.nis is None for policy in asked):
        reason = loops[asked[0]].drops.first or "the commanded sensors have none in it"
        raise InputError(f"{excerpt.path}: no reading could be fused; {reason}")
    shown, deviation = [runs[policy] for policy in asked], None
    if _LIVE in asked:
        live = runs[_LIVE].history
        stored = source.estimates.at(live.stamps)[:, : scenario.motion.dims]
        apart = np.linalg.norm(live.positions - stored, axis=1)
        deviation = float(np.nanmax(apart)) if np.isfinite(apart).any() else None
    audited = audit(runs[_LIVE].history) if source.is_live_run else None
    return Comparison(
        title=str(excerpt.path),
        runs=shown,
        reference=reference,
        has_truth=truth is not None,
        further=[runs[policy] for policy in further if policy in runs and policy not in asked],
        doubts=source.doubts,
        notes=_notes(shown, truth, audited, deviation),
        descriptions=source.descriptions,
        audit=audited,
        deviation=deviation,
    )


def _usual_count(scenario: Scenario) -> int | None:
    counts = set(scenario.selection.count or ())
    return counts.pop() if len(counts) == 1 else None


def _for_the_verdict(scenario: Scenario, counts: Sequence[int]) -> list[Policy]:
    """Return taking turns, and unless counts were given, planning with fewer and with more."""
    usual, method = _usual_count(scenario), scenario.selection.method.replace("all", "auto")
    if counts or (usual is None and scenario.selection.count):
        return [Policy("round_robin", count) for count in counts] or [Policy("round_robin")]
    middle, total = usual or 2, len(scenario.catalogue)
    ladder = sorted({count for count in (middle // 2, middle, 2 * middle) if 0 < count < total})
    turns = [Policy("round_robin", middle)] * (middle < total)
    return [*turns, *(Policy(method, count) for count in ladder)]


def _loop(scenario: Scenario, policy: Policy) -> Loop:
    if policy not in (_ALL, _LIVE):
        count = {} if policy.sensors is None else {"count": policy.sensors}
        scenario = scenario.with_selection(method=policy.method, **count)
        check_plannable(scenario)
    return Loop(scenario)


def _play(source: Recorded, loops: dict[Policy, Loop]) -> None:
    everyone = tuple(range(len(next(iter(loops.values())).tracker.network.catalogue)))
    while (step := source.next_step()) is not None:
        given = {_ALL: everyone, _LIVE: source.commands.at(step) or ()}
        for policy, loop in loops.items():
            # In a live run, a slow driver's reading may have come after its step.
            sense = (lambda _: source.frame(everyone)) if policy == _LIVE else source.frame
            loop.step(step, sense, Command(step, (given[policy],)) if policy in given else None)


def _run(policy: Policy, loop: Loop, source: Recorded, reference: Array) -> Run:
    summary = loop.history.summary(loop.drops.counts + source.drops.counts, reference)
    planning = 1e3 * loop.planning_seconds / summary.steps if loop.planning_seconds else None
    return Run(policy, loop.history, summary, planning, dropped_by(loop.tracker, source))


def _notes(
    runs: Sequence[Run], truth: Array | None, audited: Audit | None, deviation: float | None
) -> list[str]:
    notes = []
    if truth is None:
        notes.append(
            "No ground truth: errors are distances from the all-sensor estimate, "
            "and NEES against it reads low."
        )
    elif (known := int(np.isfinite(truth).all(axis=1).sum())) < _WELL_COVERED * len(truth):
        notes.append(
            f"The truth covers {known} of {len(truth)} steps; RMSE and NEES rest on those."
        )
    notes += in_words(max(runs, key=lambda run: run.per_step).dropped)
    for run in runs:
        if run.summary.faults:
            notes.append(f"Faulty sensors under {run.policy}: {named_faults(run.summary.faults)}.")
    if audited:
        notes.append(audited.verdict)
        if any(run.policy != _LIVE for run in runs):
            notes.append("Sensors that slept in the live run are silent for other methods.")
    if deviation is not None:
        notes.append(f"'recorded' is within {deviation:.2g} m of the live estimates.")
    return notes
