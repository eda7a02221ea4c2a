"""Fit the shape of the error distribution that the sensors of one type share.

There are three models, each a cost for `regress`: white noise that grows with distance or has heavy
tails, the excess range of blocked (NLOS) paths, and a receiver's noise floor.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from sensorsel_ros.calibration.regression import MIN_LOG_LIKELIHOOD_GAIN, Input, regress
from sensorsel_ros.calibration.scenario_writer import Keys
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.fitting.robust import skewed_distribution
from sensorsel_ros.model.effects.noise_floor import floored

# White noise.
_MAX_TAIL_DEVIATIONS = 15.0  # A larger error is an outlier for the gate, and no part of a tail.
_MIN_TAIL_FACTOR = 2.0  # times the deviation; narrower tails differ too little from a Gaussian
_MAX_GROWING_SHARE = 0.9  # of the variance. A tenth stays, so that no reading looks perfect.

# Blocked paths. This density, per interquartile range of the errors, bounds an outlier's cost.
_OUTLIER_DENSITY = 1e-5

# Noise floors.
_STUDENT_DEGREES = 30.0  # of freedom of the errors, so that a few outliers decide nothing
_RECEIVER_SPREAD = 6.0  # dB, the prior deviation between receivers' gains, and between their floors
_MIN_SHARE_AT_FLOOR = 0.1  # of the readings; with fewer, plain path loss fits as well
# The floor's variance over the signal's. A floor that varies more is only a nonlinear path loss.
_MAX_FLOOR_NOISE_RATIO = 1 / 3
_UNREACHABLE_FLOOR = -1e3  # dB; with the floor so low, the model is plain path loss


class Sample(NamedTuple):
    """v values of S sensors of one type."""

    sensors: Array  # (v,), from 0 to S - 1
    values: Array  # (v,)
    distances: Array  # (v,), from the sensor to the target
    weight: float = 1.0  # a value's worth as a share of an independent one's, as errors correlate

    def values_by_sensor(self) -> list[Array]:
        return [self.values[self.sensors == sensor] for sensor in np.unique(self.sensors)]


class WhiteShape(NamedTuple):
    """White noise of the variance level * (1 - g + g * (distance / rms_distance)^power)."""

    levels: Array  # (S,)
    growing_share: float  # g
    power: int
    rms_distance: float
    tails: Keys | None  # the scenario's `tails` key


class _WhiteCandidate(NamedTuple):
    penalised_cost: float
    power: int
    parameters: dict[str, float]  # `level`, and those of the effects that it has


def fit_white_shape(sample: Sample, prediction_variances: Array, noise: Array) -> WhiteShape | None:
    """Fit growth with distance and heavy tails. Returns None unless either is significant.

    The values are leave-one-out residuals, whose predictions have `prediction_variances` (v,).
    `noise` (v,) is the white variance so far. Heavy tails are a mixture of two Gaussians.
    """
    is_inlier = sample.values**2 < _MAX_TAIL_DEVIATIONS**2 * (prediction_variances + noise)
    sensors = sample.sensors[is_inlier]
    squares = sample.values[is_inlier] ** 2
    prediction_variances = prediction_variances[is_inlier]
    rms_distance = float(np.sqrt(np.mean(sample.distances**2)))
    distance_ratios = np.nan_to_num(sample.distances[is_inlier] / rms_distance, nan=1.0)
    # Each sensor's variance is known already, so only a common factor on those is fitted.
    log_variances = np.log(np.bincount(sample.sensors, noise) / np.bincount(sample.sensors))

    def costs(
        power: int,
        level: Array,
        growing_share: float = 0.0,
        tail_log_odds: float = -50.0,  # no tails
        tail_factor: float = 1.0,
    ) -> Array:
        growth = 1 - growing_share + growing_share * distance_ratios**power
        white = np.exp(level + log_variances[sensors]) * growth
        narrow = prediction_variances + white
        wide = prediction_variances + white * tail_factor**2
        log_narrow = -np.logaddexp(0, tail_log_odds) - (squares / narrow + np.log(narrow)) / 2
        log_wide = -np.logaddexp(0, -tail_log_odds) - (squares / wide + np.log(wide)) / 2
        return -np.logaddexp(log_narrow, log_wide)

    def candidate(power: int, *effects: dict[str, Input]) -> _WhiteCandidate:
        inputs = {"level": Input(0.0)}
        for effect in effects:
            inputs |= effect
        fit = regress(partial(costs, power), inputs, np.zeros(len(sensors), dtype=int))
        parameters = {name: levels[0] for name, levels in fit.levels.items()}
        return _WhiteCandidate(fit.cost + MIN_LOG_LIKELIHOOD_GAIN * len(effects), power, parameters)

    growth = {"growing_share": Input(0.3, (0.0, _MAX_GROWING_SHARE))}
    tails = {
        "tail_log_odds": Input(-3.0, (-7.0, 0.0)),
        "tail_factor": Input(3.0, (1.0, _MAX_TAIL_DEVIATIONS)),
    }
    constant = candidate(1)
    candidates = [constant, candidate(1, tails)]
    if np.isfinite(rms_distance):
        growing = [candidate(power, growth) for power in (1, 2)]
        better_power = min(growing, key=lambda fit: fit.penalised_cost).power
        candidates += [*growing, candidate(better_power, growth, tails)]
    candidates = [
        fit for fit in candidates if fit.parameters.get("tail_factor", np.inf) > _MIN_TAIL_FACTOR
    ]
    best = min(candidates, key=lambda fit: fit.penalised_cost)
    if best is constant:
        return None

    fitted = best.parameters
    tail_keys = None
    if "tail_factor" in fitted:
        tail_keys = {"share": expit(fitted["tail_log_odds"]), "factor": fitted["tail_factor"]}
    return WhiteShape(
        levels=np.exp(log_variances + fitted["level"]),
        growing_share=fitted.get("growing_share", 0.0),
        power=best.power,
        rms_distance=rms_distance,
        tails=tail_keys,
    )


class Blocking(NamedTuple):
    """The errors of ranges whose paths may be blocked.

    An error is bias + N(0, variance). With probability `share` it also has an excess range, which
    is exponential with the mean excess * distance^power.
    """

    biases: Array  # (S,)
    excesses: Array  # (S,)
    variance: float
    power: float
    share: float


def fit_blocking(sample: Sample) -> Blocking:
    """Fit that model to ranges' errors from the true distance."""
    # An unblocked range is among the shortest, so a low quantile is a first guess of the bias.
    initial_biases = np.array([np.quantile(values, 0.2) for values in sample.values_by_sensor()])
    # The fit is in units of the interquartile range, so that its limits suit any site.
    quartiles = np.quantile(sample.values - initial_biases[sample.sensors], [0.25, 0.75])
    unit = max(float(np.ptp(quartiles)), 1e-9)
    errors = sample.values / unit
    log_distances = np.log(sample.distances)
    mean_log_distance = float(log_distances.mean())

    def costs(bias: Array, log_deviation: Array, log_excess: Array, log_odds: Array) -> Array:
        densities, _, _ = skewed_distribution(
            errors - bias, np.exp(log_deviation), expit(log_odds), np.exp(log_excess)
        )
        return -np.log(densities + _OUTLIER_DENSITY)

    inputs = {
        "bias": Input(initial_biases / unit, spread=1.0),
        "log_deviation": Input(-1.0, (-7.0, 3.0)),
        "log_excess": Input(
            0.0,
            (-10.0, 5.0),
            spread=1.0,  # The sensors' excesses differ by a factor of about e.
            regressor=log_distances - mean_log_distance,
            slope=1.0,
            slope_limits=(0.0, 3.0),
        ),
        "log_odds": Input(1.0, (-5.0, 5.0)),
    }
    rough = regress(costs, inputs, sample.sensors, sample.weight)
    # Biases differ by about the Gaussian's deviation. Under a wider prior, a sensor that was only
    # ever heard through walls would have its excess range put into its bias.
    deviation = float(np.exp(rough.levels["log_deviation"][0]))
    inputs["bias"] = replace(inputs["bias"], spread=deviation)
    fit = regress(costs, inputs, sample.sensors, sample.weight)
    power = fit.slopes["log_excess"]
    return Blocking(
        biases=unit * fit.levels["bias"],
        excesses=unit * np.exp(fit.levels["log_excess"] - power * mean_log_distance),
        variance=float(unit * np.exp(fit.levels["log_deviation"][0])) ** 2,
        power=power,
        share=float(expit(fit.levels["log_odds"][0])),
    )


