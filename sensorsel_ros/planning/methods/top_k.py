"""Shen and Varshney's sorting theorem: wake the sensors with the largest tr(H' R^-1 H)."""

import numpy as np

from sensorsel_ros.planning.problem.options import Options, Solution
from sensorsel_ros.planning.problem.problem import SingleProblem
from sensorsel_ros.planning.problem.rounding import heaviest_first, round_scores
from sensorsel_ros.planning.problem.surrogates import information_scores, is_additive


def solve(problem: SingleProblem, options: Options) -> Solution:
    limits = problem.limits
    scores = information_scores(problem)
    # In the loop only the first step is carried out, so that one chooses first.
    order = None if options.in_loop else heaviest_first(problem.weights)
    mask = round_scores(limits, scores, order)
    if not is_additive(problem):
        return Solution(mask)

    # No schedule beats each step's best sensors, taken without regard to the other limits.
    counts = [None] * len(scores) if limits.counts is None else limits.counts
    best = [np.sort(row)[::-1][:count].sum() for row, count in zip(scores, counts, strict=True)]
    return Solution(mask, -float(problem.weights @ best))
