"""Private: the sensors' mode probabilities, against a sum over every path of modes."""

from itertools import pairwise, product

import numpy as np
import pytest

from sensorsel_ros.tracking import sensor_modes
from sensorsel_ros.tracking.sensor_modes import AGREES, NEW_VALUE, NO_REPLY, OUTLIER, UNHEARD


def after(outcomes):
    modes = UNHEARD
    for outcome in outcomes:
        modes = modes.after_reading(NEW_VALUE).given(outcome)
    return modes


def test_the_filter_equals_the_sum_over_all_paths():
    readings = [NEW_VALUE, sensor_modes.repeat(0.1), NO_REPLY, sensor_modes.repeat(0.1)]
    modes = UNHEARD
    for likelihoods in readings:
        modes = modes.after_reading(likelihoods)

    totals = np.zeros(6)
    for path in product(range(6), repeat=5):
        changes = [sensor_modes._TRANSITIONS[pair] for pair in pairwise(path)]
        seen = [likelihoods[mode] for likelihoods, mode in zip(readings, path[1:], strict=True)]
        totals[path[-1]] += UNHEARD.probabilities[path[0]] * np.prod(changes) * np.prod(seen)
    assert modes.probabilities == pytest.approx(totals / totals.sum(), rel=1e-5)


@pytest.mark.parametrize("share", [0.01, 0.05, 0.15])
def test_a_sensor_that_spikes_for_an_hour_is_never_more_likely_biased(share):
    modes = UNHEARD
    for is_spike in np.random.default_rng(0).random(7200) < share:
        modes = modes.after_reading(NEW_VALUE).given(OUTLIER if is_spike else AGREES)
        assert modes.fault is None


def test_a_run_of_outliers_is_a_bias_until_the_sensor_agrees_again():
    sound = [AGREES] * 100
    assert after(sound + [OUTLIER] * 3).fault is None
    assert after(sound + [OUTLIER] * 5).fault == "biased"
    assert after(sound + [OUTLIER] * 50 + [AGREES]).fault == "biased"
    assert after(sound + [OUTLIER] * 50 + [AGREES] * 3).fault is None
