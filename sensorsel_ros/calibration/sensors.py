"""Fit the sensors' figures, one type of sensor at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sensorsel_ros.calibration import fitting, shapes
from sensorsel_ros.calibration.blocking import fit_blocking, is_lopsided
from sensorsel_ros.calibration.fitting import LEAST_WHITE, Memory
from sensorsel_ros.calibration.noise_floor import fit_floors
from sensorsel_ros.calibration.pooling import borrowed_keys, pooled, pooled_memories
from sensorsel_ros.calibration.samples import Keys, Samples
from sensorsel_ros.calibration.shared_noise import given_signals
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.model.effects.line_of_sight import LineOfSight
from sensorsel_ros.model.effects.noise_floor import NoiseFloor
from sensorsel_ros.model.effects.noise_growth import NoiseGrowth
from sensorsel_ros.model.noise import MAX_JOINT_ROWS
from sensorsel_ros.model.sensor import Sensor
from sensorsel_ros.scenario.scenario import Scenario

_REFITTED = (
    "bias",
    "scale",
    "drift",
    "tails",
    "blocked",
    "noise_per_square_metre",
    *LineOfSight.keys,
    *NoiseFloor.keys,
)
_USUALLY = 0.98  # A sensor that answers more often than this needs no `detection`.
_SCALE_SHOWS = 2.0  # standard errors; the ranges are pooled, so this is one test and not dozens
_VAGUE_EXPONENT = 0.5  # standard error; then the distances vary too little, and the given one stays


@dataclass(frozen=True, eq=False)
class _Residuals:
    """What the correlation between sensors is fitted from."""

    series: Array  # (T, m), centred errors without outliers
    memory: Memory


def blockable(scenario: Scenario, samples: dict[int, Samples], *, is_fitted: bool) -> list[int]:
    """Return the range sensors, if their errors look like those of blocked paths."""
    free, sensors = samples.keys() - scenario.network.jammed, scenario.catalogue.sensors
    ranges = [sensor for sensor in sorted(free) if sensors[sensor].traits.is_distance]
    own = [samples[sensor] for sensor in ranges]
    return ranges if ranges and is_lopsided(own, is_fitted=is_fitted) else []


def fit_sensors(
    scenario: Scenario, samples: dict[int, Samples], blocked: Sequence[int], *, floors: bool
) -> tuple[dict[int, Keys], Array | None]:
    """Return the sensors' new keys, with blocked paths for those named, and the `joint_noise`."""
    keys: dict[int, Keys] = {sensor: dict.fromkeys(_REFITTED) for sensor in samples}
    for sensor, own in samples.items():
        keys[sensor]["detection"] = max(own.detection, 1e-3) if own.detection < _USUALLY else None
    if ranges := [sensor for sensor in blocked if sensor in samples]:
        fits = fit_blocking([samples[sensor] for sensor in ranges], scenario.motion.dt)
        for sensor, fit in zip(ranges, fits, strict=True):
            keys[sensor].update(fit, noise_per_metre=None)
    jammed = sorted(samples.keys() & scenario.network.jammed)
    _fit_jammed(scenario, {sensor: samples[sensor] for sensor in jammed}, keys)
    free, noises = sorted(samples.keys() - {*jammed, *ranges}), {}
    for number in np.unique(scenario.catalogue.group[free]):
        group = {s: samples[s] for s in free if scenario.catalogue.group[s] == number}
        sensors = [scenario.catalogue.sensors[sensor] for sensor in group]
        may_have_floors = floors and NoiseFloor.suits(sensors[0].traits)
        if may_have_floors and (
            found := fit_floors(sensors, [*group.values()], scenario.motion.dt)
        ):
            for sensor, fit in zip(group, found, strict=True):
                keys[sensor].update(fit, noise_per_metre=None)
        else:
            noises.update(_fit_group(scenario, _without_trend(scenario, group, keys), keys))
    apart = {sensor: noises[sensor] for sensor in sorted(noises) if not samples[sensor].shared}
    joint = _with_given_signals(scenario, samples, _fit_correlation(scenario, apart, keys))
    return keys | borrowed_keys(scenario, keys), joint


def _without_trend(
    scenario: Scenario, group: dict[int, Samples], keys: dict[int, Keys]
) -> dict[int, Samples]:
    """Fit the path loss of radios or the scale of ranges, and take it out of their errors."""
    sensors, members = [scenario.catalogue.sensors[s] for s in group], list(group.values())
    if sensors[0].kind == "rssi":
        key, given = "exponent", np.array([sensor.parameters[1] for sensor in sensors])
        inputs = [-10 * np.log10(own.distances) for own in members]
        slopes, variances = shapes.fit_slopes(members, inputs, given)
        slopes = np.where(variances < _VAGUE_EXPONENT**2, slopes.clip(0.1, 10), given)
    elif sensors[0].traits.has_scale:
        key, given, inputs = "scale", np.ones(len(group)), [own.distances for own in members]
        slopes, variances = shapes.fit_slopes(members, inputs, given)
        if not ((slopes - 1) ** 2 > _SCALE_SHOWS**2 * variances).any():
            return group
        slopes = slopes.clip(0.1, 10)
    else:
        return group
    result = {}
    for (sensor, own), values, slope, old in zip(group.items(), inputs, slopes, given, strict=True):
        keys[sensor][key], errors = slope, own.errors.copy()
        errors[:, 0] -= (slope - old) * values
        result[sensor] = replace(own, errors=errors)
    return result


