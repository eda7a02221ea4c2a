"""Track the stretches held out with one candidate after another, on all cores."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

from sensorsel_ros.analysis.workers import Pool
from sensorsel_ros.calibration.held_out import Fold, Outcome, standard_errors, tracked
from sensorsel_ros.calibration.recipes import Fits, Recipe
from sensorsel_ros.common.progress import Progress
from sensorsel_ros.scenario.scenario import Scenario

_Result = TypeVar("_Result")

AS_GOOD = 0.05  # in the score: the truth is then 5% less likely under a step's estimate
_WORTH_WORKERS = 0.15  # seconds a run. Some fifty follow the first, and a worker starts in two.
_SURE = 2.0  # standard errors


def is_clearly_better(one: Outcome, other: Outcome) -> bool:
    lead = other.scores - one.scores
    return bool(lead.mean() > AS_GOOD and standard_errors(lead) > _SURE)


class Trials:
    """`fits` has each fold's fit to the rest. The results do not depend on the pool's size."""

    def __init__(
        self, folds: Sequence[Fold], fits: Sequence[Fits], pool: Pool, bar: Progress
    ) -> None:
        self.folds, self.fits, self._pool, self._bar = folds, fits, pool, bar
        self._known: dict[tuple[Recipe, int], Outcome] = {}
        self._is_slow = False

    def __call__(self, recipe: Recipe) -> Outcome:
        return self._outcomes([recipe], range(len(self.folds)))[0]

    def best(self, recipes: Sequence[Recipe]) -> Recipe:
        """Return the one that scores best. Those far behind on every other fold run no further."""
        halves = self._outcomes(recipes, range(0, len(self.folds), 2))
        leader = min(halves, key=lambda half: sum(half.scores))
        each = zip(recipes, halves, strict=True)
        left = [recipe for recipe, half in each if not is_clearly_better(leader, half)]
        outcomes = dict(zip(left, self._outcomes(left, range(len(self.folds))), strict=True))
        return min(left, key=lambda recipe: outcomes[recipe].scores.mean())

    def track(self, *candidates: Sequence[Scenario], planned: bool = False) -> list[Outcome]:
        """Return the outcome of each candidate, which is a scenario for each fold."""
        runs = [(one, fold) for own in candidates for fold, one in enumerate(own)]
        results = iter(self._run(runs, planned))
        return [Outcome.joined([next(results) for _ in own]) for own in candidates]

    def _outcomes(self, recipes: Sequence[Recipe], folds: range) -> list[Outcome]:
        keys = [(one, fold) for one in recipes for fold in folds if (one, fold) not in self._known]
        runs = [(self.fits[fold].scenario(recipe), fold) for recipe, fold in keys]
        self._known.update(zip(keys, self._run(runs, False), strict=True))
        return [Outcome.joined(self._known[recipe, fold] for fold in folds) for recipe in recipes]

    def _run(self, runs: Sequence[tuple[Scenario, int]], planned: bool) -> list[Outcome]:
        calls = [partial(tracked, one, self.folds[fold].held_out, planned) for one, fold in runs]
        first: list[Outcome] = []
        while calls and not self._is_slow:
            began = time.perf_counter()
            first.append(calls.pop(0)())
            self._is_slow = time.perf_counter() - began > _WORTH_WORKERS
            self._bar.update()
        return first + self.results(calls, self._bar.update)

    def results(
        self, calls: Sequence[Callable[[], _Result]], note: Callable[[], None] = lambda: None
    ) -> list[_Result]:
        """Make calls, in the workers if runs have needed those, and `note` each as it ends."""
        found = {}
        for number, result in (self._pool if self._is_slow else Pool(1)).done(calls):
            found[number] = result
            note()
        return [found[number] for number in range(len(calls))]
