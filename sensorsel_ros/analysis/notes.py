"""The notes under a comparison's table: what a reader must know to interpret its numbers."""

from collections.abc import Sequence

from sensorsel_ros.analysis.audit import Audit
from sensorsel_ros.analysis.dropped import describe_drops, name_sensors
from sensorsel_ros.analysis.runs import LIVE, Run
from sensorsel_ros.common.errors import listing
from sensorsel_ros.common.numbers import short
from sensorsel_ros.filtering.mirror import mirror_warnings
from sensorsel_ros.metrics.points import Points

# Shares of the steps. `max_error` is out of reach for a few steps whenever a track starts, and
# ground truth often starts a moment late. Neither is worth a note.
_NOTABLE_UNREACHED_SHARE = 0.05
_SUFFICIENT_TRUTH_COVERAGE = 0.9


def no_truth_note(*, has_smoothed_path: bool) -> str:
    """Say what the errors are measured from, in a recording without ground truth."""
    if not has_smoothed_path:
        return (
            "No ground truth: errors are distances from the all-sensor estimate, "
            "and NEES against it reads low."
        )
    return (
        "No ground truth: an expected error is the distance from the smoothed path of all sensors, "
        "with that path's own uncertainty added. The table's NEES is against that path alone, and "
        "so reads low."
    )


def notes_on_runs(
    runs: Sequence[Run], truth: Points | None, audit: Audit | None, live_deviation: float | None
) -> list[str]:
    """Return the notes on the requested runs. `audit` and `live_deviation` are a live run's."""
    notes = mirror_warnings(runs[0].history.scenario)
    if truth:
        notes += _truth_coverage_notes(runs[0], truth)
    most_active_run = max(runs, key=lambda run: run.sensors_per_step)
    notes += describe_drops(most_active_run.dropped)
    notes += _unreached_limit_notes(runs)
    notes += _fault_notes(runs)
    if audit:
        notes.append(audit.sentence)
        if any(run.policy != LIVE for run in runs):
            notes.append("Sensors that slept in the live run are silent for other methods.")
    if live_deviation is not None:
        notes.append(f"'recorded' is within {short(live_deviation, 2)} m of the live estimates.")
    return notes


def _truth_coverage_notes(run: Run, truth: Points) -> list[str]:
    """Name the steps and the targets that the errors leave out."""
    notes = []
    known = truth.known
    if known.mean() < _SUFFICIENT_TRUTH_COVERAGE:
        notes.append(
            f"The truth covers {known.sum()} of {len(known)} steps; RMSE and NEES rest on those."
        )
    tracked = run.summary.targets
    if tracked is None:
        return notes
    if without_truth := sorted(tracked.keys() - set(truth.names)):
        notes.append(f"No truth for {listing(without_truth)}; the errors leave them out.")
    if untracked := sorted(set(truth.names) - tracked.keys()):
        notes.append(f"{run.policy} never heard {listing(untracked)}; the errors leave them out.")
    return notes


def _unreached_limit_notes(runs: Sequence[Run]) -> list[str]:
    notes = []
    for run in runs:
        if run.unreached_share > _NOTABLE_UNREACHED_SHARE:
            note = f"{run.policy} was out of reach in {run.unreached_share:.0%} of the steps"
            if run.policy.sensors:
                note += f", with at most {run.policy.sensors} a step"
            notes.append(f"{note}.")
    return notes


def _fault_notes(runs: Sequence[Run]) -> list[str]:
    faults = {name: fault for run in runs for name, fault in run.summary.faults.items()}
    if not faults:
        return []
    sensors = name_sensors([f"{name} ({fault})" for name, fault in faults.items()], 20)
    policies = "; ".join(str(run.policy) for run in runs if run.summary.faults)
    return [f"Found faulty: {sensors}. That was under {policies}."]
