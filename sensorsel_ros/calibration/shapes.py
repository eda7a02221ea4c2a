"""The shapes that one type's errors may have, each as a cost for `regress` and as sensors' keys."""

from collections.abc import Sequence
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

_GROSS = 15.0  # deviations; an error beyond this is a fault for the gate, and no tail
_LEAST_FACTOR = 2.0  # Tails that are less wide than this differ too little from a Gaussian.
_MOST_GROWING = 0.9  # of the variance. A tenth stays, so that no reading looks perfect.

_STRAY = 1e-5  # the density, in units of the errors' spread, of a range that nothing explains

_DEGREES = 30.0  # of Student's t for signal strengths, so that a few outliers decide nothing
_RECEIVER_SPREAD = 6.0  # dB between receivers, of their gains and of their floors
_AT_THE_FLOOR = 0.1  # of the readings must have a signal below it; with fewer, a line does as well
_QUIETER = 1 / 3  # of the signal's variance. A floor that varies more is only a bend in the line.


class Sample(NamedTuple):
    """v values of S sensors of one type."""

    owners: Array  # (v,), from 0 to S - 1
    values: Array  # (v,)
    distances: Array  # (v,)
    weight: float = 1.0  # what a value is worth beside an independent one, as errors last


class WhiteShape(NamedTuple):
    """White noise of the variance level * (1 - growing + growing * (distance / usual)^power)."""

    levels: Array  # (S,)
    growing: float
    power: int
    usual: float  # metres
    tails: Keys | None


def white_shape(sample: Sample, others: Array, noise: Array) -> WhiteShape | None:
    """Fit growth with distance and heavy tails, and return None unless either is clear.

    The values are errors from what all other readings predict, with the variances `others` (v,).
    `noise` (v,) is the white variance so far.
    """
    is_kept = sample.values**2 < _GROSS**2 * (others + noise)
    owners = sample.owners[is_kept]
    squares = sample.values[is_kept] ** 2
    others = others[is_kept]
    usual = float(np.sqrt(np.mean(sample.distances**2)))
    ratios = np.nan_to_num(sample.distances[is_kept] / usual, nan=1.0)

    def costs(
        power: int, level: Array, growing: float = 0.0, share: float = -50.0, factor: float = 1.0
    ) -> Array:
        white = np.exp(level) * (1 - growing + growing * ratios**power)
        narrow = others + white
        wide = others + white * factor**2
        of_narrow = -np.logaddexp(0, share) - (squares / narrow + np.log(narrow)) / 2
        of_wide = -np.logaddexp(0, -share) - (squares / wide + np.log(wide)) / 2
        return -np.logaddexp(of_narrow, of_wide)

    levels = np.log(np.bincount(sample.owners, noise) / np.bincount(sample.owners))

    # Each sensor's level is known already, and only what they share is fitted.
    def fitted(power: int, **inputs: Input) -> tuple[float, int, dict[str, float]]:
        def shifted(level: Array, **rest: float) -> Array:
            return costs(power, level + levels[owners], **rest)

        fit = regress(shifted, {"level": Input(0.0), **inputs}, np.zeros(len(owners), dtype=int))
        penalty = MIN_LOG_LIKELIHOOD_GAIN * (("growing" in inputs) + ("share" in inputs))
        return fit.cost + penalty, power, {name: own[0] for name, own in fit.levels.items()}

    growth = {"growing": Input(0.3, (0.0, _MOST_GROWING))}
    tails = {"share": Input(-3.0, (-7.0, 0.0)), "factor": Input(3.0, (1.0, _GROSS))}
    candidates = [fitted(1), fitted(1, **tails)]
    if np.isfinite(usual):
        growths = [fitted(power, **growth) for power in (1, 2)]
        better_power = min(growths, key=lambda one: one[0])[1]
        candidates += [*growths, fitted(better_power, **growth, **tails)]
    candidates = [one for one in candidates if one[2].get("factor", np.inf) > _LEAST_FACTOR]
    _, power, found = min(candidates, key=lambda one: one[0])
    if len(found) == 1:
        return None
    keys = {"share": expit(found["share"]), "factor": found["factor"]} if "share" in found else None
    return WhiteShape(
        np.exp(levels + found["level"]), found.get("growing", 0.0), power, usual, keys
    )


class Blocking(NamedTuple):
    """An error is bias + N(0, variance), and with chance `share` also an exponential of mean
    excess * distance^power."""

    biases: Array  # (S,)
    excesses: Array  # (S,)
    variance: float
    power: float
    share: float


