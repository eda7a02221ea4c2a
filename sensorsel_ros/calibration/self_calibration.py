"""Give walks a path where the truth is missing or scant, and say what that path rests on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from sensorsel_ros.calibration.misplaced import swapped
from sensorsel_ros.calibration.paths import PathFinder
from sensorsel_ros.calibration.samples import joined_path, samples_of
from sensorsel_ros.calibration.scenario_writer import with_keys
from sensorsel_ros.calibration.unknowns import Unknowns, area_around
from sensorsel_ros.calibration.walks import Walk
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import InputError, listing
from sensorsel_ros.common.progress import Progress
from sensorsel_ros.model.corrections import Corrections
from sensorsel_ros.scenario.scenario import Scenario

_NEARLY_ALL, _HALF = 0.9, 0.5  # of the steps, with truth and with a truth that moves
_MOST_STEPS, _MOST_READINGS = 4000, 40_000  # Time and memory grow with these, and accuracy hardly.
_SPARSE = 0.1  # of the steps; a GNSS receiver's fix a second is so dense in steps of 0.1 s
_PART = 400  # steps in each part of a longer recording that is used
_STILL = 0.1  # of the distance to the sensors; their directions then change by under 6 degrees


@dataclass(frozen=True, eq=False)
class Paths:
    """Walks that have a path, without each target's own figures in their values."""

    walks: list[Walk]
    is_fitted: bool = False
    is_still: bool = False  # so the sensors' means cannot be told from the target's place
    own: Corrections = field(default_factory=dict)  # what was found of single targets
    swapped: tuple[int, ...] = ()
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def paths_of(
    scenario: Scenario,
    walks: Sequence[Walk],
    own: Mapping[str, Corrections],
    unknowns: Unknowns,
    progress: bool,
) -> Paths:
    """Take the truth if there is enough of it, and otherwise fit a path."""
    if not walks:
        raise InputError(
            f"{scenario.source}: none of its targets has a usable reading; check their values"
        )
    is_scant = not _has_enough_truth(scenario, walks)
    must_do = unknowns.need_truth(scenario) and any(walk.is_known.any() for walk in walks)
    if is_scant and not must_do:
        return _fitted(scenario, walks, own, unknowns, progress)
    parts = [
        part.without_own(scenario.network, own.get(walk.target, {}))
        for walk in walks
        for part in (
            walk.parts(np.flatnonzero(walk.is_known)) if walk.target or is_scant else [walk]
        )
    ]
    warnings = []
    if unknowns.need_truth(scenario) and (is_scant or _is_sparse(walks)):
        warnings.append(
            "Too few sensors have a position to fit a path, so only the steps that the truth "
            "covers were used, with straight lines between its points. Any corners that those cut "
            "count as the sensors' errors."
        )
    return Paths(parts, warnings=warnings)


def _is_sparse(walks: Sequence[Walk]) -> bool:
    """Tell whether few steps with a position have a point of the truth of their own."""
    at_points = np.concatenate([np.isfinite(walk.stops[walk.is_known, 0]) for walk in walks])
    return bool(at_points.mean() < _SPARSE)


def _has_enough_truth(scenario: Scenario, walks: Sequence[Walk]) -> bool:
    """Targets that have none at all do not count."""
    followed = {walk.target for walk in walks if walk.is_known.any()}
    if not (walks := [walk for walk in walks if walk.target in followed]):
        return False
    path = np.vstack([walk.truth[:, scenario.motion.position] for walk in walks])
    moves = np.abs(np.diff(path, axis=0, prepend=np.nan)).sum(axis=1) > 0
    return bool(np.isfinite(path[:, 0]).mean() > _NEARLY_ALL or moves.mean() > _HALF)


