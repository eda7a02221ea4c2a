"""Search for the lowest rate, in sensors or links a step, whose error is near that of all sensors.

A policy's error ratio is its error over that with all sensors on. It is sufficient if that is at
most SUFFICIENT_ERROR_RATIO. Every trial replays the recording, so this is an interpolation search,
on logarithmic scales. It assumes that the error falls as the rate rises, so one unlucky run can
hide a cheaper policy that is sufficient.
"""

from collections.abc import Callable, Mapping
from math import ceil, gcd, inf, log
from typing import NamedTuple

from sensorsel_ros.analysis.polling import Polling
from sensorsel_ros.analysis.runs import SUFFICIENT_ERROR_RATIO, Policy

_INTERVALS = (20, 15, 11, 9, 7, 5, 4, 3, 2)  # steps between readings, for rates below one a step
_COUNT_GROWTH = 1.15  # from one candidate count to the next; closer ones differ by less than chance
_DEFAULT_EXPONENT = 3 / 8
"""b in error ~ rate^-b, for a target with white acceleration. It only says what to try next."""
_MIN_EXPONENT = 1e-3  # for a b measured between two runs, which chance can make negative
_MIN_ERROR_RATIO = 1e-3  # keeps the logarithm finite


class _Measured(NamedTuple):
    rate: float
    error_ratio: float


def candidate_policies(
    method: str, all_on_rate: float, polling: Polling | None, *, plans_links: bool
) -> list[Policy]:
    """Return a method's policies with a lower rate than that of all sensors, the cheapest first."""
    counts = []
    count = 1
    while count < all_on_rate:
        counts.append(count)
        count = max(count + 1, round(_COUNT_GROWTH * count))
    if plans_links:
        return [Policy(method, links=count) for count in counts]

    # In a polled log, an interval that shares a factor with the cycle would miss some sensors.
    intervals = [steps for steps in _INTERVALS if not polling or gcd(steps, polling.cycle) == 1]
    intermittent = [
        Policy(method, sensors=1, every=steps) for steps in intervals if 1 / steps < all_on_rate
    ]
    return intermittent + [Policy(method, sensors=count) for count in counts]


def search_lowest_rate(
    candidates: list[Policy],
    all_on_rate: float,
    known_ratios: Mapping[Policy, float],
    measure_ratio: Callable[[Policy], float],
) -> None:
    """Try candidates until none is left between the cheapest sufficient one and a failed one.

    `measure_ratio` runs a policy, keeps the run for the caller, and returns its error ratio. That
    is infinite for a policy that cannot be run, which says nothing of its neighbours.
    `known_ratios` are those of the policies that have been run already.
    """
    ratios = dict(known_ratios)
    policies = sorted(dict.fromkeys([*candidates, *known_ratios]), key=lambda policy: policy.rate)
    all_on = _Measured(all_on_rate, 1.0)

    def measured_at(index: int) -> _Measured:
        """Return a tried policy's result. Beyond either end, only that of all sensors is known."""
        if 0 <= index < len(policies):
            return _Measured(policies[index].rate, ratios[policies[index]])
        return all_on

    while True:
        policies = [policy for policy in policies if ratios.get(policy) != inf]
        # The bracket: `high` is the cheapest sufficient policy, and `low` the tried one below it.
        sufficient = (
            index
            for index, policy in enumerate(policies)
            if ratios.get(policy, inf) <= SUFFICIENT_ERROR_RATIO
        )
        high = next(sufficient, len(policies))
        low = max((index for index in range(high) if policies[index] in ratios), default=-1)
        untried = policies[low + 1 : high]
        if not untried:
            return
        if low >= 0:  # Keep off the bracket's ends, so that a trial rules out a fifth or more.
            margin = ceil(len(untried) / 5) - 1
            untried = untried[margin : len(untried) - margin]
        predicted = _predicted_log_rate(measured_at(high), measured_at(low))
        chosen = min(untried, key=lambda policy: abs(log(policy.rate) - predicted))
        ratios[chosen] = measure_ratio(chosen)


def _predicted_log_rate(sufficient: _Measured, second: _Measured) -> float:
    """Return the log of the rate that just suffices, by error ~ rate^-b through two runs."""
    log_rate = log(sufficient.rate)
    log_ratio = log(max(sufficient.error_ratio, _MIN_ERROR_RATIO))
    exponent = _DEFAULT_EXPONENT
    if second.rate != sufficient.rate:
        slope = (log(second.error_ratio) - log_ratio) / (log_rate - log(second.rate))
        exponent = max(slope, _MIN_EXPONENT)
    return log_rate - (log(SUFFICIENT_ERROR_RATIO) - log_ratio) / exponent