class Floors(NamedTuple):
    """Log-distance path loss that levels off at each receiver's noise floor. All in dB or dB^2."""

    references: Array  # (S,), the signal at 1 m
    floors: Array  # (S,)
    floor_noises: Array  # (S,), the variances of the floors
    exponent: float
    variance: float  # of the signal


def fit_floors(sample: Sample) -> Floors | None:
    """Fit signal strengths in dB. Returns None unless they level off significantly.

    A receiver's gain lifts its signal and its floor alike, so `signal` is counted from the floor.
    """
    path_gains = -10 * np.log10(sample.distances)  # for an exponent of 1
    mean_path_gain = float(path_gains.mean())

    def standardised(
        floor: Array, signal: Array, log_noise: Array, log_floor_noise: Array
    ) -> tuple[Array, Array]:
        """Return the squared residuals over their variances, and those variances."""
        means, variances = floored(
            floor + signal, floor, np.exp(log_noise), np.exp(log_floor_noise)
        )
        return (sample.values - means) ** 2 / variances, variances

    def costs(**inputs: Array) -> Array:
        """Return the negative log density of Student's t, up to a constant."""
        squares, variances = standardised(**inputs)
        degrees = _STUDENT_DEGREES
        return (np.log(variances) + (degrees + 1) * np.log1p(squares / degrees)) / 2

    values_by_sensor = sample.values_by_sensor()
    mean_values = np.array([values.mean() for values in values_by_sensor])
    signal = Input(
        mean_values - _UNREACHABLE_FLOOR,
        spread=_RECEIVER_SPREAD,
        regressor=path_gains - mean_path_gain,
        slope=2.0,  # the exponent of free space
        slope_limits=(0.5, 10.0),
    )
    log_noise = Input(np.log(30.0), (-2.0, 6.0))
    without_floor = regress(
        partial(costs, floor=np.array(_UNREACHABLE_FLOOR), log_floor_noise=np.array(0.0)),
        {"signal": signal, "log_noise": log_noise},
        sample.sensors,
        sample.weight,
    )

    # A floor flattens the fitted path loss, so the exponent starts higher with one.
    initial_floors = np.array([np.quantile(values, 0.1) for values in values_by_sensor])
    initial_signals = without_floor.levels["signal"] + _UNREACHABLE_FLOOR - initial_floors
    inputs = {
        "floor": Input(initial_floors, spread=_RECEIVER_SPREAD),
        "signal": replace(signal, start=initial_signals, slope=without_floor.slopes["signal"] + 1),
        "log_noise": log_noise,
        "log_floor_noise": Input(1.0, (-3.0, 5.0), spread=1.0),
    }
    fit = regress(costs, inputs, sample.sensors, sample.weight)
    is_significant = without_floor.cost - fit.cost > MIN_LOG_LIKELIHOOD_GAIN
    log_noise_ratio = np.median(fit.inputs["log_floor_noise"] - fit.inputs["log_noise"])
    is_quiet = log_noise_ratio < np.log(_MAX_FLOOR_NOISE_RATIO)
    is_reached = np.mean(fit.inputs["signal"] < 0) > _MIN_SHARE_AT_FLOOR
    if not (is_significant and is_quiet and is_reached):
        return None

    # Student's t has more variance than its scale says. Errors count up to five deviations.
    variance_factor = float(np.minimum(standardised(**fit.inputs)[0], 25.0).mean())
    exponent = fit.slopes["signal"]
    return Floors(
        references=fit.levels["floor"] + fit.levels["signal"] - exponent * mean_path_gain,
        floors=fit.levels["floor"],
        floor_noises=variance_factor * np.exp(fit.levels["log_floor_noise"]),
        exponent=exponent,
        variance=variance_factor * float(np.exp(fit.levels["log_noise"][0])),
    )
