"""Which maps to keep: those with which the stretches held out are tracked better."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np

from sensorsel_ros.calibration.held_out import WORSE, Outcome, standard_errors
from sensorsel_ros.calibration.mapping import Kernels, Mapper, offset_gains, visited
from sensorsel_ros.calibration.recipes import Fits, Recipe
from sensorsel_ros.calibration.trials import Trials, is_clearly_better
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.filtering.mirror import mirror_warnings
from sensorsel_ros.scenario.maps_file import SiteMaps

_Pair = tuple[Outcome, Outcome]  # without maps, and with them

_MARGIN = 2.0  # times the tracking error. Nearer to the paths, a preference would bias the track.
_MATERIAL = 0.05  # of the error
_LIKELY = 1.0  # standard errors
_FINER = 9.0  # A path must be three times finer than a pattern, to say where that lies.
_FEWEST_STEPS = 24  # held out by place, to say anything


@dataclass(frozen=True, eq=False)
class Choice:
    """What is written, and what stood for it in each fold."""

    recipe: Recipe
    maps: SiteMaps | None
    of_folds: Sequence[SiteMaps | None]
    figures: dict[str, dict[str, dict[str, float]]] | None = None
    """By `time` and by `place`, `without` the sensors' maps and `with` them: rmse and nees."""
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class _Trial:
    recipe: Recipe
    kernels: Kernels  # of the types that are mapped
    maps: Sequence[SiteMaps]  # of each fold
    outcome: Outcome  # without a hidden error
    baked_in: float = 0.0  # m^2 on each axis: maps from a fitted path keep that path's error

    @property
    def hidden_error(self) -> float:
        return max(self.outcome.hidden_error(), self.baked_in)

    @property
    def honest(self) -> Outcome:
        return self.outcome.with_hidden_error(self.hidden_error)


