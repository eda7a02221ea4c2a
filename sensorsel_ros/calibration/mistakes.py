"""Test for installation mistakes, any one of which can make many sensors look wrong.

Each hypothesis is a few more parameters for the solver, or a change to its input. The one that
leaves the smallest residuals is reported, and stays repaired for the rest of the fit. Then all are
tried again (greedy forward selection).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize_scalar

from sensorsel_ros.calibration.fit import Fit, FitSetup
from sensorsel_ros.calibration.paths import on_truth, tracked_paths
from sensorsel_ros.calibration.placement import USUAL_HEIGHT, grid_search_poses, single_sensor_walks
from sensorsel_ros.calibration.scenario_writer import Keys, with_keys
from sensorsel_ros.calibration.snapshots import Snapshots
from sensorsel_ros.calibration.unknowns import sensor_extent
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

_MAX_MISTAKES = 4  # Each one found costs another fit of every hypothesis.
# In log likelihood. Real errors fit no model exactly, so any further parameter gains a little.
_MIN_COST_GAIN = 3 * LOG_ODDS

# Limits on the misfit after a change, as a share of that before.
_MAX_LEFT = 0.5  # A mistake that matters less is not reported.
_MAX_LEFT_BY_DELAY = 0.8  # One parameter, which nothing else imitates, need not explain so much.
_MAX_LEFT_BY_ONE_ROUND = 0.8  # One round of the solver goes only part of the way.
_MAX_LEFT_BY_PROBE = 0.99  # A probing delay only has to show that the misfit falls.

# With this `Fit.unexplained_fraction`, the residuals are half as large as the values' own changes.
_POOR_FIT_FRACTION = 0.25
_PROBE_DELAY = 0.1  # seconds. If this helps in neither direction, no delay is sought.
_MAX_DELAY = 3.0  # seconds, between two computers that nobody has synchronised with care
# Steps that are used, which bounds the time taken.
_DELAY_STEPS = 600  # in the search for a delay
_ALIGNMENT_STEPS = 100  # that are tracked, to compare the truth's frame with the sensors'
# In metres. Sensors so near the target's height may have been given without their own.
_LEVEL_TOLERANCE = 0.5
_HEIGHT = Parameter("height")


@dataclass(frozen=True, eq=False)
class Mistake:
    """A hypothesis of what is wrong, and the fit once that is repaired."""

    fit: Fit
    warning: str
    sensors: Sequence[int] = ()  # whose residuals it should reduce, if not everyone's
    is_gross: bool = False  # It cannot be slight, as a swap cannot, so a lower cost proves it.
    moved: Sequence[int] = ()  # sensors that the fit moved, whose given positions are still written
    keys: dict[int, Keys] = field(default_factory=dict)  # further keys to write, by sensor
    changes_truth: bool = False
    delay: float = 0.0  # seconds by which the truth was late
    repair: Callable[[Sequence[Walk]], list[Walk]] = list  # for any walks of the same recordings


def find_site_mistakes(fit: Fit) -> list[Mistake]:
    """Return the mistakes that affect all sensors, or a pair, in the order found."""
    hypotheses = (_swapped_pair, _missing_heights, _truth_frame, _truth_delay, _clock_drift)
    return _select_greedily(fit, hypotheses)


def find_moved_sensors(fit: Fit) -> list[Mistake]:
    """Return the sensors whose positions are wrong. The fit must have its error shapes."""
    return _select_greedily(fit, (_moved_sensors,))


def _select_greedily(
    fit: Fit, hypotheses: Sequence[Callable[[Fit], Iterator[Mistake]]]
) -> list[Mistake]:
    """Accept the best hypothesis until none helps. The last one's fit has them all repaired."""
    mistakes: list[Mistake] = []
    while len(mistakes) < _MAX_MISTAKES:
        candidates: list[Mistake] = []
        for propose in hypotheses:
            candidates += [mistake for mistake in propose(fit) if _is_supported(fit, mistake)]
        if not candidates:
            break
        best = min(candidates, key=lambda mistake: mistake.fit.misfit())
        mistakes.append(best)
        fit = best.fit
    return mistakes


