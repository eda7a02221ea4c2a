"""Find the target's path where no truth gives it: stochastic expectation-maximisation.

Each round fits all paths and the sensors' mean figures together, by `learning.adjustment`. It then
draws one path from that posterior, and fits the noise to the errors against the draw. Against the
best path they would look too small, as that has absorbed a part of them.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from sensorsel_ros.calibration.guessing import guesses_of, with_truth
from sensorsel_ros.calibration.recipes import Fits, Recipe
from sensorsel_ros.calibration.scenario_writer import with_means_of
from sensorsel_ros.calibration.sensors import blockable
from sensorsel_ros.calibration.walks import Walk
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.learning.adjustment import Adjustment, PathFit, adjust
from sensorsel_ros.learning.evidence import likeliest_variances
from sensorsel_ros.learning.figures import prior_variances
from sensorsel_ros.learning.learner import Learner
from sensorsel_ros.learning.stretch import Heard, Stretch
from sensorsel_ros.model.corrections import Corrections, Parameter, corrected
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.scenario.scenario import Scenario, parse_scenario

_ROUNDS = 3  # before and after a fresh guess; Gaussian noise settles in two
_BLOCKED_ROUNDS = 7  # before it; the sharp edge of blocked ranges comes out a little in each
_ITERATIONS = 4  # of Gauss-Newton, in a round
_MOST_VALUES, _MOST_STEPS = 400, 64  # in a stretch; its fit costs the cube of either
_MOST_CHANGE = 4.0  # times, of q in a round


class PathFinder:
    """`run` gives walks whose `truth` is the best path, and whose `blur` is drawn about that."""

    def __init__(
        self,
        scenario: Scenario,
        walks: Sequence[Walk],
        own: Mapping[str, Corrections],
        left_out: Collection[int],
    ) -> None:
        self._scenario, self._walks, self._own, self._left_out = scenario, walks, own, left_out
        self._model = self._fitted = scenario  # with the given means, and with the fitted ones
        self._blocked: tuple[int, ...] = ()
        self._random = np.random.default_rng(0)
        self.corrections: Corrections = {}
        self._wrong = {Parameter("scale", "range")}  # At first a scale stands in for any detours.
        self.pinned = 0  # steps at which the truth was used

    @property
    def rounds(self) -> int:
        """How many it makes. That may grow once, if it finds paths to be blocked."""
        return (_BLOCKED_ROUNDS if self._blocked else _ROUNDS) + _ROUNDS

    def run(self, advance: Callable[[], object]) -> list[Walk]:
        learner = Learner(self._scenario.as_tracked().network)
        guesses = guesses_of(self._scenario, self._walks, self._own, self._left_out, learner)
        if not any(guesses):
            return []
        self.corrections, done = learner.corrections, 0
        self._wrong |= self.corrections.keys()
        guesses = self._pinned(guesses)
        while done < self.rounds - _ROUNDS:
            guesses, done = self._round(guesses)[0], done + 1
            advance()
        # The fitted figures may tell a mirror image that the given ones could not.
        whole = guesses_of(self._fitted, self._walks, self.own, self._left_out)
        guesses = whole = self._pinned(whole)
        for _ in range(_ROUNDS):
            # A Gaussian draw crosses the edge of blocked ranges, which no true path does.
            guesses, drawn = self._round(guesses, draws=not self._blocked)
            advance()
        # Stretches do not quite join, and are short beside a weak sensor's slow errors. The
        # smoother's path is better, unless it has to do without the truth or meets blocked ranges.
        if is_better := not (self._blocked or self.pinned):
            whole = guesses_of(self._fitted, self._walks, self.own, self._left_out)
        return [self._along(*pair, is_better) for pair in zip(drawn, whole, strict=True)]

    @property
    def own(self) -> Mapping[str, Corrections]:
        """Each target's own figures: the given ones, and those found on top."""
        found = {name: dict(given) for name, given in self._own.items()}
        for key, value in self.corrections.items():
            if key.target is not None:
                own, key = found.setdefault(key.target, {}), key._replace(target=None)
                own[key] = own.get(key, 0.0) + value
        return found

    def _pinned(self, guesses: list[list[Heard]]) -> list[list[Heard]]:
        pairs = zip(self._walks, guesses, strict=True)
        guesses = [with_truth(self._scenario, walk, steps) for walk, steps in pairs]
        self.pinned = sum(step.truth is not None for steps in guesses for step in steps)
        return guesses

    def _round(
        self, guesses: list[list[Heard]], *, draws: bool = True
    ) -> tuple[list[list[Heard]], list[Walk]]:
        """Returns the better guesses, and the walks with a draw."""
        fits = [self._fits(walk, steps) for walk, steps in zip(self._walks, guesses, strict=True)]
        every = [fit for own in fits for fit in own]
        held = {key for fit in every for key in fit.figures if not self._is_open(key)}
        result = adjust(every, self.corrections, _ITERATIONS, held=held)
        self.corrections = {key: one for key, one in result.corrections.items() if key not in held}
        drawn = [
            self._drawn(w, own, result, draws) for w, own in zip(self._walks, fits, strict=True)
        ]
        self._refit(drawn, every)
        self._wrong = self._plainly_wrong(result, len(every))
        return [[step for fit in own for step in fit.steps] for own in fits], drawn

    def _fits(self, walk: Walk, steps: Sequence[Heard]) -> list[PathFit]:
        network = corrected(self._model.as_tracked().network, self._own.get(walk.target, {}))
        steps = [step._replace(network=network) for step in steps]
        is_fitted = self._model is not self._scenario
        return [PathFit(Stretch(s, walk.target), is_fitted=is_fitted) for s in _stretches(steps)]

    def _is_open(self, key: Parameter) -> bool:
        """Biases are always fitted. Detours grow with distance, and leave no room for a scale."""
        if self._blocked and key == Parameter("scale", "range"):
            return False
        return (key.is_added and key.target is None) or key in self._wrong

    def _plainly_wrong(self, result: Adjustment, stretches: int) -> set[Parameter]:
        """Choose among the other figures, which a small error of the place can shift far.

        Slow errors may belong to the place and so come back in every stretch, and then the
        evidence of all the stretches is worth little more than one's.
        """
        network, figures = self._fitted.network, result.evidence.figures
        if not figures:
            return set()
        slow, used = network.catalogue.drift_variance, network.catalogue.used
        share = np.median((slow / (slow + np.einsum("lii->li", network.noise)))[used])
        rough = prior_variances(network, figures)
        always = np.array([key.is_added and key.target is None for key in figures])
        evidence = (result.evidence * (1 / (1 + share * (stretches - 1)))).allowing(rough * always)
        chosen = likeliest_variances(evidence[0], rough * ~always)
        return {key for key, variance in zip(figures, chosen, strict=True) if variance}

    def _refit(self, drawn: Sequence[Walk], fits: Sequence[PathFit]) -> None:
        """Fit the noise and q. The model keeps the given means, as their prior is about those."""
        scenario, left_out = self._scenario, list(self._left_out)
        walks = [walk.only(~np.isin(walk.sensors, left_out)) for walk in drawn]
        fitted = Fits(scenario, walks, is_final=False)
        self._blocked = self._blocked or tuple(blockable(scenario, fitted.samples, is_fitted=True))
        document = fitted.document(Recipe(self._blocked))
        if (given := scenario.motion.intensity) is not None:
            shown, room = np.sum([fit.liveliness for fit in fits], axis=0)
            change = np.clip((shown + 1) / (room + 1), 1 / _MOST_CHANGE, _MOST_CHANGE)
            # It never falls below the given one. Too small a q takes every corner for a detour.
            document["motion"]["q"] = max(float(change * self._model.motion.intensity), given)
        self._fitted = parse_scenario(document, scenario.source)
        document = with_means_of(scenario, document)
        for sensor in (document["sensors"][place] for place in self._blocked):
            # The adjustment draws each detour anew, and would put what lasts of it into the drift.
            sensor["noise"] += sensor.pop("drift", {}).get("variance", 0.0)
            sensor["blocked"] = {**sensor.get("blocked", {"excess": 0}), "slow": 0}
        self._model = parse_scenario(document, scenario.source)

    def _drawn(self, walk: Walk, fits: Sequence[PathFit], result: Adjustment, draws: bool) -> Walk:
        motion = self._scenario.motion
        truth, blur = np.full(walk.truth.shape, np.nan), np.zeros(walk.truth.shape)
        doubts = np.zeros(walk.doubts.shape)
        for fit in fits:
            rows = fit.stretch.stamps // motion.period - walk.first
            truth[rows] = fit.path
            if draws:
                blur[rows] = fit.root @ self._random.normal(size=fit.path.size)
            hidden = fit.hidden(result.covariance_of(fit.figures))
            doubts[rows] = fit.doubts + hidden * np.eye(motion.dims)
        walk = self._on(replace(walk, doubts=doubts, blur=blur[walk.rows]), truth)
        return walk.without_own(self._scenario.network, self.own.get(walk.target, {}))

    def _on(self, walk: Walk, path: Array) -> Walk:
        """Return the walk with a path (T, n) as its truth."""
        motion, states = self._scenario.motion, path[walk.rows]
        if motion.intensity is not None:
            ages = ((walk.first + walk.rows) * motion.period - walk.stamps) / NANOSECONDS
            states = (motion.transitions(-ages) @ states[..., None])[..., 0]
        return replace(walk, truth=path, states=states)

    def _along(self, walk: Walk, steps: Sequence[Heard], is_truth: bool) -> Walk:
        """Take the smoother's steps as the walk's course, which the motion is fitted to."""
        motion, course, path = self._scenario.motion, walk.course.copy(), walk.truth.copy()
        for step in steps:
            row = step.stamp // motion.period - walk.first
            course[row] = step.mean[list(motion.position)] if step.truth is None else step.truth
            path[row] = step.mean
        return replace(self._on(walk, path) if is_truth else walk, course=course)


def _stretches(steps: Sequence[Heard]) -> Iterator[Sequence[Heard]]:
    values = sum(len(reading.values) for step in steps for reading in step.readings)
    count = max(-(-values // _MOST_VALUES), -(-len(steps) // _MOST_STEPS))
    for rows in np.array_split(np.arange(len(steps)), min(count, len(steps))) if steps else ():
        yield steps[rows[0] : rows[-1] + 1]
