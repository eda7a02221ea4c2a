"""Give walks an initial path: the ground truth if there is enough of it, or else a filter's."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sensorsel_ros.calibration.unknowns import Unknowns, area_around, sensor_extent
from sensorsel_ros.calibration.walks import Walk, split_walks
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import InputError, listing
from sensorsel_ros.fitting.learner import learner_for
from sensorsel_ros.model.corrections import Corrections
from sensorsel_ros.model.events import Command
from sensorsel_ros.model.motion import Motion
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.estimate import SINGLE
from sensorsel_ros.tracking.first_guess import FirstGuess
from sensorsel_ros.tracking.single_target import Tracker

# The truth alone is the path if it covers nearly all steps, or half of them while the target moves.
_NEARLY_ALL = 0.9
_MIN_MOVING_SHARE = 0.5
# Truth is sparse if under this share of the steps has a sample. A GNSS receiver's one fix a second
# just reaches it in steps of 0.1 s.
_SPARSE_TRUTH_SHARE = 0.1

# Limits on what is fitted. Time and memory grow with the data, and accuracy hardly does.
_MAX_STEPS = 4000
_MAX_READINGS = 40_000
_MAX_ARRAY_SIZE = 4e6  # steps times sensors squared, the size of the solver's largest arrays
# A longer recording is sampled in parts: about so many, and within these lengths in steps.
_PART_COUNT = 8
_MIN_PART_STEPS = 20
_MAX_PART_STEPS = 400

# A true position is implausible beyond the sum of these two distances from the filter's path.
_MAX_PATH_SHIFT = 0.25  # of the sensors' extent; no error of the parameters moves a path so far
_MAX_PATH_DEVIATIONS = 5.0  # standard deviations of the path
_MIN_PLAUSIBLE_SHARE = 0.8  # of a stop's steps; the path may be astray for a moment


@dataclass(frozen=True, eq=False)
class FirstPaths:
    """Walks that have both readings and an initial path."""

    walks: list[Walk]
    path_is_truth: bool  # If so, no fit will move the path.
    learnt: Corrections = field(default_factory=dict)  # by the filter that made the paths
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def first_paths(
    scenario: Scenario,
    walks: Sequence[Walk],
    target_corrections: Mapping[str, Corrections],
    unknowns: Unknowns,
) -> FirstPaths:
    """Return the walks with an initial path. Raises InputError if none can be had.

    `target_corrections` holds the offset and height that the scenario gives each labelled target.
    """
    if not any(len(walk.rows) for walk in walks):
        raise InputError(
            f"{scenario.source}: none of its targets has a usable reading; check their unit"
        )
    has_enough_truth = _has_enough_truth(walks)
    needs_truth = unknowns.need_truth(scenario)
    if has_enough_truth or (needs_truth and any(walk.has_truth.any() for walk in walks)):
        warnings = []
        if needs_truth and (not has_enough_truth or _is_truth_sparse(scenario.motion, walks)):
            warnings.append(
                "Too few sensors have a position to fit a path, so only the steps that the truth "
                "covers were used, with straight lines between its points. Any corners that those "
                "cut count as the sensors' errors."
            )
        return FirstPaths(on_truth(scenario, walks), path_is_truth=True, warnings=warnings)
    if needs_truth:
        missing_ids = listing(scenario.sensor_ids[sensor] for sensor in unknowns.missing)
        raise InputError(
            f"{scenario.source}: without ground truth, at least {scenario.motion.dims + 1} sensors "
            f"need a position; measure {missing_ids}"
        )
    if unknowns.area:
        scenario = _with_area_around_sensors(scenario, unknowns.missing)
    sample, notes = sampled(scenario, walks)
    tracked, learnt = tracked_paths(scenario, sample, target_corrections, unknowns.missing)
    return _with_sparse_truth(scenario, tracked, learnt, notes)


def no_path_error(scenario: Scenario) -> InputError:
    return InputError(
        f"{scenario.source}: no path fits the readings; check their unit and the positions"
    )


def on_truth(scenario: Scenario, walks: Sequence[Walk]) -> list[Walk]:
    """Return the parts of the walks that have truth and readings, with the truth as their path."""
    parts = []
    for walk in walks:
        parts += walk.parts(np.flatnonzero(walk.has_truth), scenario.fusion.forget_after)
    parts = [part.only(part.has_truth[part.rows]).on_truth(scenario.motion) for part in parts]
    return [part for part in parts if len(part.rows)]


def sampled(scenario: Scenario, walks: Sequence[Walk]) -> tuple[list[Walk], list[str]]:
    """Return as much of the walks as the solver can afford, and a note if that is not all.

    The parts are spread evenly over the recording. If only some have truth, up to about half of
    the sample is taken from those first.
    """
    step_count = sum(map(len, walks))
    reading_count = sum(len(walk.rows) for walk in walks)
    sensor_count = max(len(np.unique(walk.part(0, _MAX_PART_STEPS).sensors)) for walk in walks) + 1
    share = min(
        _MAX_STEPS / step_count,
        _MAX_READINGS / reading_count,
        _MAX_ARRAY_SIZE / sensor_count**2 / step_count,
    )
    if share >= 1:
        return list(walks), []

    length = int(np.clip(share * step_count / _PART_COUNT, _MIN_PART_STEPS, _MAX_PART_STEPS))
    parts = split_walks(walks, length)
    wanted_count = max(round(share * len(parts)), 1)
    with_truth = [
        index
        for index, part in enumerate(parts)
        if np.isfinite(_sampled_truth(scenario.motion, part)).any()
    ]
    chosen: set[int] = set()
    if len(with_truth) < len(parts):
        stride = 1 + 2 * len(with_truth) // wanted_count
        chosen.update(with_truth[::stride])
    evenly_spread = np.linspace(0, len(parts) - 1, max(wanted_count - len(chosen), 1))
    chosen.update(evenly_spread.astype(int).tolist())
    sample = [parts[index] for index in sorted(chosen)]
    used_steps = sum(map(len, sample))
    return sample, [f"Of {step_count} steps, {used_steps} spread over the recording were used."]


def tracked_paths(
    scenario: Scenario,
    walks: Sequence[Walk],
    target_corrections: Mapping[str, Corrections],
    left_out: Collection[int] = (),
) -> tuple[list[Walk], Corrections]:
    """Track the walks with all sensors but those `left_out`, and with online learning.

    Returns the parts that got a path, and the corrections that were learnt along the way.
    """
    scenario = scenario.as_tracked()
    scenario = replace(scenario, fusion=replace(scenario.fusion, learn=True))
    learner = learner_for(scenario)
    used_sensors = set(range(len(scenario.catalogue))).difference(left_out)
    tracked = []
    for walk in walks:
        target_scenario = replace(scenario, corrections=target_corrections.get(walk.target, {}))
        tracker = Tracker(target_scenario, name=walk.target)
        tracker.learner = learner
        guess = FirstGuess(target_scenario, walk.target, keeps_biased=True)
        for row in range(len(walk)):
            readings = walk.frame(scenario, row, used_sensors).readings
            awake = {reading.sensor for reading in readings}
            # A missed detection is informative, but only if the target is known to have sent.
            if readings:
                listening = np.flatnonzero(walk.awake[row] & scenario.catalogue.fades).tolist()
                awake |= used_sensors.intersection(listening)
            tracker.run(Command(walk.first_step + row, (tuple(sorted(awake)),)), (), readings)
            guess.add(*tracker.last_steps[SINGLE])
        if path := guess.path(tracker.learnt):
            first_row = int(path.stamps[0] // scenario.motion.period) - walk.first_step
            for start, end in path.spans():
                states, covariances = path.guess(start, end)
                part = walk.part(first_row + start, first_row + end)
                tracked.append(replace(part, path=states, covariances=covariances))
    return tracked, learner.corrections if learner else {}


def _with_area_around_sensors(scenario: Scenario, missing: Sequence[int]) -> Scenario:
    """Return the scenario with an area around the known sensors, and a prior that covers it."""
    motion = scenario.motion
    known_positions = np.delete(scenario.network.positions, missing, axis=0)
    area = np.array(area_around(known_positions[:, : motion.dims]))
    mean = motion.at_rest(area.mean(axis=1))
    covariance = scenario.prior_covariance.copy()
    covariance[motion.position, motion.position] = np.ptp(area, axis=1) ** 2 / 12  # as if uniform
    return replace(scenario, area=area, prior_mean=mean, prior_covariance=covariance)


def _sampled_truth(motion: Motion, walk: Walk) -> Array:
    """Return the truth (T, dims) in steps that have a sample of it or lie in a stop, else NaN."""
    positions = walk.recorded_truth.stops(walk.step_stamps(motion), motion.period // 2)
    return positions[:, : motion.dims]


def _is_truth_sparse(motion: Motion, walks: Sequence[Walk]) -> bool:
    """Tell whether nearly all of the true positions are interpolated."""
    samples = [_sampled_truth(motion, walk)[walk.has_truth, 0] for walk in walks]
    return bool(np.isfinite(np.concatenate(samples)).mean() < _SPARSE_TRUTH_SHARE)


def _has_enough_truth(walks: Sequence[Walk]) -> bool:
    """Tell whether the truth alone can be the path. Targets without any truth do not count."""
    targets_with_truth = {walk.target for walk in walks if walk.has_truth.any()}
    if not targets_with_truth:
        return False
    truth = np.vstack([walk.truth for walk in walks if walk.target in targets_with_truth])
    is_known = np.isfinite(truth[:, 0])
    is_moving = np.abs(np.diff(truth, axis=0, prepend=np.nan)).sum(axis=1) > 0
    return bool(is_known.mean() > _NEARLY_ALL or is_moving.mean() > _MIN_MOVING_SHARE)


def _with_sparse_truth(
    scenario: Scenario, walks: Sequence[Walk], learnt: Corrections, notes: list[str]
) -> FirstPaths:
    """Constrain tracked walks by any sparse truth, such as surveyed stops, that is plausible."""
    given_steps = 0
    for walk in walks:
        has_sample = np.isfinite(_sampled_truth(scenario.motion, walk)[:, 0])
        given_steps += int((has_sample & walk.has_truth).sum())
    constrained = [replace(walk, truth=_plausible_truth(scenario, walk)) for walk in walks]
    kept_steps = sum(int(walk.has_truth.sum()) for walk in constrained)

    clause = f", and held to the truth in {kept_steps} steps" if kept_steps else ""
    note = (
        f"The path was fitted to the readings{clause}. The errors below are estimated from it, and "
        "miss whatever shifts it as a whole, such as a wrong origin or unit of all positions."
    )
    warnings = []
    if kept_steps < _NEARLY_ALL * given_steps:
        warnings.append(
            f"In {given_steps - kept_steps} steps the truth lies far from where the readings put "
            "the target, and was not used. Check its frame and its clock."
        )
    return FirstPaths(
        constrained, path_is_truth=False, learnt=learnt, notes=[note, *notes], warnings=warnings
    )


def _plausible_truth(scenario: Scenario, walk: Walk) -> Array:
    """Return the truth (T, dims), with NaN where it lies far from the walk's path.

    A stop is kept or dropped as a whole, as two visits to one place look like a stop between them.
    """
    position = list(scenario.motion.position)
    truth = np.where(walk.has_truth[:, None], walk.truth, _sampled_truth(scenario.motion, walk))
    distances = np.linalg.norm(truth - walk.path[:, position], axis=1)
    deviations = np.sqrt(walk.covariances[:, position, position].sum(axis=1))
    limits = _MAX_PATH_SHIFT * sensor_extent(scenario) + _MAX_PATH_DEVIATIONS * deviations
    starts_stop = np.diff(truth, axis=0, prepend=np.nan).any(axis=1)
    stop_of_step = np.cumsum(starts_stop) - 1
    near_shares = np.bincount(stop_of_step, distances < limits) / np.bincount(stop_of_step)
    return np.where(near_shares[stop_of_step, None] > _MIN_PLAUSIBLE_SHARE, truth, np.nan)
