"""What a case is, and how one trial of it is measured."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml

from sensorsel_ros import Recording, Summary, analyze, calibrate, smooth

METHODS = ("auto", "round_robin", "all")
SMOOTH = "smooth"
"""Stands beside the methods: the smoothed path, with all sensors on."""

Document = dict[str, Any]
"""A scenario, as dicts and lists."""

Metrics = dict[str, float]
"""By name; see `results.METRICS`."""

_LONGEST_GAP = 3.0  # times the truth's usual spacing, or a second, that is still interpolated


@dataclass(frozen=True)
class Fit:
    """A calibration, which several cases may share. Equal names mean the same one."""

    name: str
    inputs: Callable[[], tuple[Document, list[Recording]]]


@dataclass(frozen=True)
class Case:
    """One line of the table. It has a stored row for each of its methods."""

    name: str
    trial: Callable[[int, Path | None], dict[str, Metrics]]
    """Takes a seed or a start, from 0, and the fitted scenario. Returns metrics by method."""
    trials: int
    fit: Fit | None = None
    needs: Path | None = None
    """The folder of its recordings. Without that, it is skipped."""
    may_stop_early: bool = False
    """Whether one trial will do if it repeats the stored one, as nothing has then changed.

    That does not hold where a rare event, which only some trials have, decides the result.
    """


class Setting(NamedTuple):
    """How the scenario is prepared before it tracks."""

    name: str
    learns: bool = True
    is_calibrated: bool = False
    has_truth: bool = False  # in the calibration

    @property
    def methods(self) -> tuple[str, ...]:
        return (*METHODS, SMOOTH) if self.learns else METHODS

    def applied(self, document: Document) -> Document:
        if self.learns:
            return document
        return {**document, "fusion": {**document.get("fusion", {}), "learn": False}}


AS_GIVEN = Setting("as given")
NO_LEARNING = Setting("no learning", learns=False)
WITH_TRUTH = Setting("calibrated with truth", is_calibrated=True, has_truth=True)
WITHOUT_TRUTH = Setting("calibrated without truth", is_calibrated=True)
SETTINGS = (AS_GIVEN, NO_LEARNING, WITH_TRUTH, WITHOUT_TRUTH)


def read_document(path: Path) -> Document:
    return yaml.safe_load(path.read_text(encoding="utf-8"))


def save_fit(fit: Fit, path: Path) -> Path:
    """Calibrate, and write the scenario with its maps, as a user would."""
    document, recordings = fit.inputs()
    calibrate(document, recordings).save(path)
    return path


def measure(
    scenario: Document | Path,
    recording: Recording,
    methods: tuple[str, ...],
    faulty: frozenset[str] | None = None,
) -> dict[str, Metrics]:
    """Return each method's metrics on a recording that has truth.

    `faulty` are the sensors that should be named, where that is known.
    """
    live = [method for method in methods if method != SMOOTH]
    runs = analyze(scenario, recording, methods=live).runs
    found = {run.method: summary_metrics(run, faulty) for run in runs}
    if SMOOTH in methods:
        found[SMOOTH] = _smoothed_metrics(scenario, recording)
    return found


def summary_metrics(summary: Summary, faulty: frozenset[str] | None) -> Metrics:
    metrics = {
        "error": summary.error,
        "nees": summary.nees,
        "awake": sum(summary.activations.values()) / summary.steps,
    }
    if faulty is not None:
        metrics["false_alarms"] = len(summary.faults.keys() - faulty)
        metrics["missed_faults"] = len(faulty - summary.faults.keys())
    return {name: np.nan if value is None else float(value) for name, value in metrics.items()}


def _smoothed_metrics(scenario: Document | Path, recording: Recording) -> Metrics:
    """Return the smoothed path's RMSE, and its mean NEES: e^T P^-1 e for an error e."""
    path = smooth(scenario, recording)
    dims = path.positions.shape[1]
    errors = path.positions - _truth_at(recording.truth, path.stamps / 1e9, dims)  # (R, dims)
    is_known = np.isfinite(errors).all(axis=1)
    errors = errors[is_known]
    weighted = np.linalg.solve(path.covariances[is_known], errors[..., None])[..., 0]
    return {
        "error": float(np.sqrt(np.mean(np.sum(errors**2, axis=1)))),
        "nees": float(np.mean(np.sum(errors * weighted, axis=1))),
    }


def _truth_at(truth: Any, times: np.ndarray, dims: int) -> np.ndarray:
    """Return true positions (R, dims) from a CSV file or from columns, with NaN in their gaps."""
    if isinstance(truth, Path):
        truth = np.genfromtxt(truth, delimiter=",", names=True)
    known, rows = np.unique(truth["time"], return_index=True)
    axes = [np.interp(times, known, truth[axis][rows], np.nan, np.nan) for axis in "xyz"[:dims]]

    gaps = np.diff(known)
    gap_around = gaps[np.clip(np.searchsorted(known, times) - 1, 0, len(gaps) - 1)]
    is_in_gap = gap_around > max(1.0, _LONGEST_GAP * np.median(gaps))
    return np.where(is_in_gap[:, None], np.nan, np.column_stack(axes))
