"""What goes wrong on real sites, one thing at a time. Each function draws a hall that has it."""

import numpy as np
from numpy.random import Generator

from scoreboard.halls import AROUND, DT, SIZE, STEPS, TAG_HEIGHT, Hall, hall, slow_errors, tour

_ONSET = 60  # the step in which a fault begins, once the track has settled
_LINE = np.array([[0, 0], [5, 0], [11, 0], [16, 0.0]])
_SPEED_OF_SOUND = 1500.0  # metres a second, in water
_BIASES = np.array([0.2, -0.1, 0.3, 0.05, -0.25, 0.15])  # metres; they belong to the site


def nothing_wrong(random: Generator) -> Hall:
    return hall(random)


# Mirror images


def mirror_ruled_out_by_the_area(random: Generator) -> Hall:
    """Anchors along one wall, and a prior that is wider than the hall and centred on that wall."""
    site = hall(random, _LINE)
    site.document["prior"] = {"mean": [8, 0, 0, 0], "covariance": [100, 1, 100, 1]}
    return site


def sure_of_the_mirror_image(random: Generator) -> Hall:
    """The prior lies on the image. Only two coarse anchors, which no plan favours, show that."""
    site = hall(random, AROUND[:5])
    site.start_at(site.path[0] * [1, -1], 0.01)
    for sensor in (2, 3):
        site.document["sensors"][sensor]["noise"] = 0.25
        site.values[:, sensor] += random.normal(0, np.sqrt(0.25 - 0.01), STEPS)
    return site


def crossing_a_line_of_anchors(random: Generator) -> Hall:
    """Anchors zigzag by half a metre down the middle, so each crossing opens a mirror image."""
    return hall(random, _LINE + np.array([[0, 5.5], [0, 6.5], [0, 5.5], [0, 6.5]]))


def one_range_a_step_from_a_cold_start(random: Generator) -> Hall:
    site = hall(random, AROUND[:4], count=1)
    site.start_at(SIZE / 2, 100)
    return site


# Outages and wrong priors


def outage(random: Generator) -> Hall:
    site = hall(random)
    site.values[_ONSET : _ONSET + 40] = np.nan
    site.unscored = slice(_ONSET, _ONSET + 44)  # and the first second after it
    return site


def dead_anchors(random: Generator) -> Hall:
    site = hall(random)
    site.values[_ONSET:, :2] = np.nan
    return site


def sure_of_a_wrong_start(random: Generator) -> Hall:
    site = hall(random)
    site.start_at(site.path[0] + [4, 3], 0.01)
    return site


def vague_start_far_away(random: Generator) -> Hall:
    site = hall(random)
    site.start_at(np.array([40.0, -20.0]), 1e4)
    return site


# Faulty sensors


def frozen_anchor(random: Generator) -> Hall:
    site = hall(random, AROUND[:4])
    site.values[_ONSET:, 0] = site.values[_ONSET, 0]
    site.faulty = frozenset({"a0"})
    return site


def anchors_send_zeros(random: Generator) -> Hall:
    site = hall(random)
    site.values[_ONSET:, :2] = 0.0
    site.faulty = frozenset({"a0", "a1"})
    return site


def anchor_jumps_by_3_m(random: Generator) -> Hall:
    site = hall(random)
    site.values[_ONSET:, 0] += 3.0
    site.faulty = frozenset({"a0"})
    return site


def spikes_in_1_percent(random: Generator) -> Hall:
    return _with_spikes(random, 0.01)


def spikes_in_15_percent(random: Generator) -> Hall:
    return _with_spikes(random, 0.15)


def _with_spikes(random: Generator, share: float) -> Hall:
    """Any range may be a reflection's. That makes no anchor faulty."""
    site = hall(random)
    is_spike = random.random(site.values.shape) < share
    site.values += is_spike * random.uniform(1, 8, site.values.shape)
    return site


def every_fault_at_once(random: Generator) -> Hall:
    site = hall(random, AROUND)
    site.values[_ONSET:, :2] = 0.0
    site.values[_ONSET:, 2] = site.values[_ONSET, 2]
    site.values[_ONSET + 20 : _ONSET + 45] = np.nan
    site.start_at(SIZE / 2, 100)
    site.unscored = slice(0, _ONSET + 49)
    site.faulty = frozenset({"a0", "a1", "a2"})
    return site


# Resting and weak tags