def blocking(sample: Sample) -> Blocking:
    """Fit the errors of ranges that blocked paths lengthen."""
    each = [sample.values[sample.owners == owner] for owner in np.unique(sample.owners)]
    edges = np.array([np.quantile(own, 0.2) for own in each])
    quartiles = np.quantile(sample.values - edges[sample.owners], [0.25, 0.75])
    spread = max(float(np.ptp(quartiles)), 1e-9)
    errors = sample.values / spread
    log_distances = np.log(sample.distances)
    middle = float(log_distances.mean())

    def costs(bias: Array, deviation: Array, detour: Array, share: Array) -> Array:
        shape = np.exp(deviation), expit(share), np.exp(detour)
        return -np.log(skewed_distribution(errors - bias, *shape)[0] + _STRAY)

    inputs = {
        "bias": Input(edges / spread, spread=1.0),
        "deviation": Input(-1.0, (-7.0, 3.0)),
        # Excesses differ by a factor of about e.
        "detour": Input(
            0.0,
            (-10.0, 5.0),
            spread=1.0,
            regressor=log_distances - middle,
            slope=1.0,
            slope_limits=(0.0, 3.0),
        ),
        "share": Input(1.0, (-5.0, 5.0)),
    }
    deviation = float(
        np.exp(regress(costs, inputs, sample.owners, sample.weight).levels["deviation"][0])
    )
    # Biases differ by about the Gaussian's deviation. With more room, a sensor that was only ever
    # heard through walls would have its detours put into its bias.
    inputs["bias"] = replace(inputs["bias"], spread=deviation)
    fit = regress(costs, inputs, sample.owners, sample.weight)
    power = fit.slopes["detour"]
    return Blocking(
        biases=spread * fit.levels["bias"],
        excesses=spread * np.exp(fit.levels["detour"] - power * middle),
        variance=float(spread * np.exp(fit.levels["deviation"][0])) ** 2,
        power=power,
        share=float(expit(fit.levels["share"][0])),
    )


class Floors(NamedTuple):
    """Signal strengths that end at their receivers' noise floors."""

    references: Array  # (S,)
    floors: Array  # (S,)
    floor_noises: Array  # (S,)
    exponent: float
    variance: float  # of the signal


def floors(sample: Sample) -> Floors | None:
    """Fit signal strengths in dB, and return None unless they clearly level off.

    A receiver's gain lifts its signal and its floor alike, so the signal is counted from the floor.
    """
    losses = -10 * np.log10(sample.distances)
    middle = float(losses.mean())

    def squares(floor: Array, signal: Array, noise: Array, floor_noise: Array) -> Sequence[Array]:
        means, variances = floored(floor + signal, floor, np.exp(noise), np.exp(floor_noise))
        return (sample.values - means) ** 2 / variances, variances

    def costs(**inputs: Array) -> Array:
        normalised, variances = squares(**inputs)
        return (np.log(variances) + (_DEGREES + 1) * np.log1p(normalised / _DEGREES)) / 2

    each = [sample.values[sample.owners == owner] for owner in np.unique(sample.owners)]
    means = np.array([own.mean() for own in each])
    signal = Input(
        means + 1e3,
        spread=_RECEIVER_SPREAD,
        regressor=losses - middle,
        slope=2.0,
        slope_limits=(0.5, 10.0),
    )
    noise = Input(np.log(30.0), (-2.0, 6.0))
    far_below = partial(costs, floor=np.array(-1e3), floor_noise=np.array(0.0))
    line = regress(far_below, {"signal": signal, "noise": noise}, sample.owners, sample.weight)

    lowest = np.array([np.quantile(own, 0.1) for own in each])
    above = line.levels["signal"] - 1e3 - lowest
    inputs = {
        "floor": Input(lowest, spread=_RECEIVER_SPREAD),
        "signal": replace(signal, start=above, slope=line.slopes["signal"] + 1),
        "noise": noise,
        "floor_noise": Input(1.0, (-3.0, 5.0), spread=1.0),
    }
    fit = regress(costs, inputs, sample.owners, sample.weight)
    is_quieter = np.median(fit.inputs["floor_noise"] - fit.inputs["noise"]) < np.log(_QUIETER)
    is_reached = np.mean(fit.inputs["signal"] < 0) > _AT_THE_FLOOR
    if not (line.cost - fit.cost > MIN_LOG_LIKELIHOOD_GAIN and is_quieter and is_reached):
        return None
    # Student's t has more variance than its scale says. Errors count up to five deviations.
    gain = float(np.minimum(squares(**fit.inputs)[0], 25.0).mean())
    exponent = fit.slopes["signal"]
    return Floors(
        references=fit.levels["floor"] + fit.levels["signal"] - exponent * middle,
        floors=fit.levels["floor"],
        floor_noises=gain * np.exp(fit.levels["floor_noise"]),
        exponent=exponent,
        variance=gain * float(np.exp(fit.levels["noise"][0])),
    )
