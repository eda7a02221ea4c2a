"""A comparison as rows: for the terminal and the report, for JSON, and for spreadsheets."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from sensorsel_ros.analysis.runs import Comparison, Run
from sensorsel_ros.analysis.verdict import describe_battery_life, verdict_of
from sensorsel_ros.common.files import replacing
from sensorsel_ros.common.numbers import format_number
from sensorsel_ros.metrics.points import Points
from sensorsel_ros.metrics.summary import summary_values
from sensorsel_ros.model.motion import NANOSECONDS

_MAX_DISPLAYED_TARGETS = 50  # about a screenful; the JSON has them all


def display_tables(comparison: Comparison) -> list[list[list[str]]]:
    """Return the table of the runs, and one of any labelled targets. Each begins with a header."""
    cells_by_run = [_run_cells(comparison, run) for run in comparison.runs_by_cost]
    header = list(cells_by_run[0])
    run_table = [header, *(list(cells.values()) for cells in cells_by_run)]
    target_table = _target_table(comparison)
    return [run_table, target_table] if target_table else [run_table]


def _target_table(comparison: Comparison) -> list[list[str]]:
    """Return each target's RMSE in each requested run, or nothing without labelled targets."""
    targets_by_run = [run.summary.targets or {} for run in comparison.runs]
    names = list(dict.fromkeys(name for targets in targets_by_run for name in targets))
    if not names:
        return []
    title = "RMSE by target, m" if comparison.has_truth else "From the smoothed path, m"
    table = [[title, *(str(run.policy) for run in comparison.runs)]]
    for name in names[:_MAX_DISPLAYED_TARGETS]:
        errors = [targets.get(name, {}).get("rmse") for targets in targets_by_run]
        table.append([name, *map(format_number, errors)])
    return table


def _run_cells(comparison: Comparison, run: Run) -> dict[str, str]:
    """Return a run's cells by their headings. Links, limits and batteries add columns."""
    summary = run.summary
    cells = {"Method": str(run.policy)}
    if comparison.metric.key == "gospa":
        cells["GOSPA, m"] = format_number(summary.gospa)
        cells["Swaps"] = "-" if summary.swaps is None else str(summary.swaps)
    if comparison.reference_mse is None:
        cells["RMSE, m"] = format_number(summary.rmse)
    else:
        cells["Expected error, m"] = format_number(comparison.error_of(run))
    busiest_share = summary.activations[run.busiest_sensor] / summary.steps
    cells |= {
        "NEES": format_number(summary.nees),
        "NIS": format_number(summary.nis),
        "Activations": str(sum(summary.activations.values())),
        "A step": format_number(run.sensors_per_step),
        "Busiest sensor": f"{run.busiest_sensor} ({busiest_share:.0%})",
        "Plan, ms": format_number(run.planning_ms, 2),
    }
    if comparison.has_links:
        cells["Exchanges a step"] = format_number(run.cost)
    if comparison.has_error_limits:
        cells["Limit kept"] = "-" if run.limit_kept_share is None else f"{run.limit_kept_share:.0%}"
    has_batteries = any(compared.battery_life for compared in comparison.all_runs)
    if comparison.has_error_limits or has_batteries:
        cells["Battery life"] = describe_battery_life(run)
    return cells


def as_json(comparison: Comparison) -> dict[str, Any]:
    """Return what `analyze --json` prints."""
    verdict = verdict_of(comparison)
    recommended = verdict.recommended.policy if verdict.recommended else None
    sample = comparison.playback.sample if comparison.playback else None
    return {
        "verdict": {
            "text": verdict.text,
            "count": recommended.sensors if recommended else None,
            "every": recommended.every if recommended else None,
            "links": recommended.links if recommended else None,
            "method": recommended.method if recommended else None,
            "max_error": recommended.max_error if recommended else None,
            "beats_turns": verdict.beats_round_robin,
            "honest": verdict.is_consistent,
            "caution": verdict.caution or None,
            "further_runs": [_run_record(run) for run in comparison.further_runs],
        },
        "read": comparison.descriptions,
        "reference": "truth" if comparison.has_truth else "all_sensors",
        "runs": [_run_record(run) for run in comparison.runs],
        "polled_every": comparison.polling.cycle if comparison.polling else None,
        "sample": sample._asdict() if sample else None,
        "audit": asdict(comparison.audit) if comparison.audit else None,
        "live_deviation": comparison.live_deviation,
        "notes": [*comparison.truth_warnings, *comparison.notes],
    }