def resting_tag(random: Generator) -> Hall:
    """It walks, parks for most of the time, and leaves again."""
    walked = np.cumsum((np.arange(STEPS) < 20) | (np.arange(STEPS) >= STEPS - 20))
    return hall(random, path=tour(random)[walked])


def resting_tag_under_max_error(random: Generator) -> Hall:
    site = resting_tag(random)
    site.document["selection"].update(count=3, max_error=0.3)
    return site


def resting_tag_with_rounded_ranges(random: Generator) -> Hall:
    """Its ranges repeat exactly, as a frozen anchor's do."""
    site = resting_tag(random)
    site.values = (site.values / 0.3).round() * 0.3
    for sensor in site.document["sensors"]:
        sensor["noise"] += 0.3**2 / 12  # the variance of that rounding
    return site


def tag_12_db_weak(random: Generator) -> Hall:
    return _weak_tag(random, 12.0)


def tag_16_db_weak(random: Generator) -> Hall:
    return _weak_tag(random, 16.0)


def _weak_tag(random: Generator, decibels: float) -> Hall:
    site = hall(random, AROUND, kind="rssi", count=3)
    site.values -= decibels
    return site


# Parameters that the scenario has wrong


def ranges_7_percent_long(random: Generator) -> Hall:
    site = hall(random, count=3)
    site.values *= 1.07
    return site


def ranges_half_a_metre_long(random: Generator) -> Hall:
    site = hall(random, count=3)
    site.values += 0.5
    return site


def bearings_turned_by_3_degrees(random: Generator) -> Hall:
    site = hall(random, kind="bearing", count=3)
    site.values += np.radians(3) * np.array([1, -1, -1, 1, 1, -1])
    return site


# Layouts that show their parameters well or badly. Their errors last, as real ones do.


def biased_anchors_all_around(random: Generator) -> Hall:
    site = _with_slow_errors(random, hall(random))
    site.values += _BIASES
    return site


def errors_by_place(random: Generator) -> Hall:
    """Each anchor reads long in patches of a few metres. Laps of one route let a map learn them."""
    turned = 0.35 * DT * np.arange(STEPS) + random.uniform(0, 2 * np.pi)
    route = SIZE / 2 + [4.5, 3.5] * np.column_stack([np.cos(turned), np.sin(turned)])
    site = hall(random, path=route + random.normal(0, 0.1, 2))
    angles = np.arange(len(site.document["sensors"]))
    waves = 0.8 * np.stack([np.cos(angles), np.sin(angles)])  # (2, L), radians a metre
    site.values += 0.25 * (1 + np.sin(site.path @ waves + angles))
    return site


def clustered_anchors(random: Generator) -> Hall:
    """Four sound anchors within 3 m. A bias then looks much like a move of the tag."""
    places = np.array([[-3, 5, 1.8], [-1, 5.5, 2.0], [-2.5, 7.5, 0.6], [-1.5, 7, 0.5]])
    return _with_slow_errors(random, hall(random, places))


def anchors_in_a_line(random: Generator) -> Hall:
    return _with_slow_errors(random, hall(random, _LINE))


def anchors_in_a_plane(random: Generator) -> Hall:
    """The tag is tracked in 3-D, below anchors that all hang at one height."""
    heights = TAG_HEIGHT + 0.5 * np.sin(0.2 * DT * np.arange(STEPS))
    site = hall(random, path=np.column_stack([tour(random), heights]), count=3)
    site.document["motion"]["dims"] = 3
    del site.document["motion"]["height"]
    site.document["area"].append([0, 2.5])
    site.document["selection"]["state_weights"] += [1, 0]
    return _with_slow_errors(random, site)


def far_outside_a_small_array(random: Generator) -> Hall:
    """Arrivals at a 2 m square give the direction of a slow tag 15 m off, and little distance."""
    places = np.array([[0, 0, 1], [2, 0, 1], [2, 2, 1], [0, 2, 1.0]])
    path = [13, 8] + 0.4 * (tour(random) - SIZE / 2)
    site = hall(random, places, path=path, count=3)
    site.document["area"] = [[-30, 30], [-30, 30]]
    for sensor in site.document["sensors"]:
        sensor.update(type="arrival", speed=_SPEED_OF_SOUND)
    site.values = DT * np.arange(STEPS)[:, None] + 100 + site.values / _SPEED_OF_SOUND
    return site


def mostly_still(random: Generator) -> Hall:
    return _with_slow_errors(random, resting_tag(random))


def _with_slow_errors(random: Generator, site: Hall) -> Hall:
    site.values += slow_errors(random, site.values.shape, 0.07)
    return site
