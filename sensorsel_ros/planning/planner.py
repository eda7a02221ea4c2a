"""`select`: run a method on a problem and report its plan at the true value."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from math import isfinite
from typing import Any

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.entry import Entry
from sensorsel_ros.common.errors import InputError, suggestion
from sensorsel_ros.model.events import EMISSION
from sensorsel_ros.planning.evaluation import expected_errors, worst_errors
from sensorsel_ros.planning.links.bound import link_bound
from sensorsel_ros.planning.links.methods import fill_step, method_for
from sensorsel_ros.planning.links.schedule import LinkPlan, LinkSchedule
from sensorsel_ros.planning.methods.auto import certify
from sensorsel_ros.planning.minimum_energy import accuracy, baselines, priced
from sensorsel_ros.planning.multi_target import methods as multi_target
from sensorsel_ros.planning.multi_target.bound import joint_bound
from sensorsel_ros.planning.problem.integer import Allowance, allowance, allowing
from sensorsel_ros.planning.problem.joint import JointProblem
from sensorsel_ros.planning.problem.options import Deadline, Options, Solution
from sensorsel_ros.planning.problem.problem import Problem, SingleProblem
from sensorsel_ros.planning.problem.rounding import round_scores
from sensorsel_ros.planning.search.local_search import Candidate
from sensorsel_ros.scenario.selection import BASELINES, MAX_SAMPLES, METHODS, OBJECTIVES

Schedule = Sequence[Sequence[str]]

_SOLVING_SHARE = 0.85  # of a time limit; the rest is for the last round and the true value
_ROUNDS = 4  # of the relaxation for several targets; it shares the core with the next plan
_THOROUGH_ROUNDS = 40  # of it, outside the loop


@dataclass(frozen=True)
class Plan:
    """A schedule and how good it is."""

    schedule: tuple[tuple[str, ...], ...]  # the ids to wake at each step
    value: float  # the true objective
    bound: float | None  # no feasible schedule has a better value
    seconds: float
    method: str
    objective: str  # under `max_error` it is `energy`, or with links `slots`
    errors: tuple[float, ...] | None = None  # under `max_error`: the predicted error at each step
    holds: bool | None = None  # whether they all keep that limit
    links: tuple[tuple[tuple[str, str], ...], ...] = ()
    """Under `links`: each step's slots as (sensor, target). An emission's sensor is empty."""

    @property
    def gap(self) -> float | None:
        """How far the optimum can lie from `value`, as a share of it; absolute for `logdet`."""
        if self.bound is None:
            return None
        scale = 1.0 if self.objective == "logdet" else abs(self.value) or abs(self.bound) or 1.0
        return abs(self.value - self.bound) / scale


def load_method(name: str) -> Callable[[Any, Options], Solution]:
    """Import a method, with whatever heavy library it needs."""
    if name not in METHODS:
        raise InputError(f"method '{name}' is not known; {suggestion(name, METHODS)}")
    try:
        module = import_module(f"sensorsel_ros.planning.methods.{name}")
    except ModuleNotFoundError as error:
        raise InputError(f"method {name} needs {error.name}; install it, or use auto") from None
    solve: Callable[[Any, Options], Solution] = module.solve
    return solve


def solved(problem: Problem, method: str, options: Options) -> Solution:
    """Run a method for whatever the problem aims at."""
    assert isinstance(problem, SingleProblem | JointProblem)
    if method == "all" or (method in BASELINES and not problem.accuracy):
        return load_method(method)(problem, options)
    if method in BASELINES:
        return baselines.solve(problem, method, options)
    if isinstance(problem, JointProblem):
        return multi_target.solve(problem, method, options)
    if problem.accuracy:
        return accuracy.solve(problem, method, options)
    return (load_method(method) if problem.prices is None else priced.solve)(problem, options)


def certified(problem: Problem, mask: Array, options: Options) -> Solution:
    """Return a plan that is already out with a bound, at a cost that suits the loop."""
    if isinstance(problem, SingleProblem):
        return certify(problem, Candidate(mask, float(problem.costs(mask))), options)
    assert isinstance(problem, JointProblem)
    return Solution(mask, joint_bound(problem, mask, options.deadline, _ROUNDS))


def select(
    problem: Problem,
    method: str = "auto",
    *,
    objective: str | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    samples: int | None = None,
    start: Schedule | None = None,
) -> Plan:
    """Choose a schedule. Without `time_limit` (seconds) the same call gives the same plan.

    `samples` is the number of randomisations of `sdp` and `liu`, and `start` a schedule for
    `search`, `auto` and `exact` to improve on if it is feasible. Raises InfeasibleError if no
    schedule meets the limits, and InputError if the method does not suit the problem, or if ten
    seconds neither find a schedule nor rule one out.
    """
    load_method(method)
    given = Entry({"objective": objective, "seed": seed, "samples": samples}, "")
    problem = replace(problem, objective=given["objective"].choice(OBJECTIVES, problem.objective))
    if time_limit is not None and not time_limit > 0:
        raise InputError(f"time_limit is {time_limit}; give seconds above 0")
    began = time.perf_counter()
    mask = None if start is None else _mask(problem, start)
    options = Options(
        deadline=Deadline(time_limit).share(_SOLVING_SHARE),
        random=np.random.default_rng(given["seed"].integer()),
        samples=given["samples"].integer(problem.samples, least=1, most=MAX_SAMPLES),
        start=mask if mask is not None and problem.limits.admits(mask) else None,
    )
    known = None if options.start is None else (problem.limits, options.start)
    last_resort = allowance().last_resort
    try:
        with np.errstate(over="raise"), allowing(Allowance(options.deadline, last_resort, known)):
            if isinstance(problem, JointProblem) and problem.channel and method != "all":
                plan = _with_links(problem, method, options, began)
            else:
                plan = plan_of(problem, method, solved(problem, method, options), began)
        if isfinite(plan.value):
            return plan
    except (np.linalg.LinAlgError, FloatingPointError):
        pass
    raise InputError(
        "the covariance becomes singular or overflows within the horizon; "
        "check motion and prior, and use units that keep the numbers moderate"
    )


def plan_of(problem: Problem, method: str, solution: Solution, began: float) -> Plan:
    """Put a solution in users' terms. `began` is the solve's `time.perf_counter`."""
    value, errors, holds = _value(problem, solution.mask), None, None
    sign = 1.0 if problem.accuracy else problem.sign
    bound = sign * min(float(solution.bound), sign * value) if isfinite(solution.bound) else None
    if expected := expected_errors(problem, solution.mask):
        errors, holds = tuple(expected[0].tolist()), bool(expected[1].all())
    return Plan(
        schedule=_named(problem, solution.mask),
        value=value,
        bound=bound,
        seconds=time.perf_counter() - began,
        method=method,
        objective="energy" if problem.accuracy else problem.objective,
        errors=errors,
        holds=holds,
    )


def _with_links(problem: JointProblem, method: str, options: Options, began: float) -> Plan:
    """Choose the sensors that listen, or that constraints demand, and then fill the slots."""
    fill = method_for(method, options.random)
    if problem.objective != "average":
        raise InputError("the objective must be average under links; leave it out")
    if problem.model.firsts.network.catalogue.listens.any():
        awake = solved(problem, method, replace(options, in_loop=True)).mask
    else:
        awake = round_scores(problem.limits, problem.reluctance)
    schedule = LinkSchedule(problem, awake, in_loop=False)
    for _ in schedule.steps():
        fill_step(schedule, fill)
    rounds = _THOROUGH_ROUNDS if method == "auto" else 0
    return plan_of_links(problem, method, schedule.finished(), began, options.deadline, rounds)


def plan_of_links(
    problem: JointProblem,
    method: str,
    links: LinkPlan,
    began: float,
    deadline: Deadline,
    rounds: int = _ROUNDS,
) -> Plan:
    """Put a plan of links in users' terms, with a bound from so many rounds of the relaxation."""
    bound = None
    if problem.accuracy:
        value = float(sum(map(len, links.slots)))
    else:
        traces = links.traces(problem.state_weights)
        value = float(problem.targets.weights @ traces @ problem.step_weights)
        if rounds and problem.targets:
            bound = link_bound(problem, links, deadline, rounds)
    expected = worst_errors(problem, links.traces(problem.position_weights))
    return Plan(
        schedule=_named(problem, links.mask),
        value=value,
        bound=min(bound, value) if bound is not None and isfinite(bound) else None,
        seconds=time.perf_counter() - began,
        method=method,
        objective="slots" if problem.accuracy else problem.objective,
        errors=tuple(expected[0].tolist()) if expected else None,
        holds=bool(expected[1].all()) if expected else None,
        links=tuple(
            tuple(
                ("" if sensor == EMISSION else problem.ids[sensor], name) for sensor, name in step
            )
            for step in links.slots
        ),
    )


def _named(problem: Problem, mask: Array) -> tuple[tuple[str, ...], ...]:
    return tuple(tuple(problem.ids[i] for i in np.flatnonzero(on)) for on in mask)


def _value(problem: Problem, mask: Array) -> float:
    if problem.accuracy:
        return float(mask.sum(axis=0) @ problem.accuracy.energy)
    return problem.sign * float(problem.costs(mask))


def evaluate(problem: Problem, schedule: Schedule) -> float:
    """Return the true objective of any schedule, feasible or not."""
    return _value(problem, _mask(problem, schedule))


def _mask(problem: Problem, schedule: Schedule) -> Array:
    mask = np.zeros(problem.limits.shape, dtype=bool)
    if len(schedule) != len(mask):
        raise InputError(f"the schedule has {len(schedule)} steps; give {len(mask)}")
    index = {name: place for place, name in enumerate(problem.ids)}
    for row, names in zip(mask, schedule, strict=True):
        for name in names:
            if name not in index:
                raise InputError(f"no sensor is called '{name}'; {suggestion(name, index)}")
            row[index[name]] = True
    return mask
