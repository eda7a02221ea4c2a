"""Choose and fit each sensor type's error model, and write it as the scenario's keys.

The solver and `shapes.py` alternate: a shape is fitted to the solver's residuals and written into
the scenario, and the solver then runs again under it.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sensorsel_ros.calibration.fit import Fit, FitSetup
from sensorsel_ros.calibration.grid_path import grid_path
from sensorsel_ros.calibration.held_out import track_walks
from sensorsel_ros.calibration.scenario_writer import Keys, with_keys
from sensorsel_ros.calibration.score import BATCH_COUNT, TrackErrors
from sensorsel_ros.calibration.shapes import Sample, fit_blocking, fit_floors, fit_white_shape
from sensorsel_ros.calibration.walks import short_parts
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.workers import Team
from sensorsel_ros.fitting.robust import has_positive_skew, warped
from sensorsel_ros.fitting.solver import solve
from sensorsel_ros.fitting.variances import USUAL_DRIFT_TIME, Variances
from sensorsel_ros.model.corrections import Parameter, corrected, of_target
from sensorsel_ros.model.effects.bias import Bias, Scale
from sensorsel_ros.model.effects.line_of_sight import LineOfSight
from sensorsel_ros.model.effects.noise_floor import NoiseFloor
from sensorsel_ros.model.effects.noise_growth import NoiseGrowth
from sensorsel_ros.model.sensor import Sensor

# Of a sensor's variance. So much stays white, so that no reading looks perfect. A drift that is
# smaller is not worth a state in the filter.
_MIN_VARIANCE_SHARE = 0.05
# Between successive excess ranges, so that a new range still counts once a wall is gone.
_MAX_EXCESS_CORRELATION = 0.8
_MAX_NORMAL_SCORE = 3.0  # standard deviations; an outlier counts for no more in that correlation
# Alternations of shape and solver while the path or positions are fitted. Each sharpens the shape.
_BLOCKED_ROUNDS = 5
# An excess range grows with distance if its power is above this. Evenly spread walls give 1.
_MIN_GROWTH_POWER = 0.75
_TRIAL_STEPS = 160  # that are tracked to compare two models, which bounds the time taken
_MAX_SAMPLE_SIZE = 16_000  # values; more would be slow, and fit a shape's few parameters no better


def with_shapes(team: Team, gaussian_fit: Fit) -> Fit:
    """Return the fit with blocked paths and noise floors, where the errors show them."""
    fit = _with_blocked_paths(team, gaussian_fit)
    keys = _floor_keys(fit)
    return _refitted(fit, keys) if keys else fit


def with_white_shapes(fit: Fit) -> Fit:
    """Return the fit with noise growth and heavy tails, where the errors show them."""
    keys = _white_keys(fit)
    return _refitted(fit, keys, keeps_corrections=True) if keys else fit


def variance_keys(fit: Fit, *, is_final: bool) -> dict[int, Keys]:
    """Return each fitted sensor's `noise` and `drift`, and the keys that scale with its noise.

    If it `is_final`, a negligible drift is merged into the white noise.
    """
    return {index: _variance_keys(fit, index, is_final) for index in fit.setup.fitted_sensors}


def _variance_keys(fit: Fit, index: int, is_final: bool) -> Keys:
    sensor = fit.setup.scenario.catalogue.sensors[index]
    if _has_blocked_paths(sensor):  # `fit_blocking` has set its variance.
        return {}
    errors = fit.errors
    in_sensor = errors.sensors == index
    columns = errors.columns[in_sensor]
    counts = np.bincount(columns)
    mean_white = np.bincount(columns, errors.noise[in_sensor]) / counts  # (m,)
    mean_drift = np.bincount(columns, errors.drifts[in_sensor]) / counts
    drift_shares = mean_drift / (mean_white + mean_drift)

    variances = fit.solution.variances  # `white` and `slow` are factors on the given variances.
    channels = index, slice(sensor.size)
    time_constant = float(np.exp(np.log(variances.drift_time[channels]).mean()))
    up_to_min_share = np.maximum(_MIN_VARIANCE_SHARE / (1 - drift_shares), 1)
    noise_factors = variances.white[channels] * up_to_min_share
    given_drift = sensor.drift.variance
    drift = np.where(given_drift > 0, given_drift * variances.slow[channels], mean_drift)
    if is_final and not sensor.shape.blocked.slow:
        keeps_drift = drift_shares > _MIN_VARIANCE_SHARE
        drift = np.where(keeps_drift, drift, 0.0)
        noise_factors = np.where(keeps_drift, noise_factors, noise_factors / (1 - drift_shares))

    keys = _scaled_noise_keys(sensor, noise_factors)
    # A radio without the key would be assumed to drift, so even a zero is written for it.
    needs_key = drift.any() or sensor.kind_definition.slow_share
    keys["drift"] = {"variance": drift, "time_constant": time_constant} if needs_key else None
    return keys


def with_correlated_excess_ranges(fit: Fit) -> Fit:
    """Model as much of the blocked ranges' errors as drift as their autocorrelation shows.

    The shape and the path were fitted as if excess ranges were independent. The sharp lower edge of
    each range's distribution then counts in full, which gives a better path. Both are kept, and
    only their uncertainty grows.
    """
    setup = fit.setup
    catalogue = setup.scenario.catalogue
    sensors = [
        index for index in setup.fitted_sensors if _has_blocked_paths(catalogue.sensors[index])
    ]
    if not sensors:
        return fit
    correlation = _lag_one_autocorrelation(fit, sensors)
    drift_share = float(np.clip(correlation, _MIN_VARIANCE_SHARE, _MAX_EXCESS_CORRELATION))

    # An excess range lasts long, but starts at once, and only a quick drift can follow that.
    time_constant = max(USUAL_DRIFT_TIME, 2 * setup.scenario.motion.dt)
    keys: dict[int, Keys] = {}
    for index in sensors:
        sensor = catalogue.sensors[index]
        total = sensor.noise[0] + sensor.drift.variance
        keys[index] = {
            "noise": (1 - drift_share) * total,
            "drift": {"variance": drift_share * total, "time_constant": time_constant},
            "blocked": {**sensor.shape.blocked._asdict(), "slow": drift_share},
        }
    setup = replace(setup, scenario=with_keys(setup.scenario, keys))

    solution = fit.solution
    is_blocked = np.isin(np.arange(len(catalogue)), sensors)[:, None]
    as_written = Variances.as_given(setup.scenario.network)
    variances = replace(
        solution.variances,
        slow=np.where(is_blocked, as_written.slow, solution.variances.slow),
        drift_time=np.where(is_blocked, as_written.drift_time, solution.variances.drift_time),
    )
    # The likelihood keeps its peak, and is tempered by the share of information that is left.
    correlated = solve(setup.problem, setup.prior(), variances, start=solution, rounds=1)
    information = np.trace(solution.likelihood.information)
    share_left = np.trace(correlated.likelihood.information) / information if information else 1.0
    solution = replace(
        solution,
        covariances=correlated.covariances,
        likelihood=solution.likelihood * min(share_left, 1.0),
        variances=variances,
    )
    return replace(fit, setup=setup, solution=solution)


def _lag_one_autocorrelation(fit: Fit, sensors: list[int]) -> float:
    """Return that of the normal scores of blocked ranges' errors, pooled over some sensors."""
    errors = fit.errors
    is_used = np.isin(errors.sensors, sensors)
    value_sensors = errors.sensors[is_used]
    excess_ranges = fit.linearised.excess_ranges[fit.setup.problem.readings][is_used]
    blocked_shares = fit.setup.scenario.catalogue.shapes.blocked_share[value_sensors]
    deviations = np.sqrt(errors.noise + errors.drifts)[is_used]
    scores = warped(errors.errors[is_used], deviations, blocked_shares, excess_ranges).scores
    scores = scores.clip(-_MAX_NORMAL_SCORE, _MAX_NORMAL_SCORE)
    by_sensor = [scores[value_sensors == sensor] for sensor in sensors]
    return float(sum(series[1:] @ series[:-1] for series in by_sensor) / (scores @ scores))


