"""The planner's entry points: run a selection method on a problem, and report the `Plan`.

Methods work on masks, (N steps, L sensors), and may use approximate models. A `Plan` has sensor
ids, and its value is computed again under the full model.
"""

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

_SOLVING_SHARE = 0.85  # of a time limit; the rest is for the last round and the final evaluation
# Frank-Wolfe iterations of the bound for several targets. The running selector gets few, as the
# bound competes with the next plan for the processor.
_BOUND_ROUNDS_IN_LOOP = 4
_BOUND_ROUNDS_OFFLINE = 40


@dataclass(frozen=True)
class Plan:
    """A schedule and how good it is."""

    schedule: tuple[tuple[str, ...], ...]  # the ids to wake at each step
    value: float  # the true objective
    bound: float | None  # no feasible schedule has a better value
    seconds: float  # the time that planning took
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
        difference = abs(self.value - self.bound)
        if self.objective == "logdet":
            return difference
        return difference / (abs(self.value) or abs(self.bound) or 1.0)


def load_method(name: str) -> Callable[[Any, Options], Solution]:
    """Import a method's module, with any optional library that it needs, and return `solve`."""
    if name not in METHODS:
        raise InputError(f"method '{name}' is not known; {suggestion(name, METHODS)}")
    try:
        module = import_module(f"sensorsel_ros.planning.methods.{name}")
    except ModuleNotFoundError as error:
        raise InputError(f"method {name} needs {error.name}; install it, or use auto") from None
    solve: Callable[[Any, Options], Solution] = module.solve
    return solve


def solved(problem: Problem, method: str, options: Options) -> Solution:
    """Run a method, through the planner that suits the problem's targets, limits and prices."""
    assert isinstance(problem, SingleProblem | JointProblem)
    if method == "all" or (method in BASELINES and not problem.accuracy):
        return load_method(method)(problem, options)
    if method in BASELINES:
        return baselines.solve(problem, method, options)
    if isinstance(problem, JointProblem):
        return multi_target.solve(problem, method, options)
    if problem.accuracy:
        return accuracy.solve(problem, method, options)
    if problem.prices is None:
        return load_method(method)(problem, options)
    return priced.solve(problem, options)


def certified(problem: Problem, mask: Array, options: Options) -> Solution:
    """Return a schedule that was already sent with a lower bound, cheaply enough for the loop."""
    if isinstance(problem, SingleProblem):
        return certify(problem, Candidate(mask, float(problem.costs(mask))), options)
    assert isinstance(problem, JointProblem)
    return Solution(mask, joint_bound(problem, mask, options.deadline, _BOUND_ROUNDS_IN_LOOP))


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
    arguments = Entry({"objective": objective, "seed": seed, "samples": samples}, "")
    objective = arguments["objective"].choice(OBJECTIVES, problem.objective)
    problem = replace(problem, objective=objective)
    if time_limit is not None and not time_limit > 0:
        raise InputError(f"time_limit is {time_limit}; give seconds above 0")
    began = time.perf_counter()
    deadline = Deadline(time_limit).share(_SOLVING_SHARE)
    start_mask = None if start is None else _mask_from_schedule(problem, start)
    if start_mask is not None and not problem.limits.admits(start_mask):
        start_mask = None
    options = Options(
        deadline=deadline,
        random=np.random.default_rng(arguments["seed"].integer()),
        samples=arguments["samples"].integer(problem.samples, least=1, most=MAX_SAMPLES),
        start=start_mask,
    )
    known_feasible = None if start_mask is None else (problem.limits, start_mask)
    solver_time = Allowance(deadline, allowance().last_resort, known_feasible)
    try:
        with np.errstate(over="raise"), allowing(solver_time):
            if isinstance(problem, JointProblem) and problem.channel and method != "all":
                plan = _plan_with_links(problem, method, options, began)
            else:
                plan = plan_from_solution(problem, method, solved(problem, method, options), began)
        if isfinite(plan.value):
            return plan
    except (np.linalg.LinAlgError, FloatingPointError):
        pass
    raise InputError(
        "the covariance becomes singular or overflows within the horizon; "
        "check motion and prior, and use units that keep the numbers moderate"
    )


