"""The simulated cases. A trial is a seed, which draws the walk and the noise."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.random import Generator, default_rng

from scoreboard import troubles
from scoreboard.cases import (
    AS_GIVEN,
    METHODS,
    NO_LEARNING,
    SETTINGS,
    Case,
    Document,
    Fit,
    Metrics,
    Setting,
    measure,
    summary_metrics,
)
from scoreboard.halls import DT, SIZE, Hall, tour
from sensorsel_ros import Recording, load_scenario, simulate

Trouble = Callable[[Generator], Hall]

_SEEDS = 4
_CALIBRATION_SEED = 100  # No trial has it, so each checks the fit on another walk.
_SHIPPED = ("jammer", "tags", "crowd", "arrival")
_SHIPPED_STEPS = 80
_CROWD_STEPS = 120

_FAULTS = (
    troubles.nothing_wrong,
    troubles.mirror_ruled_out_by_the_area,
    troubles.sure_of_the_mirror_image,
    troubles.crossing_a_line_of_anchors,
    troubles.one_range_a_step_from_a_cold_start,
    troubles.outage,
    troubles.dead_anchors,
    troubles.sure_of_a_wrong_start,
    troubles.vague_start_far_away,
    troubles.frozen_anchor,
    troubles.anchors_send_zeros,
    troubles.anchor_jumps_by_3_m,
    troubles.spikes_in_1_percent,
    troubles.spikes_in_15_percent,
    troubles.every_fault_at_once,
    troubles.resting_tag,
    troubles.resting_tag_under_max_error,
    troubles.resting_tag_with_rounded_ranges,
)
_WRONG_PARAMETERS = (
    troubles.tag_12_db_weak,
    troubles.tag_16_db_weak,
    troubles.ranges_7_percent_long,
    troubles.ranges_half_a_metre_long,
    troubles.bearings_turned_by_3_degrees,
)
_LAYOUTS = (
    troubles.biased_anchors_all_around,
    troubles.errors_by_place,
    troubles.clustered_anchors,
    troubles.anchors_in_a_line,
    troubles.anchors_in_a_plane,
    troubles.mostly_still,
)


def cases() -> Iterator[Case]:
    yield from _hall_cases(_FAULTS, (AS_GIVEN,))
    yield from _hall_cases(_WRONG_PARAMETERS, (AS_GIVEN, NO_LEARNING))
    yield from _hall_cases(_LAYOUTS, SETTINGS)
    yield from _hall_cases((troubles.far_outside_a_small_array,), (AS_GIVEN,))
    yield Case("simulated, clutter", partial(_crowd_trial, False), _SEEDS)
    yield Case("simulated, clutter and a standing reflection", partial(_crowd_trial, True), _SEEDS)
    for name in _SHIPPED:
        yield Case(f"simulated, the shipped {name}", partial(_shipped_trial, name), _SEEDS)


def _hall_cases(kinds: tuple[Trouble, ...], settings: tuple[Setting, ...]) -> Iterator[Case]:
    for trouble in kinds:
        for setting in settings:
            name = f"simulated, {trouble.__name__.replace('_', ' ')}, {setting.name}"
            fit = Fit(name, partial(_fit_inputs, trouble, setting))
            yield Case(
                name=name,
                trial=partial(_hall_trial, trouble, setting),
                trials=_SEEDS,
                fit=fit if setting.is_calibrated else None,
                may_stop_early=trouble not in _FAULTS,
            )


def _fit_inputs(trouble: Trouble, setting: Setting) -> tuple[Document, list[Recording]]:
    site = trouble(default_rng(_CALIBRATION_SEED))
    recording = site.recording()
    return site.document, [recording if setting.has_truth else replace(recording, truth=None)]


def _hall_trial(
    trouble: Trouble, setting: Setting, seed: int, fitted: Path | None
) -> dict[str, Metrics]:
    site = trouble(default_rng(seed))
    scenario = fitted or setting.applied(site.document)
    return measure(scenario, site.recording(), setting.methods, site.faulty)


def _crowd_trial(has_reflection: bool, seed: int, _: Path | None) -> dict[str, Metrics]:
    """Three cameras detect four people, miss one in seven, and see two false points a scan."""
    random = default_rng(seed)
    camera: Document = {"type": "position", "noise": 0.02, "detection": 0.85, "clutter": 2}
    places = {"c0": [0, 0], "c1": [16, 0], "c2": [8, 12]}
    document = {
        "motion": {"model": "damped_velocity", "dt": DT, "q": 0.3, "time_constant": 4},
        "area": [[0, side] for side in SIZE.tolist()],
        "targets": "unlabelled",
        "sensors": [{"id": name, "position": place, **camera} for name, place in places.items()],
        "selection": {"count": 1, "horizon": 2, "state_weights": [1, 0, 1, 0]},
    }
    paths = np.stack([tour(random, _CROWD_STEPS) for _ in range(4)], axis=1)  # (T, people, 2)
    times = 100 + DT * np.arange(_CROWD_STEPS)

    scans = []
    for time, people in zip(times, paths, strict=True):
        for name in places:
            seen = people[random.random(len(people)) < camera["detection"]]
            if has_reflection and name == "c0":
                seen = np.vstack([seen, [3.0, 9.0]])
            detections = random.normal(seen, np.sqrt(camera["noise"]))
            clutter = SIZE * random.random((random.poisson(camera["clutter"]), 2))
            scans.append((time, name, np.vstack([detections, clutter])))
    truth = {
        "time": np.repeat(times, paths.shape[1]),
        "target": np.tile(np.arange(paths.shape[1]), len(times)),
        "x": paths[..., 0].ravel(),
        "y": paths[..., 1].ravel(),
    }
    return measure(document, Recording(scans, truth), METHODS, frozenset())


def _shipped_trial(name: str, seed: int, _: Path | None) -> dict[str, Metrics]:
    """These alone use the package's own simulator, which has jammers and tags that come and go."""
    scenario = load_scenario(name)
    return {
        method: summary_metrics(
            simulate(scenario.with_selection(method=method), _SHIPPED_STEPS, seed), frozenset()
        )
        for method in METHODS
    }
