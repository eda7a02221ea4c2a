"""The published methods against their plain formulations, and time-varying problems."""

from itertools import combinations, product
from pathlib import Path
from runpy import run_path

import cvxpy as cp
import numpy as np
import pytest
from reference import Reference, random_document
from scenarios import jammed

from sensorsel_ros import InputError, linear_problem, make_problem, parse_scenario, select
from sensorsel_ros.planning.methods import mo, sdp
from sensorsel_ros.planning.problem.information_form import slots_of
from sensorsel_ros.planning.problem.options import Deadline, Options
from sensorsel_ros.planning.search.local_search import evaluated
from sensorsel_ros.planning.search.sensitivity import sensitivity


def options(**changes):
    return Options(Deadline(), np.random.default_rng(0), **changes)


@pytest.mark.parametrize("in_loop", [False, True])
def test_the_split_cones_have_the_value_of_the_papers_single_cone(in_loop):
    plain = run_path(str(Path(__file__).parents[3] / "benchmarks" / "plain_sdp.py"))[
        "plain_relaxation"
    ]
    shared = options(in_loop=in_loop)
    for power in (1e5, 5e5):
        document = jammed(
            2, horizon=3, constraints=[{"coefficients": {"s0": [1, 2, 0], "s3": 1}, "at_least": 3}]
        )
        document["interference"][0]["power"] = power
        problem = make_problem(parse_scenario(document))
        assert sdp.relaxation(problem, shared).value == pytest.approx(plain(problem), rel=2e-3)


def test_sdp_samples_from_an_indefinite_matrix_and_gains_from_more_samples():
    problem = make_problem(parse_scenario(jammed(4, objective="information")))
    relaxed = sdp.relaxation(problem, options())
    spoilt = sdp.Relaxation(relaxed.moments - 0.05 * np.eye(17), relaxed.value)
    assert problem.limits.admits(sdp.randomise(problem, options(), spoilt))
    assert select(problem, "sdp", samples=2000).value > select(problem, "sdp", samples=1).value


@pytest.mark.parametrize("method", ["joshi_boyd", "liu"])
def test_a_relaxation_reaches_the_optimum_that_cvxpy_finds(method):
    is_liu = method == "liu"
    document = random_document(2 + 4 * is_liu, 6, 1, independent=not is_liu, constrained=False)
    for sensor in document["sensors"]:
        sensor.pop("max_range", None)
    document["selection"].update(count=3, objective="logdet")
    reference = Reference(document)
    matrix, noise, owner, _ = reference.steps[0]
    prior = np.linalg.inv(
        (reference.transition @ reference.prior @ reference.transition.T + reference.process_noise)[
            :4, :4
        ]
    )
    on = cp.Variable(6, bounds=[0, 1])
    if is_liu:
        floor = 0.999 * np.linalg.eigvalsh(noise)[0]
        rest = np.linalg.inv(noise - floor * np.eye(len(noise)))
        total = cp.Variable((4, 4), symmetric=True)
        corner = rest + cp.diag(on[owner]) / floor
        rules = [
            cp.bmat(
                [
                    [prior + matrix.T @ rest @ matrix - total, matrix.T @ rest],
                    [rest @ matrix, corner],
                ]
            )
            >> 0
        ]
    else:
        parts = [matrix[owner == i].T @ np.linalg.inv(noise)[owner == i] @ matrix for i in range(6)]
        total, rules = prior + sum(on[i] * parts[i] for i in range(6)), []
    optimum = -cp.Problem(cp.Maximize(cp.log_det(total)), [*rules, cp.sum(on) == 3]).solve(
        solver=cp.CLARABEL
    )
    assert select(make_problem(parse_scenario(document)), method).bound == pytest.approx(
        optimum, abs=0.02
    )


def test_mos_quadratic_form_is_the_excess_error_of_an_estimator():
    """With no readings at all, the excess is the prior's error less the all-sensor filter's."""
    document = jammed(2, horizon=3)
    problem, reference = make_problem(parse_scenario(document)), Reference(document)
    ideal, quadratic, _ = mo._all_sensor_estimator(problem)
    excess = 3 * (reference.value([()] * 3) - reference.value([range(4)] * 3))
    assert ideal @ quadratic @ ideal * np.trace(problem.covariance) == pytest.approx(
        excess, rel=1e-6
    )


@pytest.mark.parametrize("seed", range(12))
def test_low_rank_changes_equal_running_the_filter_again(seed):
    problem = make_problem(parse_scenario(random_document(seed, 6, 3, constrained=False)))
    form, mask = problem.form, np.eye(3, 6, dtype=bool) | np.eye(3, 6, 2, dtype=bool)
    members = slots_of(mask)
    leaving = form.rows[np.arange(3)[:, None], members]
    changes = sensitivity(form, members).changes([(leaving, -1.0), (form.rows[:, :-1], 1.0)])
    for step, slot, sensor in product(range(3), range(2), range(6)):
        if not mask[step, sensor]:
            other = mask.copy()
            other[step, [members[step, slot], sensor]] = False, True
            expected = evaluated(form, other).cost - evaluated(form, mask).cost
            assert changes[step, slot, sensor] == pytest.approx(expected, rel=1e-5, abs=1e-8)


def varying(seed):
    random = np.random.default_rng(seed)
    roots = random.normal(size=(3, 6, 6))
    return {
        "covariance": np.eye(3),
        "transition": random.normal(size=(3, 3, 3)),
        "process_noise": random.uniform(0.1, 1, (3, 1, 1)) * np.eye(3),
        "measurement_matrices": [random.normal(size=(3, size, 3)) for size in (1, 2, 1, 2)],
        "noise": roots @ roots.transpose(0, 2, 1) + np.eye(6),
        "horizon": 3,
    }


@pytest.mark.parametrize("seed", range(4))
def test_time_varying_f_q_h_and_r(seed):
    given, owner = varying(seed), np.array([0, 1, 1, 2, 3, 3])

    def value(schedule):
        covariance, total = np.eye(3), 0.0
        for step, chosen in enumerate(schedule):
            on, transition = np.isin(owner, chosen), given["transition"][step]
            rows = np.vstack([matrix[step] for matrix in given["measurement_matrices"]])[on]
            prior = transition @ covariance @ transition.T + given["process_noise"][step]
            covariance = np.linalg.inv(
                np.linalg.inv(prior)
                + rows.T @ np.linalg.solve(given["noise"][step][on][:, on], rows)
            )
            total += np.trace(covariance) / 3
        return total

    problem = linear_problem(**given, count=[1, 2, 2], budget=2)
    every = product(*(combinations(range(4), count) for count in (1, 2, 2)))
    values = {s: value(s) for s in every if np.bincount(sum(s, ())).max() <= 2}
    for method in ("auto", "lp", "sdp", "mo", "liu", "joshi_boyd"):
        plan = select(problem, method)
        schedule = tuple(tuple(int(name[1:]) - 1 for name in names) for names in plan.schedule)
        assert plan.value == pytest.approx(values[schedule])
    assert select(problem).value == pytest.approx(min(values.values()))


@pytest.mark.parametrize(
    "change",
    [
        {"noise": -np.eye(6)},
        {"noise": np.eye(5)},
        {"transition": np.full((3, 3), np.nan)},
        {"cont": 2},
    ],
)
def test_linear_problem_refuses_bad_arrays(change):
    with pytest.raises(InputError, match=next(iter(change))):
        linear_problem(**{**varying(0), **change})
