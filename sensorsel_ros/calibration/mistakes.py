"""One explanation for the whole site, tried before many for its sensors.

Each mistake is a few more parameters for the solver, or a change to its input. The one that leaves
the smallest errors is named, and mended for the rest of the fit. Then the others are tried again.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize_scalar

from sensorsel_ros.calibration.fit import Fit, FitSetup
from sensorsel_ros.calibration.paths import on_truth, tracked_paths
from sensorsel_ros.calibration.placement import USUAL_HEIGHT, grid_search_poses, single_sensor_walks
from sensorsel_ros.calibration.scenario_writer import Keys, with_keys
from sensorsel_ros.calibration.snapshots import Snapshots
from sensorsel_ros.calibration.walks import Walk, short_parts
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import listing
from sensorsel_ros.common.numbers import short
from sensorsel_ros.fitting.likelihood import LOG_ODDS
from sensorsel_ros.fitting.solver import solve
from sensorsel_ros.fitting.truth import SHIFTS, TURN, Truth, turned
from sensorsel_ros.model.corrections import Parameter
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.scenario.scenario import Scenario

_CLEARLY = 3 * LOG_ODDS  # Real errors fit no model exactly, so any freedom gains a little.
_LEFT = 0.5  # of the squared errors may be left. A mistake that matters less is not named.
_LEFT_BY_DELAY = 0.8  # One number, which nothing else imitates, need not explain so much.
_PROMISING = 0.8  # may be left after one round of the solver, which goes only part of the way
_UNEXPLAINED = 0.25  # of the values' variance; their errors are then half as large as their moves
_SHORT_DELAY = 0.1  # seconds. If a shift by this helps in neither direction, none is sought.
_HELPS = 0.99  # of the squared errors
_LONGEST_DELAY = 3.0  # between two computers that nobody has synchronised with care
_DELAY_STEPS = 600  # that it is sought on
_MOST_MISTAKES = 4
_ALIGNED_STEPS = 100  # that are tracked, to see whether the truth lies where the readings do
_LEVEL = 0.5  # metres; sensors so near the target's height may have been given without their own
_HEIGHT = Parameter("height")


@dataclass(frozen=True, eq=False)
class Mistake:
    """What seems to be wrong, and the fit once that is mended."""

    fit: Fit
    warning: str
    sensors: Sequence[int] = ()  # whose errors it should lessen, if not everyone's
    is_gross: bool = False  # It has no size that could be small.
    moved: Sequence[int] = ()  # sensors whose given positions are still to be written
    keys: dict[int, Keys] = field(default_factory=dict)  # further ones to write
    changes_truth: bool = False
    delay: float = 0.0  # seconds, by which the truth was late
    mend: Callable[[Sequence[Walk]], list[Walk]] = list  # for any walks of the same recordings


def find_site_mistakes(fit: Fit) -> list[Mistake]:
    """Return those that bear on all sensors, or two, in the order found."""
    return _found(fit, (_swap, _heights, _truth_frame, _late_truth, _clocks))


def find_moved_sensors(fit: Fit) -> list[Mistake]:
    """Return the sensors that stand elsewhere, from a fit that has its shapes."""
    return _found(fit, (_moved_sensors,))


def _found(fit: Fit, proposals: Sequence[Callable[[Fit], Iterator[Mistake]]]) -> list[Mistake]:
    """The last mistake's fit has all of them mended."""
    found: list[Mistake] = []
    while len(found) < _MOST_MISTAKES:
        tried = [one for propose in proposals for one in propose(fit) if _explains(fit, one)]
        if not tried:
            break
        found.append(min(tried, key=lambda one: one.fit.misfit()))
        fit = found[-1].fit
    return found


def _explains(before: Fit, mistake: Mistake) -> bool:
    after = mistake.fit
    if mistake.changes_truth:  # Costs compare only on the same data.
        return after.misfit() < (_LEFT_BY_DELAY if mistake.delay else _LEFT) * before.misfit()
    if after.solution.cost + _CLEARLY > before.solution.cost:
        return False
    if mistake.is_gross or after.misfit() < _LEFT * before.misfit():
        return True
    if not (own := mistake.sensors):
        return False
    # Among few sensors, most of a move passes for biases. It then explains those instead.
    if after.misfit(with_biases=True) < _LEFT**2 * before.misfit(with_biases=True):
        return True
    # One sensor among many hardly changes the whole. It must stand out before, and not after.
    return after.misfit(own) < min(_LEFT**2 * before.misfit(own), after.misfit() / _LEFT)