def _run_record(run: Run) -> dict[str, Any]:
    policy = run.policy
    record: dict[str, Any] = {"method": policy.method, "count": policy.sensors}
    if policy.every > 1:
        record["every"] = policy.every
    if policy.links:
        record["links"] = policy.links
    return {
        **record,
        **summary_values(run.summary, run.history.metric),
        "busiest": run.busiest_sensor,
        "planning_ms": run.planning_ms,
        "max_error": policy.max_error,
        "limit_kept": run.limit_kept_share,
        "energy": run.energy_per_step * run.summary.steps,
        "battery_life": run.battery_life,
        "learnt": run.learnt,
        "held_out_nis": run.held_out_nis,
        "dropped": [asdict(drop) for drop in run.dropped],
    }


def write_summary(comparison: Comparison, path: Path) -> None:
    """Write a CSV file with a row per run, and a column of activations per sensor."""
    first_keys = ["method", "count", "steps", "rmse", "nees", "nis", "busiest", "planning_ms"]
    optional_keys = []
    if comparison.has_error_limits:
        optional_keys += ["max_error", "limit_kept", "energy", "battery_life"]
    if comparison.metric.key == "gospa":
        optional_keys += ["gospa", "swaps"]
    if comparison.has_links:
        optional_keys.append("links")

    activation_headings = [f"activations {name}" for name in comparison.scenario.sensor_ids]
    rows = []
    for run in comparison.runs:
        record = _run_record(run)
        row = [record.get(key) for key in first_keys]
        row += record["activations"].values()
        row += [record.get(key) for key in optional_keys]
        rows.append(row)
    write_csv(path, [*first_keys, *activation_headings, *optional_keys], rows)


def write_steps(comparison: Comparison, path: Path) -> None:
    """Write a CSV file with a row per run and step, and with several targets, per track."""
    scenario = comparison.scenario
    optional_keys = []
    if comparison.has_error_limits:
        optional_keys.append("max_error")
    if scenario.targets:
        optional_keys.append("target")
    if comparison.has_links:
        optional_keys.append("links")

    axes = "xyz"[: scenario.motion.dims]
    header = ["method", "count", "time", *axes, "error", "nees", "active", *optional_keys]
    rows = (
        row
        for run in comparison.runs
        for row in _step_rows(run, comparison.reference, optional_keys)
    )
    write_csv(path, header, rows)


def _step_rows(run: Run, reference: Points, optional_keys: list[str]) -> Iterator[list[Any]]:
    policy = run.policy
    history = run.history
    tracks = history.tracks
    ids = history.scenario.sensor_ids
    errors, nees = history.each_error(reference)
    numbers = np.column_stack([tracks.positions, errors, nees])
    is_unlabelled = history.metric.key == "gospa"
    names = [int(name) if is_unlabelled else name for name in tracks.names]

    for step, (stamp, active) in enumerate(zip(history.stamps, history.active(), strict=True)):
        seconds = int(stamp) / NANOSECONDS
        awake = " ".join(ids[sensor] for sensor in active)
        rows = tracks.at(step)
        for target, values in zip(tracks.name_indices[rows], numbers[rows].tolist(), strict=True):
            cells = [None if np.isnan(value) else value for value in values]
            extras = {"max_error": policy.max_error, "target": names[target], "links": policy.links}
            optional_cells = [extras[key] for key in optional_keys]
            yield [policy.method, policy.sensors, seconds, *cells, awake, *optional_cells]


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with replacing(path) as file:
        writer = csv.writer(file)
        writer.writerow(header)
        writer.writerows([_spreadsheet_safe(cell) for cell in row] for row in rows)


def _spreadsheet_safe(cell: Any) -> Any:
    """Put an apostrophe before a text that a spreadsheet would take for a formula or a number."""
    if isinstance(cell, str) and cell and (cell[0] in "=+-@\t\r" or cell[0].isdigit()):
        return f"'{cell}"
    return cell
