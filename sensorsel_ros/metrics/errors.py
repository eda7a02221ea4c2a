"""Compare tracks with the ground truth: by RMSE, or by GOSPA if the targets are unlabelled.

Shapes are those of `Points`: R rows of tracks over T steps.
"""

from typing import Any, NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.numbers import short
from sensorsel_ros.metrics.gospa import count_identity_switches, paired
from sensorsel_ros.metrics.points import Points
from sensorsel_ros.scenario.scenario import Scenario


class Match(NamedTuple):
    """The errors of tracks against their ground truth. They are NaN where there is no truth."""

    offsets: Array  # (R, dims), each estimated position minus the true one, in metres
    by_step: Array  # (T,), the metric's value in each step, in metres
    swaps: int = 0  # identity switches


class Metric:
    """The position RMSE of a single target, and the base class of the other metrics."""

    name = "RMSE"
    step_name: str | None = None  # labels one step's value, unless that is a plain distance
    key: str | None = None  # the field of `Summary` that holds this metric's extra result
    explanation = ""  # for reports

    def match(self, tracks: Points, truth: Points) -> Match:
        """Pair each track with the truth of the same name and step."""
        offsets = tracks.less(truth, tracks.rows_in(truth))
        squared_errors = np.linalg.norm(offsets, axis=1) ** 2
        return Match(offsets, np.sqrt(tracks.step_means(squared_errors)))

    def summary_fields(self, tracks: Points, match: Match, nees: Array) -> dict[str, Any]:
        """Return the fields of `Summary` that only this metric fills, given each row's NEES."""
        return {}


class LabelledRmse(Metric):
    """The RMSE of several named targets, which is also reported for each target."""

    step_name = "RMSE"
    key = "targets"

    def summary_fields(self, tracks: Points, match: Match, nees: Array) -> dict[str, Any]:
        errors = np.linalg.norm(match.offsets, axis=1)
        targets = {}
        for name, rows in tracks.paths():
            rmse, mean_nees = pooled(errors[rows], nees[rows])
            targets[name] = {"steps": len(rows), "rmse": rmse, "nees": mean_nees}
        return {"targets": targets}


class Gospa(Metric):
    """GOSPA, for unlabelled targets: each step's optimal assignment pairs tracks with truths."""

    name = "GOSPA"
    step_name = "GOSPA"
    key = "gospa"

    def __init__(self, cutoff: float) -> None:
        self._cutoff = cutoff
        self.explanation = (
            "GOSPA is the root of the tracks' summed squared errors, in which a missed target "
            f"or a false track counts as {short(cutoff / 2**0.5)} m. RMSE leaves those out. "
            "Swaps counts how often a target's track number changed."
        )

    def match(self, tracks: Points, truth: Points) -> Match:
        truth_of_row = np.full(len(tracks.steps), -1)
        gospa = np.full(len(tracks.known), np.nan)
        for step in np.flatnonzero(truth.known).tolist():
            track_rows = tracks.at(step)
            truth_rows = truth.at(step)
            gospa[step], paired_tracks, paired_truths = paired(
                tracks.positions[track_rows], truth.positions[truth_rows], self._cutoff
            )
            truth_of_row[track_rows.start + paired_tracks] = truth_rows.start + paired_truths
        offsets = tracks.less(truth, truth_of_row)
        return Match(offsets, gospa, count_identity_switches(tracks, truth, self._cutoff))

    def summary_fields(self, tracks: Points, match: Match, nees: Array) -> dict[str, Any]:
        gospa, _ = pooled(match.by_step, tracks.step_means(nees))
        return {"gospa": gospa, "swaps": None if gospa is None else match.swaps}


def metric_for(scenario: Scenario) -> Metric:
    targets = scenario.targets
    if targets is None:
        return Metric()
    return Gospa(targets.cutoff) if targets.is_unlabelled else LabelledRmse()


def nees_of(offsets: Array, covariances: Array) -> Array:
    """Return the normalised estimation error squared, NEES = e' P^-1 e, as (R,).

    The `offsets` e are (R, dims), and the `covariances` P are (R, dims, dims) and may be singular.
    """
    scaled = (np.linalg.pinv(covariances) @ offsets[..., None])[..., 0]
    return (offsets * scaled).sum(axis=1)


def pooled(errors: Array, nees: Array) -> tuple[float | None, float | None]:
    """Return the RMSE and the mean NEES over the finite `errors`, or Nones if there are none."""
    is_known = np.isfinite(errors)
    if not is_known.any():
        return None, None
    rmse = float(np.sqrt(np.mean(errors[is_known] ** 2)))
    return rmse, float(np.mean(nees[is_known]))