def _is_supported(before: Fit, mistake: Mistake) -> bool:
    """Tell whether repairing a mistake improves the fit enough to report it."""
    after = mistake.fit
    if mistake.changes_truth:  # Costs are comparable only on the same data.
        max_left = _MAX_LEFT_BY_DELAY if mistake.delay else _MAX_LEFT
        return after.misfit() < max_left * before.misfit()
    if after.solution.cost + _MIN_COST_GAIN > before.solution.cost:
        return False
    if mistake.is_gross or after.misfit() < _MAX_LEFT * before.misfit():
        return True
    sensors = mistake.sensors
    if not sensors:
        return False
    # Among few sensors, biases absorb most of a wrong position. The repair then shrinks those.
    if after.misfit(with_biases=True) < _MAX_LEFT**2 * before.misfit(with_biases=True):
        return True
    # One sensor among many hardly changes the whole. It must stand out before, and not after.
    limit = min(_MAX_LEFT**2 * before.misfit(sensors), after.misfit() / _MAX_LEFT)
    return after.misfit(sensors) < limit


def _site_size(setup: FitSetup) -> float:
    return max(sensor_extent(setup.scenario), 1.0)


def _quick_fit(fit: Fit, setup: FitSetup) -> Fit:
    """Solve another setup for one round, from this fit's corrections and with its variances."""
    start = fit.solution.corrections
    solution = solve(setup.problem, setup.prior(), fit.solution.variances, start=start, rounds=1)
    return replace(fit, setup=setup, solution=solution)


def _restarted(setup: FitSetup) -> FitSetup:
    """Return the setup with new initial values, after a repair that makes the old ones useless."""
    if setup.path_is_truth:
        return replace(setup, start={})
    walks, learnt = tracked_paths(setup.scenario, setup.walks, setup.target_corrections)
    return replace(setup, walks=walks, start=learnt)


def _swapped_pair(fit: Fit) -> Iterator[Mistake]:
    """Propose that two sensors have each other's ids."""
    setup = fit.setup
    scenario = setup.scenario
    pair = Snapshots(scenario, setup.walks, path_is_truth=setup.path_is_truth).swapped_pair()
    if not pair:
        return
    first, second = pair
    positions = scenario.network.positions
    keys = {first: {"position": positions[second]}, second: {"position": positions[first]}}
    repaired = _restarted(replace(setup, scenario=with_keys(scenario, keys)))
    warning = (
        f"{scenario.sensor_ids[first]} and {scenario.sensor_ids[second]} look swapped: each one's "
        "readings fit the other's position. Check their ids, and calibrate again."
    )
    yield Mistake(repaired.fit(variances_from=fit), warning, is_gross=True, moved=pair)


def _missing_heights(fit: Fit) -> Iterator[Mistake]:
    """Propose that sensors which are all given level with the target really hang above it."""
    setup = fit.setup
    scenario = setup.scenario
    nonlinear = [sensor for sensor in setup.fitted_sensors if not scenario.catalogue.linear[sensor]]
    if scenario.motion.dims == 3 or not nonlinear or _HEIGHT in setup.free:
        return
    given_heights = scenario.network.positions[nonlinear, 2] - scenario.motion.height
    if np.abs(given_heights).max() > _LEVEL_TOLERANCE:
        return
    # A level sensor's readings have no gradient in the height, so the fit starts from a usual one.
    free = {**setup.free, _HEIGHT: (2 * USUAL_HEIGHT) ** 2}
    repaired = replace(setup, free=free, start={_HEIGHT: -USUAL_HEIGHT}).fit(variances_from=fit)
    height = given_heights.mean() - repaired.solution.corrections[_HEIGHT]
    warning = (
        f"The sensors seem to be {short(abs(height), 2)} m above or below the target, and the "
        "scenario has them level with it. That is written as motion.height. Better, give each "
        "position its z, and calibrate again."
    )
    yield Mistake(repaired, warning)


class _RigidTransform(NamedTuple):
    """A rotation in the plane about `old_centre`, and then a shift of that to `new_centre`."""

    angle: float  # radians
    old_centre: Array  # (2,)
    new_centre: Array  # (2,)


