"""Integer programs end in time, and "unknown" is not "infeasible"."""

import json
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from scenarios import jammed, plain

from sensorsel_ros import InfeasibleError, InputError, make_problem, parse_scenario, select
from sensorsel_ros.planning.problem import integer
from sensorsel_ros.selector.selector import Selector, check_plannable
from sensorsel_ros.selector.supervisor import Supervisor


def costly(**selection):
    """Rounding step by step breaks these limits, so it takes an integer program."""
    costs = {f"p{i}": 4.3 - 0.2 * i for i in range(12)}
    return plain(12, count=3, constraints=[{"cost": costs, "at_most": 9}], **selection)


def market_split():
    """Cornuejols and Dawande's problem, which branch and bound takes hours to decide."""
    costs = np.random.default_rng(0).integers(0, 100, (7, 60))
    rules = [
        {"cost": {f"p{i}": int(c) for i, c in enumerate(row)}, "exactly": int(row.sum() // 2)}
        for row in costs
    ]
    return plain(60, count=None, horizon=1, constraints=rules)


@pytest.fixture
def programs(monkeypatch):
    """The thread, the time limit, and whether it optimises, of each program that is solved."""
    calls, milp = [], integer.milp

    def watched(scores, **keys):
        calls.append((threading.current_thread(), keys["options"]["time_limit"], scores.any()))
        return milp(scores, **keys)

    monkeypatch.setattr(integer, "milp", watched)
    return calls


@pytest.mark.parametrize("method", ["auto", "search", "exact", "greedy", "random", "liu"])
def test_only_the_search_for_a_first_schedule_may_outlast_the_time_limit(programs, method):
    plan = select(make_problem(parse_scenario(costly())), method, time_limit=0.05)
    assert all(sum(4.3 - 0.2 * int(name[1:]) for name in on) < 9.001 for on in plan.schedule)
    longer = [optimises for _, seconds, optimises in programs if seconds > 0.05]
    assert programs
    assert longer in ([], [False])


def test_a_live_selector_solves_nothing_on_its_own_thread(programs):
    selector, supervisor = Selector(parse_scenario(costly())), Supervisor()
    for step, disabled in enumerate([[], [11], list(range(2, 12))], 1):
        selector.disabled = disabled
        request = selector.request(step)
        assert (request.fallback @ (4.3 - 0.2 * np.arange(12)) < 9.001).all()
        assert not request.fallback[:, disabled].any()
        mask, failure = supervisor.solve(request, None)
        assert (failure, request.feasible.degraded) == (None, step == 3)
        selector.commit(request.feasible, selector.draft(request.feasible, mask))
    supervisor.close()
    assert programs
    assert threading.current_thread() not in [thread for thread, *_ in programs]


def test_what_cannot_be_decided_in_time_is_not_called_infeasible(monkeypatch):
    scenario = parse_scenario(market_split())
    assert check_plannable(scenario, 0.2) is False
    monkeypatch.setattr(integer, "FEASIBILITY_SECONDS", 0.2)
    with pytest.raises(InputError, match="none is ruled out") as refusal:
        select(make_problem(scenario), time_limit=0.1)
    assert not isinstance(refusal.value, InfeasibleError)


def test_what_a_solver_prints_from_c_stays_out_of_the_json(write):
    code = (
        "import ctypes, sys; from sensorsel_ros.cli import main, plan; run = plan.run;"
        "plan.run = lambda options: (ctypes.CDLL(None).puts(b'HiGHS'), run(options))[1];"
        "main.main(sys.argv[1:])"
    )
    done = subprocess.run(
        [sys.executable, "-c", code, "plan", write(plain()), "--json"], capture_output=True
    )
    assert json.loads(done.stdout)["method"] == "auto"
    assert b"HiGHS" in done.stderr


def test_ctrl_c_inside_scs_ends_the_command(write):
    code = (
        "import os, scs, signal, sys; from sensorsel_ros import programs; solve = scs.SCS.solve;"
        "signal.signal(2, signal.default_int_handler);"  # A shell's background jobs ignore Ctrl-C.
        "scs.SCS.solve = lambda *a, **k: (os.write(2, b'solving\\n'), solve(*a, **k))[1];"
        "sys.exit(programs.sensorsel())"
    )
    command = [sys.executable, "-c", code, "plan", write(jammed(8)), "--method", "sdp"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stderr.readline() == b"solving\n"

        def ticks():
            return int(Path(f"/proc/{process.pid}/stat").read_text().split()[13])

        before = ticks()
        while ticks() < before + 3 and process.poll() is None:  # Until it is at work inside SCS.
            pass
        process.send_signal(signal.SIGINT)
        assert (process.wait(), process.stdout.read()) == (130, b"")