def _fitted(
    scenario: Scenario,
    whole: Sequence[Walk],
    own: Mapping[str, Corrections],
    unknowns: Unknowns,
    progress: bool,
) -> Paths:
    placed = np.delete(scenario.network.positions, unknowns.missing, axis=0)
    if unknowns.need_truth(scenario):
        raise InputError(
            f"{scenario.source}: without ground truth, at least {scenario.motion.dims + 1} sensors "
            f"need a position; measure {listing(scenario.sensor_ids[s] for s in unknowns.missing)}"
        )
    walks, keys = _sampled(whole), {}
    if pair := swapped(scenario, walks, unknowns.missing) or ():
        keys = {a: {"position": scenario.network.positions[b]} for a, b in (pair, pair[::-1])}
    area = area_around(placed[:, : scenario.motion.dims]) if unknowns.area else None
    finder = PathFinder(with_keys(scenario, keys, area), walks, own, unknowns.missing)
    with Progress(finder.rounds, "round", shown=progress) as bar:
        try:
            fitted = finder.run(bar.update)
        except np.linalg.LinAlgError:
            fitted = []
    if not fitted or _is_misfit(scenario, fitted, unknowns, placed):
        raise InputError(
            f"{scenario.source}: no path fits the readings; check their unit and the positions"
        )
    is_still = not finder.pinned and _is_still(scenario, fitted, placed)
    found = {key: value for key, value in finder.corrections.items() if key.target is not None}
    notes, warnings = _in_words(whole, fitted, finder.pinned, is_still)
    return Paths(fitted, True, is_still, {} if is_still else found, pair, notes, warnings)


def _sampled(walks: Sequence[Walk]) -> list[Walk]:
    """Return parts of a long recording, spread evenly, and first those that have some truth."""
    steps, readings = sum(map(len, walks)), sum(len(walk.rows) for walk in walks)
    share = min(_MOST_STEPS / steps, _MOST_READINGS / max(readings, 1))
    if share >= 1:
        return list(walks)
    length = int(np.clip(share * steps / 8, 20, _PART))
    parts = [w.part(start, start + length) for w in walks for start in range(0, len(w), length)]
    count = max(round(share * len(parts)), 1)
    surveyed = [n for n, part in enumerate(parts) if np.isfinite(part.stops).any()]
    chosen = set(surveyed[:: 1 + 2 * len(surveyed) // count])
    chosen.update(np.linspace(0, len(parts) - 1, max(count - len(chosen), 1)).astype(int).tolist())
    return [parts[place] for place in sorted(chosen)]


def _is_misfit(
    scenario: Scenario, walks: Sequence[Walk], unknowns: Unknowns, sensors: Array
) -> bool:
    """Tell whether ranges err by a good part of the site's size, as they do in a wrong unit."""
    spreads = [
        np.subtract(*np.quantile(own.errors[:, 0], [0.75, 0.25]))
        for sensor, own in samples_of(scenario, walks).items()
        if scenario.catalogue.sensors[sensor].traits.has_range and sensor not in unknowns.missing
    ]
    extent = np.ptp(np.nan_to_num(sensors), axis=0).max()
    return len(spreads) > scenario.motion.dims and bool(np.median(spreads) > extent / 4)


def _is_still(scenario: Scenario, walks: Sequence[Walk], sensors: Array) -> bool:
    """Tell whether the path spreads little beside the site's size, or beside its own doubt."""
    path = joined_path(scenario, walks)
    path = path[np.isfinite(path[:, 0])]
    doubt = np.concatenate([np.einsum("tii->t", walk.doubts)[walk.is_known] for walk in walks])
    apart = np.linalg.norm(sensors[:, : path.shape[1]] - path.mean(axis=0), axis=1)
    nearest = np.sort(np.nan_to_num(apart))[: 2 * path.shape[1]].mean()
    return bool(path.var(axis=0).sum() < max((_STILL * nearest) ** 2, np.median(doubt) / 2))


def _in_words(
    whole: Sequence[Walk], fitted: Sequence[Walk], pinned: int, is_still: bool
) -> tuple[list[str], list[str]]:
    steps, used = sum(map(len, whole)), sum(map(len, fitted))
    held = f", and held to the truth in {pinned} steps" * bool(pinned)
    notes = [
        f"The path was fitted to the readings{held}. The errors below are estimated from it, and "
        "miss whatever shifts it as a whole, such as a wrong origin or unit of all positions."
    ]
    notes += [f"Of {steps} steps, {used} spread over the recording were used."] * (used < steps)
    warnings = []
    given = sum((np.isfinite(w.stops[:, 0]) & w.is_known).sum() for w in fitted)
    if pinned < _NEARLY_ALL * given:
        warnings.append(
            f"In {given - pinned} steps the truth lies far from where the readings put the target, "
            "and was not used. Check its frame and its clock."
        )
    if is_still:
        warnings.append(
            "The target hardly moved, so a bias cannot be told from its place. Biases, scales and "
            "the motion are kept as given. Record it on its way through the whole site."
        )
    return notes, warnings
