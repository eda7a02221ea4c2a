"""A comparison as rows: for the terminal, for JSON and for spreadsheets."""

import csv
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from sensorsel_ros.analysis.runs import Comparison, Run
from sensorsel_ros.analysis.verdict import life_in_words, verdict_of
from sensorsel_ros.common.files import replacing
from sensorsel_ros.common.numbers import figure
from sensorsel_ros.metrics.points import Points
from sensorsel_ros.metrics.summary import summary_values
from sensorsel_ros.model.motion import NANOSECONDS

_LISTED = 50  # targets in a table for people


def for_people(comparison: Comparison) -> list[list[list[str]]]:
    """Return the table of the runs, and one of any labelled targets. Each has its header."""
    runs = [_cells(comparison, run) for run in comparison.by_energy]
    by_run = [list(runs[0]), *(list(cells.values()) for cells in runs)]
    each = [run.summary.targets or {} for run in comparison.runs]
    names = list(dict.fromkeys(name for own in each for name in own))[:_LISTED]
    rows = [[name, *(figure(own.get(name, {}).get("rmse")) for own in each)] for name in names]
    title = "RMSE by target, m" if comparison.has_truth else "From the smoothed path, m"
    header = [title, *(str(run.policy) for run in comparison.runs)]
    return [by_run, [header, *rows]] if rows else [by_run]


def _cells(comparison: Comparison, run: Run) -> dict[str, str]:
    """Return a run's cells by their headings. Limits and batteries add columns."""
    summary = run.summary
    swaps = "-" if summary.swaps is None else str(summary.swaps)
    unlabelled = {"GOSPA, m": figure(summary.gospa), "Swaps": swaps}
    cells = {
        "Method": str(run.policy),
        **(unlabelled if comparison.metric.key == "gospa" else {}),
        **_error_cell(comparison, run),
        "NEES": figure(summary.nees),
        "NIS": figure(summary.nis),
        "Activations": str(sum(summary.activations.values())),
        "A step": figure(run.per_step),
        "Busiest sensor": f"{run.busiest} ({summary.activations[run.busiest] / summary.steps:.0%})",
        "Plan, ms": figure(run.planning_ms, 2),
    }
    if _has_links(comparison):
        cells["Exchanges a step"] = figure(run.expense)
    if _has_limits(comparison):
        cells["Limit kept"] = "-" if run.held is None else f"{run.held:.0%}"
    if _has_limits(comparison) or any(one.battery_life for one in comparison.all_runs):
        cells["Battery life"] = life_in_words(run)
    return cells


def _error_cell(comparison: Comparison, run: Run) -> dict[str, str]:
    if comparison.doubt is None:
        return {"RMSE, m": figure(run.summary.rmse)}
    return {"Expected error, m": figure(comparison.error_of(run))}


def as_json(comparison: Comparison) -> dict[str, Any]:
    verdict = verdict_of(comparison)
    sample = comparison.playback.sample if comparison.playback else None
    return {
        "verdict": {
            "text": verdict.text,
            "count": verdict.enough and verdict.enough.policy.sensors,
            "every": verdict.enough and verdict.enough.policy.every,
            "links": verdict.enough and verdict.enough.policy.links,
            "method": verdict.enough and verdict.enough.policy.method,
            "max_error": verdict.enough and verdict.enough.policy.max_error,
            "beats_turns": verdict.beats_turns,
            "honest": verdict.is_honest,
            "caution": verdict.caution or None,
            "further_runs": [_record(run) for run in comparison.further],
        },
        "read": comparison.descriptions,
        "reference": "truth" if comparison.has_truth else "all_sensors",
        "runs": [_record(run) for run in comparison.runs],
        "polled_every": comparison.polling and comparison.polling.cycle,
        "sample": sample._asdict() if sample else None,
        "audit": asdict(comparison.audit) if comparison.audit else None,
        "live_deviation": comparison.deviation,
        "notes": [*comparison.truth_warnings, *comparison.notes],
    }


def _record(run: Run) -> dict[str, Any]:
    return {
        "method": run.policy.method,
        "count": run.policy.sensors,
        **({"every": run.policy.every} if run.policy.every > 1 else {}),
        **({"links": run.policy.links} if run.policy.links else {}),
        **summary_values(run.summary, run.history.metric),
        "busiest": run.busiest,
        "planning_ms": run.planning_ms,
        "max_error": run.policy.max_error,
        "limit_kept": run.held,
        "energy": run.energy * run.summary.steps,
        "battery_life": run.battery_life,
        "learnt": run.learnt,
        "held_out_nis": run.held_out,
        "dropped": [asdict(one) for one in run.dropped],
    }


def write_summary(comparison: Comparison, path: Path) -> None:
    """Write a row per run, with a column of activations per sensor."""
    keys = ("method", "count", "steps", "rmse", "nees", "nis", "busiest", "planning_ms")
    ids = comparison.runs[0].history.scenario.sensor_ids
    later = ("max_error", "limit_kept", "energy", "battery_life") * _has_limits(comparison)
    later += ("gospa", "swaps") * (comparison.metric.key == "gospa")
    later += ("links",) * _has_links(comparison)
    rows = (
        [*map(one.get, keys), *one["activations"].values(), *map(one.get, later)]
        for one in map(_record, comparison.runs)
    )
    write_csv(path, [*keys, *(f"activations {name}" for name in ids), *later], rows)


def _has_limits(comparison: Comparison) -> bool:
    return any(run.policy.max_error for run in comparison.runs)


def _has_links(comparison: Comparison) -> bool:
    return any(run.slots is not None for run in comparison.runs)


def write_steps(comparison: Comparison, path: Path) -> None:
    """Write a row per run and step, and with several targets, per track."""
    scenario = comparison.runs[0].history.scenario
    later = ["max_error"] * _has_limits(comparison) + ["target"] * bool(scenario.targets)
    later += ["links"] * _has_links(comparison)
    axes = "xyz"[: scenario.motion.dims]
    rows = (row for run in comparison.runs for row in _step_rows(run, comparison.reference, later))
    write_csv(path, ["method", "count", "time", *axes, "error", "nees", "active", *later], rows)


def _step_rows(run: Run, reference: Points, later: list[str]) -> Iterable[list[Any]]:
    history, tracks, ids = run.history, run.history.tracks, run.history.scenario.sensor_ids
    numbers = np.column_stack([tracks.positions, *history.each_error(reference)])
    are_numbered = history.metric.key == "gospa"
    names = [int(name) if are_numbered else name for name in tracks.names]
    for step, (stamp, active) in enumerate(zip(history.stamps, history.active(), strict=True)):
        awake, own = " ".join(ids[sensor] for sensor in active), tracks.at(step)
        for who, row in zip(tracks.who[own], numbers[own].tolist(), strict=True):
            cells = [None if np.isnan(value) else value for value in row]
            extra = {"max_error": run.policy.max_error, "target": names[who]}
            extra["links"] = run.policy.links
            yield [*run.policy[:2], int(stamp) / NANOSECONDS, *cells, awake, *map(extra.get, later)]


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with replacing(path) as file:
        writer = csv.writer(file)
        writer.writerow(header)
        writer.writerows([_as_text(cell) for cell in row] for row in rows)


def _as_text(cell: Any) -> Any:
    """Keep a spreadsheet from taking an id for a formula or a number."""
    if isinstance(cell, str) and cell and (cell[0] in "=+-@\t\r" or cell[0].isdigit()):
        return f"'{cell}"
    return cell