def _has_blocked_paths(sensor: Sensor) -> bool:
    return bool(sensor.shape.blocked.excess) and sensor.size == 1


def _scaled_noise_keys(sensor: Sensor, factors: Array) -> Keys:
    """Return the keys that multiply the white variance of a sensor's values by `factors` (m,)."""
    keys: Keys = {"noise": sensor.noise * np.sqrt(np.outer(factors, factors))}
    for name, rates in zip(NoiseGrowth.keys, sensor.parameters_of(NoiseGrowth), strict=True):
        keys[name] = factors * rates if rates.any() else None
    variance_names = LineOfSight.keys[:2]  # Its other keys are biases.
    for name, variance in zip(variance_names, sensor.parameters_of(LineOfSight), strict=False):
        keys[name] = factors.mean() * variance[0] if variance.any() else None
    return keys


def _refitted(fit: Fit, keys: dict[int, Keys], *, keeps_corrections: bool = False) -> Fit:
    """Write the fitted variances and some new keys into the scenario, and fit again from there.

    Unless it `keeps_corrections`, the new keys replace the sensors' corrections to the quantities
    that they concern, so those start from 0 again.
    """
    merged = {
        index: fitted | keys.get(index, {})
        for index, fitted in variance_keys(fit, is_final=False).items()
    }
    setup = replace(fit.setup, scenario=with_keys(fit.setup.scenario, merged))
    if keeps_corrections:
        return setup.fit(fit.solution)
    replaced_quantities = set(setup.scenario.catalogue.quantities[list(keys)].ravel().tolist())

    def is_kept(parameter: Parameter) -> bool:
        return parameter.quantity not in replaced_quantities or parameter.target is not None

    start = {key: value for key, value in setup.start.items() if is_kept(key)}
    corrections = {key: value for key, value in fit.solution.corrections.items() if is_kept(key)}
    return replace(setup, start=start).fit(replace(fit.solution, corrections=corrections))


