"""The simulated field and its faults."""

import numpy as np
import pytest
import reference
from scenarios import jammed, plain, with_faults

from sensorsel_ros import parse_scenario, simulate
from sensorsel_ros.simulation.field import SimulatedField


def test_the_field_draws_the_dense_covariance():
    document = jammed(2)
    document["motion"]["q"], document["prior"] = 0, {"mean": [300, 0, 0, 0], "covariance": 1e-12}
    document["joint_noise"] = (5 * np.ones((8, 8))).tolist()
    field, errors = SimulatedField(parse_scenario(document), 0, 4000), []
    while field.next_step():
        errors.append(np.ravel([reading.values for reading in field.frame((0, 1, 2, 3)).readings]))
    root = np.linalg.cholesky(reference.stacked(document, field.state)[1])
    np.testing.assert_allclose(
        np.cov(np.linalg.solve(root, np.transpose(errors))), np.eye(8), atol=0.08
    )


@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        *((kind, "bad_value") for kind in ("nan", "infinity", "huge")),
        *(
            (f"{kind}_covariance", "bad_covariance")
            for kind in ("zero", "asymmetric", "indefinite", "wrong_size")
        ),
        *(
            (kind, kind)
            for kind in (
                "outlier",
                "duplicate",
                "zero_stamp",
                "future_stamp",
                "unknown_id",
                "unknown_frame",
            )
        ),
    ],
)
def test_each_injected_fault_is_counted_under_its_cause(kind, cause):
    summary = simulate(
        parse_scenario(with_faults(plain(), {"kind": kind, "sensors": "p0", "from": 5, "to": 6})),
        30,
    )
    assert summary.drops == {cause: 2}
    assert summary.rmse < 0.5


def test_a_clock_that_jumps_back_restarts_the_track():
    summary = simulate(parse_scenario(with_faults(plain(), {"kind": "clock_jump", "from": 40})), 80)
    assert (summary.steps, summary.drops) == (80, {})
    assert summary.rmse < 0.5
