"""Decide by cross-validation which maps to keep: those with which held-out parts track better."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sensorsel_ros.calibration.held_out import WORSE_RATIO, Fold, track_walks, tracked_part
from sensorsel_ros.calibration.mapping import (
    Kernels,
    Mapper,
    PointFilter,
    offset_gains,
    visited_map,
)
from sensorsel_ros.calibration.scenario_writer import with_maps
from sensorsel_ros.calibration.score import SCORE_TOLERANCE, TrackErrors, scored_steps, z_score
from sensorsel_ros.calibration.walks import Walk
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.workers import Team
from sensorsel_ros.filtering.mirror import mirror_warnings
from sensorsel_ros.scenario.maps_file import SiteMaps
from sensorsel_ros.scenario.scenario import Scenario

# Times the tracking RMSE, around the paths. With less, the map of visits would bias the track.
_VISITED_MARGIN = 2.0
_MIN_Z_SCORE = 1.0  # standard errors; the odds are then five to one that a gain is real
# A pattern's length squared over the path's variance. To locate it, a path must be 3 times finer.
_MIN_RESOLUTION = 9.0
_MIN_UNMAPPED_STEPS = 24  # that are held out by place, to say anything

_NO_PATTERN = "the errors show no pattern by place that the path is fine enough to locate"
_NO_HELP = "tracking with them was no better on data held out"


@dataclass(frozen=True, eq=False)
class MapChoice:
    """The maps to write, and for each fold those that were made without its held-out part."""

    maps: SiteMaps | None
    fold_maps: Sequence[SiteMaps | None]
    metrics: dict[str, dict[str, dict[str, float]]] | None = None
    """Held out by `time` or by `place`, then `without` or `with` error maps: rmse and nees."""
    notes: list[str] = field(default_factory=list)
    why_no_maps: str = ""  # the reason, if no sensor has a map


class _Comparison(NamedTuple):
    """The errors of the same steps, without and with error maps."""

    base: TrackErrors
    mapped: TrackErrors

    @property
    def metrics(self) -> dict[str, dict[str, float]]:
        return {"without": self.base.metrics, "with": self.mapped.metrics}


def choose_maps(
    team: Team, scenario: Scenario, walks: Sequence[Walk], folds: Sequence[Fold]
) -> MapChoice:
    """Map a fitted scenario's residuals, and where the walks went, as far as that helps."""
    choice, rmse = _choose_error_maps(team, scenario, walks, folds)
    # A map of visits pays off on the rare run that meets a mirror image.
    if scenario.motion.dims == 1 or not (choice.maps or mirror_warnings(scenario)):
        return choice

    def with_visits(maps: SiteMaps | None, walks: Sequence[Walk]) -> SiteMaps:
        visited = visited_map(scenario.motion, walks, _VISITED_MARGIN * rmse)
        return replace(maps or SiteMaps(), visited=visited)

    return replace(
        choice,
        maps=with_visits(choice.maps, walks),
        fold_maps=[
            with_visits(maps, fold.training)
            for maps, fold in zip(choice.fold_maps, folds, strict=True)
        ],
        notes=[*choice.notes, "The track prefers the places where the recordings went."],
    )


def _choose_error_maps(
    team: Team, scenario: Scenario, walks: Sequence[Walk], folds: Sequence[Fold]
) -> tuple[MapChoice, float]:
    """Return the choice of the sensors' maps, and the held-out RMSE under that choice."""
    mapper = Mapper(scenario, walks)
    position = list(scenario.motion.position)
    path_variances = np.concatenate([walk.covariances[:, position, position] for walk in walks])
    min_squared_length = _MIN_RESOLUTION * path_variances.mean()
    kernels = {
        group: group_kernels
        for group, group_kernels in mapper.kernels().items()
        if max(kernel.length for kernel in group_kernels) ** 2 > min_squared_length
    }
    validation = _CrossValidation(team, scenario, folds, kernels)
    drafts = validation.draft_maps([None] * len(folds))
    no_maps = MapChoice(None, [None] * len(folds), why_no_maps=_NO_PATTERN)
    if not any(draft.sensors for draft in drafts):
        return no_maps, validation.base_errors.rmse

    by_time = _Comparison(validation.base_errors.consistent, validation.errors(drafts).consistent)
    by_place = validation.by_place()
    metrics = {"time": by_time.metrics}
    if by_place:
        metrics["place"] = by_place.metrics
    maps = mapper.maps(kernels) if validation.maps_help(drafts, by_time, by_place) else {}
    if not maps:
        note = "Maps of the sensors' errors did not help on data held out."
        choice = replace(no_maps, metrics=metrics, notes=[note], why_no_maps=_NO_HELP)
        return choice, validation.base_errors.rmse
    note = f"The errors of {len(maps)} of the sensors are mapped by place."
    return MapChoice(SiteMaps(maps), drafts, metrics, [note]), by_time.mapped.rmse