def _extent(setup: FitSetup) -> float:
    """Return the size of the site in metres: that of the box around the sensors."""
    return max(float(np.ptp(np.nan_to_num(setup.scenario.network.positions), axis=0).max()), 1.0)


def _after_one_round(fit: Fit, other: FitSetup) -> Fit:
    """Return a quick fit of another survey, from this fit's corrections and with its variances."""
    start = fit.solution.corrections
    solution = solve(other.problem, other.prior(), fit.solution.variances, start=start, rounds=1)
    return replace(fit, setup=other, solution=solution)


def _with_new_path(setup: FitSetup) -> FitSetup:
    """Guess the path anew, after a mend so gross that the old one is no start."""
    if setup.path_is_truth:
        return replace(setup, start={})
    walks, learnt = tracked_paths(setup.scenario, setup.walks, setup.target_corrections)
    return replace(setup, walks=walks, start=learnt)


def _swap(fit: Fit) -> Iterator[Mistake]:
    setup = fit.setup
    if pair := Snapshots(setup.scenario, setup.walks, path_is_truth=setup.path_is_truth).swap():
        positions = setup.scenario.network.positions
        keys = {one: {"position": positions[other]} for one, other in (pair, pair[::-1])}
        mended = _with_new_path(replace(setup, scenario=with_keys(setup.scenario, keys)))
        first, second = (setup.scenario.sensor_ids[sensor] for sensor in pair)
        warning = (
            f"{first} and {second} look swapped: each one's readings fit the other's position. "
            "Check their ids, and calibrate again."
        )
        yield Mistake(mended.fit(like=fit), warning, is_gross=True, moved=pair)


def _heights(fit: Fit) -> Iterator[Mistake]:
    """Sensors that all stand level with the target may really hang above it."""
    setup = fit.setup
    motion = setup.scenario.motion
    distant = [s for s in setup.fitted_sensors if not setup.scenario.catalogue.linear[s]]
    rises = setup.scenario.network.positions[distant, 2] - motion.height
    if motion.dims == 3 or not distant or _HEIGHT in setup.free or np.abs(rises).max() > _LEVEL:
        return
    # At the given height its slope is 0, so the fit starts from a usual one.
    free = {**setup.free, _HEIGHT: (2 * USUAL_HEIGHT) ** 2}
    mended = replace(setup, free=free, start={_HEIGHT: -USUAL_HEIGHT}).fit(like=fit)
    rise = rises.mean() - mended.solution.corrections[_HEIGHT]
    warning = (
        f"The sensors seem to be {short(abs(rise), 2)} m above or below the target, and the "
        "scenario has them level with it. That is written as motion.height. Better, give each "
        "position its z, and calibrate again."
    )
    yield Mistake(mended, warning)


def _truth_frame(fit: Fit) -> Iterator[Mistake]:
    """The truth may be turned and shifted against the path that the readings give."""
    setup = fit.setup
    scenario = setup.scenario
    if not setup.path_is_truth or setup.has_free_positions or scenario.motion.dims == 1:
        return
    free = {TURN: 0.1**2, **dict.fromkeys(SHIFTS, (0.1 * _extent(setup)) ** 2)}
    # A filter's path takes long. A small move shows without it, and a large one spoils the fit.
    nudged = _after_one_round(fit, replace(setup, free={**setup.free, **free}))
    if nudged.misfit() > _PROMISING * fit.misfit() and fit.unexplained_fraction() < _UNEXPLAINED:
        return
    if not (alignment := _alignment(setup)):
        return
    rough = _moved_truth(setup, *alignment)
    aligned = replace(setup, walks=rough(setup.walks), start={}, free={**setup.free, **free})
    found = aligned.fit(like=fit).solution.corrections

    angle, old_middle, new_middle = alignment
    middle = Truth(aligned.problem).middle[:2]
    shift = np.array([found[key] for key in SHIFTS])
    new_middle = middle + shift + turned((new_middle - middle)[None], found[TURN])[0]
    angle += found[TURN]
    mend = _moved_truth(setup, angle, old_middle, new_middle)
    warning = (
        f"The truth is in another frame than the sensors. It fits them once it is turned by "
        f"{np.degrees(angle):.1f} degrees about its point {old_middle.round(2).tolist()}, and that "
        f"point is put at {new_middle.round(2).tolist()}. It was moved so for this fit; move it "
        "for any other use."
    )
    mended = replace(setup, walks=mend(setup.walks), start={}).fit()
    yield Mistake(mended, warning, changes_truth=True, mend=mend)


