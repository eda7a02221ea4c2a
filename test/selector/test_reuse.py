"""A plan spreads its readings over sensors whose lasting errors nobody has measured."""

from collections import Counter

import numpy as np

from sensorsel_ros import Selector, Tracker, parse_scenario

RECEIVERS = {
    f"r{n}": [radius * np.cos(n), radius * np.sin(n)] for n, radius in enumerate(range(6, 14))
}


def share_of_the_two_favourites(**keys):
    radio = {"type": "rssi", "reference": -40, "exponent": 2, **keys}
    scenario = parse_scenario(
        {
            "motion": {"dt": 0.1, "q": 0.01},
            "prior": {"mean": [0, 0, 0, 0], "covariance": 1},
            "fusion": {"learn": False},
            "sensors": [{"id": name, "position": at, **radio} for name, at in RECEIVERS.items()],
            "selection": {"count": 2},
        }
    )
    selector, tracker = Selector(scenario), Tracker(scenario)
    random = np.random.default_rng(0)
    woken = Counter()
    for time in 0.1 * np.arange(1, 81):
        command = selector.plan(time)
        for name in command.sensors:
            level = -40 - 20 * np.log10(np.hypot(*RECEIVERS[name]))
            tracker.add(time, name, level + random.normal(0, 2))
        selector.observe(tracker.step(time, command))
        woken.update(command.sensors)
    return sum(count for _, count in woken.most_common(2)) / woken.total()


def test_radios_that_are_not_calibrated_take_more_turns_than_those_with_a_stated_drift():
    """The filter's model is the same in both, as a radio is assumed just this drift."""
    stated = share_of_the_two_favourites(noise=6, drift={"variance": 3, "time_constant": 10})
    assumed = share_of_the_two_favourites(noise=9)
    assert assumed < 0.85 * stated
