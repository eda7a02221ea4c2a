"""Private: the audit of a run, and the verdict's test for a lead."""

import numpy as np
from scenarios import plain

from sensorsel_ros import parse_scenario
from sensorsel_ros.analysis.audit import audit
from sensorsel_ros.analysis.baselines import significant_sign
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.metrics.history import History
from sensorsel_ros.tracking.estimate import Estimate, TargetEstimate


def test_the_audit_counts_windows_over_budget_and_flat_batteries():
    document = plain(budget=2)
    document["sensors"][1]["battery"] = 2
    history = History(parse_scenario(document))
    for step, active in enumerate([(0, 1), (0,), (0, 1), (0,), (1,), (0,)]):
        target = TargetEstimate(Track(step * 10**8, np.zeros(4), np.eye(4)))
        history.add(Estimate.of_single(target), active)
    result = audit(history)
    assert (result.over_budget, result.over_battery) == ({"p0": 2}, {"p1": 1})


def test_chance_is_seldom_taken_for_a_lead_although_errors_last():
    random = np.random.default_rng(0)
    series = [np.convolve(random.normal(size=1019), np.ones(20), "valid") for _ in range(400)]
    assert 0.02 < np.mean([significant_sign(gains) != 0 for gains in series]) < 0.1
    assert {significant_sign(gains + 10) for gains in series} == {1}
