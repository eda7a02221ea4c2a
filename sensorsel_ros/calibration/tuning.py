"""Choose the motion model, and the drift's size and time constant, by how well each tracks."""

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
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.scenario.scenario import Scenario

# Factors to try on the path's q. That is a lower bound, as a path is smoother than either model.
_Q_FACTORS = {"damped_velocity": (1.0, 3.0, 9.0, 27.0), "constant_velocity": (1.0, 3.0, 9.0)}
# One calm run is weak evidence against the given q. So a q that is so many times smaller is raised,
# as long as the RMSE stays within so many times that of the best score.
_FAR_BELOW_GIVEN_Q = 10.0
_TOLERATED_RMSE_RATIO = 1.2

# The factors to try on the drift's variance and time constant. The likelihood fits how it changes
# from one reading to the next. A filter also needs its slower part, which a short run hides in the
# bias.
_DRIFT_FACTORS = ((1.0, 3.0), (2.0, 3.0))
_UNCHANGED = (1.0, 1.0)


class Tuner:
    """Scores changes to a fitted scenario, on the steps in which the target moves."""

    def __init__(self, fitted: Scenario, walks: Sequence[Walk]) -> None:
        self._fitted = fitted
        self._walks = walks
        parts = [with_round_robin(fitted, part) for part in first_steps(walks)]
        self._scorer = Scorer(parts)
        position = list(fitted.motion.position)
        is_moving = [moving_steps(part.path[:, position])[scored_steps(part)] for part in parts]
        self._is_moving = np.concatenate(is_moving)

    def tuned(self, uncorrected: Scenario) -> Scenario:
        """Apply the best changes to a scenario that is the fitted one without its corrections."""
        motion = self._best_motion()
        self._fitted = with_section(self._fitted, "motion", motion)
        drift_factors = self._best_drift_factors()
        if uncorrected.motion.height != self._fitted.motion.height:
            motion = {**motion, "height": uncorrected.motion.height}
        return _with_scaled_drift(with_section(uncorrected, "motion", motion), *drift_factors)

    def _errors(self, scenario: Scenario) -> TrackErrors:
        return self._scorer.track_errors(scenario).only(self._is_moving).consistent

    def _joined_path(self) -> Array:
        """Return the walks' positions end to end, (T, dims), with long gaps of NaN after each."""
        motion = self._fitted.motion
        gap = np.full((sum(map(len, self._walks)) // 4 + 1, motion.dims), np.nan)
        pieces = []
        for walk in self._walks:
            pieces += [walk.path[:, motion.position], gap]
        return np.vstack(pieces)

    def _best_motion(self) -> dict[str, Any]:
        """Return the `motion` section that tracks best, which may be the given one."""
        scenario = self._fitted
        motion = scenario.motion
        given = typed(scenario.document["motion"].value)
        if motion.intensity is None:
            return given
        path = self._joined_path()
        damped = fit_damped_velocity(np.where(moving_steps(path)[:, None], path, np.nan), motion.dt)
        if damped is None:
            return given
        damped_intensity, time_constant = damped
        exact_intensity = white_noise_intensity(path, motion.dt)
        intensity = exact_intensity or damped_intensity

        candidates = [given]
        for model, factors in _Q_FACTORS.items():
            for factor in factors:
                section = {key: value for key, value in given.items() if key != "time_constant"}
                section.update(model=model, q=digits(factor * intensity))
                if model == "damped_velocity":
                    section["time_constant"] = digits(time_constant)
                candidates.append(section)
        if self._is_moving.sum() < BATCH_COUNT:
            return candidates[1]  # Too few steps to score, so take the path's own estimate.
        errors = [self._errors(with_section(scenario, "motion", section)) for section in candidates]
        mean_scores = [trial.scores.mean() for trial in errors]
        best = int(np.argmin(mean_scores))
        if best == 0 or exact_intensity:
            return candidates[best]

        # Prefer a larger q of the same model, as the next run may manoeuvre more than this one. Too
        # small a q loses the track, and too large a one only makes it noisier.
        chosen = candidates[best]
        for index in range(best + 1, len(candidates)):
            is_same_model = candidates[index]["model"] == chosen["model"]
            is_as_good = mean_scores[index] < mean_scores[best] + SCORE_TOLERANCE
            is_far_below = chosen["q"] < motion.intensity / _FAR_BELOW_GIVEN_Q
            costs_little = errors[index].rmse < _TOLERATED_RMSE_RATIO * errors[best].rmse
            if is_same_model and (is_as_good or (is_far_below and costs_little)):
                chosen = candidates[index]
        return chosen

    def _best_drift_factors(self) -> tuple[float, float]:
        """Return the factors on each drift's variance and time constant."""
        catalogue = self._fitted.catalogue
        has_drift = (catalogue.drifts & ~catalogue.shapes.is_blocked).any()
        if not has_drift or self._is_moving.sum() < BATCH_COUNT:
            return _UNCHANGED
        unchanged_scores = self._errors(self._fitted).scores
        scores = {
            factors: self._errors(_with_scaled_drift(self._fitted, *factors)).scores
            for factors in _DRIFT_FACTORS
        }
        best = min(scores, key=lambda factors: scores[factors].mean())
        return best if z_score(unchanged_scores - scores[best]) > 1 else _UNCHANGED


def _with_scaled_drift(scenario: Scenario, variance_factor: float, time_factor: float) -> Scenario:
    """Scale the drift of every sensor that has one, except those with blocked paths."""
    if (variance_factor, time_factor) == _UNCHANGED:
        return scenario
    keys: dict[int, Keys] = {}
    for index, sensor in enumerate(scenario.catalogue.sensors):
        drift = sensor.drift
        if drift.variance.any() and not sensor.shape.blocked.excess:
            variance = variance_factor * drift.variance
            time_constant = time_factor * drift.time_constant
            keys[index] = {"drift": {"variance": variance, "time_constant": time_constant}}
    return with_keys(scenario, keys)