def _fit_group(
    scenario: Scenario, group: dict[int, Samples], keys: dict[int, Keys]
) -> dict[int, _Residuals]:
    """Fit the bias, drift and noise of sensors of one type. Arrays are (sensors, m)."""
    members = list(group.values())
    tables = [own.kept_series for own in members]
    counts, means = np.array([own.kept.sum() for own in members]), np.nanmean(tables, axis=1)
    tables = [table - mean for table, mean in zip(tables, means, strict=True)]
    memories = pooled_memories(tables)
    inflation = np.array([memory.inflation for memory in memories])
    totals = np.maximum(np.nanvar(tables, axis=1, ddof=1), 1e-12)
    # The logarithm of a variance from n independent readings has the variance 2 / n.
    doubt = np.array([1 + memory.share**2 * memory.steps for memory in memories]) * 2 / counts
    totals = np.exp([pooled(np.log(column), doubt)[0] for column in totals.T]).T
    slow = np.array([memory.share for memory in memories])[:, None] * totals
    white, unsure = totals - slow, totals * np.minimum(inflation / counts, 1)[:, None]
    centred = [own.errors - mean for own, mean in zip(members, means, strict=True)]
    firsts, metres = [errors[:, 0] for errors in centred], [own.distances for own in members]
    growth = shapes.fit_growth(firsts, metres, float(inflation.mean()))
    scaled = [
        errors / np.sqrt(total * _grown(scenario.catalogue.sensors[sensor], own.distances, growth))
        for errors, total, (sensor, own) in zip(centred, totals, group.items(), strict=True)
    ]
    tails = shapes.fit_tails(np.concatenate(scaled).ravel(), float(inflation.mean()))
    noises, sensors = {}, [scenario.catalogue.sensors[sensor] for sensor in group]
    if sensors[0].kind == "rssi":  # One that was seldom heard leans on the others.
        references = pooled(means[:, 0] + [one.parameters[0] for one in sensors], unsure[:, 0])[0]
    for place, (sensor, own) in enumerate(group.items()):
        new, memory, given = keys[sensor], memories[place], sensors[place]
        if tails:
            share, narrow, wide = tails
            white[place] = totals[place] * max(narrow - memory.share, LEAST_WHITE)
            factor = (wide - memory.share) / max(narrow - memory.share, LEAST_WHITE)
            new["tails"] = {"share": share, "factor": np.sqrt(max(factor, 1.0))}
        if given.kind == "rssi":
            new["reference"] = references[place]
        else:
            new["bias"] = means[place]
        if memory.share:  # On another run, the error of the fitted bias is a slow error too.
            seconds = memory.steps * scenario.motion.dt
            new["drift"] = {"variance": slow[place] + unsure[place], "time_constant": seconds}
        elif given.traits.slow_share:  # Without a drift, one would be assumed.
            new["drift"] = {"variance": np.zeros(given.size), "time_constant": 1.0}
        new.update(_by_distance(given, own, white[place], growth))
        noises[sensor] = _Residuals(tables[place], memory)
    return noises


def _growing_values(sensor: Sensor) -> Array:
    """Tell which values (m,) share the first one's growth: all, but the angles beside a range."""
    return np.arange(sensor.size) < (1 if sensor.traits.has_range else sensor.size)


def _grown(sensor: Sensor, distances: Array, growth: tuple[int, float] | None) -> Array:
    """Return each reading's variances over the mean ones, (k, m)."""
    power, share = growth or (0, 0.0)
    rise = distances**power / np.mean(distances**power) - 1
    return 1 + share * np.outer(rise, _growing_values(sensor))


def _by_distance(
    sensor: Sensor, own: Samples, variances: Array, growth: tuple[int, float] | None
) -> Keys:
    """Split mean variances (m,) between `noise` and what grows with distance.

    Unless the data show a growth, as much of the given `noise_per_metre` stays as fits.
    """
    given, grows = sensor.figures_of(NoiseGrowth)[0], _growing_values(sensor)
    if growth:
        power, share = growth
        rates = share * grows * variances / np.mean(own.distances**power)
        key = "noise_per_metre" if power == 1 else "noise_per_square_metre"
        rest = variances - rates * np.mean(own.distances**power)
        return {"noise": np.diag(rest), "noise_per_metre": None, key: rates}
    if not given.any():
        return {"noise": np.diag(variances)}
    mean = given * own.distances.mean()
    share = min(1.0, 0.9 * variances.min() / mean.max())
    return {"noise": np.diag(variances - share * mean), "noise_per_metre": share * given}


