"""Choices that show their worth only in tracking: the motion model, and how long errors last."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sensorsel_ros.calibration.motion import (
    fit_damped_velocity,
    moving_steps,
    white_noise_intensity,
)
from sensorsel_ros.calibration.scenario_writer import Keys, digits, typed, with_keys, with_section
from sensorsel_ros.calibration.score import (
    BATCH_COUNT,
    SCORE_TOLERANCE,
    Scorer,
    TrackErrors,
    first_steps,
    scored_steps,
    with_round_robin,
    z_score,
)
from sensorsel_ros.calibration.walks import Walk
from sensorsel_ros.scenario.scenario import Scenario

# Times the q of the path. That is a floor, as a path is smoother than either model.
_FACTORS = {"damped_velocity": (1.0, 3.0, 9.0, 27.0), "constant_velocity": (1.0, 3.0, 9.0)}
_FAR_BELOW = 10.0  # times the given q, which is a guess
_LITTLE = 1.2  # times the least error

# The likelihood fits how a slow error changes from one reading to the next. A filter also needs
# what lasts for longer, of which a short run hides a part in the bias. These are tried for that.
_DRIFTS = ((1.0, 3.0), (2.0, 3.0))  # times the variance, and times the time constant


class Tuner:
    """Scores changes to a fitted scenario, with its sensors taking turns on some walks."""

    def __init__(self, fitted: Scenario, walks: Sequence[Walk]) -> None:
        self._fitted = fitted
        self._walks = walks
        parts = [with_round_robin(fitted, part) for part in first_steps(walks)]
        self._scorer = Scorer(parts)
        position = list(fitted.motion.position)
        is_moving = [moving_steps(part.path[:, position])[scored_steps(part)] for part in parts]
        self._is_moving = np.concatenate(is_moving)

    def tuned(self, scenario: Scenario) -> Scenario:
        """Make the best changes to a scenario, which is the fitted one but for its means."""
        motion = self._motion()
        self._fitted = with_section(self._fitted, "motion", motion)
        drift = self._drift()
        if scenario.motion.height != self._fitted.motion.height:
            motion = {**motion, "height": scenario.motion.height}
        return _with_drift(with_section(scenario, "motion", motion), *drift)

    def _outcome(self, scenario: Scenario) -> TrackErrors:
        return self._scorer.outcome(scenario).only(self._is_moving).consistent

    def _motion(self) -> dict[str, Any]:
        """Return the `motion` section, with a velocity model that suits the walks."""
        scenario = self._fitted
        motion = scenario.motion
        given = typed(scenario.document["motion"].value)
        gap = np.full((sum(map(len, self._walks)) // 4 + 1, motion.dims), np.nan)
        path = np.vstack([p for walk in self._walks for p in (walk.path[:, motion.position], gap)])
        travels = np.where(moving_steps(path)[:, None], path, np.nan)
        if motion.intensity is None or (damping := fit_damped_velocity(travels, motion.dt)) is None:
            return given
        exact_intensity = white_noise_intensity(path, motion.dt)
        intensity = exact_intensity or damping[0]

        def section(model: str, factor: float) -> dict[str, Any]:
            kept = {key: value for key, value in given.items() if key != "time_constant"}
            memory = {"time_constant": digits(damping[1])} if model == "damped_velocity" else {}
            return {**kept, "model": model, "q": digits(factor * intensity), **memory}

        candidates = [given, *(section(m, factor) for m in _FACTORS for factor in _FACTORS[m])]
        if self._is_moving.sum() < BATCH_COUNT:
            return candidates[1]
        outcomes = [self._outcome(with_section(scenario, "motion", one)) for one in candidates]
        best = int(np.argmin([outcome.scores.mean() for outcome in outcomes]))
        if best == 0 or exact_intensity:
            return candidates[best]

        # The next run may be livelier than this one. Too small a q loses the track, and too large a
        # one only blurs it. One calm run is also weak evidence against the q that was given.
        chosen = candidates[best]
        for other, outcome in zip(candidates[best + 1 :], outcomes[best + 1 :], strict=True):
            is_as_good = outcome.scores.mean() < outcomes[best].scores.mean() + SCORE_TOLERANCE
            is_far_below = chosen["q"] < motion.intensity / _FAR_BELOW
            costs_little = outcome.rmse < _LITTLE * outcomes[best].rmse
            if other["model"] == chosen["model"] and (
                is_as_good or (is_far_below and costs_little)
            ):
                chosen = other
        return chosen

    def _drift(self) -> tuple[float, float]:
        """Return the factors on each drift's variance and time constant."""
        catalogue = self._fitted.catalogue
        has_drift = (catalogue.drifts & ~catalogue.shapes.is_blocked).any()
        if not has_drift or self._is_moving.sum() < BATCH_COUNT:
            return 1.0, 1.0
        as_fitted = self._outcome(self._fitted).scores
        scores = {pair: self._outcome(_with_drift(self._fitted, *pair)).scores for pair in _DRIFTS}
        best = min(scores, key=lambda pair: scores[pair].mean())
        return best if z_score(as_fitted - scores[best]) > 1 else (1.0, 1.0)


def _with_drift(scenario: Scenario, size: float, time: float) -> Scenario:
    keys: dict[int, Keys] = {}
    for place, sensor in enumerate(scenario.catalogue.sensors):
        drift = sensor.drift
        if (size, time) != (1, 1) and drift.variance.any() and not sensor.shape.blocked.excess:
            own = {"variance": size * drift.variance, "time_constant": time * drift.time_constant}
            keys[place] = {"drift": own}
    return with_keys(scenario, keys)
