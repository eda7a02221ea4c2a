"""A problem whose first step is limited to the readings that a polled log holds."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from sensorsel_ros.planning.problem.joint import JointProblem
from sensorsel_ros.planning.problem.problem import Problem
from sensorsel_ros.scenario.scenario import Scenario


def restrict_to_offered(
    scenario: Scenario, problem: Problem, offered: Collection[tuple[int, str]]
) -> Problem:
    """Return the problem with only the `offered` pairs (sensor, target label) in its first step."""
    limits = problem.limits
    caps = limits.caps.copy()
    caps[0] *= np.isin(np.arange(caps.shape[1]), [sensor for sensor, _ in offered])
    counts = limits.counts
    if counts is not None:
        counts = np.append(min(counts[0], np.count_nonzero(caps[0])), counts[1:])
    problem = problem.with_limits(replace(limits, caps=caps, counts=counts))
    if not (isinstance(problem, JointProblem) and problem.channel and scenario.targets):
        return problem

    find = scenario.targets.find
    default_label = scenario.targets.listed[0].id  # for a reading without a label
    offered_pairs = set()
    for sensor, label in offered:
        if match := find(label or default_label):
            name, _ = match
            offered_pairs.add((sensor, name))
    targets = problem.targets
    pairs = zip(targets.sensors.tolist(), targets.owners.index.tolist(), strict=True)
    is_offered = np.array(
        [(sensor, targets.names[row]) in offered_pairs for sensor, row in pairs], bool
    )
    return replace(problem, channel=replace(problem.channel, is_offered=is_offered))