def _sensors_by_type(setup: FitSetup) -> Iterator[list[int]]:
    """Yield the fitted sensors of each type, except those that interference reaches."""
    groups = setup.scenario.catalogue.group
    jammed = setup.scenario.network.jammed
    sensors = [sensor for sensor in setup.fitted_sensors if sensor not in jammed]
    for group in np.unique(groups[sensors]):
        yield [sensor for sensor in sensors if groups[sensor] == group]


def _sample(fit: Fit, sensors: list[int], values: Array) -> tuple[Sample, Array]:
    """Pick the first value of some sensors' readings out of all `values` (v,).

    Returns the sample, sorted by sensor and thinned if it is large, and its indices into `values`.
    """
    errors = fit.errors
    indices = np.flatnonzero(np.isin(errors.sensors, sensors) & (errors.columns == 0))
    indices = indices[np.argsort(errors.sensors[indices], kind="stable")]
    fewest_readings = int(fit.setup.reading_counts[sensors].min())
    stride = min(1 + len(indices) // _MAX_SAMPLE_SIZE, fewest_readings)  # No sensor drops out.
    indices = indices[::stride]
    sample_sensors = np.searchsorted(sensors, errors.sensors[indices])

    # If a share s of the variance drifts with the time constant T, a reading every t seconds is
    # worth 1 / (1 + 2 s T / t) of an independent one.
    step_gaps = np.diff(errors.steps[indices])[np.diff(sample_sensors) == 0]
    interval = fit.setup.scenario.motion.dt * (np.median(step_gaps) if len(step_gaps) else 1.0)
    time_constant = fit.solution.variances.drift_time[sensors, 0].mean()
    weight = 1 / (1 + 2 * _drift_share(fit, indices) * time_constant / interval)
    return Sample(sample_sensors, values[indices], errors.distances[indices], weight), indices


def _drift_share(fit: Fit, indices: Array) -> float:
    """Return the mean share of some values' variance that is drift."""
    drifts = fit.errors.drifts[indices]
    return float(np.mean(drifts / (drifts + fit.errors.noise[indices])))


def _raw_range_errors(fit: Fit) -> Array:
    """Return measured range less distance, (v,): the residuals with bias and scale put back.

    Each target's own offset stays taken off.
    """
    catalogue = fit.setup.scenario.catalogue
    corrections = fit.solution.corrections
    scales = np.array([sensor.parameters_of(Scale)[0, 0] for sensor in catalogue.sensors])
    biases = np.array([sensor.parameters_of(Bias)[0, 0] for sensor in catalogue.sensors])
    gains = np.full(len(catalogue), 1 + corrections.get(Parameter("scale", "range"), 0.0))
    shifts = np.full(len(catalogue), corrections.get(Parameter("offset", "range"), 0.0))
    for sensor in fit.setup.fitted_sensors:
        gains[sensor] += corrections.get(Parameter("scale", "range", sensor), 0.0)
        shifts[sensor] += corrections.get(Parameter("bias", "range", sensor), 0.0)
    errors = fit.errors
    sensors = errors.sensors
    as_given = scales[sensors] * errors.distances + biases[sensors]
    expected = gains[sensors] * as_given + shifts[sensors]
    return errors.errors + expected - errors.distances


def _with_blocked_paths(team: Team, gaussian_fit: Fit) -> Fit:
    """Return the fit with blocked paths if range errors are skewed long, or else unchanged.

    Only the first type that measures a distance is tested.
    """
    setup = gaussian_fit.setup
    catalogue = setup.scenario.catalogue
    ranging_types = (
        sensors
        for sensors in _sensors_by_type(setup)
        if catalogue.sensors[sensors[0]].kind_definition.is_distance
    )
    sensors = next(ranging_types, [])
    if not sensors:
        return gaussian_fit
    sample, _ = _sample(gaussian_fit, sensors, gaussian_fit.errors.errors)
    if not has_positive_skew(sample.values, sample.sensors, against_truth=setup.path_is_truth):
        return gaussian_fit

    fit = _refitted(gaussian_fit, _blocked_keys(gaussian_fit, sensors))
    if not setup.path_is_truth or setup.has_free_positions:
        for _ in range(_BLOCKED_ROUNDS):
            if not setup.path_is_truth and setup.scenario.motion.dims == 2:
                fit = _restarted_on_grid(fit)
            fit = _refitted(fit, _blocked_keys(fit, sensors))
    if setup.path_is_truth and not _blocked_tracks_better(team, fit, gaussian_fit, sensors[0]):
        return gaussian_fit
    return fit


def _restarted_on_grid(fit: Fit) -> Fit:
    """Return the better of a fit and one that starts from a grid's path, to escape mirror images.

    It is worth trying for each new shape, as one that was fitted to a wrong path is too broad to
    rule that path out everywhere.
    """
    walks = [grid_path(fit.setup.scenario, walk) for walk in fit.walks()]
    restarted = replace(fit.setup, walks=walks).fit()
    return restarted if restarted.solution.cost < fit.solution.cost else fit


def _blocked_tracks_better(team: Team, blocked_fit: Fit, gaussian_fit: Fit, sensor: int) -> bool:
    """Tell whether to keep blocked paths, by how a filter tracks with and without them.

    Walls add up with distance, so an excess range that grows with it is kept unless it clearly
    does harm. Any other must clearly help, as it is more likely a pattern by place, which maps fit
    better without it.
    """
    with_blocking = _filter_errors(team, blocked_fit)
    without_blocking = _filter_errors(team, gaussian_fit)
    if len(without_blocking.squared_errors) < BATCH_COUNT:
        return True
    if blocked_fit.setup.scenario.catalogue.sensors[sensor].shape.blocked.power > _MIN_GROWTH_POWER:
        return not without_blocking.is_clearly_better_than(with_blocking)
    return with_blocking.is_clearly_better_than(without_blocking)


def _filter_errors(team: Team, fit: Fit) -> TrackErrors:
    """Return the errors of the real filter against the truth, under a fit's model.

    The solver's own score would flatter blocked paths, as hindsight tells it which ranges were.
    """
    fit = with_correlated_excess_ranges(fit)
    scenario = with_keys(fit.setup.scenario, variance_keys(fit, is_final=True))
    network = corrected(scenario.network, of_target(fit.solution.corrections, ""))
    parts = short_parts(fit.walks_without_target_corrections(), _TRIAL_STEPS // 4, _TRIAL_STEPS)
    errors = track_walks(team, [(replace(scenario, network=network), part) for part in parts])
    return errors.consistent if len(errors.squared_errors) else errors


def _blocked_keys(fit: Fit, sensors: list[int]) -> dict[int, Keys]:
    """Return the keys of blocked paths for some range sensors. They replace any other shape."""
    sample, _ = _sample(fit, sensors, _raw_range_errors(fit))
    blocking = fit_blocking(sample)
    # A position that is still wrong would be absorbed by its sensor's bias, and so stay wrong.
    is_fixed = [Parameter("position", "x", sensor) not in fit.setup.free for sensor in sensors]
    biases = np.where(is_fixed, blocking.biases, np.median(blocking.biases))
    removed = dict.fromkeys(("drift", "tails", *NoiseGrowth.keys, "scale"))
    return {
        sensor: {
            "noise": blocking.variance,
            **removed,
            "bias": bias,
            "blocked": {"excess": excess, "power": blocking.power, "share": blocking.share},
        }
        for sensor, bias, excess in zip(sensors, biases, blocking.excesses, strict=True)
    }


def _floor_keys(fit: Fit) -> dict[int, Keys]:
    """Return the keys of the radios whose signal strength levels off at a noise floor."""
    catalogue = fit.setup.scenario.catalogue
    problem = fit.setup.problem
    keys: dict[int, Keys] = {}
    for sensors in _sensors_by_type(fit.setup):
        if not NoiseFloor.suits(catalogue.sensors[sensors[0]].kind_definition):
            continue
        measured = np.concatenate([walk.values for walk in fit.walks_without_target_corrections()])
        sample, indices = _sample(fit, sensors, measured[problem.readings, problem.columns])
        floors = fit_floors(sample)
        if not floors:
            continue
        # The signal's variance is split between white noise and drift as the fit splits it.
        share = min(max(_drift_share(fit, indices), _MIN_VARIANCE_SHARE), 1 - _MIN_VARIANCE_SHARE)
        time_constant = fit.solution.variances.drift_time[sensors, 0].mean()
        for row, sensor in enumerate(sensors):
            keys[sensor] = {
                "noise": (1 - share) * floors.variance,
                "drift": {"variance": share * floors.variance, "time_constant": time_constant},
                **dict.fromkeys(("tails", *NoiseGrowth.keys)),
                "reference": floors.references[row],
                "exponent": floors.exponent,
                "bias": None,
                "floor": floors.floors[row],
                "floor_noise": floors.floor_noises[row],
            }
    return keys


def _white_keys(fit: Fit) -> dict[int, Keys]:
    """Return the keys of the types whose white noise grows with distance, or has heavy tails."""
    catalogue = fit.setup.scenario.catalogue
    noise = fit.errors.noise
    # These are leave-one-out residuals and their predictions' variances, in units of the noise.
    residuals, prediction_variances = fit.solution.left_out
    keys: dict[int, Keys] = {}
    for sensors in _sensors_by_type(fit.setup):
        model = catalogue.sensors[sensors[0]]
        if model.shape.blocked.excess or {NoiseFloor, LineOfSight} & model.effects.keys():
            continue
        sample, indices = _sample(fit, sensors, residuals * np.sqrt(noise))
        shape = fit_white_shape(sample, (prediction_variances * noise)[indices], noise[indices])
        if not shape:
            continue
        # All values share the first one's growth, except the angles beside a range.
        growing_count = 1 if model.kind_definition.has_range else model.size
        growing_shares = np.where(np.arange(model.size) < growing_count, shape.growing_share, 0.0)
        growth_key = NoiseGrowth.keys[shape.power - 1]
        for level, sensor in zip(shape.levels, sensors, strict=True):
            in_sensor = fit.errors.sensors == sensor
            columns = fit.errors.columns[in_sensor]
            variances = np.bincount(columns, noise[in_sensor]) / np.bincount(columns)
            variances *= level / variances[0]
            rates = growing_shares * variances / shape.rms_distance**shape.power
            keys[sensor] = {
                "noise": np.diag(variances * (1 - growing_shares)),
                "tails": shape.tails,
                **dict.fromkeys(NoiseGrowth.keys),
                growth_key: rates if shape.growing_share else None,
            }
    return keys
