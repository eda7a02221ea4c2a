"""Give the walks a first path: the truth where there is enough of it, and otherwise a filter's."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sensorsel_ros.calibration.unknowns import Unknowns, area_around
from sensorsel_ros.calibration.walks import Walk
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

_NEARLY_ALL = 0.9  # of the steps have truth, and then it is enough
_HALF = 0.5  # of them do, if it moves
_SPARSE = 0.1  # of the steps; a GNSS receiver's fix a second is so dense in steps of 0.1 s

_MOST_STEPS = 4000  # that are fitted. Time and memory grow with them, and accuracy hardly.
_MOST_READINGS = 40_000
_MOST_CELLS = 4e6  # steps times sensors squared, as the solver's largest arrays have
_PART = 400  # steps in each part of a longer recording that is used

_ABSURD = 0.25  # of the sensors' extent; no error of the parameters moves a path so far
_DEVIATIONS = 5.0  # of the path's own uncertainty, likewise
_MOSTLY = 0.8  # of a stop's steps; the path may be astray for a moment


@dataclass(frozen=True, eq=False)
class FirstPaths:
    """Walks that have a path and readings."""

    walks: list[Walk]
    path_is_truth: bool  # The path is the truth, and no fit will move it.
    learnt: Corrections = field(default_factory=dict)  # by the filter, on the way
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def first_paths(
    scenario: Scenario, walks: Sequence[Walk], own: Mapping[str, Corrections], unknowns: Unknowns
) -> FirstPaths:
    """`own` are the corrections that the scenario gives each target."""
    if not any(len(walk.rows) for walk in walks):
        raise InputError(
            f"{scenario.source}: none of its targets has a usable reading; check their unit"
        )
    is_enough = _has_enough_truth(walks)
    needs_truth = unknowns.need_truth(scenario)
    if is_enough or (needs_truth and any(walk.has_truth.any() for walk in walks)):
        warnings = []
        if needs_truth and (not is_enough or _is_sparse(scenario.motion, walks)):
            warnings.append(
                "Too few sensors have a position to fit a path, so only the steps that the truth "
                "covers were used, with straight lines between its points. Any corners that those "
                "cut count as the sensors' errors."
            )
        return FirstPaths(on_truth(scenario, walks), True, warnings=warnings)
    if needs_truth:
        raise InputError(
            f"{scenario.source}: without ground truth, at least {scenario.motion.dims + 1} sensors "
            f"need a position; measure {listing(scenario.sensor_ids[s] for s in unknowns.missing)}"
        )
    if unknowns.area:
        placed = np.delete(scenario.network.positions, unknowns.missing, axis=0)
        area = np.array(area_around(placed[:, : scenario.motion.dims]))
        prior_mean = scenario.motion.at_rest(area.mean(axis=1))
        covariance = scenario.prior_covariance.copy()
        position = scenario.motion.position
        covariance[position, position] = np.ptp(area, axis=1) ** 2 / 12
        scenario = replace(scenario, area=area, prior_mean=prior_mean, prior_covariance=covariance)
    sample, notes = sampled(scenario, walks)
    tracked, learnt = tracked_paths(scenario, sample, own, unknowns.missing)
    return _held_to_stops(scenario, tracked, learnt, notes)


def no_path_error(scenario: Scenario) -> InputError:
    return InputError(
        f"{scenario.source}: no path fits the readings; check their unit and the positions"
    )


def on_truth(scenario: Scenario, walks: Sequence[Walk]) -> list[Walk]:
    """Return the parts of the walks that have truth, with that as their path."""
    longest_gap = scenario.fusion.forget_after
    parts = [p for walk in walks for p in walk.parts(np.flatnonzero(walk.has_truth), longest_gap)]
    parts = [part.only(part.has_truth[part.rows]).on_truth(scenario.motion) for part in parts]
    return [part for part in parts if len(part.rows)]


def sampled(scenario: Scenario, walks: Sequence[Walk]) -> tuple[list[Walk], list[str]]:
    """Return parts of a long recording, and a note of that.

    They are spread evenly, but those with a scant truth come first.
    """
    steps = sum(map(len, walks))
    readings = sum(len(walk.rows) for walk in walks)
    heard = max(len(np.unique(walk.part(0, _PART).sensors)) for walk in walks) + 1
    share = min(_MOST_STEPS / steps, _MOST_READINGS / readings, _MOST_CELLS / heard**2 / steps)
    if share >= 1:
        return list(walks), []
    length = int(np.clip(share * steps / 8, 20, _PART))
    parts = [w.part(start, start + length) for w in walks for start in range(0, len(w), length)]
    parts = [part for part in parts if len(part.rows)]
    count = max(round(share * len(parts)), 1)
    survey_anchors = [
        n for n, part in enumerate(parts) if np.isfinite(_stops(scenario, part)).any()
    ]
    chosen = (
        set()
        if len(survey_anchors) == len(parts)
        else set(survey_anchors[:: 1 + 2 * len(survey_anchors) // count])
    )
    chosen.update(np.linspace(0, len(parts) - 1, max(count - len(chosen), 1)).astype(int).tolist())
    sample = [parts[place] for place in sorted(chosen)]
    used = sum(map(len, sample))
    return sample, [f"Of {steps} steps, {used} spread over the recording were used."]


def tracked_paths(
    scenario: Scenario,
    walks: Sequence[Walk],
    own: Mapping[str, Corrections],
    left_out: Collection[int] = (),
) -> tuple[list[Walk], Corrections]:
    """Return the walks with the path of a filter that has all sensors on, and what that learnt."""
    scenario = scenario.as_tracked()
    scenario = replace(scenario, fusion=replace(scenario.fusion, learn=True))
    learner = learner_for(scenario)
    used = set(range(len(scenario.catalogue))).difference(left_out)
    found = []
    for walk in walks:
        alone = replace(scenario, corrections=own.get(walk.target, {}))
        tracker = Tracker(alone, name=walk.target)
        tracker.learner = learner
        guess = FirstGuess(alone, walk.target, keeps_biased=True)
        for row in range(len(walk)):
            readings = walk.frame(scenario, row, used).readings
            listening = np.flatnonzero(walk.awake[row] & scenario.catalogue.fades).tolist()
            awake = used.intersection(listening if readings else ())
            awake.update(reading.sensor for reading in readings)
            tracker.run(Command(walk.first_step + row, (tuple(sorted(awake)),)), (), readings)
            guess.add(*tracker.last_steps[SINGLE])
        if path := guess.path(tracker.learnt):
            first = int(path.stamps[0] // scenario.motion.period) - walk.first_step
            for start, end in path.spans():
                states, covariances = path.guess(start, end)
                part = walk.part(first + start, first + end)
                found.append(replace(part, path=states, covariances=covariances))
    return found, learner.corrections if learner else {}


def _stops(scenario: Scenario, walk: Walk) -> Array:
    """Return the truth (T, dims) in the steps that have a point of it, or lie within a stop."""
    motion = scenario.motion
    return walk.recorded_truth.stops(walk.step_stamps(motion), motion.period // 2)[:, : motion.dims]


def _is_sparse(motion: Motion, walks: Sequence[Walk]) -> bool:
    """Tell whether few steps with a position have a point of the truth of their own."""
    at_points = [
        walk.recorded_truth.stops(walk.step_stamps(motion), motion.period // 2)[walk.has_truth, 0]
        for walk in walks
    ]
    return bool(np.isfinite(np.concatenate(at_points)).mean() < _SPARSE)


def _has_enough_truth(walks: Sequence[Walk]) -> bool:
    """Targets that have none at all do not count."""
    followed = {walk.target for walk in walks if walk.has_truth.any()}
    if not followed:
        return False
    truth = np.vstack([walk.truth for walk in walks if walk.target in followed])
    moves = np.abs(np.diff(truth, axis=0, prepend=np.nan)).sum(axis=1) > 0
    return bool(np.isfinite(truth[:, 0]).mean() > _NEARLY_ALL or moves.mean() > _HALF)


def _held_to_stops(
    scenario: Scenario, walks: Sequence[Walk], learnt: Corrections, notes: list[str]
) -> FirstPaths:
    """Keep a scant truth, such as surveyed stops, unless the readings plainly lie elsewhere."""
    given = sum(int((np.isfinite(_stops(scenario, w)[:, 0]) & w.has_truth).sum()) for w in walks)
    held = [replace(walk, truth=_plausible_truth(scenario, walk)) for walk in walks]
    pinned = sum(int(walk.has_truth.sum()) for walk in held)
    how = f", and held to the truth in {pinned} steps" * bool(pinned)
    note = (
        f"The path was fitted to the readings{how}. The errors below are estimated from it, and "
        "miss whatever shifts it as a whole, such as a wrong origin or unit of all positions."
    )
    warnings = []
    if pinned < _NEARLY_ALL * given:
        warnings.append(
            f"In {given - pinned} steps the truth lies far from where the readings put the target, "
            "and was not used. Check its frame and its clock."
        )
    return FirstPaths(held, False, learnt, [note, *notes], warnings)


def _plausible_truth(scenario: Scenario, walk: Walk) -> Array:
    """A stop stands or falls whole: two visits to one place look like a stay between them."""
    position = list(scenario.motion.position)
    truth = np.where(walk.has_truth[:, None], walk.truth, _stops(scenario, walk))
    extent = np.ptp(np.nan_to_num(scenario.network.positions), axis=0).max()
    apart = np.linalg.norm(truth - walk.path[:, position], axis=1)
    deviations = np.sqrt(walk.covariances[:, position, position].sum(axis=1))
    is_near = apart < _ABSURD * extent + _DEVIATIONS * deviations
    stops = np.cumsum(np.diff(truth, axis=0, prepend=np.nan).any(axis=1)) - 1
    shares = (np.bincount(stops, is_near) / np.bincount(stops))[stops]
    return np.where(shares[:, None] > _MOSTLY, truth, np.nan)
