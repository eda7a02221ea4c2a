"""Private: the learner's maths and memory, and its corrections in the model and the plan."""

import numpy as np
import pytest
from sites import site

from sensorsel_ros import parse_scenario
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.fitting import parameter_posterior
from sensorsel_ros.fitting.likelihood import Likelihood
from sensorsel_ros.model.corrections import Parameter, corrected
from sensorsel_ros.selector.selector import Selector
from sensorsel_ros.tracking.estimate import Estimate, TargetEstimate


def test_marginalising_parameters_is_gaussian_conditioning():
    random = np.random.default_rng(0)
    parameters = [Parameter("bias", "range", sensor) for sensor in range(4)]
    design = random.normal(size=(9, 4))
    values = random.normal(size=9)
    variances = np.array([0.5, 0, 2, 1])
    likelihood = Likelihood(parameters, design.T @ design, design.T @ values)
    prior = np.diag(variances)
    innovation = np.eye(9) + design @ prior @ design.T
    gain = prior @ design.T @ np.linalg.inv(innovation)
    mean, covariance = likelihood.posterior(variances)
    np.testing.assert_allclose(mean, gain @ values, atol=1e-12)
    np.testing.assert_allclose(covariance, prior - gain @ design @ prior, atol=1e-12)
    reduction = values @ values - values @ np.linalg.solve(innovation, values)
    log_bayes_factor = (reduction - np.linalg.slogdet(innovation)[1]) / 2
    assert likelihood.marginalised(variances)[1] == pytest.approx(log_bayes_factor)


def test_names_that_keep_changing_fill_a_bounded_memory(monkeypatch):
    monkeypatch.setattr(parameter_posterior, "MAX_OPEN", 6)
    monkeypatch.setattr(parameter_posterior, "MAX_TARGET_PARAMETERS", 10)
    network = parse_scenario(site()).network
    posterior = parameter_posterior.ParameterPosterior()
    for number in range(40):
        parameters = [Parameter("offset", "range", target=f"tag{number}")]
        posterior = posterior.after(
            network, Likelihood(parameters, np.array([[1e4]]), np.array([5e3]))
        )
    corrections = posterior.corrections(network)
    assert {key.target for key in corrections} == {f"tag{number}" for number in range(24, 40)}
    assert [value for value, _ in corrections.values()] == pytest.approx([0.5] * 16, abs=0.01)


def test_a_height_shifts_no_other_kind_of_value():
    document = site(sensors=3)
    document["sensors"].append({"id": "m", "type": "linear", "H": [[1, 0, 0, 0]], "noise": 1})
    network = corrected(parse_scenario(document).network, {Parameter("height"): 1.5})
    values = network.expect(np.array([[3.0, 0, 4, 0]]), np.array([0, 3]))[0]
    assert values[:, 0] == pytest.approx([5, 3])


def test_the_selector_plans_with_what_was_learnt():
    """A steep path loss makes a radio worth more than a noisy range."""
    document = site("rssi", 2, selection={"count": 1, "horizon": 1})
    document["sensors"][1] = {"id": "r", "type": "range", "position": [16, 0], "noise": 1}
    scenario = parse_scenario(document)
    chosen = []
    estimate = TargetEstimate(Track(10**9, np.array([8.0, 0, 6, 0]), np.eye(4)))
    for learnt in ({}, {Parameter("scale", "rssi"): 5.0}):
        selector = Selector(scenario)
        selector.observe(Estimate.of_single(estimate, learnt))
        chosen.append(selector.plan(5).active[0])
    assert chosen == [(1,), (0,)]
