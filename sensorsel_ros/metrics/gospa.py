"""GOSPA, the error of a set of tracks (Rahmathullah, García-Fernández and Svensson, 2017).

With p = 2 and alpha = 2, its square is the least, over pairings, of the paired squared distances
plus cutoff^2 / 2 for each target that is missed and each track that is false.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.metrics.points import Points


def paired(tracks: Array, truths: Array, cutoff: float) -> tuple[float, Array, Array]:
    """Return the GOSPA of points (T, dims) against points (K, dims), and the indices paired."""
    squares = np.minimum(((tracks[:, None] - truths) ** 2).sum(axis=2), cutoff**2)
    mine, theirs = linear_sum_assignment(squares)
    total = squares[mine, theirs].sum() + cutoff**2 / 2 * abs(len(tracks) - len(truths))
    is_near = squares[mine, theirs] < cutoff**2
    return float(np.sqrt(total)), mine[is_near], theirs[is_near]


def swaps_of(tracks: Points, truth: Points, cutoff: float) -> int:
    """Count how often a target is paired with another track than it last was.

    These are the identity switches of CLEAR MOT (Bernardin and Stiefelhagen, 2008). A pair holds
    while it is within the cutoff, so two who pass closely count only if their tracks do change.
    """
    last, swaps = np.full(len(truth.names), -1), 0
    for step in np.flatnonzero(truth.known).tolist():
        mine, theirs = tracks.at(step), truth.at(step)
        numbers, who = tracks.who[mine], truth.who[theirs]
        apart = np.linalg.norm(tracks.positions[mine, None] - truth.positions[theirs], axis=2)
        holds = (apart < cutoff) & (numbers[:, None] == last[who])
        own, other = linear_sum_assignment(np.minimum(apart / cutoff, 1) ** 2 - 4 * holds)
        is_near = apart[own, other] < cutoff
        numbers, who = numbers[own[is_near]], who[other[is_near]]
        swaps += int(((last[who] >= 0) & (last[who] != numbers)).sum())
        last[who] = numbers
    return swaps