def plan_from_solution(problem: Problem, method: str, solution: Solution, began: float) -> Plan:
    """Turn a solution into a `Plan`. `began` is `time.perf_counter()` at the solve's start."""
    value = _objective_value(problem, solution.mask)
    bound = None
    if isfinite(solution.bound):
        sign = 1.0 if problem.accuracy else problem.sign  # A solution's bound is on the cost.
        bound = sign * min(float(solution.bound), sign * value)
    errors, holds = _error_fields(expected_errors(problem, solution.mask))
    return Plan(
        schedule=_schedule_from_mask(problem, solution.mask),
        value=value,
        bound=bound,
        seconds=time.perf_counter() - began,
        method=method,
        objective="energy" if problem.accuracy else problem.objective,
        errors=errors,
        holds=holds,
    )


def _plan_with_links(problem: JointProblem, method: str, options: Options, began: float) -> Plan:
    """Choose the sensors that listen, or that constraints demand, and then fill the slots."""
    fill = method_for(method, options.random)
    if problem.objective != "average":
        raise InputError("the objective must be average under links; leave it out")
    if problem.model.predicted_bank.network.catalogue.listens.any():
        awake = solved(problem, method, replace(options, in_loop=True)).mask
    else:
        awake = round_scores(problem.limits, problem.reluctance)
    schedule = LinkSchedule(problem, awake, in_loop=False)
    for _ in schedule.steps():
        fill_step(schedule, fill)
    rounds = _BOUND_ROUNDS_OFFLINE if method == "auto" else 0
    return plan_from_links(problem, method, schedule.finished(), began, options.deadline, rounds)


def plan_from_links(
    problem: JointProblem,
    method: str,
    links: LinkPlan,
    began: float,
    deadline: Deadline,
    rounds: int = _BOUND_ROUNDS_IN_LOOP,
) -> Plan:
    """Turn a plan of links into a `Plan`, with a bound from `rounds` Frank-Wolfe iterations."""
    bound = None
    if problem.accuracy:
        value = float(sum(map(len, links.slots)))
    else:
        traces = links.traces(problem.state_weights)
        value = float(problem.targets.weights @ traces @ problem.step_weights)
        if rounds and problem.targets:
            bound = link_bound(problem, links, deadline, rounds)
    errors, holds = _error_fields(worst_errors(problem, links.traces(problem.position_weights)))
    return Plan(
        schedule=_schedule_from_mask(problem, links.mask),
        value=value,
        bound=min(bound, value) if bound is not None and isfinite(bound) else None,
        seconds=time.perf_counter() - began,
        method=method,
        objective="slots" if problem.accuracy else problem.objective,
        errors=errors,
        holds=holds,
        links=tuple(_named_links(problem, slots) for slots in links.slots),
    )


def _error_fields(
    expected: tuple[Array, Array] | None,
) -> tuple[tuple[float, ...] | None, bool | None]:
    """Return a plan's `errors` and `holds`, from the result of `worst_errors`."""
    if expected is None:
        return None, None
    errors, is_within_limit = expected
    return tuple(errors.tolist()), bool(is_within_limit.all())


def _named_links(problem: Problem, slots: Sequence[tuple[int, str]]) -> tuple[tuple[str, str], ...]:
    """Return one step's slots as (sensor id, target). An emission's sensor id is empty."""
    return tuple(
        ("" if sensor == EMISSION else problem.ids[sensor], target) for sensor, target in slots
    )


def _schedule_from_mask(problem: Problem, mask: Array) -> tuple[tuple[str, ...], ...]:
    return tuple(tuple(problem.ids[sensor] for sensor in np.flatnonzero(awake)) for awake in mask)


def _objective_value(problem: Problem, mask: Array) -> float:
    """Return the objective under the full model, or the energy spent under `max_error`."""
    if problem.accuracy:
        return float(mask.sum(axis=0) @ problem.accuracy.energy)
    return problem.sign * float(problem.costs(mask))


def evaluate(problem: Problem, schedule: Schedule) -> float:
    """Return the true objective of any schedule, feasible or not."""
    return _objective_value(problem, _mask_from_schedule(problem, schedule))


def _mask_from_schedule(problem: Problem, schedule: Schedule) -> Array:
    mask = np.zeros(problem.limits.shape, dtype=bool)
    if len(schedule) != len(mask):
        raise InputError(f"the schedule has {len(schedule)} steps; give {len(mask)}")
    index = {name: sensor for sensor, name in enumerate(problem.ids)}
    for row, names in zip(mask, schedule, strict=True):
        for name in names:
            if name not in index:
                raise InputError(f"no sensor is called '{name}'; {suggestion(name, index)}")
            row[index[name]] = True
    return mask
