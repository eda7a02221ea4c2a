"""Which maps to keep: those with which the parts held out are tracked better."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from sensorsel_ros.calibration.held_out import WORSE_RATIO, Fold, tracked, tracked_part
from sensorsel_ros.calibration.mapping import Kernels, Mapper, offset_gains, visited
from sensorsel_ros.calibration.scenario_writer import with_maps
from sensorsel_ros.calibration.score import SCORE_TOLERANCE, TrackErrors, scored_steps, z_score
from sensorsel_ros.calibration.walks import Walk
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.workers import Team
from sensorsel_ros.filtering.mirror import mirror_warnings
from sensorsel_ros.scenario.maps_file import SiteMaps
from sensorsel_ros.scenario.scenario import Scenario

_Pair = tuple[TrackErrors, TrackErrors]  # without maps, and with them

_MARGIN = 2.0  # times the tracking error. Nearer to the paths, a preference would bias the track.
_LIKELY = 1.0  # standard errors; five to one that the gain is real
_FINER = 9.0  # A path must be three times finer than a pattern, to say where that lies.
_FEWEST_STEPS = 24  # held out by place, to say anything
_NO_HELP = "tracking with them was no better on data held out"


@dataclass(frozen=True, eq=False)
class MapChoice:
    """The maps that are written, and those that stood for them in each fold."""

    maps: SiteMaps | None
    fold_maps: Sequence[SiteMaps | None]
    metrics: dict[str, dict[str, dict[str, float]]] | None = None
    """By `time` and by `place`, `without` the sensors' maps and `with` them: rmse and nees."""
    notes: list[str] = field(default_factory=list)
    why_no_maps: str = ""  # if no sensor has a map


def choose_maps(
    team: Team, scenario: Scenario, walks: Sequence[Walk], folds: Sequence[Fold]
) -> MapChoice:
    """Map what a fitted scenario leaves of the errors, and where the walks went, if that helps."""
    mapper = Mapper(scenario, walks)
    position = list(scenario.motion.position)
    path_variance = np.concatenate([w.covariances[:, position, position] for w in walks]).mean()
    kernels = {
        group: own
        for group, own in mapper.kernels().items()
        if max(kernel.length for kernel in own) ** 2 > _FINER * path_variance
    }
    check = _Check(team, scenario, folds, kernels)
    drafts = check.drafts([None] * len(folds))
    no_pattern = "the errors show no pattern by place that the path is fine enough to locate"
    choice = MapChoice(None, [None] * len(folds), why_no_maps=no_pattern)
    error = check.plain.rmse
    if any(draft.sensors for draft in drafts):
        by_time = check.plain.consistent, check.outcome(drafts).consistent
        by_place = check.by_place()
        pairs = {"time": by_time, "place": by_place} if by_place else {"time": by_time}
        metrics = {
            name: {"without": plain.metrics, "with": mapped.metrics}
            for name, (plain, mapped) in pairs.items()
        }
        maps = mapper.maps(kernels) if check.helps(drafts, by_time, by_place) else {}
        if maps:
            note = f"The errors of {len(maps)} of the sensors are mapped by place."
            choice = MapChoice(SiteMaps(maps), drafts, metrics, [note])
            error = by_time[1].rmse
        else:
            note = "Maps of the sensors' errors did not help on data held out."
            choice = replace(choice, metrics=metrics, notes=[note], why_no_maps=_NO_HELP)

    # The preference pays on the rare run that meets a mirror image.
    if scenario.motion.dims == 1 or not (choice.maps or mirror_warnings(scenario)):
        return choice

    def with_visited(maps: SiteMaps | None, walks: Sequence[Walk]) -> SiteMaps:
        return replace(maps or SiteMaps(), visited=visited(scenario.motion, walks, _MARGIN * error))

    each = zip(choice.fold_maps, folds, strict=True)
    return MapChoice(
        with_visited(choice.maps, walks),
        [with_visited(maps, fold.rest) for maps, fold in each],
        choice.metrics,
        [*choice.notes, "The track leans to where the recordings went."],
        choice.why_no_maps,
    )


class _Check:
    """Maps made without each fold's part, and how that part is then tracked."""

    def __init__(
        self, team: Team, scenario: Scenario, folds: Sequence[Fold], kernels: Kernels
    ) -> None:
        self._team = team
        self._scenario = scenario
        self._folds = folds
        self._kernels = kernels
        self._mappers = [Mapper(scenario, fold.rest) for fold in folds]
        self._parts = [tracked_part(fold.held_out) for fold in folds]
        self.plain = tracked(team, [(scenario, part) for part in self._parts])

    def drafts(self, used: Sequence[Callable[[Array], Array] | None]) -> list[SiteMaps]:
        """Map, for each fold, the sensors that are heard in it, from the places that are used."""
        each = zip(self._mappers, self._folds, used, strict=True)
        calls = [
            partial(mapper.maps, self._kernels, set(fold.held_out.sensors), own, is_draft=True)
            for mapper, fold, own in each
        ]
        return [SiteMaps(maps) for maps in self._team.results(calls)]

    def outcome(self, drafts: Sequence[SiteMaps]) -> TrackErrors:
        each = zip(self._parts, drafts, strict=True)
        return tracked(self._team, [(with_maps(self._scenario, maps), part) for part, maps in each])

    def by_place(self) -> _Pair | None:
        """Track where the maps have no data: each fold's lose the half that it is most in."""
        motion = self._scenario.motion
        places = [motion.point(walk.path[scored_steps(walk)])[:, :2] for walk in self._parts]
        middle = np.median(np.vstack(places), axis=0)
        axis = np.linalg.svd(np.vstack(places) - middle, full_matrices=False)[2][0]
        axes = [axis if _beyond(middle, axis, own).mean() < 0.5 else -axis for own in places]
        halves = [partial(_beyond, middle, own) for own in axes]
        unseen = np.concatenate([~half(own) for half, own in zip(halves, places, strict=True)])
        if unseen.sum() < _FEWEST_STEPS:
            return None
        mapped = self.outcome(self.drafts(halves))
        return self.plain.consistent.only(unseen), mapped.consistent.only(unseen)

    def helps(self, drafts: Sequence[SiteMaps], by_time: _Pair, by_place: _Pair | None) -> bool:
        """Tell whether maps predict the readings held out, and the tracks gain by that.

        Both must hold. A map may help a few short tracks by chance. And where the sensors stand
        close together, a true map can still mislead, as its slopes pass for the geometry's.
        """
        plain, mapped = by_time
        if (plain.scores - mapped.scores).mean() < SCORE_TOLERANCE:
            return False
        if (
            by_place and by_place[1].rmse > WORSE_RATIO * by_place[0].rmse
        ):  # A draw is the best there.
            return False
        gains = [
            offset_gains(
                self._scenario.network, with_maps(self._scenario, maps).network, fold.held_out
            )
            for fold, maps in zip(self._folds, drafts, strict=True)
        ]
        return z_score(np.concatenate(gains)) > _LIKELY


def _beyond(middle: Array, axis: Array, points: Array) -> Array:
    return np.asarray((points - middle) @ axis > 0)
