"""Private: work on several cores gives the same results, never forks or hangs, and cleans up."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from functools import partial
from itertools import starmap

import joblib
import numpy as np
import pytest
from scenarios import ring
from sites import DT, measured, site, tour
from tables import record

from sensorsel_ros import InputError, calibrate, parse_scenario
from sensorsel_ros.analysis import playing
from sensorsel_ros.calibration import held_out
from sensorsel_ros.common import workers
from sensorsel_ros.common.workers import Worker, affordable_workers
from sensorsel_ros.paper.runner import Runner

PATIENCE = 120  # seconds, after which a hang is a failure
UNGUARDED_SCRIPT = """
import os, sys, warnings
from scipy.optimize import milp
from sensorsel_ros.analysis import playing
from sensorsel_ros.cli.main import main

print("started", file=sys.stderr)
warnings.simplefilter("ignore")
milp([1], integrality=[1], options={"threads": 4})  # as HiGHS does by itself on eight cores
os.register_at_fork(before=lambda: os._exit(9))
playing.affordable_workers = lambda: 2
sys.exit(main(sys.argv[1:]))
"""
BUSY_SCRIPT = """
import signal
from sensorsel_ros.paper.runner import Runner

signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background jobs ignore it.
job = "import os, threading; os.write(1, b'%d\\\\n' % os.getpid()); threading.Event().wait()"
try:
    Runner(True, 2).map("busy", exec, [(job, {})] * 2)
except (KeyboardInterrupt, ValueError) as error:
    print(repr(error))
"""


@pytest.fixture
def analyze(write, tmp_path):
    """The arguments for a run that is long enough for workers, and needs integer programs."""
    document = ring(5)
    document["selection"]["constraints"] = [
        {"group": ["a0", "a1", "a2"], "at_least": 1},
        {"never_together": ["a2", "a3"]},
    ]
    readings, truth = record(document, tmp_path, 110)
    return ["analyze", readings, "--truth", truth, "--scenario", write(document)]


@pytest.mark.long
def test_the_metrics_are_the_same_on_one_core_and_on_64(cli, analyze, monkeypatch):
    results = []
    started = []
    monkeypatch.setattr(playing, "Worker", lambda: started.append(1) or Worker())
    for cores, many in ((1, 0), (64, 10**9), (64, 0)):
        monkeypatch.setattr(playing, "_MANY_MESSAGES", many)
        monkeypatch.setattr(playing, "affordable_workers", lambda cores=cores: cores)
        runs = cli.json(*analyze, "--method", "greedy,random,all")["runs"]
        results.append([{**run, "planning_ms": None} for run in runs])
    assert results[0] == results[1] == results[2]
    assert len(started) == 2 + 3  # The parent runs the third loop, unless it has much to read.


def test_a_script_with_threads_and_no_main_guard_is_neither_forked_nor_run_again(analyze, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(UNGUARDED_SCRIPT)
    command = [sys.executable, script, *analyze, "--method", "random,all"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert (result.returncode, result.stderr.count("started")) == (0, 1), result.stderr


@pytest.mark.parametrize(
    ("victim", "kind", "words"),
    [
        ("group", signal.SIGINT, "KeyboardInterrupt"),
        ("parent", signal.SIGKILL, ""),
        ("worker", signal.SIGKILL, "was killed; is memory short?"),
    ],
)
def test_busy_workers_end_with_ctrl_c_with_their_parent_and_with_each_other(victim, kind, words):
    """They hold the parent's output open, so its end shows that all are gone."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    parent = subprocess.Popen([sys.executable, "-c", BUSY_SCRIPT], start_new_session=True, **pipes)
    pids = [int(parent.stdout.readline()) for _ in range(2)]
    os.kill({"group": -parent.pid, "parent": parent.pid, "worker": pids[1]}[victim], kind)
    try:
        out, err = parent.communicate(timeout=PATIENCE)
    except subprocess.TimeoutExpired:
        for pid in (parent.pid, *pids):
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        raise
    assert words in out
    assert "Traceback" not in err


@pytest.mark.parametrize(
    ("job", "argument", "error", "words"),
    [
        (parse_scenario, {}, InputError, "motion"),
        (int, "x", RuntimeError, "invalid literal"),
        (os._exit, 3, InputError, "ended with code 3"),
    ],
)
def test_a_failure_reaches_a_parent_that_is_still_sending(job, argument, error, words):
    with Worker() as worker, pytest.raises(error, match=words):
        worker.begin(partial(starmap, job))
        worker.send((argument,))
        while True:
            worker.send(bytes(100_000))


def test_jobs_come_back_in_order_from_workers_with_one_thread_each(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "64")
    calls = [("sum(range(10**7))",), ("__import__('os').getenv('OPENBLAS_NUM_THREADS')",), ("2",)]
    assert Runner(True, 2).map("test", eval, calls) == [sum(range(10**7)), "1", 2]


@pytest.mark.parametrize(
    ("groups", "limits", "count"),
    [
        ("0::/", {"memory.max": "max"}, 20),
        ("0::/robot/job", {"robot/job/memory.max": "max", "robot/memory.max": 10**9}, 3),
        ("4:memory:/docker/1f\n0::/", {"memory/memory.limit_in_bytes": 10**8}, 1),
    ],
    ids=["free memory", "cgroup v2", "cgroup v1 in a container"],
)
def test_64_cores_get_only_the_workers_that_memory_holds(
    tmp_path, monkeypatch, groups, limits, count
):
    files = {f"sys/fs/cgroup/{name}": limit for name, limit in limits.items()}
    files.update({"proc/meminfo": "MemAvailable: 6000000 kB", "proc/self/cgroup": groups})
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(workers, "_ROOT", tmp_path)
    monkeypatch.setattr(joblib, "cpu_count", lambda: 64)
    assert affordable_workers() == count


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="only Linux has affinity")
def test_a_process_that_is_bound_to_one_core_starts_no_more():
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(cores)])
    try:
        assert affordable_workers() == 1
    finally:
        os.sched_setaffinity(0, cores)


@pytest.mark.parametrize("count", [0, 1, 3])
def test_a_team_shares_its_calls_and_keeps_their_order(count):
    with workers.Team(count) as team:
        assert team.results([partial(pow, 2, power) for power in range(5)]) == [1, 2, 4, 8, 16]
        assert len(set(team.results([os.getpid] * 4))) == count + 1


@pytest.mark.long
def test_a_calibration_is_the_same_on_one_core_and_on_64(monkeypatch):
    path = tour(400)
    values = measured(path) + 0.2 * np.sin(path[:, :1] / 2 + np.arange(8))
    times = DT * np.arange(len(path))
    readings = {"time": times, **{f"a{n}": column for n, column in enumerate(values.T)}}
    fits = []
    for cores in (1, 64):
        monkeypatch.setattr(held_out, "affordable_workers", lambda cores=cores: cores)
        fits.append(calibrate(site(), [readings], truth=np.column_stack([times, path])))
    assert any("mapped by place" in note for note in fits[0].notes)
    assert fits[0].notes == fits[1].notes
    assert fits[0].scenario.fusion == fits[1].scenario.fusion
