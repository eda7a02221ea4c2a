"""Whether planning beats a baseline method at the same rate, by a paired t-test on the errors."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from sensorsel_ros.analysis.polling import Polling
from sensorsel_ros.analysis.runs import Comparison, Run
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.numbers import format_number, short

_BATCHES = 10  # of a run; errors last for seconds, so only long batches of steps are independent
_MIN_STEPS = 4 * _BATCHES  # Shorter batches would be little more than single steps.
_CONFIDENCE = 0.95  # two-sided
_MIN_SURPLUS = 0.5  # readings a step that a polled log must offer beyond those taken, for a choice
_BASELINE_NAMES = {
    "round_robin": "taking turns",
    "random": "choosing at random",
    "nearest": "asking the nearest",
}


class Outcome(Enum):
    """How planning did against a baseline."""

    WIN = auto()
    TIE = auto()  # The difference is not significant.
    LOSS = auto()


class BaselineTest(NamedTuple):
    sentence: str  # empty if no planned run has a baseline run with the same limits
    outcome: Outcome | None  # None if it cannot be told


def against_baseline(comparison: Comparison, planned_runs: list[Run], method: str) -> BaselineTest:
    """Test the first of the planned runs that a baseline `method` ran beside, at its limits."""
    run_of = {run.policy: run for run in comparison.all_runs}
    paired = [run for run in planned_runs if run.policy.with_method(method) in run_of]
    if not paired:
        return BaselineTest("", None)
    planned = paired[0]
    baseline = run_of[planned.policy.with_method(method)]
    name = _BASELINE_NAMES[method]
    polling = comparison.polling
    if polling and not planned.policy.max_error and not _had_choice(polling, planned):
        return BaselineTest(
            f"The log leaves nothing to choose, so planning cannot be set against {name}.", None
        )

    planned_squares = planned.history.errors(comparison.reference)[0] ** 2
    baseline_squares = baseline.history.errors(comparison.reference)[0] ** 2
    is_known = np.isfinite(planned_squares) & np.isfinite(baseline_squares)
    errors = _describe_errors(comparison, planned, baseline)
    if is_known.sum() < _MIN_STEPS:
        return BaselineTest(f"The run is too short to tell planning from {name}: {errors}.", None)

    sign = significant_sign(baseline_squares[is_known] - planned_squares[is_known])
    if sign > 0:
        return BaselineTest(f"Planning beats {name} by more than chance: {errors}.", Outcome.WIN)
    if sign < 0:
        sentence = f"Planning loses to {name} by more than chance: {errors}."
        return BaselineTest(sentence, Outcome.LOSS)
    sentence = f"Planning and {name} differ by no more than chance could: {errors}."
    return BaselineTest(sentence, Outcome.TIE)


def significant_sign(differences: Array) -> int:
    """Return the sign of a correlated series' mean, or 0 if it is not significant.

    This is Student's t-test on the means of consecutive batches (the method of batch means).
    """
    means = np.array([batch.mean() for batch in np.array_split(differences, _BATCHES)])
    t_quantile = stdtrit(_BATCHES - 1, (1 + _CONFIDENCE) / 2)
    half_width = t_quantile * means.std(ddof=1) / _BATCHES**0.5
    return int(np.sign(means.mean())) if abs(means.mean()) > half_width else 0


def _had_choice(polling: Polling, run: Run) -> bool:
    """Tell whether a polled log's steps offer clearly more readings than a run took."""
    offered = polling.links if run.policy.links else polling.sensors
    return offered >= max(run.policy.rate, 1) + _MIN_SURPLUS


def _describe_errors(comparison: Comparison, planned: Run, baseline: Run) -> str:
    def measured_error(run: Run) -> float | None:
        if comparison.has_truth or comparison.reference_mse is not None:
            return comparison.error_of(run)
        return run.summary.error  # `error_of` would give only what the covariances say.

    if planned.slots_per_step is None:
        rate = f"{short(planned.sensors_per_step)} a step"
    else:
        rate = f"{short(planned.slots_per_step)} exchanges a step"
    planned_error = format_number(measured_error(planned))
    baseline_error = format_number(measured_error(baseline))
    return f"{planned_error} m against {baseline_error} m at {rate}"
