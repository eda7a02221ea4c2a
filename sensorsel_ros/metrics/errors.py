"""How tracks are judged against the truth: by RMSE, or by GOSPA if they have no labels."""

from typing import Any, NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.numbers import short
from sensorsel_ros.metrics.gospa import paired, swaps_of
from sensorsel_ros.metrics.points import Points
from sensorsel_ros.scenario.scenario import Scenario


class Match(NamedTuple):
    """Tracks beside their truth. NaN stands where there is none."""

    offsets: Array  # (R, dims), each estimate less its truth
    by_step: Array  # (T,), the metric
    swaps: int = 0


class Metric:
    """The RMSE of a single target. The other metrics are defined by how they differ."""

    name = "RMSE"
    step_name: str | None = None  # of one step's value, unless that is a plain distance
    key: str | None = None  # the first of its `own_figures`
    explanation = ""

    def match(self, tracks: Points, truth: Points) -> Match:
        offsets = tracks.less(truth, tracks.rows_in(truth))
        return Match(offsets, np.sqrt(tracks.step_means(np.linalg.norm(offsets, axis=1) ** 2)))

    def own_figures(self, tracks: Points, match: Match, nees: Array) -> dict[str, Any]:
        """Return the fields of `Summary` that only this metric fills."""
        return {}


class LabelledRmse(Metric):
    """Each track is judged by the truth of its name."""

    step_name, key = "RMSE", "targets"

    def own_figures(self, tracks: Points, match: Match, nees: Array) -> dict[str, Any]:
        errors, targets = np.linalg.norm(match.offsets, axis=1), {}
        for name, rows in tracks.paths():
            rmse, mean_nees = pooled(errors[rows], nees[rows])
            targets[name] = {"steps": len(rows), "rmse": rmse, "nees": mean_nees}
        return {"targets": targets}


class Gospa(Metric):
    """Each track is judged by the truth that the best assignment of its step gives it."""

    name, step_name, key = "GOSPA", "GOSPA", "gospa"

    def __init__(self, cutoff: float) -> None:
        self._cutoff = cutoff
        self.explanation = (
            "GOSPA is the root of the tracks' summed squared errors, in which a missed target "
            f"or a false track counts as {short(cutoff / 2**0.5)} m. RMSE leaves those out. "
            "Swaps counts how often a target's track number changed."
        )

    def match(self, tracks: Points, truth: Points) -> Match:
        rows, gospa = np.full(len(tracks.steps), -1), np.full(len(tracks.known), np.nan)
        for step in np.flatnonzero(truth.known).tolist():
            mine, theirs = tracks.at(step), truth.at(step)
            points = tracks.positions[mine], truth.positions[theirs]
            gospa[step], own, other = paired(*points, self._cutoff)
            rows[mine.start + own] = theirs.start + other
        return Match(tracks.less(truth, rows), gospa, swaps_of(tracks, truth, self._cutoff))

    def own_figures(self, tracks: Points, match: Match, nees: Array) -> dict[str, Any]:
        gospa = pooled(match.by_step, tracks.step_means(nees))[0]
        return {"gospa": gospa, "swaps": None if gospa is None else match.swaps}


def metric_for(scenario: Scenario) -> Metric:
    if (targets := scenario.targets) is None:
        return Metric()
    return Gospa(targets.cutoff) if targets.is_unlabelled else LabelledRmse()


def nees_of(offsets: Array, covariances: Array) -> Array:
    """Return the normalised estimation error squared of each offset (R, dims)."""
    scaled = (np.linalg.pinv(covariances) @ offsets[..., None])[..., 0]
    return (offsets * scaled).sum(axis=1)


def pooled(errors: Array, nees: Array) -> tuple[float | None, float | None]:
    """Return the RMSE and the mean NEES of those that are known."""
    if not (known := np.isfinite(errors)).any():
        return None, None
    return float(np.sqrt(np.mean(errors[known] ** 2))), float(np.mean(nees[known]))
