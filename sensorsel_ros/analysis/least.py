"""Search for the fewest sensors, or links, a step whose error is near that with all sensors on.

A policy "will do" if its error is at most NEAR_ENOUGH times that one. The search takes the error to
fall as the rate of readings rises, so one unlucky run can hide a cheaper policy that would do.
"""

from collections.abc import Callable, Mapping
from math import ceil, gcd, inf, log

from sensorsel_ros.analysis.polling import Polling
from sensorsel_ros.analysis.runs import NEAR_ENOUGH, Policy

_EVERY = (20, 15, 11, 9, 7, 5, 4, 3, 2)  # steps from one reading to the next, below one a step
_FINEST = 1.15  # least ratio of two counts that are tried; closer ones differ by less than chance
_USUAL_FALL = 3 / 8
"""The power of the readings' rate by which the error falls, for a target with white acceleration.

It only says what to try next.
"""
_LEAST_FALL = 1e-3  # of that power, as measured between two runs; chance can make it negative


def ladder(planner: str, most: float, polling: Polling | None, *, of_links: bool) -> list[Policy]:
    """Return the policies that take fewer a step than all sensors do, `most`, cheapest first."""
    counts = [1]
    while (following := max(counts[-1] + 1, round(_FINEST * counts[-1]))) < most:
        counts.append(following)
    counts = [count for count in counts if count < most]
    if of_links:
        return [Policy(planner, links=count) for count in counts]
    # In a polled log, an interval that shares a factor with the cycle would miss some sensors.
    intervals = [steps for steps in _EVERY if not polling or gcd(steps, polling.cycle) == 1]
    rare = [Policy(planner, sensors=1, every=steps) for steps in intervals if 1 / steps < most]
    return rare + [Policy(planner, count) for count in counts]


def search(
    rungs: list[Policy],
    most: float,
    known: Mapping[Policy, float],
    trial: Callable[[Policy], float],
) -> None:
    """Try rungs until one that will do stands right above one that will not, or at an end.

    `trial` runs a policy, keeps the run for the caller, and returns its error over that of all
    sensors, which take `most` a step. That ratio is `known` of some already. It is infinite for a
    policy that cannot be run, which says nothing of its neighbours.
    """
    ratios = dict(known)
    rungs = sorted(dict.fromkeys([*rungs, *known]), key=lambda policy: policy.rate)
    while True:
        rungs = [one for one in rungs if ratios.get(one) != inf]
        good = (n for n, one in enumerate(rungs) if ratios.get(one, inf) <= NEAR_ENOUGH)
        high = next(good, len(rungs))
        low = max((n for n in range(high) if rungs[n] in ratios), default=-1)
        if high - low == 1:
            return
        above = (rungs[high].rate, ratios[rungs[high]]) if high < len(rungs) else (most, 1.0)
        below = (rungs[low].rate, ratios[rungs[low]]) if low >= 0 else None
        guess = _log_rate_that_will_do(above, below or (most, 1.0))
        untried = rungs[low + 1 : high]
        # Between two runs, keep off the ends, so that a trial rules out a fifth or more.
        edge = ceil(len(untried) / 5) - 1 if below else 0
        untried = untried[edge : len(untried) - edge]
        chosen = min(untried, key=lambda policy: abs(log(policy.rate) - guess))
        ratios[chosen] = trial(chosen)


def _log_rate_that_will_do(good: tuple[float, float], other: tuple[float, float]) -> float:
    """Follow the line through two pairs of a rate and a ratio, on logarithmic scales."""
    rate, ratio = log(good[0]), log(max(good[1], 1e-3))
    fall = _USUAL_FALL
    if other[0] != good[0]:
        fall = max((log(other[1]) - ratio) / (rate - log(other[0])), _LEAST_FALL)
    return rate - (log(NEAR_ENOUGH) - ratio) / fall
