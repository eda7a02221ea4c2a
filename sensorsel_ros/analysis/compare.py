"""What each policy would have achieved on one recording."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from sensorsel_ros.analysis.audit import Audit, audit
from sensorsel_ros.loop.closed_loop import Loop
from sensorsel_ros.loop.metrics import History, Summary, named_faults
from sensorsel_ros.loop.selector import check_plannable
from sensorsel_ros.model.arrays import Array
from sensorsel_ros.model.errors import InputError
from sensorsel_ros.model.events import Command
from sensorsel_ros.recording.recorded import Excerpt, Recorded
from sensorsel_ros.scenario.scenario import Scenario

RECORDED = "recorded"
"""The policy that repeats the commands stored in the bag of a live run."""


@dataclass(frozen=True, eq=False)
class Run:
    """One policy's outcome."""

    method: str
    count: int | None
    history: History
    summary: Summary
    planning_ms: float | None  # the mean per step

    @property
    def label(self) -> str:
        return self.method if self.count is None else f"{self.method}, {self.count} a step"

    @property
    def per_step(self) -> float:
        return sum(self.summary.activations.values()) / max(self.summary.steps, 1)

    @property
    def busiest(self) -> tuple[str, int]:
        return max(self.summary.activations.items(), key=lambda item: item[1])


@dataclass(frozen=True, eq=False)
class Comparison:
    """Several runs over the same steps."""

    title: str
    runs: list[Run]
    reference: Array  # (T, dims), what errors are measured against
    has_truth: bool
    audit: Audit | None = None
    deviation: float | None = None  # metres, the most that `recorded` differs from the live run

    @property
    def notes(self) -> list[str]:
        """What a reader must know beside the table."""
        notes = []
        if not self.has_truth:
            notes.append(
                "No ground truth: errors are distances from the all-sensor estimate, "
                "and NEES against it reads low."
            )
        for run in self.runs:
            if run.summary.faults:
                notes.append(
                    f"Faulty sensors under {run.label}: {named_faults(run.summary.faults)}."
                )
        if self.audit:
            notes.append(self.audit.verdict)
            if any(run.method != RECORDED for run in self.runs):
                notes.append("Sensors that slept in the live run are silent for other methods.")
        if self.deviation is not None:
            notes.append(f"'recorded' is within {self.deviation:.2g} m of the live estimates.")
        return notes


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
        sizes: Sequence[int | None] = [*counts] or [None]
        usual = [scenario.selection.method, "random", "all"]
        methods = methods or ([RECORDED] if source.is_live_run and not counts else usual)
        shown = list(dict.fromkeys(_policy(m, c, scenario) for m in methods for c in sizes))
        needed = [("all", None)] * (not source.has_truth) + [(RECORDED, None)] * source.is_live_run
        loops = {
            policy: _loop(scenario, *policy, bool(counts))
            for policy in dict.fromkeys(shown + needed)
        }
        everyone = tuple(range(len(scenario.catalogue)))
        while (step := source.next_step()) is not None:
            given = {"all": everyone, RECORDED: source.commands.at(step) or ()}
            for (method, _), loop in loops.items():
                # In a live run, a slow driver's reading may have come after its step.
                sense = (lambda _: source.frame(everyone)) if method == RECORDED else source.frame
                loop.step(step, sense, Command(step, (given[method],)) if method in given else None)
        stamps = loops[shown[0]].history.stamps
        truth = source.truth_at(stamps)
    reference = loops["all", None].history.positions if truth is None else truth
    runs = [_run(policy, loops[policy], source, reference) for policy in shown]
    if all(run.summary.nis is None for run in runs):
        reason = loops[shown[0]].drops.first or "the commanded sensors have none in it"
        raise InputError(f"{excerpt.path}: no reading could be fused; {reason}")
    live = loops[RECORDED, None].history if source.is_live_run else None
    deviation = None
    if live and (RECORDED, None) in shown:
        apart = np.linalg.norm(
            live.positions - source.estimates.at(stamps)[:, : scenario.motion.dims], axis=1
        )
        deviation = float(np.nanmax(apart)) if np.isfinite(apart).any() else None
    return Comparison(
        str(excerpt.path),
        runs,
        reference,
        truth is not None,
        audit(live) if live else None,
        deviation,
    )


def _policy(method: str, count: int | None, scenario: Scenario) -> tuple[str, int | None]:
    if method in ("all", RECORDED):
        return method, None
    usual = set(scenario.selection.count or ())
    return method, usual.pop() if count is None and len(usual) == 1 else count


def _loop(scenario: Scenario, method: str, count: int | None, set_count: bool) -> Loop:
    if method not in ("all", RECORDED):
        scenario = scenario.with_selection(method=method, **({"count": count} if set_count else {}))
        check_plannable(scenario)
    return Loop(scenario)


def _run(policy: tuple[str, int | None], loop: Loop, source: Recorded, reference: Array) -> Run:
    summary = loop.history.summary(loop.drops.counts + source.drops.counts, reference)
    planning = 1e3 * loop.planning_seconds / summary.steps if loop.planning_seconds else None
    return Run(*policy, loop.history, summary, planning)