def _truth_frame(fit: Fit) -> Iterator[Mistake]:
    """Propose that the truth is rotated and shifted against the sensors' frame."""
    setup = fit.setup
    scenario = setup.scenario
    if not setup.path_is_truth or setup.has_free_positions or scenario.motion.dims == 1:
        return
    # The priors are of a small transform: a tenth of a radian, and a tenth of the site.
    shift_variance = (0.1 * _site_size(setup)) ** 2
    free = {**setup.free, TURN: 0.1**2, **dict.fromkeys(SHIFTS, shift_variance)}
    # Tracking is slow, so look for a symptom first. A small transform shows in one round of the
    # solver, and a large one spoils the fit.
    trial = _quick_fit(fit, replace(setup, free=free))
    is_unhelpful = trial.misfit() > _MAX_LEFT_BY_ONE_ROUND * fit.misfit()
    if is_unhelpful and fit.unexplained_fraction() < _POOR_FIT_FRACTION:
        return
    coarse = _align_truth_to_track(setup)
    if not coarse:
        return

    # The solver refines the coarse transform by a second one, about the middle of the truth.
    walks = _with_transformed_truth(scenario, coarse, setup.walks)
    aligned = replace(setup, walks=walks, start={}, free=free)
    refinement = aligned.fit(variances_from=fit).solution.corrections
    pivot = Truth(aligned.problem).middle[:2]
    shift = np.array([refinement[parameter] for parameter in SHIFTS])
    new_centre = pivot + shift + turned((coarse.new_centre - pivot)[None], refinement[TURN])[0]
    transform = _RigidTransform(coarse.angle + refinement[TURN], coarse.old_centre, new_centre)

    warning = (
        "The truth is in another frame than the sensors. It fits them once it is turned by "
        f"{np.degrees(transform.angle):.1f} degrees about its point "
        f"{transform.old_centre.round(2).tolist()}, and that point is put at "
        f"{new_centre.round(2).tolist()}. It was moved so for this fit; move it for any other use."
    )
    repair = partial(_with_transformed_truth, scenario, transform)
    repaired = replace(setup, walks=repair(setup.walks), start={}).fit()
    yield Mistake(repaired, warning, changes_truth=True, repair=repair)


