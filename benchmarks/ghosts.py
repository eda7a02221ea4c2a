"""Seeded rooms with outages, cold starts and faulty anchors: does any run end on a ghost?"""

import sys
from pathlib import Path

from common import table

import numpy as np
from joblib import Parallel, delayed

sys.path.append(str(Path(__file__).resolve().parents[1] / "test"))

from rooms import TROUBLES, run_room

ROOMS = 50  # for each trouble
GHOST = 1.0  # metres, as the median over the last 4 s; ten times the anchors' deviation
SURE = 13.8  # NEES; an honest filter stays below it in 999 steps of 1,000


def outcome(seed, trouble):
    """Return the last error, the last NEES, and the anchors named rightly and wrongly."""
    (errors, nees), loop, faults = run_room(seed, trouble)
    named = loop.history.summary({}).faults.items()
    right = len(named & faults.items())
    return np.median(errors[-20:]), np.median(nees[-20:]), len(faults), right, len(named) - right


def main():
    rows = []
    for trouble in TROUBLES:
        results = Parallel(-1)(delayed(outcome)(seed, trouble) for seed in range(ROOMS))
        errors, nees, *counts = np.transpose(results)
        faulty, right, wrong = (int(count.sum()) for count in counts)
        ends = f"{np.median(errors):.2f} ({errors.max():.2f})"
        off = errors > GHOST
        rows.append(
            [trouble, ends, off.sum(), (off & (nees > SURE)).sum(), f"{right} of {faulty}", wrong]
        )
    header = ["Trouble", "Last error, m: median (worst)", "Over 1 m off", "And sure of it"]
    table(f"{ROOMS} rooms each", [*header, "Faulty anchors named", "Wrongly named"], rows)


if __name__ == "__main__":
    main()
