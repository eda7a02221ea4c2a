"""The faults that a scenario injects into `simulate`."""

import pytest
from scenarios import plain, with_faults

from sensorsel_ros import parse_scenario, simulate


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