def _align_truth_to_track(setup: FitSetup) -> _RigidTransform | None:
    """Return the transform that best maps the truth onto a filter's path (orthogonal Procrustes).

    Returns None unless that halves the median distance between the two.
    """
    parts = short_parts(setup.walks, _ALIGNMENT_STEPS // 4, _ALIGNMENT_STEPS)
    walks, _ = tracked_paths(setup.scenario, parts, setup.target_corrections)
    if not walks:
        return None
    plane = list(setup.scenario.motion.position[:2])
    # Points are complex numbers x + iy here, so that a rotation is a product.
    truth = np.concatenate([walk.truth[walk.has_truth, :2] for walk in walks]) @ [1, 1j]
    path = np.concatenate([walk.path[walk.has_truth][:, plane] for walk in walks]) @ [1, 1j]
    truth_centre = truth.mean()
    path_centre = path.mean()
    angle = float(np.angle(np.vdot(truth - truth_centre, path - path_centre)))
    aligned = (truth - truth_centre) * np.exp(1j * angle) + path_centre
    if np.median(np.abs(aligned - path)) > _MAX_LEFT * np.median(np.abs(truth - path)):
        return None
    return _RigidTransform(
        angle,
        old_centre=np.array([truth_centre.real, truth_centre.imag]),
        new_centre=np.array([path_centre.real, path_centre.imag]),
    )


def _with_transformed_truth(
    scenario: Scenario, transform: _RigidTransform, walks: Sequence[Walk]
) -> list[Walk]:
    transformed = []
    for walk in walks:
        truth = walk.truth.copy()
        rotated = turned(truth[:, :2] - transform.old_centre, transform.angle)
        truth[:, :2] = rotated + transform.new_centre
        transformed.append(replace(walk, truth=truth))
    return on_truth(scenario, transformed)


def _truth_delay(fit: Fit) -> Iterator[Mistake]:
    """Propose the time offset of the truth that minimises the misfit, by Brent's method."""
    setup = fit.setup
    scenario = setup.scenario
    if not setup.path_is_truth:
        return
    parts = short_parts(setup.walks, _DELAY_STEPS // 6, _DELAY_STEPS)

    def misfit(delay: float) -> float:
        walks = _with_shifted_truth(scenario, delay, parts)
        if not walks:
            return np.inf
        return _quick_fit(fit, replace(setup, walks=walks)).misfit()

    probe = max(_PROBE_DELAY, scenario.motion.dt / 10)
    given_misfit = misfit(0.0)
    if min(misfit(-probe), misfit(probe)) > _MAX_LEFT_BY_PROBE * given_misfit:
        return
    max_delay = max(_MAX_DELAY, scenario.motion.dt)
    best = minimize_scalar(
        misfit, bounds=(-max_delay, max_delay), method="bounded", options={"xatol": probe / 10}
    )
    if best.fun > _MAX_LEFT_BY_DELAY * given_misfit:
        return
    delay = float(best.x)
    warning = (
        f"The truth's clock is off: it stamps each moment {short(abs(delay), 2)} s "
        f"{'later' if delay > 0 else 'earlier'} than the readings do. It was shifted for this "
        "fit. If it is the readings that are off, so is the track, and fusion.hidden_error "
        "allows for that. Synchronise the two."
    )
    repair = partial(_with_shifted_truth, scenario, delay)
    repaired = replace(setup, walks=repair(setup.walks)).fit(variances_from=fit)
    yield Mistake(repaired, warning, changes_truth=True, delay=delay, repair=repair)


def _with_shifted_truth(scenario: Scenario, seconds: float, walks: Sequence[Walk]) -> list[Walk]:
    """Return walks in which each step has the truth of so many seconds later."""
    shifted = []
    for walk in walks:
        rows = np.flatnonzero(walk.has_truth)
        if len(rows) < 2:
            continue
        spline = CubicSpline(rows, walk.truth[rows], extrapolate=False)
        truth = np.full(walk.truth.shape, np.nan)
        truth[rows] = spline(rows + seconds / scenario.motion.dt)
        shifted.append(replace(walk, truth=truth))
    return on_truth(scenario, shifted)


def _clock_drift(fit: Fit) -> Iterator[Mistake]:
    """Propose that the clocks of arrival sensors run at different rates."""
    setup = fit.setup
    scenario = setup.scenario
    timed = [sensor for sensor in setup.fitted_sensors if scenario.catalogue.is_timed[sensor]]
    if not timed:
        return
    epoch = setup.problem.measurements.epoch
    last_stamp = max(walk.stamps.max() for walk in setup.walks)
    duration = max(last_stamp - epoch, 1) / NANOSECONDS
    # Had the clocks parted by more than the site's size, no arrivals would have been grouped.
    rate_variance = (_site_size(setup) / duration) ** 2
    free = {Parameter("clock", "arrival", sensor): rate_variance for sensor in timed}
    with_rates = replace(setup, start={}, free={**setup.free, **free}).fit(variances_from=fit)
    rates = np.zeros(len(scenario.catalogue))  # metres a second, as arrivals are in metres
    rates[timed] = [with_rates.solution.corrections[parameter] for parameter in free]
    rates[timed] -= np.median(rates[timed])  # Only their differences are observable.

    def repair(walks: Sequence[Walk]) -> list[Walk]:
        synchronised = []
        for walk in walks:
            values = walk.values.copy()
            values[:, 0] -= rates[walk.sensors] * (walk.stamps - epoch) / NANOSECONDS
            synchronised.append(replace(walk, values=values))
        return synchronised

    speed = scenario.catalogue.speed
    keys = {
        sensor: {"clock": {"rate": rates[sensor] / speed, "since": epoch / NANOSECONDS}}
        for sensor in timed
    }
    phrases = (
        f"{scenario.sensor_ids[sensor]} by {1e6 * rates[sensor] / speed:+.2g}"
        for sensor in sorted(timed, key=lambda sensor: -abs(rates[sensor]))
    )
    warning = (
        f"The arrival clocks drift apart, in parts per million: {listing(phrases, 4)}. That is "
        "written as clock, and holds for as long as they keep their rates. Better, synchronise "
        "them."
    )
    repaired = replace(setup, walks=repair(with_rates.walks()), start={}).fit(variances_from=fit)
    yield Mistake(repaired, warning, keys=keys, repair=repair)


def _moved_sensors(fit: Fit) -> Iterator[Mistake]:
    """Propose the sensor that the linearised fit would move, and the one that fits worst."""
    setup = fit.setup
    scenario = setup.scenario
    sensors = [sensor for sensor in setup.fitted_sensors if _is_position_testable(setup, sensor)]
    # Without truth, the other sensors must overdetermine the path.
    min_sensors = 2 if setup.path_is_truth else scenario.motion.dims + 2
    if len(sensors) < min_sensors or scenario.motion.dims == 1:
        return
    move_variance = (_site_size(setup) / 4) ** 2
    moves = {sensor: _horizontal_position(sensor) for sensor in sensors}
    prior = setup.prior(fixed=[parameter for move in moves.values() for parameter in move])
    linearised = solve(setup.problem, prior, fit.solution.variances, start=fit.solution, rounds=1)
    likelihood, _ = linearised.likelihood.marginalised(prior.variances)
    log_bayes_factors = {
        sensor: likelihood.over(move).marginalised(np.full(2, move_variance))[1]
        for sensor, move in moves.items()
    }
    likeliest = max(sensors, key=log_bayes_factors.__getitem__)
    if log_bayes_factors[likeliest] > _MIN_COST_GAIN / 2:  # Linearising understates a long move.
        yield _moved_sensor(fit, likeliest, move_variance, scenario.network.positions[likeliest])

    # A sensor that is far out of place is fitted as a noisy one, and its gradients then say little.
    misfits = {sensor: fit.misfit([sensor]) for sensor in sensors}
    worst = max(sensors, key=misfits.__getitem__)
    usual_misfit = np.median([misfits[sensor] for sensor in sensors if sensor != worst])
    if _MAX_LEFT * misfits[worst] > usual_misfit:
        walks = single_sensor_walks(fit, fit.walks_without_target_corrections(), worst)
        poses, _ = grid_search_poses(scenario, walks, worst)
        yield _moved_sensor(fit, worst, move_variance, poses[0]["position"])


def _horizontal_position(sensor: int) -> list[Parameter]:
    return [Parameter("position", axis, sensor) for axis in "xy"]


def _is_position_testable(setup: FitSetup, sensor: int) -> bool:
    catalogue = setup.scenario.catalogue
    # Without truth, a wall does to signal strength just what a move would.
    is_ambiguous = catalogue.sensors[sensor].kind == "rssi" and not setup.path_is_truth
    is_free = Parameter("position", "x", sensor) in setup.free
    return not (catalogue.linear[sensor] or is_ambiguous or is_free)


def _moved_sensor(fit: Fit, sensor: int, variance: float, start: Array) -> Mistake:
    """Refit with a sensor's x and y free, from a `start` (3,) and with this prior variance."""
    setup = fit.setup
    given_position = setup.scenario.network.positions[sensor]
    parameters = _horizontal_position(sensor)
    shifts = dict(zip(parameters, (start - given_position)[:2].tolist(), strict=True))
    free = {parameter: max(variance, shift**2) for parameter, shift in shifts.items()}
    freed = replace(setup, walks=fit.walks(), start=shifts, free={**setup.free, **free})
    repaired = freed.fit(variances_from=fit)
    position = given_position[:2] + [repaired.solution.corrections[key] for key in parameters]
    warning = (
        f"The position of {setup.scenario.sensor_ids[sensor]} looks wrong: its readings fit about "
        f"{position.round(1).tolist()} better than {given_position[:2].tolist()}. Measure it or "
        "write unknown, and calibrate again."
    )
    return Mistake(repaired, warning, sensors=[sensor], moved=[sensor])