class MapTrials:
    """Tries maps on top of the fit to all walks."""

    def __init__(self, fits: Fits, trials: Trials) -> None:
        self._fits, self._trials = fits, trials
        self._folds, self._partial_fits = trials.folds, trials.fits
        doubts = [np.einsum("tii->ti", walk.doubts[walk.is_known]) for walk in fits.walks]
        self._path_doubt = float(np.concatenate(doubts).mean())  # m^2 on each axis; 0 with truth
        self._mapper = cache(lambda fits, recipe: Mapper(fits.scenario(recipe), fits.walks))

    def chosen(self, recipe: Recipe) -> Choice:
        """Add what helps to a plain recipe."""
        recipe = replace(recipe, hidden_error=0.0)
        plain = best = _Trial(recipe, {}, [SiteMaps()] * len(self._folds), self._trials(recipe))
        figures, notes = None, []
        if mapped := self._best_maps(plain):
            by_time, by_place = (plain.honest, mapped.honest), self._by_place(plain, mapped)
            best = mapped if self._helps(mapped, by_time, by_place) else plain
            figures = {
                name: {"without": pair[0].figures, "with": pair[1].figures}
                for name, pair in (("time", by_time), ("place", by_place))
                if pair
            }
            if best is plain:
                notes.append("Maps of the sensors' errors did not help on data held out.")
        maps = SiteMaps(self._mapper(self._fits, best.recipe).maps(best.kernels))
        if maps.sensors:
            notes.append(f"The errors of {len(maps.sensors)} of the sensors are mapped by place.")
        best, maps = self._with_paths(best, maps)
        notes += ["The track leans to where the recordings went."] * bool(maps.visited)
        recipe = replace(best.recipe, hidden_error=best.hidden_error)
        return Choice(
            recipe, maps if maps.sensors or maps.visited else None, best.maps, figures, notes
        )

    def _best_maps(self, plain: _Trial) -> _Trial | None:
        """Add each type's maps in turn. Detours that maps explain may need no blocked paths."""
        found = []
        for recipe in dict.fromkeys([plain.recipe, replace(plain.recipe, blocked=())]):
            best = replace(plain, recipe=recipe)
            for group, kernels in self._mapper(self._fits, recipe).kernels().items():
                if max(one.length for one in kernels) ** 2 < _FINER * self._path_doubt:
                    continue
                every = {**best.kernels, group: kernels}
                maps = self._maps(recipe, every, [None] * len(self._folds))
                if sum(len(one.sensors) for one in maps) > sum(len(o.sensors) for o in best.maps):
                    found.append(trial := self._trial(recipe, every, maps))
                    best = min(best, trial, key=_score)
        return min(found, key=_score, default=None)

    def _helps(self, mapped: _Trial, by_time: _Pair, by_place: _Pair | None) -> bool:
        """Tell whether maps do clear good on data held out, and no clear harm.

        A few short tracks seldom show a small gain. Their many readings do, if the maps' offsets
        bring what is expected of them nearer. That counts only if most of the slow error is the
        place's; otherwise a map learns what merely lasted.
        """
        if _growth(by_time) > 1 + _MATERIAL or is_clearly_better(*by_time):
            return False
        if by_place and _growth(by_place) > WORSE:  # There they can only be expected to draw.
            return False
        if _growth(by_time) < 1 - _MATERIAL and is_clearly_better(*by_time[::-1]):
            return True
        if not any(one.place > one.lasting for own in mapped.kernels.values() for one in own):
            return False
        gains = []
        for fits, fold, maps in zip(self._partial_fits, self._folds, mapped.maps, strict=True):
            plain, own = (fits.scenario(mapped.recipe, one).network for one in (None, maps))
            gains.append(offset_gains(plain, own, fold.held_out))
        return standard_errors(np.concatenate(gains)) > _LIKELY

    def _by_place(self, plain: _Trial, mapped: _Trial) -> _Pair | None:
        """Track where the maps have no data: each fold's lose the half that it is most in."""
        motion = self._fits.scenario(plain.recipe).motion
        places = [fold.places(motion) for fold in self._folds]
        middle = np.median(np.vstack(places), axis=0)
        axis = np.linalg.svd(np.vstack(places) - middle, full_matrices=False)[2][0]
        axes = [
            axis if 2 * _beyond(middle, axis, own).sum() < len(own) else -axis for own in places
        ]
        mapped_halves = [partial(_beyond, middle, own) for own in axes]
        unseen = np.concatenate(
            [~half(own) for half, own in zip(mapped_halves, places, strict=True)]
        )
        if unseen.sum() < _FEWEST_STEPS:
            return None
        maps = self._maps(mapped.recipe, mapped.kernels, mapped_halves)
        outcome = self._trial(mapped.recipe, mapped.kernels, maps).outcome
        outcome = outcome.with_hidden_error(mapped.hidden_error)
        return plain.honest.only(unseen), outcome.only(unseen)

    def _with_paths(self, best: _Trial, maps: SiteMaps) -> tuple[_Trial, SiteMaps]:
        """Add the preference for where targets go.

        It pays on the rare run that meets a mirror image, which a few stretches seldom show. So
        where that is a risk, or there is a maps file anyway, it only has to do no harm.
        """
        scenario, margin = self._fits.scenario(best.recipe), _MARGIN * best.outcome.figures["rmse"]
        if scenario.motion.dims == 1:
            return best, maps
        each = zip(best.maps, self._folds, strict=True)
        with_paths = [
            replace(own, visited=visited(scenario.motion, fold.rest, margin)) for own, fold in each
        ]
        trial = self._trial(best.recipe, best.kernels, with_paths)
        is_wanted = maps.sensors or mirror_warnings(scenario)
        if is_clearly_better(trial.honest, best.honest) or (
            is_wanted and not is_clearly_better(best.honest, trial.honest)
        ):
            return trial, replace(maps, visited=visited(scenario.motion, self._fits.walks, margin))
        return best, maps

    def _maps(
        self, recipe: Recipe, kernels: Kernels, used: Sequence[Callable[[Array], Array] | None]
    ) -> list[SiteMaps]:
        """Map, for each fold, the sensors that are heard in it."""
        calls = [
            partial(self._mapper(fits, recipe).maps, kernels, set(fold.held_out.sensors), own)
            for fits, fold, own in zip(self._partial_fits, self._folds, used, strict=True)
        ]
        return [SiteMaps(maps) for maps in self._trials.results(calls)]

    def _trial(self, recipe: Recipe, kernels: Kernels, maps: Sequence[SiteMaps]) -> _Trial:
        pairs = zip(self._partial_fits, maps, strict=True)
        (outcome,) = self._trials.track([fits.scenario(recipe, own) for fits, own in pairs])
        return _Trial(recipe, kernels, maps, outcome, self._path_doubt * bool(kernels))


def _score(trial: _Trial) -> float:
    return float(trial.honest.scores.mean())


def _growth(pair: _Pair) -> float:
    return pair[1].figures["rmse"] / pair[0].figures["rmse"]


def _beyond(middle: Array, axis: Array, points: Array) -> Array:
    return np.asarray((points - middle) @ axis > 0)
