"""Which policies a comparison runs, and the scenario of each."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

from sensorsel_ros.analysis.runs import ALL, LIVE, RECORDED, Policy
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.selector.selector import check_plannable


class Question(NamedTuple):
    """What the user asked to have tried. All may be empty."""

    methods: Sequence[str] = ()
    counts: Sequence[int] = ()
    limits: Sequence[float] = ()  # on the error
    links: Sequence[int] = ()


class Policies(NamedTuple):
    asked: list[Policy]
    further: list[Policy]  # that only the verdict needs
    searched: str | None = None  # the method whose least count or links the verdict must find


def policies_for(scenario: Scenario, question: Question, *, is_live: bool) -> Policies:
    """Beside `limits` the counts are fixed ones, and the largest is the most that one may wake."""
    if is_live and not any(question):
        return Policies([LIVE], [])
    if scenario.targets and (question.links or scenario.selection.links):
        return _of_links(scenario, question)
    methods, counts, limits, links = question
    if links:  # A lone target's links are its sensors.
        counts = [*counts, *links]
    settings = scenario.selection
    given = set(settings.count or filter(None, [settings.links]))
    usual = given.pop() if len(given) == 1 else None
    planner = settings.method.replace("all", "auto")
    if limits:
        names = methods or [planner, "all"]
        most = max(counts, default=usual)
        asked = [Policy(name, most, limit) for name in names for limit in limits]
        asked += [Policy(name, count) for name in names for count in counts]
        top = min(most or 4, len(scenario.catalogue) - 1)
        further = [] if counts else [Policy(planner, count) for count in _doubling(top)]
        return Policies(_distinct(asked), further)

    sizes: Sequence[int | None] = [*counts] or [usual]
    names = methods or [settings.method, "random", "all"]
    asked = _distinct(
        [Policy(name, count, settings.max_error) for name in names for count in sizes]
    )
    if methods:
        return Policies(asked, [])
    if counts or (usual is None and settings.count):
        return Policies(asked, [Policy("round_robin", n, settings.max_error) for n in sizes])
    middle = usual or 2
    rivals = [Policy("round_robin", middle), Policy(planner, middle)]
    return Policies(asked, rivals if 0 < middle < len(scenario.catalogue) else [], planner)


def _of_links(scenario: Scenario, question: Question) -> Policies:
    """Planned links are compared with what firmware does."""
    settings = scenario.selection
    planner = settings.method.replace("all", "auto")
    methods = question.methods or [planner, "round_robin", "nearest", "all"]
    counts: Sequence[int | None] = [*question.counts] or [None]
    limits: Sequence[float | None] = [*question.limits] or [settings.max_error]
    links: Sequence[int | None] = [*question.links] or [settings.links]
    asked = _distinct([Policy(*choice) for choice in product(methods, counts, limits, links)])
    has_limits = settings.max_error or settings.limits_each_target
    return Policies(asked, [], None if any(question) or has_limits else planner)


def _distinct(policies: list[Policy]) -> list[Policy]:
    plain = (Policy(one.method) if one.method in ("all", RECORDED) else one for one in policies)
    return list(dict.fromkeys(plain))


def _doubling(top: int) -> list[int]:
    """Return 1, 2, 3, 4, 8, 16 and so on, up to and with the top."""
    return sorted({n for n in (3, top, *(2**power for power in range(20))) if 0 < n <= top})


def scenario_under(scenario: Scenario, policy: Policy) -> Scenario:
    """Raises InputError if the scenario's other limits rule the policy out."""
    if policy in (ALL, LIVE):
        return scenario
    changes = {"method": policy.method, "max_error": policy.max_error, **policy.keys}
    if scenario.targets is None and policy.sensors is not None:
        changes["links"] = None
    scenario = scenario.with_selection(**changes)
    check_plannable(scenario)
    return scenario