def _alignment(setup: FitSetup) -> tuple[float, Array, Array] | None:
    """Return the turn that brings the truth onto a filter's path, and its middle before and after.

    Returns None unless that halves the distance between the two.
    """
    parts = short_parts(setup.walks, _ALIGNED_STEPS // 4, _ALIGNED_STEPS)
    walks, _ = tracked_paths(setup.scenario, parts, setup.target_corrections)
    if not walks:
        return None
    plane = list(setup.scenario.motion.position[:2])
    truth = np.concatenate([walk.truth[walk.has_truth, :2] for walk in walks]) @ [1, 1j]
    path = np.concatenate([walk.path[walk.has_truth][:, plane] for walk in walks]) @ [1, 1j]
    angle = float(np.angle(np.vdot(truth - truth.mean(), path - path.mean())))
    moved = (truth - truth.mean()) * np.exp(1j * angle) + path.mean()
    if np.median(np.abs(moved - path)) > _LEFT * np.median(np.abs(truth - path)):
        return None
    old_middle, new_middle = (np.array([z.mean().real, z.mean().imag]) for z in (truth, path))
    return angle, old_middle, new_middle


def _moved_truth(
    setup: FitSetup, angle: float, old_middle: Array, new_middle: Array
) -> Callable[[Sequence[Walk]], list[Walk]]:
    def mend(walks: Sequence[Walk]) -> list[Walk]:
        moved = []
        for walk in walks:
            truth = walk.truth.copy()
            truth[:, :2] = turned(truth[:, :2] - old_middle, angle) + new_middle
            moved.append(replace(walk, truth=truth))
        return on_truth(setup.scenario, moved)

    return mend


def _late_truth(fit: Fit) -> Iterator[Mistake]:
    """Search for the shift of the truth in time that leaves the smallest errors."""
    setup = fit.setup
    scenario = setup.scenario
    if not setup.path_is_truth:
        return
    parts = short_parts(setup.walks, _DELAY_STEPS // 6, _DELAY_STEPS)

    def misfit(delay: float) -> float:
        if not (walks := _delayed(scenario, delay, parts)):
            return np.inf
        return _after_one_round(fit, replace(setup, walks=walks)).misfit()

    probe = max(_SHORT_DELAY, scenario.motion.dt / 10)
    as_given = misfit(0.0)
    if min(misfit(-probe), misfit(probe)) > _HELPS * as_given:
        return
    longest = max(_LONGEST_DELAY, scenario.motion.dt)
    best = minimize_scalar(
        misfit, bounds=(-longest, longest), method="bounded", options={"xatol": probe / 10}
    )
    if best.fun > _LEFT_BY_DELAY * as_given:
        return
    delay = float(best.x)
    warning = (
        f"The truth's clock is off: it stamps each moment {short(abs(delay), 2)} s "
        f"{'later' if delay > 0 else 'earlier'} than the readings do. It was shifted for this "
        "fit. If it is the readings that are off, so is the track, and fusion.hidden_error "
        "allows for that. Synchronise the two."
    )
    mend = partial(_delayed, scenario, delay)
    mended = replace(setup, walks=mend(setup.walks)).fit(like=fit)
    yield Mistake(mended, warning, changes_truth=True, delay=delay, mend=mend)


def _delayed(scenario: Scenario, seconds: float, walks: Sequence[Walk]) -> list[Walk]:
    """Return walks with the truth of so many seconds after each step."""
    moved = []
    for walk in walks:
        rows = np.flatnonzero(walk.has_truth)
        if len(rows) < 2:
            continue
        later = rows + seconds / scenario.motion.dt
        truth = np.full(walk.truth.shape, np.nan)
        truth[rows] = CubicSpline(rows, walk.truth[rows], extrapolate=False)(later)
        moved.append(replace(walk, truth=truth))
    return on_truth(scenario, moved)


def _clocks(fit: Fit) -> Iterator[Mistake]:
    """The clocks of arrival sensors may run at different rates."""
    setup = fit.setup
    scenario = setup.scenario
    timed = [sensor for sensor in setup.fitted_sensors if scenario.catalogue.is_timed[sensor]]
    if not timed:
        return
    epoch = setup.problem.measurements.epoch
    duration = max(max(walk.stamps.max() for walk in setup.walks) - epoch, 1) / NANOSECONDS
    # Clocks that part by more than the site's size would have made no emissions at all.
    free = {Parameter("clock", "arrival", s): (_extent(setup) / duration) ** 2 for s in timed}
    drifting = replace(setup, start={}, free={**setup.free, **free}).fit(like=fit)
    rates = np.zeros(len(scenario.catalogue))  # metres a second
    rates[timed] = [drifting.solution.corrections[key] for key in free]
    rates[timed] -= np.median(rates[timed])

    def mend(walks: Sequence[Walk]) -> list[Walk]:
        mended = []
        for walk in walks:
            values = walk.values.copy()
            values[:, 0] -= rates[walk.sensors] * (walk.stamps - epoch) / NANOSECONDS
            mended.append(replace(walk, values=values))
        return mended

    speed = scenario.catalogue.speed
    keys = {s: {"clock": {"rate": rates[s] / speed, "since": epoch / NANOSECONDS}} for s in timed}
    fastest = sorted(timed, key=lambda sensor: -abs(rates[sensor]))
    each = (f"{scenario.sensor_ids[s]} by {1e6 * rates[s] / speed:+.2g}" for s in fastest)
    warning = (
        f"The arrival clocks drift apart, in parts per million: {listing(each, 4)}. That is "
        "written as clock, and holds for as long as they keep their rates. Better, synchronise "
        "them."
    )
    mended = replace(setup, walks=mend(drifting.walks()), start={}).fit(like=fit)
    yield Mistake(mended, warning, keys=keys, mend=mend)


def _moved_sensors(fit: Fit) -> Iterator[Mistake]:
    """Try the sensor that the linearised fit would move, and the one that fits worst."""
    setup = fit.setup
    scenario = setup.scenario
    sensors = [sensor for sensor in setup.fitted_sensors if _can_be_placed(setup, sensor)]
    fewest = 2 if setup.path_is_truth else scenario.motion.dims + 2  # so that the others can tell
    if len(sensors) < fewest or scenario.motion.dims == 1:
        return
    variance = (_extent(setup) / 4) ** 2
    moves = {s: [Parameter("position", axis, s) for axis in "xy"] for s in sensors}
    prior = setup.prior(held=[key for own in moves.values() for key in own])
    linear = solve(setup.problem, prior, fit.solution.variances, start=fit.solution, rounds=1)
    rest, _ = linear.likelihood.marginalised(prior.variances)
    gains = {s: rest.over(own).marginalised(np.full(2, variance))[1] for s, own in moves.items()}
    misfits = {sensor: fit.misfit([sensor]) for sensor in sensors}

    likeliest = max(sensors, key=gains.__getitem__)
    worst = max(sensors, key=misfits.__getitem__)
    if gains[likeliest] > _CLEARLY / 2:  # The linearised fit understates a long move.
        yield _moved(fit, likeliest, variance, scenario.network.positions[likeliest])
    # One that is far out of place is taken for a noisy one, and its slopes then say little.
    if _LEFT * misfits[worst] > np.median([misfits[s] for s in sensors if s != worst]):
        starts, _ = grid_search_poses(
            scenario, single_sensor_walks(fit, fit.walks_without_target_corrections(), worst), worst
        )
        yield _moved(fit, worst, variance, starts[0]["position"])


def _can_be_placed(setup: FitSetup, sensor: int) -> bool:
    """Without truth, a wall does to signal strength just what a move would."""
    catalogue = setup.scenario.catalogue
    is_vague = catalogue.sensors[sensor].kind == "rssi" and not setup.path_is_truth
    is_free = Parameter("position", "x", sensor) in setup.free
    return not (catalogue.linear[sensor] or is_vague or is_free)


def _moved(fit: Fit, sensor: int, variance: float, start: Array) -> Mistake:
    setup = fit.setup
    given = setup.scenario.network.positions[sensor]
    moves = [Parameter("position", axis, sensor) for axis in "xy"]
    shifts = dict(zip(moves, (start - given).tolist(), strict=False))
    free = {key: max(variance, shift**2) for key, shift in shifts.items()}
    mended = replace(setup, walks=fit.walks(), start=shifts, free={**setup.free, **free}).fit(
        like=fit
    )
    place = given[:2] + [mended.solution.corrections[key] for key in moves]
    warning = (
        f"The position of {setup.scenario.sensor_ids[sensor]} looks wrong: its readings fit about "
        f"{place.round(1).tolist()} better than {given[:2].tolist()}. Measure it or write "
        "unknown, and calibrate again."
    )
    return Mistake(mended, warning, sensors=[sensor], moved=[sensor])
