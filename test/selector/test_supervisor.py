"""Private: the node's plan when a solver fails or overruns."""

import threading

import numpy as np
import pytest
from scenarios import hall, jammed, plain

from sensorsel_ros import parse_scenario
from sensorsel_ros.planning.problem.options import Solution
from sensorsel_ros.selector.request import Request
from sensorsel_ros.selector.selector import Selector
from sensorsel_ros.selector.supervisor import Supervisor


@pytest.mark.parametrize("trouble", ["overran", "failed", "broke a limit"])
def test_a_bad_solver_leaves_a_feasible_plan(trouble):
    release = threading.Event()

    class Troubled(Request):
        def solve(self):
            if trouble == "failed":
                raise np.linalg.LinAlgError
            if trouble == "overran":
                release.wait()
            return Solution(np.ones_like(self.fallback))

    request, supervisor = Selector(parse_scenario(plain(budget=2))).request(1), Supervisor()
    try:
        mask, reason = supervisor.solve(
            Troubled(**vars(request)), 0.01 if trouble == "overran" else None
        )
        assert trouble in reason
        assert mask.sum(axis=1).tolist() == [2, 2, 2]
        assert mask.sum(axis=0).max() <= 2
        assert (supervisor.solve(request, None)[1] is None) == (trouble != "overran")
    finally:
        release.set()
        supervisor.close()


def test_a_plan_that_came_too_late_shapes_the_next_fallback():
    release, wanted = threading.Event(), np.array([[0, 0, 1, 1], [0, 1, 0, 1], [0, 1, 1, 0]]) > 0

    class Slow(Request):
        def solve(self):
            release.wait()
            return Solution(wanted)

    selector, supervisor = Selector(parse_scenario(plain())), Supervisor()
    request = selector.request(1)
    mask, _ = supervisor.solve(Slow(**vars(request)), 0.001)
    selector.commit(request, selector.draft(request, mask))
    assert supervisor.late_plan(2) is None
    release.set()
    supervisor._solving.result()
    fallback = selector.request(2, hint=supervisor.late_plan(2)).fallback
    assert fallback.tolist() == wanted[[1, 2, 0]].tolist()
    assert supervisor.late_plan(3) is None
    supervisor.close()


def drifting_field():
    document = jammed()
    document["sensors"] = [
        {
            "grid": [8, 8],
            "area": [[0, 600], [-100, 500]],
            "type": "position",
            "noise": 10,
            "noise_per_metre": 0.05,
            "drift": {"variance": 20, "time_constant": 20},
        }
    ]
    return document


@pytest.mark.parametrize("document", [hall, jammed, drifting_field])
def test_a_search_that_overruns_gives_its_best_so_far(document):
    release = threading.Event()

    class Stalled(Request):
        def solve(self):
            release.wait()

    selector, supervisor = Selector(parse_scenario(document())), Supervisor()
    command = selector.plan(1)
    poor = np.zeros((len(command.active), len(selector.scenario.catalogue)), dtype=bool)
    for step, row in enumerate(poor):
        row[(np.arange(len(command.active[0])) + step * len(command.active[0])) % len(row)] = True
    request = selector.request(2, poor)
    stalled = Stalled(**vars(request))  # It shares the request's log.
    best = request.solve().mask
    mask, reason = supervisor.solve(stalled, 0.001)
    release.set()
    supervisor.close()
    assert reason is None
    assert mask.tolist() == best.tolist() != request.fallback.tolist()
