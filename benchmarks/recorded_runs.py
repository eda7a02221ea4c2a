"""The public recordings, as several benchmarks read them."""

from itertools import permutations

from common import DATA

from sensorsel_ros.recording.excerpt import Excerpt

WALKS = ("rectangular", "zigzagging", "straight_05")  # of the Bluetooth set


def run(folder, readings="readings.csv", **span):
    return Excerpt(DATA / folder / readings, str(DATA / folder / "truth.csv"), **span)


def halves(folder, seconds, **names):
    """Return a run's two halves, in both orders."""
    return [*permutations([run(folder, end=seconds, **names), run(folder, start=seconds, **names)])]
