"""Fit the sensors' errors: the solver and the shapes in turn, each written into the scenario."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sensorsel_ros.calibration import shapes
from sensorsel_ros.calibration.fit import Fit, FitSetup
from sensorsel_ros.calibration.grid_path import grid_path
from sensorsel_ros.calibration.held_out import tracked
from sensorsel_ros.calibration.scenario_writer import Keys, with_keys
from sensorsel_ros.calibration.score import BATCH_COUNT, TrackErrors
from sensorsel_ros.calibration.walks import short_parts
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.workers import Team
from sensorsel_ros.fitting.robust import is_lopsided, warped
from sensorsel_ros.fitting.solver import solve
from sensorsel_ros.fitting.variances import USUAL_DRIFT_TIME, Variances
from sensorsel_ros.model.corrections import Parameter, corrected, of_target
from sensorsel_ros.model.effects.bias import Bias, Scale
from sensorsel_ros.model.effects.line_of_sight import LineOfSight
from sensorsel_ros.model.effects.noise_floor import NoiseFloor
from sensorsel_ros.model.effects.noise_growth import NoiseGrowth
from sensorsel_ros.model.sensor import Sensor

_LEAST_SHARE = 0.05
"""Of the variance. So much stays white, so that no reading looks perfect. A slow part that is
smaller is not worth a state in the filter."""

_MOST_LASTING = 0.8  # of a detour, so that each new range still counts when a wall has gone
_WILDEST_SCORE = 3.0  # deviations; an outlier counts for no more
_BLOCKED_ROUNDS = 5  # while path or positions are fitted too; the shape sharpens a little in each
_GROWING = 0.75  # the power of the distance; an even spread of walls gives 1
_SCORED_STEPS = 160
_MOST_VALUES = 16_000  # for a shape; more would take long, and tell its few numbers no better


def with_shapes(team: Team, plain: Fit) -> Fit:
    """Return the fit under a scenario that has any blocked paths and noise floors."""
    fit = _with_blocked_paths(team, plain)
    keys = _floor_keys(fit)
    return _refitted(fit, keys) if keys else fit


def with_white_shapes(fit: Fit) -> Fit:
    """Return the fit under a scenario that has any growth with distance and heavy tails."""
    keys = _white_keys(fit)
    return _refitted(fit, keys, keeps_means=True) if keys else fit


def variance_keys(fit: Fit, *, is_final: bool) -> dict[int, Keys]:
    """Return the `noise` and `drift` of the sensors that were heard, and what scales with them."""
    return {place: _variance_keys(fit, place, is_final) for place in fit.setup.fitted_sensors}


def _variance_keys(fit: Fit, place: int, is_final: bool) -> Keys:
    sensor = fit.setup.scenario.catalogue.sensors[place]
    if _is_blocked(sensor):  # Its shape has set its variance.
        return {}
    variances = fit.solution.variances
    errors = fit.errors
    is_own = errors.sensors == place
    counts = np.bincount(errors.columns[is_own])
    white = np.bincount(errors.columns[is_own], errors.noise[is_own]) / counts
    slow = np.bincount(errors.columns[is_own], errors.drifts[is_own]) / counts
    shares = slow / (white + slow)
    time = float(np.exp(np.log(variances.drift_time[place, : sensor.size]).mean()))
    given = sensor.drift.variance

    factors = variances.white[place, : sensor.size] * np.maximum(_LEAST_SHARE / (1 - shares), 1)
    drift = np.where(given > 0, given * variances.slow[place, : sensor.size], slow)
    if is_final and not sensor.shape.blocked.slow:
        drift = np.where(shares > _LEAST_SHARE, drift, 0.0)
        factors = np.where(shares > _LEAST_SHARE, factors, factors / (1 - shares))
    keys = _scaled_noise(sensor, factors)
    has_key = drift.any() or sensor.traits.slow_share  # Without it, a radio would be assumed one.
    return keys | {"drift": {"variance": drift, "time_constant": time} if has_key else None}


def with_correlated_excess_ranges(fit: Fit) -> Fit:
    """Let as much of the blocked ranges' errors last as the next reading repeats.

    The shape and the path were fitted as if detours were independent, as each range's sharp edge
    then counts in full, and the path is better. They stay so, and only their uncertainty grows.
    """
    setup = fit.setup
    catalogue = setup.scenario.catalogue
    sensors = [s for s in setup.fitted_sensors if _is_blocked(catalogue.sensors[s])]
    if not sensors:
        return fit
    errors = fit.errors
    excess_ranges = fit.linearised.excess_ranges[setup.problem.readings]
    is_own = np.isin(errors.sensors, sensors)
    shares = catalogue.shapes.blocked_share[errors.sensors[is_own]]
    deviations = np.sqrt(errors.noise + errors.drifts)[is_own]
    scores = warped(errors.errors[is_own], deviations, shares, excess_ranges[is_own]).scores
    scores = scores.clip(-_WILDEST_SCORE, _WILDEST_SCORE)
    each = [scores[errors.sensors[is_own] == sensor] for sensor in sensors]
    correlation = sum(own[1:] @ own[:-1] for own in each) / (scores @ scores)
    lasting = float(np.clip(correlation, _LEAST_SHARE, _MOST_LASTING))

    # Detours seem to last long. But a wall comes between at once, and only a quick drift follows.
    time = max(USUAL_DRIFT_TIME, 2 * setup.scenario.motion.dt)
    keys: dict[int, Keys] = {}
    for place in sensors:
        sensor = catalogue.sensors[place]
        total = sensor.noise[0] + sensor.drift.variance
        keys[place] = {
            "noise": (1 - lasting) * total,
            "drift": {"variance": lasting * total, "time_constant": time},
            "blocked": {**sensor.shape.blocked._asdict(), "slow": lasting},
        }
    setup = replace(setup, scenario=with_keys(setup.scenario, keys))
    is_lasting = np.isin(np.arange(len(catalogue)), sensors)[:, None]
    given = Variances.as_given(setup.scenario.network)
    variances = replace(
        fit.solution.variances,
        slow=np.where(is_lasting, given.slow, fit.solution.variances.slow),
        drift_time=np.where(is_lasting, given.drift_time, fit.solution.variances.drift_time),
    )
    wider = solve(setup.problem, setup.prior(), variances, start=fit.solution, rounds=1)
    information = np.trace(fit.solution.likelihood.information)
    worth = np.trace(wider.likelihood.information) / information if information else 1.0
    likelihood = fit.solution.likelihood * min(worth, 1.0)
    solution = replace(
        fit.solution, covariances=wider.covariances, likelihood=likelihood, variances=variances
    )
    return replace(fit, setup=setup, solution=solution)


def _is_blocked(sensor: Sensor) -> bool:
    return bool(sensor.shape.blocked.excess) and sensor.size == 1


def _scaled_noise(sensor: Sensor, factors: Array) -> Keys:
    """Return the keys that make a sensor's own noise so many times as large, (m,)."""
    keys: Keys = {"noise": sensor.noise * np.sqrt(np.outer(factors, factors))}
    for name, rates in zip(NoiseGrowth.keys, sensor.parameters_of(NoiseGrowth), strict=True):
        keys[name] = factors * rates if rates.any() else None
    for name, given in zip(LineOfSight.keys[:2], sensor.parameters_of(LineOfSight), strict=False):
        keys[name] = factors.mean() * given[0] if given.any() else None
    return keys


