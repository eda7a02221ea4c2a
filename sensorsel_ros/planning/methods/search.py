"""The method `search`: iterated local search for one target, under the full noise model."""

from dataclasses import replace
from functools import partial

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.bounds.relaxation import relax
from sensorsel_ros.planning.problem.information_form import InformationForm
from sensorsel_ros.planning.problem.options import Deadline, Options, Solution
from sensorsel_ros.planning.problem.problem import SingleProblem
from sensorsel_ros.planning.problem.reading_form import ReadingForm, reading_form
from sensorsel_ros.planning.problem.rounding import remember_feasible, round_scores
from sensorsel_ros.planning.problem.system import MAX_DRIFT
from sensorsel_ros.planning.search import references
from sensorsel_ros.planning.search.driver import iterated_search
from sensorsel_ros.planning.search.local_search import Candidate, construct, descend
from sensorsel_ros.planning.search.moves import promising_sensors

# A problem is small, so that restarts are cheap, up to so many activations in a schedule, and so
# many states and shared signals.
_FEW_SLOTS = 30
_FEW_COLUMNS = 64
_KICKS = 10  # perturbations of a small problem's schedule; each costs a descent
# Measured values per drift state. With more, the reading form is slower than the information form.
_MAX_VALUES_PER_STATE = 4
# The sensors per step that get drift states, and the rounds of moves among them. The running
# selector needs fewer, as its next plan carries on from this one.
_DRIFT_EFFORT = (24, 30)
_DRIFT_EFFORT_IN_LOOP = (6, 2)


def solve(problem: SingleProblem, options: Options) -> Solution:
    everyone = problem.limits.everyone
    if everyone is not None:
        return Solution(everyone)
    return Solution(search(problem, options).mask)


def search(problem: SingleProblem, options: Options, kicks: int = _KICKS) -> Candidate:
    """Return a good schedule and its cost, by searching the form that suits the problem."""
    if is_dense(problem):
        return _search_form(problem, reading_form(problem), options, kicks=0)
    if problem.form.is_exact:
        return _search_form(problem, problem.form, options, kicks)
    return _search_with_drift(problem, options)


def _search_with_drift(problem: SingleProblem, options: Options) -> Candidate:
    """Search a problem with too many drift states to carry them all.

    A first search treats drift as white noise. A second one has the drift of a shortlist.
    """
    form = problem.form
    limits = problem.limits
    start = options.start
    if start is None or not options.in_loop:
        hurried = replace(options, deadline=options.deadline.share(0.4))  # The second needs time.
        rough = _search_form(problem, form, hurried, kicks=0)
        starts = [rough.mask] if start is None else [rough.mask, start]
        start = min(starts, key=lambda mask: float(problem.costs(mask)))

    depth, moves = _DRIFT_EFFORT_IN_LOOP if options.in_loop else _DRIFT_EFFORT
    sensors = promising_sensors(form, limits, start, depth)
    drift_states = len(sensors) * form.rows.shape[2]
    shortlist_form: InformationForm | ReadingForm
    if _max_values(problem) <= _MAX_VALUES_PER_STATE * drift_states:
        shortlist_form = reading_form(problem, sensors)
    else:
        shortlist_form = problem.information_form(sensors, MAX_DRIFT)
    best = descend(
        shortlist_form,
        limits.restricted(sensors),
        start[:, sensors],
        options.deadline,
        moves=moves,
        thorough=not options.in_loop,
        log=lambda mask: options.so_far.append(limits.widened(sensors, mask)),
    )
    return Candidate(limits.widened(sensors, best.mask), best.cost)


def is_dense(problem: SingleProblem) -> bool:
    """Tell whether there are so many shared signals that the reading form is the faster one."""
    signals = problem.shared.shape[3]
    return signals > max(_FEW_COLUMNS, _max_values(problem)) and problem.objective != "information"


def _max_values(problem: SingleProblem) -> int:
    """Return the most values that a schedule measures."""
    steps, sensor_count, width, _ = problem.jacobians.shape
    counts = problem.limits.per_step
    return int(steps * (sensor_count if counts is None else counts.max()) * width)


def _search_form(
    problem: SingleProblem, form: InformationForm | ReadingForm, options: Options, kicks: int
) -> Candidate:
    limits = problem.limits

    def restarts(best: Candidate) -> tuple[list[Array], int]:
        """Restart from the rounded convex relaxation, where that is cheap or likely to help."""
        if not kicks or isinstance(form, ReadingForm):
            return [], 0
        is_small = best.mask.sum() <= _FEW_SLOTS and form.rows.shape[3] <= _FEW_COLUMNS
        # Swaps find one sensor to cancel one source, but seldom the set that cancels several.
        has_several_sources = form.rows.shape[2] < form.signals <= _FEW_COLUMNS
        if options.deadline.passed or not (is_small or has_several_sources or limits.rows):
            return [], 0
        point = relax(form, limits, best.mask, options.deadline.share(0.3), iterations=4).point
        return [round_scores(limits, point - 0.5)], kicks if is_small else 1

    return iterated_search(form, limits, options, partial(_first_schedule, problem, form), restarts)


def _first_schedule(
    problem: SingleProblem, form: InformationForm | ReadingForm, deadline: Deadline
) -> Array:
    """Return a schedule to descend from.

    A large one beside a jammer is built around noise references. In a small one, the members
    interact too much for that assignment, so it is built greedily like any other.
    """
    limits = problem.limits
    mask = None
    is_large = limits.counts is not None and limits.counts.sum() > _FEW_SLOTS
    if is_large and isinstance(form, InformationForm) and references.applies(problem):
        mask = references.around_references(form, limits, deadline)
    return construct(form, limits, deadline) if mask is None else remember_feasible(limits, mask)
