"""How much choosing one camera a step can gain on the people data, whoever chooses.

The argument is as for people.py. One run's GOSPA turns on a few lost tracks, so each policy gets 8:
forwards and backwards in time, each with four draws of 2% of the scans lost.
"""

import sys
from contextlib import closing
from copy import deepcopy
from dataclasses import replace
from functools import partial
from itertools import permutations
from pathlib import Path

from common import DATA, table

import numpy as np
from joblib import Parallel, delayed

from sensorsel_ros import load_scenario, parse_scenario, simulate
from sensorsel_ros.calibration.calibrate import calibrate
from sensorsel_ros.calibration.unlabelled.scans import read_truth_steps
from sensorsel_ros.loop import Frame, Loop
from sensorsel_ros.metrics.gospa import paired
from sensorsel_ros.model.events import Command
from sensorsel_ros.recording.excerpt import Excerpt
from sensorsel_ros.recording.recorded import Recorded

DRAWS = 4
CYCLES = [(0, *others) for others in permutations((1, 2, 3))]
CYCLES += [pair for pair in permutations(range(4), 2) if pair[0] < pair[1]]


def variants(moments):
    for ordered in (moments, moments[::-1]):
        for seed in range(DRAWS):
            random = np.random.default_rng(seed)
            yield [
                replace(one, scans=[scan for scan in one.scans if random.random() > 0.02])
                for one in ordered
            ]


def frame(moment, stamp, awake):
    readings = [
        r._replace(stamp=stamp) for s in moment.scans if s.sensor in awake for r in s.readings
    ]
    return Frame(readings, truth=moment.truth)


def by_truth(scenario, tracker, step, sense):
    """Return the camera whose scan, seen beforehand, would leave the least GOSPA."""

    def error(camera):
        own = deepcopy(tracker, {id(one): one for one in (scenario, scenario.network)})
        seen = sense((camera,))
        tracks = own.run(Command(step, ((camera,),)), (), seen.readings).targets.values()
        sets = [one.track.mean[::2] for one in tracks], list(seen.truth.values())
        return paired(*(np.reshape(points, (-1, 2)) for points in sets), 1.0)[0]

    return min(range(4), key=error)


def played(scenario, policy, first, moments):
    loop = Loop(scenario)
    for step, moment in enumerate(moments, 100 + first):
        sense, command = partial(frame, moment, step * scenario.motion.period), None
        if policy == "truth":
            command = Command(step, ((by_truth(scenario, loop.tracker, step, sense),),))
        elif policy != "auto":
            command = Command(step, ((policy[step % len(policy)],),))
        loop.step(step, sense, command)
    summary = loop.history.summary({})
    return summary.gospa, summary.swaps


def shown(figures):
    gospa, swaps = np.transpose(figures)
    return f"{gospa.mean():.2f} ± {gospa.std(ddof=1) / len(gospa) ** 0.5:.2f} ({swaps.mean():.0f})"


def row(folder, run):
    own, other = (
        Excerpt(folder / f"run{n}/readings.csv", str(folder / f"run{n}/truth.csv"))
        for n in (run, 3 - run)
    )
    given = load_scenario(DATA / "people/scenario.yaml")
    scenario, exact = (parse_scenario(calibrate(given, [e]).document) for e in (other, own))
    with closing(Recorded(scenario, own)) as source:
        runs = list(variants(read_truth_steps(scenario, source, {})))
    found = {
        policy: [played(scenario, policy, *one) for one in enumerate(runs)]
        for policy in ("auto", "truth", *CYCLES)
    }
    best = min(CYCLES, key=lambda cycle: np.mean(found[cycle], axis=0)[0])
    cells = [shown(found[policy]) for policy in (CYCLES[0], "auto", best, "truth")]
    for method in ("round_robin", "auto"):
        summaries = [simulate(exact.with_selection(method=method), 260, seed) for seed in range(8)]
        cells.append(shown([(one.gospa, one.swaps) for one in summaries]))
    return [run, *cells]


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    header = ["Run", "Turns", "`auto`", "Best cycle", "Scans seen beforehand"]
    header += ["Simulated, turns", "Simulated, `auto`"]
    rows = Parallel(-1)(delayed(row)(Path(sys.argv[1]), run) for run in (1, 2))
    table("GOSPA in metres (swaps)", header, rows)
