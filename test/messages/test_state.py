"""`target/state` carries all that the selector needs, and nothing unsound gets through."""

from dataclasses import replace

import numpy as np
import pytest
from scenarios import plain, ring

from sensorsel_ros import parse_scenario
from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.filtering.mixture import Mixture
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.messages.state import state_from_message, state_to_message
from sensorsel_ros.model.corrections import Parameter
from sensorsel_ros.tracking.estimate import Estimate, TargetEstimate

pytest.importorskip("sensor_msgs")

SCENARIO = parse_scenario(plain())
MODES = Mixture(np.array([0.25, 0.75]), np.arange(8.0).reshape(2, 4), np.array([np.eye(4)] * 2))


def sent(mixture):
    track = Track(10**9, np.ones(4), np.eye(4), mixture=mixture)
    faults = ((0, "zero"), (2, "biased"), (3, "stuck"))
    estimate = TargetEstimate(track, (1,), (0,), True, 2.5, 2, (1,), (2, 3), (3,), True, faults)
    message = state_to_message(SCENARIO, Estimate.of_single(estimate))
    return estimate, state_from_message(SCENARIO, message).estimate.targets[""]


def test_an_estimate_arrives_as_it_was_sent():
    before, after = sent(MODES)
    assert {**vars(after), "track": None} == {**vars(before), "track": None}
    np.testing.assert_equal(vars(after.track.mixture), vars(MODES))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"weights": np.array([1.5, -0.5])}, "bad_value"),
        ({"weights": np.array([np.nan, 1])}, "bad_value"),
        ({"means": np.zeros((2, 3))}, "bad_message"),
        ({"covariances": np.full((2, 4, 4), np.inf)}, "bad_covariance"),
    ],
)
def test_unsound_components_are_refused(change, cause):
    with pytest.raises(RejectedError) as refusal:
        sent(replace(MODES, **change))
    assert refusal.value.cause == cause


def test_what_was_learnt_arrives_but_for_targets_that_have_gone():
    scenario = parse_scenario({**ring(), "targets": ["*"]})
    learnt = {Parameter("bias", "range", 3): 0.2, Parameter("offset", "range", target="b"): -1.0}
    tracks = {
        name: TargetEstimate(Track(10**9, np.ones(4), np.eye(4), hidden=hidden))
        for name, hidden in (("a", 0.0), ("b", 0.3))
    }
    estimate = Estimate(10**9, tracks, learnt={**learnt, Parameter("height", target="gone"): 1.0})
    after = state_from_message(scenario, state_to_message(scenario, estimate)).estimate
    assert after.learnt == learnt
    assert [one.track.hidden for one in after.targets.values()] == [0, 0.3]
    stranger = replace(estimate, learnt={Parameter("bias", "range", 6): 0.2})
    with pytest.raises(RejectedError, match="learnt parameters"):
        state_from_message(scenario, state_to_message(scenario, stranger))
