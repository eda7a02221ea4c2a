"""Learn a site's figures beside the running filter.

As states of the filter, they would be linearised about a track that their own errors have led
astray. So each target's latest readings are fitted in one piece with its path instead, and the
evidence of those windows adds up. The filter and the planner then use the corrected figures.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.learning.adjustment import Adjustment, PathFit, adjust
from sensorsel_ros.learning.evidence import ODDS, SLIGHTLY
from sensorsel_ros.learning.figures import can_learn, prior_variances
from sensorsel_ros.learning.knowledge import Knowledge
from sensorsel_ros.learning.stretch import Stretch
from sensorsel_ros.learning.turns import Turns
from sensorsel_ros.learning.window import Window
from sensorsel_ros.model.corrections import Corrections, Parameter
from sensorsel_ros.model.network import Network
from sensorsel_ros.scenario.scenario import Scenario

_ROUNDS = 8
_CLEAN = 0.05  # of the values may be outliers in a fit that needs no second try
_HOPELESS = 0.25  # With more, the fit found a part of the readings that agree by chance.
_FAULT = 8.0  # rough deviations of a bias: 1.2 m of range, or 45 degrees
_MATERIAL = 0.5  # deviations of the noise, by which new corrections must move the values


class Lesson(NamedTuple):
    """What a fit means for the target's track."""

    shift: Array  # (n,), from the track to the fitted path's end
    explained: frozenset[int]  # sensors whose last reading fits after all
    is_news: bool  # the corrections changed enough to matter
    hidden: float  # m^2 on each axis, by which the figures' doubt may shift the track


class _Trial(NamedTuple):
    fit: PathFit
    result: Adjustment

    @property
    def score(self) -> float:
        """How well each value is predicted by the others, less what the figures had to give."""
        return float(self.fit.sites.logs.sum()) - self.result.surprise

    @property
    def outliers(self) -> float:
        return float(self.fit.sites.outliers.mean())


def learner_for(scenario: Scenario) -> "Learner | None":
    is_unlabelled = scenario.targets and scenario.targets.is_unlabelled
    learns = scenario.fusion.learn and not is_unlabelled and can_learn(scenario.network)
    return Learner(scenario.network) if learns else None


class Learner:
    """One site's, which all its targets share."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self.resume(Knowledge())

    def resume(self, knowledge: Knowledge) -> None:
        """Go on from what an earlier run had learnt."""
        self._kept = self.knowledge = knowledge  # without and with `_open`'s fit
        self._open: tuple[Window, int] | None = None  # may be fitted again; its last step so far
        self._turns = Turns()
        self.corrections: Corrections = self._chosen(knowledge)

    def study(self, window: Window, step: int, biased: set[int]) -> Lesson | None:
        """Fit a window in its turn, or at once if a further sensor is about to be called biased."""
        is_urgent = window.note_biased(biased)
        if not window.steps or not (is_urgent or self._turns.is_for(window, step)):
            return None
        window.fitted = step
        if self._open and self._open[0] is not window:
            self._keep(*self._open)
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                lesson = self._lesson(window, step, biased)
        except (np.linalg.LinAlgError, FloatingPointError):  # Absurd readings teach nothing.
            lesson = None
        was_news = bool(lesson and lesson.is_news)
        self._turns.note_fit(window, was_news=was_news)
        if not window.steps:
            return None
        window.note_fit(was_news=was_news)
        if window.is_full and window.has_moved:
            self._keep(window, step)
        return lesson

    def _keep(self, window: Window, step: int) -> None:
        self._kept, self._open = self.knowledge, None
        window.use_up(step)

    def _lesson(self, window: Window, step: int, suspects: Collection[int]) -> Lesson | None:
        stretch = Stretch(list(window.steps.values()), window.target)
        best = first = self._trial(stretch, self._kept)
        knowledge, chosen = self._after(first)
        # A ghost fits well with wrong figures, and a weak tag with the given ones, far away.
        is_accusing = self._is_accusing(chosen)
        is_new_radio = window.is_new and Parameter("offset", "rssi") in best.fit.figures
        if suspects or is_accusing or is_new_radio or best.outliers > _CLEAN:
            other = self._trial(stretch.among_sensors(), self._kept)
            lead = -ODDS if is_accusing and not self._is_accusing(self._after(other)[1]) else ODDS
            best = other if other.score > best.score + lead else best
        if own := [key for key in best.fit.figures if key.sensor in suspects]:
            others = self._kept.without(self._network, own)
            other = self._trial(stretch, others, free=own)
            if other.score - 2 * ODDS * len(own) > best.score:
                best, self._kept = other, others
        if best.outliers > _HOPELESS:
            best = self._trial(stretch.among_sensors(), Knowledge())
            if best.outliers > _CLEAN:
                return None
            # The site has changed.
            self._kept = self._kept.without(self._network, best.fit.figures)
        fit, before = best.fit, self.corrections
        if best is not first:
            knowledge, chosen = self._after(best)
        if faulty := self._beyond_belief(best.result.corrections) | self._beyond_belief(chosen):
            window.leave_out(faulty)
            return None
        self.knowledge, self.corrections, self._open = knowledge, chosen, (window, step)
        change = [self.corrections.get(key, 0.0) - before.get(key, 0.0) for key in fit.figures]
        moved = (fit.values.slopes @ change) ** 2 / fit.values.noise
        outliers = dict(zip(fit.values.sensors.tolist(), fit.sites.outliers.tolist(), strict=True))
        return Lesson(
            shift=fit.path[-1] - stretch.steps[-1].mean,
            explained=frozenset(sensor for sensor, chance in outliers.items() if chance < 0.5),
            is_news=bool(moved.mean() > _MATERIAL**2),
            hidden=self._hidden(fit),
        )

    def _after(self, trial: _Trial) -> tuple[Knowledge, Corrections]:
        knowledge = self._kept.after(self._network, trial.result.evidence * (1 / trial.fit.misfit))
        return knowledge, self._chosen(knowledge)

    def _is_accusing(self, chosen: Corrections) -> bool:
        """Tell whether a further figure would be called wrong."""
        return bool(chosen.keys() - self.corrections.keys())

    def _hidden(self, fit: PathFit) -> float:
        """Once one of its figures has proved wrong, none is taken to be exact."""
        if self.corrections.keys().isdisjoint(fit.figures):
            return 0.0
        shares = [1.0 if key in self.corrections else SLIGHTLY for key in fit.figures]
        variances = prior_variances(self._network, fit.figures) * shares
        return fit.hidden(self.knowledge.of(self._network, fit.figures).posterior(variances)[1])

    def _trial(
        self, stretch: Stretch, knowledge: Knowledge, free: Collection[Parameter] = ()
    ) -> _Trial:
        fit = PathFit(stretch, free)
        start = {key: self.corrections.get(key, 0.0) for key in fit.figures}
        return _Trial(fit, adjust([fit], start, _ROUNDS, knowledge.of(self._network, fit.figures)))

    def _beyond_belief(self, corrections: Corrections) -> set[int]:
        """Return the sensors whose biases are no want of calibration, but a fault to be named."""
        biases = [key for key in corrections if key.kind == "bias"]
        pairs = zip(biases, _FAULT * np.sqrt(prior_variances(self._network, biases)), strict=True)
        return {key.sensor or 0 for key, limit in pairs if abs(corrections[key]) > limit}

    def _chosen(self, knowledge: Knowledge) -> Corrections:
        return {key: one[0] for key, one in knowledge.corrections(self._network).items()}
