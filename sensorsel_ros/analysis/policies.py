"""Which policies a comparison runs, and the scenario of each."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

from sensorsel_ros.analysis.runs import ALL, LIVE, RECORDED, Policy
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.selector.selector import check_plannable

# Sensors a step, where neither the user nor the scenario gives one number.
_DEFAULT_BASELINE_COUNT = 2  # at which planning is compared with `round_robin`
_DEFAULT_TOP_COUNT = 4  # up to which fixed counts are compared with a limit on the error


class Question(NamedTuple):
    """What the user asked to have tried. Any field may be empty."""

    methods: Sequence[str] = ()
    counts: Sequence[int] = ()  # sensors a step
    max_errors: Sequence[float] = ()  # metres
    links: Sequence[int] = ()  # exchanges with targets a step


class Policies(NamedTuple):
    """The runs that answer a question."""

    requested: list[Policy]
    further: list[Policy]  # that only the verdict needs
    method_to_search: str | None = None  # whose lowest sufficient rate the verdict needs


def policies_for(scenario: Scenario, question: Question, *, is_live: bool) -> Policies:
    """Fill in what a question leaves open. `is_live` says that the bag holds a run's commands."""
    if is_live and not any(question):
        return Policies([LIVE], [])
    if scenario.targets and (question.links or scenario.selection.links):
        return _link_policies(scenario, question)
    counts = [*question.counts, *question.links]  # A lone target's links are its sensors.
    if question.max_errors:
        return _error_limit_policies(scenario, question, counts)
    return _count_policies(scenario, question.methods, counts)


def _link_policies(scenario: Scenario, question: Question) -> Policies:
    """On a shared channel, compare planning with what firmware does: take turns, or the nearest."""
    selection = scenario.selection
    planner = _planning_method(scenario)
    methods = question.methods or [planner, "round_robin", "nearest", "all"]
    counts: Sequence[int | None] = [*question.counts] or [None]
    max_errors: Sequence[float | None] = [*question.max_errors] or [selection.max_error]
    links: Sequence[int | None] = [*question.links] or [selection.links]
    combinations = product(methods, counts, max_errors, links)
    requested = _distinct([Policy(*settings) for settings in combinations])
    is_rate_open = not (any(question) or selection.max_error or selection.limits_each_target)
    return Policies(requested, [], planner if is_rate_open else None)


def _error_limit_policies(scenario: Scenario, question: Question, counts: list[int]) -> Policies:
    """Compare limits on the error with fixed counts. The largest count also caps the former."""
    planner = _planning_method(scenario)
    methods = question.methods or [planner, "all"]
    max_count = max(counts, default=_scenario_count(scenario))
    requested = [
        Policy(method, max_count, limit) for method in methods for limit in question.max_errors
    ]
    requested += [Policy(method, count) for method in methods for count in counts]
    further = []
    if not counts:
        top_count = min(max_count or _DEFAULT_TOP_COUNT, len(scenario.catalogue) - 1)
        further = [Policy(planner, count) for count in _doubling_counts(top_count)]
    return Policies(_distinct(requested), further)


def _count_policies(scenario: Scenario, methods: Sequence[str], counts: list[int]) -> Policies:
    """Run each method at each count. Without `methods`, add what the verdict compares with."""
    selection = scenario.selection
    scenario_count = _scenario_count(scenario)
    tried_counts: Sequence[int | None] = [*counts] or [scenario_count]
    tried_methods = methods or [selection.method, "random", "all"]
    combinations = product(tried_methods, tried_counts)
    requested = _distinct(
        [Policy(method, count, selection.max_error) for method, count in combinations]
    )
    if methods:
        return Policies(requested, [])

    count_varies_by_step = scenario_count is None and selection.count
    if counts or count_varies_by_step:
        baselines = [Policy("round_robin", count, selection.max_error) for count in tried_counts]
        return Policies(requested, baselines)

    planner = _planning_method(scenario)
    count = scenario_count or _DEFAULT_BASELINE_COUNT
    further = []
    if count < len(scenario.catalogue):
        further = [Policy("round_robin", count), Policy(planner, count)]
    return Policies(requested, further, method_to_search=planner)


def _planning_method(scenario: Scenario) -> str:
    """Return the scenario's method, or `auto` if that wakes all sensors."""
    method = scenario.selection.method
    return "auto" if method == "all" else method


def _scenario_count(scenario: Scenario) -> int | None:
    """Return the scenario's sensors a step, or else its links, if that is one number."""
    selection = scenario.selection
    if not selection.count:
        return selection.links or None
    return selection.count[0] if len(set(selection.count)) == 1 else None


def _distinct(policies: list[Policy]) -> list[Policy]:
    """Remove repeats. `all` and `recorded` have no settings, so each of them runs once."""
    normalised = (
        Policy(policy.method) if policy.method in ("all", RECORDED) else policy
        for policy in policies
    )
    return list(dict.fromkeys(normalised))


def _doubling_counts(top: int) -> list[int]:
    """Return 1, 2, 3, 4, 8, 16 and so on, up to and including `top`."""
    powers_of_two = (2**power for power in range(20))
    return sorted({count for count in (3, top, *powers_of_two) if 0 < count <= top})


def scenario_under(scenario: Scenario, policy: Policy) -> Scenario:
    """Return the scenario with a policy's settings. Raises InputError if its limits then clash."""
    if policy in (ALL, LIVE):
        return scenario
    changes = {"method": policy.method, "max_error": policy.max_error, **policy.rate_settings}
    if scenario.targets is None and policy.sensors is not None:
        changes["links"] = None  # For a lone target, the count takes their place.
    scenario = scenario.with_selection(**changes)
    check_plannable(scenario)
    return scenario
