"""Tags that share a channel: planned links beside firmware's turns, and what planning costs.

Arguments choose tables by a word: errors, speed or size.
"""

import json
import resource
import subprocess
import sys
import time
from pathlib import Path

from common import table

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from scoreboard.channel import hall
from sensorsel_ros import parse_scenario, simulate
from sensorsel_ros.loop import Loop
from sensorsel_ros.simulation.multi_target import field_for

METHODS = ("auto", "round_robin", "nearest")
STEPS = 200
WARM_UP, TIMED = 10, 10  # steps of a large hall


def errors():
    rows = []
    for is_mixed, links in [(False, 20), (False, 40), (False, 140), (True, 20), (True, 40)]:
        scenario = parse_scenario(hall(links, is_mixed=is_mixed))
        runs = (simulate(scenario.with_selection(method=one), STEPS, 0) for one in METHODS)
        tags = "A fifth lively" if is_mixed else "Alike"
        rows.append([tags, links, *(f"{run.rmse:.3g} ({run.nees:.1f})" for run in runs)])
    table(f"RMSE, m (NEES), over {STEPS} steps", ["Tags", "Links", *METHODS], rows)


def step_time(scenario, seed):
    began = time.process_time()
    simulate(scenario, 50, seed)
    return 1e3 * (time.process_time() - began) / 50


def speed():
    by_links = parse_scenario(hall(20))
    by_count = by_links.with_selection(links=None, count=20)
    times = np.array([[step_time(one, seed) for one in (by_count, by_links)] for seed in range(3)])
    ratios = times[:, 0] / times[:, 1]
    row = [*np.median(times, axis=0).round(1), f"{ratios.min():.1f} to {ratios.max():.1f}"]
    table("The whole loop, ms a step", ["20 sensors", "20 links", "Times faster"], [row])


def size_here(tags, key):
    """Print the milliseconds of a step, the selector's and fusion's, and the peak megabytes."""
    document = hall(None, tags=int(tags))
    document["selection"][key] = int(tags) // 5
    scenario = parse_scenario(document)
    loop, field = Loop(scenario), field_for(scenario, 0, WARM_UP + TIMED)
    seconds = {"plan": 0.0, "observe": 0.0, "run": 0.0}

    def clock(owner, name):
        function = getattr(owner, name)

        def clocked(*arguments, **keywords):
            began = time.process_time()
            result = function(*arguments, **keywords)
            seconds[name] += (time.process_time() - began) * (len(loop.history) >= WARM_UP)
            return result

        setattr(owner, name, clocked)

    for owner, name in ((loop.selector, "plan"), (loop.selector, "observe"), (loop.tracker, "run")):
        clock(owner, name)
    loop.run(field)
    times = 1e3 / TIMED * np.array([seconds["plan"] + seconds["observe"], seconds["run"]])
    print(json.dumps([*times, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024]))


def size():
    rows = []
    for key in ("links", "count"):
        for tags in (100, 300, 1000):
            output = subprocess.check_output([sys.executable, __file__, "--size", str(tags), key])
            figures = (f"{one:.0f}" for one in json.loads(output))
            rows.append([f"{tags:,}", f"`{key}: {tags // 5}`", *figures])
    table("A step", ["Tags", "Limit", "Selector, ms", "Fusion, ms", "Peak MB"], rows)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--size"]:
        size_here(*sys.argv[2:])
    else:
        for one in (errors, speed, size):
            if one.__name__ in (sys.argv[1:] or [one.__name__]):
                one()