def _refitted(fit: Fit, keys: dict[int, Keys], *, keeps_means: bool = False) -> Fit:
    """Write the variances and some new keys into the scenario, and fit again from there."""
    merged = {
        place: own | keys.get(place, {})
        for place, own in variance_keys(fit, is_final=False).items()
    }
    setup = replace(fit.setup, scenario=with_keys(fit.setup.scenario, merged))
    if keeps_means:
        return setup.fit(fit.solution)
    catalogue = setup.scenario.catalogue
    refitted = set(catalogue.quantities[list(keys)].ravel().tolist())

    def is_kept(key: Parameter) -> bool:
        return key.quantity not in refitted or key.target is not None

    setup = replace(setup, start={k: v for k, v in setup.start.items() if is_kept(k)})
    corrections = {key: value for key, value in fit.solution.corrections.items() if is_kept(key)}
    return setup.fit(replace(fit.solution, corrections=corrections))


def _types(setup: FitSetup) -> Iterator[list[int]]:
    """Yield the heard sensors of each type, but for those that interference reaches."""
    groups = setup.scenario.catalogue.group
    sensors = [
        sensor for sensor in setup.fitted_sensors if sensor not in setup.scenario.network.jammed
    ]
    for group in np.unique(groups[sensors]):
        yield [sensor for sensor in sensors if groups[sensor] == group]