def _fit_jammed(scenario: Scenario, samples: dict[int, Samples], keys: dict[int, Keys]) -> None:
    """Fit the bias and own noise of the sensors that interference reaches."""
    if not samples:
        return
    network, sensors = scenario.network, np.array(list(samples))
    used = scenario.catalogue.used[sensors]
    loadings = [source.loadings(network.positions, used.shape[1]) for source in network.sources]
    shared = np.concatenate(loadings, axis=2)[sensors][used]
    errors = np.hstack([own.kept_series for own in samples.values()])
    given = np.diagonal(network.observe(scenario.prior_mean, sensors).noise, axis1=1, axis2=2)[used]
    start = np.maximum(given, np.nanvar(errors, axis=0) - 2 * (shared**2).sum(axis=1))
    bias, variance = fitting.fit_beside_interference(errors, shared, start)
    ends = used.sum(axis=1).cumsum()[:-1]
    for (sensor, own), offset, variances in zip(
        samples.items(), np.split(bias, ends), np.split(variance, ends), strict=True
    ):
        keys[sensor].update(
            _by_distance(scenario.catalogue.sensors[sensor], own, variances, None), bias=offset
        )


def _with_given_signals(
    scenario: Scenario, samples: dict[int, Samples], joint: Array | None
) -> Array | None:
    """Put back the few signals of the given `joint_noise`, if the data have borne them out."""
    loadings = given_signals(scenario.network)
    power = max((own.shared for s, own in samples.items() if loadings[s].any()), default=0.0)
    if not power:
        return joint
    loadings = loadings[scenario.catalogue.used]
    shares = np.asarray(loadings.any(axis=1))
    rest = 0.0 if joint is None else np.where(shares | shares[:, None], 0.0, joint)
    return rest + power * loadings @ loadings.T


def _fit_correlation(
    scenario: Scenario, noises: dict[int, _Residuals], keys: dict[int, Keys]
) -> Array | None:
    """Return the new `joint_noise`, and put correlation within a sensor into its `noise`."""
    sizes, joint = scenario.catalogue.sizes, scenario.network.joint_noise
    first_row = np.concatenate([[0], sizes.cumsum()])
    if joint is None and first_row[-1] <= MAX_JOINT_ROWS:
        joint = np.zeros((first_row[-1],) * 2)
    if joint is not None:  # Rows of refitted sensors are measured anew.
        stale = np.repeat([sensor in keys for sensor in range(len(sizes))], sizes)
        joint = np.where(stale | stale[:, None], 0.0, joint)

    def covariance(sensors: list[int]) -> Array:
        memories = [noises[sensor].memory for sensor in sensors]
        shares = 1 - np.repeat([memory.share for memory in memories], sizes[sensors])
        decays = np.repeat([memory.decay for memory in memories], sizes[sensors])
        # Only the constant part of the noise is correlated, so the sum is valid at any distance.
        sigmas = np.sqrt(np.concatenate([np.diag(keys[sensor]["noise"]) for sensor in sensors]))
        tables = np.hstack([noises[sensor].series for sensor in sensors])
        rows = np.concatenate([np.arange(first_row[s], first_row[s + 1]) for s in sensors])
        given = _given_correlation(scenario, rows)
        return fitting.white_correlation(tables, decays, shares, given) * np.outer(sigmas, sigmas)

    if joint is not None and noises:
        rows = np.concatenate([np.arange(first_row[s], first_row[s + 1]) for s in noises])
        joint[np.ix_(rows, rows)] = covariance(list(noises))
    for sensor in noises:
        block = slice(first_row[sensor], first_row[sensor + 1])
        keys[sensor]["noise"] = (
            covariance([sensor]) if joint is None else joint[block, block].copy()
        )
        if joint is not None:
            joint[block, block] = 0.0
    return joint if joint is not None and joint.any() else None


def _given_correlation(scenario: Scenario, rows: Array) -> Array:
    """Return the scenario's correlation between some of all sensors' values."""
    network, used = scenario.network, scenario.catalogue.used
    sensors, columns = (part[rows] for part in np.nonzero(used))
    own = network.noise[sensors[:, None], columns[:, None], columns] * (sensors[:, None] == sensors)
    total = own if network.joint_noise is None else own + network.joint_noise[np.ix_(rows, rows)]
    deviations = np.sqrt(np.maximum(np.diag(total), 1e-300))
    return total / np.outer(deviations, deviations)