class _CrossValidation:
    """Makes maps from each fold's training walks, and tracks its held-out part with them."""

    def __init__(
        self, team: Team, scenario: Scenario, folds: Sequence[Fold], kernels: Kernels
    ) -> None:
        self._team = team
        self._scenario = scenario
        self._folds = folds
        self._kernels = kernels
        self._mappers = [Mapper(scenario, fold.training) for fold in folds]
        self._parts = [tracked_part(fold.held_out) for fold in folds]
        self.base_errors = track_walks(team, [(scenario, part) for part in self._parts])

    def draft_maps(self, filters: Sequence[PointFilter | None]) -> list[SiteMaps]:
        """Return each fold's maps of the sensors in its held-out part, from the filtered points."""
        calls = [
            partial(mapper.maps, self._kernels, set(fold.held_out.sensors), is_used, is_draft=True)
            for mapper, fold, is_used in zip(self._mappers, self._folds, filters, strict=True)
        ]
        return [SiteMaps(maps) for maps in self._team.results(calls)]

    def errors(self, drafts: Sequence[SiteMaps]) -> TrackErrors:
        """Track each held-out part with its fold's maps."""
        runs = [
            (with_maps(self._scenario, maps), part)
            for part, maps in zip(self._parts, drafts, strict=True)
        ]
        return track_walks(self._team, runs)

    def by_place(self) -> _Comparison | None:
        """Compare the tracks where the maps have no data. Returns None for too few such steps.

        The site is halved across the paths' principal axis. Each fold's maps are made only from the
        half in which its held-out part spends less time.
        """
        motion = self._scenario.motion
        paths = [motion.point(part.path[scored_steps(part)])[:, :2] for part in self._parts]
        centre = np.median(np.vstack(paths), axis=0)
        axis = np.linalg.svd(np.vstack(paths) - centre, full_matrices=False)[2][0]
        filters = []
        unmapped_by_fold = []
        for path in paths:
            normal = axis if _in_half_plane(centre, axis, path).mean() < 0.5 else -axis
            filters.append(partial(_in_half_plane, centre, normal))
            unmapped_by_fold.append(~_in_half_plane(centre, normal, path))
        is_unmapped = np.concatenate(unmapped_by_fold)
        if is_unmapped.sum() < _MIN_UNMAPPED_STEPS:
            return None
        mapped = self.errors(self.draft_maps(filters))
        return _Comparison(
            self.base_errors.consistent.only(is_unmapped), mapped.consistent.only(is_unmapped)
        )

    def maps_help(
        self, drafts: Sequence[SiteMaps], by_time: _Comparison, by_place: _Comparison | None
    ) -> bool:
        """Tell whether maps both predict the held-out readings, and improve the tracks.

        A map may help a few short tracks by chance. And where the sensors stand close together, a
        true map can still mislead, as its gradients are confused with those of the geometry.
        """
        if (by_time.base.scores - by_time.mapped.scores).mean() < SCORE_TOLERANCE:
            return False
        # Where they have no data, maps can at best do no harm.
        if by_place and by_place.mapped.rmse > WORSE_RATIO * by_place.base.rmse:
            return False
        scenario = self._scenario
        gains = [
            offset_gains(scenario.network, with_maps(scenario, maps).network, fold.held_out)
            for fold, maps in zip(self._folds, drafts, strict=True)
        ]
        return z_score(np.concatenate(gains)) > _MIN_Z_SCORE


def _in_half_plane(origin: Array, normal: Array, points: Array) -> Array:
    return np.asarray((points - origin) @ normal > 0)