def _sample(fit: Fit, sensors: list[int], values: Array) -> tuple[shapes.Sample, Array]:
    """Return some sensors' first values out of all (v,), and their places among those."""
    errors = fit.errors
    places = np.flatnonzero(np.isin(errors.sensors, sensors) & (errors.columns == 0))
    places = places[np.argsort(errors.sensors[places], kind="stable")]
    stride = min(1 + len(places) // _MOST_VALUES, int(fit.setup.reading_counts[sensors].min()))
    places = places[::stride]
    owners = np.searchsorted(sensors, errors.sensors[places])

    # A slow error with the share s, read every t seconds, is worth 1 / (1 + 2 s T / t) a reading.
    drifts = errors.drifts[places]
    share = float(np.mean(drifts / (drifts + errors.noise[places])))
    gaps = np.diff(errors.steps[places])[np.diff(owners) == 0]
    seconds = fit.setup.scenario.motion.dt * (np.median(gaps) if len(gaps) else 1.0)
    lasting = fit.solution.variances.drift_time[sensors, 0].mean()
    weight = 1 / (1 + 2 * share * lasting / seconds)
    return shapes.Sample(owners, values[places], errors.distances[places], weight), places


def _site_errors(fit: Fit) -> Array:
    """Return the errors (v,) of ranges from the plain distance, less only each target's offset."""
    catalogue = fit.setup.scenario.catalogue
    errors = fit.errors
    corrections = fit.solution.corrections
    scales = np.array([sensor.parameters_of(Scale)[0, 0] for sensor in catalogue.sensors])
    biases = np.array([sensor.parameters_of(Bias)[0, 0] for sensor in catalogue.sensors])
    gains = np.full(len(catalogue), 1 + corrections.get(Parameter("scale", "range"), 0.0))
    shifts = np.full(len(catalogue), corrections.get(Parameter("offset", "range"), 0.0))
    for sensor in fit.setup.fitted_sensors:
        gains[sensor] += corrections.get(Parameter("scale", "range", sensor), 0.0)
        shifts[sensor] += corrections.get(Parameter("bias", "range", sensor), 0.0)
    own = errors.sensors
    expected = gains[own] * (scales[own] * errors.distances + biases[own]) + shifts[own]
    return errors.errors + expected - errors.distances


def _with_blocked_paths(team: Team, plain: Fit) -> Fit:
    """Return the fit with blocked paths if ranges read long, and else the plain one."""
    setup = plain.setup
    catalogue = setup.scenario.catalogue
    types = (own for own in _types(setup) if catalogue.sensors[own[0]].traits.is_distance)
    sensors = next(types, [])
    if not sensors:
        return plain
    sample, _ = _sample(plain, sensors, plain.errors.errors)
    if not is_lopsided(sample.values, sample.owners, against_truth=setup.path_is_truth):
        return plain

    fit = _refitted(plain, _blocked_keys(plain, sensors))
    if setup.path_is_truth and not setup.has_free_positions:
        return fit if _tracks_better(team, fit, plain, sensors[0]) else plain
    for _ in range(_BLOCKED_ROUNDS):
        if not setup.path_is_truth and setup.scenario.motion.dims == 2:
            fit = _out_of_mirror_images(fit)
        fit = _refitted(fit, _blocked_keys(fit, sensors))
    return (
        plain if setup.path_is_truth and not _tracks_better(team, fit, plain, sensors[0]) else fit
    )


def _out_of_mirror_images(fit: Fit) -> Fit:
    """Return the fit from a path found on a grid, if that explains the readings better.

    It is worth trying for each new shape: a shape that was fitted to a wrong path is too blunt to
    rule that path out everywhere.
    """
    walks = [grid_path(fit.setup.scenario, walk) for walk in fit.walks()]
    other = replace(fit.setup, walks=walks).fit()
    return min(fit, other, key=lambda one: one.solution.cost)


def _tracks_better(team: Team, blocked: Fit, plain: Fit, sensor: int) -> bool:
    """Walls add up with distance, so detours that grow with it have the benefit of the doubt.

    Others are more likely a pattern by place, which maps fit better without them.
    """
    with_detours = _outcome(team, blocked)
    without = _outcome(team, plain)
    grows = blocked.setup.scenario.catalogue.sensors[sensor].shape.blocked.power > _GROWING
    if len(without.squared_errors) < BATCH_COUNT:
        return True
    if grows:
        return not without.is_clearly_better_than(with_detours)
    return with_detours.is_clearly_better_than(without)


def _outcome(team: Team, fit: Fit) -> TrackErrors:
    """Return how well the filter follows the truth under a fit.

    The solver's own score would flatter blocked paths, as hindsight tells it which ranges were.
    """
    fit = with_correlated_excess_ranges(fit)
    scenario = with_keys(fit.setup.scenario, variance_keys(fit, is_final=True))
    network = corrected(scenario.network, of_target(fit.solution.corrections, ""))
    parts = short_parts(fit.walks_without_target_corrections(), _SCORED_STEPS // 4, _SCORED_STEPS)
    outcome = tracked(team, [(replace(scenario, network=network), part) for part in parts])
    return outcome.consistent if len(outcome.squared_errors) else outcome


def _drift_keys(fit: Fit, places: Array, variance: float, time: float) -> Keys:
    """Split a variance as the fit splits that of some values."""
    drifts = fit.errors.drifts[places]
    share = float(np.mean(drifts / (drifts + fit.errors.noise[places])))
    share = min(max(share, _LEAST_SHARE), 1 - _LEAST_SHARE)
    drift = {"variance": share * variance, "time_constant": time}
    replaced = dict.fromkeys(("tails", *NoiseGrowth.keys))
    return {"noise": (1 - share) * variance, "drift": drift, **replaced}


def _blocked_keys(fit: Fit, sensors: list[int]) -> dict[int, Keys]:
    sample, _ = _sample(fit, sensors, _site_errors(fit))
    found = shapes.blocking(sample)
    # A position that is still wrong would pass for its sensor's bias, and so stay wrong.
    is_placed = [Parameter("position", "x", sensor) not in fit.setup.free for sensor in sensors]
    biases = np.where(is_placed, found.biases, np.median(found.biases))
    common = {"noise": found.variance, **dict.fromkeys(("drift", "tails", *NoiseGrowth.keys))}
    shape = {"power": found.power, "share": found.share}
    return {
        sensor: {**common, "scale": None, "bias": bias, "blocked": {"excess": excess, **shape}}
        for sensor, bias, excess in zip(sensors, biases, found.excesses, strict=True)
    }


def _floor_keys(fit: Fit) -> dict[int, Keys]:
    catalogue = fit.setup.scenario.catalogue
    problem = fit.setup.problem
    keys: dict[int, Keys] = {}
    for sensors in _types(fit.setup):
        if not NoiseFloor.suits(catalogue.sensors[sensors[0]].traits):
            continue
        measured = np.concatenate([walk.values for walk in fit.walks_without_target_corrections()])
        sample, places = _sample(fit, sensors, measured[problem.readings, problem.columns])
        if found := shapes.floors(sample):
            time = fit.solution.variances.drift_time[sensors, 0].mean()
            common = _drift_keys(fit, places, found.variance, time)
            for place, sensor in enumerate(sensors):
                keys[sensor] = {
                    **common,
                    "reference": found.references[place],
                    "exponent": found.exponent,
                    "bias": None,
                    "floor": found.floors[place],
                    "floor_noise": found.floor_noises[place],
                }
    return keys


def _white_keys(fit: Fit) -> dict[int, Keys]:
    """Return the keys of the types whose white noise grows with distance, or has heavy tails."""
    catalogue = fit.setup.scenario.catalogue
    noise = fit.errors.noise
    errors, others = fit.solution.left_out
    keys: dict[int, Keys] = {}
    for sensors in _types(fit.setup):
        first = catalogue.sensors[sensors[0]]
        if first.shape.blocked.excess or {NoiseFloor, LineOfSight} & first.effects.keys():
            continue
        sample, places = _sample(fit, sensors, errors * np.sqrt(noise))
        found = shapes.white_shape(sample, (others * noise)[places], noise[places])
        if not found:
            continue
        # All values share the first one's growth, but the angles beside a range.
        grows = np.arange(first.size) < (1 if first.traits.has_range else first.size)
        for level, place in zip(found.levels, sensors, strict=True):
            is_own = fit.errors.sensors == place
            columns = fit.errors.columns[is_own]
            variances = np.bincount(columns, noise[is_own]) / np.bincount(columns)
            variances *= level / variances[0]
            rates = found.growing * grows * variances / found.usual**found.power
            keys[place] = {
                "noise": np.diag(variances * (1 - found.growing * grows)),
                "tails": found.tails,
                **dict.fromkeys(NoiseGrowth.keys),
                NoiseGrowth.keys[found.power - 1]: rates if found.growing else None,
            }
    return keys
