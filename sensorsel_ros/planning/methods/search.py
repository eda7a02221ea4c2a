"""Local search on the true objective under the true noise."""

from dataclasses import replace
from functools import partial

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.bounds.relaxation import relax
from sensorsel_ros.planning.problem.information_form import InformationForm
from sensorsel_ros.planning.problem.options import Deadline, Options, Solution
from sensorsel_ros.planning.problem.problem import SingleProblem
from sensorsel_ros.planning.problem.reading_form import ReadingForm, reading_form
from sensorsel_ros.planning.problem.rounding import noted, round_scores
from sensorsel_ros.planning.problem.system import MAX_DRIFT
from sensorsel_ros.planning.search import references
from sensorsel_ros.planning.search.driver import iterated_search
from sensorsel_ros.planning.search.local_search import Candidate, construct, descend
from sensorsel_ros.planning.search.moves import promising_sensors

_FEW_SLOTS, _FEW_COLUMNS = 30, 64
_KICKS = 10
_VALUES_A_STATE = 4  # With more, factoring a schedule's readings is slower than filtering them.
# Sensors per step that get drift states, and rounds of moves among them.
_DRIFT_ONCE, _DRIFT_IN_LOOP = (24, 30), (6, 2)


def solve(problem: SingleProblem, options: Options) -> Solution:
    if (everyone := problem.limits.everyone) is not None:
        return Solution(everyone)
    return Solution(search(problem, options).mask)


def search(problem: SingleProblem, options: Options, kicks: int = _KICKS) -> Candidate:
    """Search the information form. If that takes drift for white, search a shortlist with drift."""
    form, limits, start = problem.form, problem.limits, options.start
    if is_dense(problem):
        return _search(problem, reading_form(problem), options, 0)
    if form.is_exact:
        return _search(problem, form, options, kicks)
    if start is None or not options.in_loop:
        rough = _search(problem, form, replace(options, deadline=options.deadline.share(0.4)), 0)
        starts = [rough.mask] if start is None else [rough.mask, start]
        start = min(starts, key=lambda mask: float(problem.costs(mask)))
    depth, moves = _DRIFT_IN_LOOP if options.in_loop else _DRIFT_ONCE
    sensors = promising_sensors(form, limits, start, depth)
    is_short = _values(problem) <= _VALUES_A_STATE * len(sensors) * form.rows.shape[2]
    short = (
        reading_form(problem, sensors) if is_short else problem.information_form(sensors, MAX_DRIFT)
    )
    found = descend(
        short,
        limits.restricted(sensors),
        start[:, sensors],
        options.deadline,
        moves=moves,
        thorough=not options.in_loop,
        log=lambda mask: options.so_far.append(limits.widened(sensors, mask)),
    )
    return Candidate(limits.widened(sensors, found.mask), found.cost)


def is_dense(problem: SingleProblem) -> bool:
    """Tell whether there are more shared signals than a schedule has readings."""
    signals = problem.shared.shape[3]
    return signals > max(_FEW_COLUMNS, _values(problem)) and problem.objective != "information"


def _values(problem: SingleProblem) -> int:
    """Return the most values that a schedule measures."""
    steps, total, width, _ = problem.jacobians.shape
    counts = problem.limits.per_step
    return int(steps * (total if counts is None else counts.max()) * width)


def _search(
    problem: SingleProblem, form: InformationForm | ReadingForm, options: Options, kicks: int
) -> Candidate:
    limits = problem.limits

    def restarts(best: Candidate) -> tuple[list[Array], int]:
        if not kicks or isinstance(form, ReadingForm):
            return [], 0
        is_small = best.mask.sum() <= _FEW_SLOTS and form.rows.shape[3] <= _FEW_COLUMNS
        # Swaps find one sensor to cancel one source, but seldom the set that cancels several.
        has_several_sources = form.rows.shape[2] < form.signals <= _FEW_COLUMNS
        if options.deadline.passed or not (is_small or has_several_sources or limits.rows):
            return [], 0
        point = relax(form, limits, best.mask, options.deadline.share(0.3), iterations=4).point
        return [round_scores(limits, point - 0.5)], kicks if is_small else 1

    return iterated_search(form, limits, options, partial(_first, problem, form), restarts)


def _first(
    problem: SingleProblem, form: InformationForm | ReadingForm, deadline: Deadline
) -> Array:
    """Return a schedule to descend from. In a small one, each member counts too much to assign."""
    limits, mask = problem.limits, None
    is_large = limits.counts is not None and limits.counts.sum() > _FEW_SLOTS
    if is_large and isinstance(form, InformationForm) and references.suits(problem):
        mask = references.around_references(form, limits, deadline)
    return construct(form, limits, deadline) if mask is None else noted(limits, mask)
