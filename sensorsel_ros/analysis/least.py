"""The search for the least that will do: sensors a step, or under `links` exchanges."""

from collections.abc import Callable, Mapping
from math import ceil, gcd, log

from sensorsel_ros.analysis.polling import Polling
from sensorsel_ros.analysis.runs import NEAR_ENOUGH, Policy

_EVERY = (20, 15, 11, 9, 7, 5, 4, 3, 2)  # steps from one reading to the next, below one a step
_FINEST = 1.15  # ratio of two large counts that are told apart; a run's error tells no finer
_LEAST_FALL = 1e-3  # By chance, fewer readings may do better; the line must still fall.
_USUAL_FALL = 3 / 8
"""The power of the readings' rate by which the error falls, for a target with white acceleration.

It only says what to try next.
"""


def ladder(planner: str, most: float, polling: Polling | None, *, of_links: bool) -> list[Policy]:
    """Return the policies under `most` a step, the cheapest first."""
    counts = [1]
    while (following := max(counts[-1] + 1, round(_FINEST * counts[-1]))) < most:
        counts.append(following)
    counts = [count for count in counts if count < most]
    if of_links:
        return [Policy(planner, links=count) for count in counts]
    # In a polled log, an interval that shares a factor with the cycle would miss some sensors.
    intervals = [steps for steps in _EVERY if not polling or gcd(steps, polling.cycle) == 1]
    rare = [Policy(planner, 1, every=steps) for steps in intervals if 1 / steps < most]
    return rare + [Policy(planner, count) for count in counts]


def search(
    rungs: list[Policy],
    most: float,
    known: Mapping[Policy, float],
    trial: Callable[[Policy], float],
) -> None:
    """Try rungs until one that will do stands right above one that will not, or at an end.

    `trial` runs a policy, and returns its error over that of all sensors, which take `most` a step.
    That ratio is `known` of some already, and infinite for one that cannot be run.
    """
    ratios = dict(known)
    rungs = sorted({*rungs, *known}, key=lambda policy: policy.rate)
    while True:
        good = (n for n, one in enumerate(rungs) if ratios.get(one, NEAR_ENOUGH + 1) <= NEAR_ENOUGH)
        high = next(good, len(rungs))
        low = max((n for n in range(high) if rungs[n] in ratios), default=-1)
        if high - low == 1:
            return
        above = (rungs[high].rate, ratios[rungs[high]]) if high < len(rungs) else (most, 1.0)
        below = (rungs[low].rate, ratios[rungs[low]]) if low >= 0 else None
        guess = _log_rate_that_will_do(above, below or (most, 1.0))
        untried = rungs[low + 1 : high]
        edge = ceil(len(untried) / 5) - 1 if below else 0  # Each trial then rules out a fifth.
        untried = untried[edge : len(untried) - edge]
        chosen = min(untried, key=lambda policy: abs(log(policy.rate) - guess))
        ratios[chosen] = trial(chosen)


def _log_rate_that_will_do(good: tuple[float, float], other: tuple[float, float]) -> float:
    """Follow the line through two pairs of a rate and a ratio, on logarithmic scales."""
    rate, ratio = log(good[0]), log(max(good[1], 1e-3))
    fall = _USUAL_FALL
    if other[0] != good[0] and other[1] < float("inf"):
        fall = max((log(other[1]) - ratio) / (rate - log(other[0])), _LEAST_FALL)
    return rate - (log(NEAR_ENOUGH) - ratio) / fall
