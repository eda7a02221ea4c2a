"""Corrections to the parameters that a scenario gives, and the network that they make.

A value z that the scenario expects becomes

    z + scale (z - pivot) + offset of the site + offset of the target + bias of the sensor.

The pivot is 0 for a range. For signal strength it is `reference`, so `scale` acts on the exponent.
Scale and offsets change the signal, and so come before a noise floor. A bias lifts the floor too.
"""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.model.catalogue import Catalogue
from sensorsel_ros.model.effects import Effect
from sensorsel_ros.model.effects.bias import Bias, Scale
from sensorsel_ros.model.effects.noise_floor import NoiseFloor
from sensorsel_ros.model.motion import Motion
from sensorsel_ros.model.network import Network


class Parameter(NamedTuple):
    """One number that can be corrected."""

    kind: str  # bias, offset, scale or height; in calibration also position, clock or truth
    quantity: str = ""  # the values that it acts on, such as range; or a position's axis
    sensor: int | None = None  # the index of its sensor; None if it applies to all
    target: str | None = None  # the target of an offset or a height; None if it applies to all

    @property
    def is_added(self) -> bool:
        """Whether it is simply added to the values."""
        return self.kind in ("bias", "offset")

    @property
    def is_of_truth(self) -> bool:
        """Whether it corrects the ground truth, and so no sensor."""
        return self.kind == "truth"

    def covers(self, catalogue: Catalogue, sensors: Array) -> Array:
        """Tell which values of some sensors it acts on, (k, m)."""
        is_covered: Array = catalogue.quantities[sensors] == self.quantity
        if self.sensor is None:
            return is_covered
        return is_covered & (sensors == self.sensor)[:, None]


Corrections = Mapping[Parameter, float]


@lru_cache(maxsize=4)
def _all_pivots(catalogue: Catalogue) -> Array:
    sensors = catalogue.sensors
    return np.array(
        [[sensor.parameters[0] if sensor.kind == "rssi" else 0.0] for sensor in sensors]
    )


def pivots(catalogue: Catalogue, sensors: Array) -> Array:
    """Return the values (k, 1) that a scale leaves as they are."""
    return _all_pivots(catalogue)[sensors]


def of_target(corrections: Corrections, target: str) -> dict[Parameter, float]:
    """Return the corrections that apply to one target."""
    return {
        parameter: value
        for parameter, value in corrections.items()
        if parameter.target in (None, target)
    }


def gains_and_shifts(catalogue: Catalogue, corrections: Corrections) -> tuple[Array, Array]:
    """Return a and b, each (L, m), such that the corrected values are a z + b."""
    gains = np.ones(catalogue.used.shape)
    shifts = np.zeros(catalogue.used.shape)
    for parameter, value in corrections.items():
        if (
            parameter.is_added or parameter.kind == "scale"
        ) and parameter.quantity in catalogue.measures:
            rows = slice(None) if parameter.sensor is None else parameter.sensor
            table = gains if parameter.kind == "scale" else shifts
            table[rows] += value * catalogue.measures[parameter.quantity][rows]
    scaled = np.flatnonzero((gains != 1).any(axis=1))
    if scaled.size:
        shifts[scaled] -= (gains[scaled] - 1) * pivots(catalogue, scaled)
    return gains, shifts


def corrected(network: Network, corrections: Corrections) -> Network:
    """Return the network with one target's corrections, or the same one if there are none."""
    if not corrections:
        return network
    site_wide = tuple(
        (parameter, value) for parameter, value in corrections.items() if parameter.target is None
    )
    gains, shifts = _site_gains_and_shifts(network.catalogue, site_wide)
    per_target = {
        parameter: value for parameter, value in corrections.items() if parameter.target is not None
    }
    if per_target:
        _, target_shifts = gains_and_shifts(network.catalogue, per_target)
        shifts = shifts + target_shifts
    effects = _corrected_effects(network, gains, shifts, corrections)

    motion = network.motion
    height_change = sum(
        value for parameter, value in corrections.items() if parameter.kind == "height"
    )
    if height_change:
        motion = replace(motion, height=motion.height + height_change)
    _ = network.split  # Cache it before the copy is made, as it can take seconds to compute.
    result = copy(network)
    vars(result).update(
        effects=effects, motion=motion, positions=_corrected_positions(network, corrections)
    )
    return result


def _corrected_positions(network: Network, corrections: Corrections) -> Array:
    """Return the sensors' corrected positions, (L, 3)."""
    moves = {
        parameter: value for parameter, value in corrections.items() if parameter.kind == "position"
    }
    if not moves:
        return network.positions
    positions = network.positions.copy()
    for parameter, metres in moves.items():
        rows = slice(None) if parameter.sensor is None else parameter.sensor
        positions[rows, "xyz".index(parameter.quantity)] += metres
    return positions


def _corrected_effects(
    network: Network, gains: Array, shifts: Array, corrections: Corrections
) -> tuple[Effect, ...]:
    """Return the network's effects, with the gains and shifts (L, m) added as further effects."""
    scale = [Scale(gains[None])] if (gains != 1).any() else []
    if not network.catalogue.has_floors:
        return (*network.effects, *scale, Bias(shifts[None]))

    # The scale and the offsets go before the noise floor, and the biases after all effects.
    bias_corrections = {
        parameter: value for parameter, value in corrections.items() if parameter.kind == "bias"
    }
    _, biases = gains_and_shifts(network.catalogue, bias_corrections)
    offsets = shifts - biases
    effects: list[Effect] = []
    for effect in network.effects:
        if isinstance(effect, NoiseFloor):
            effects += [*scale, Bias(offsets[None]), effect.corrected(gains, offsets)]
        else:
            effects.append(effect)
    return (*effects, Bias(biases[None]))


@lru_cache(maxsize=2)  # Every target asks for the same.
def _site_gains_and_shifts(
    catalogue: Catalogue, site: tuple[tuple[Parameter, float], ...]
) -> tuple[Array, Array]:
    return gains_and_shifts(catalogue, dict(site))


@lru_cache(maxsize=8)  # Targets that share a network can be filtered together.
def _corrected_cached(
    network: Network, corrections: tuple[tuple[Parameter, float], ...]
) -> Network:
    return corrected(network, dict(corrections))


class TargetView:
    """The network as it is for one target. Each result is cached until its inputs change."""

    def __init__(self, target: str, corrections: Corrections, motion: Motion) -> None:
        self._target = target
        self._corrections = corrections
        self._motion = motion
        # The last arguments and the result of each method.
        self._given_cache: tuple[Network, Network] | None = None
        self._learnt_cache: tuple[Network, Corrections, Network] | None = None

    def given(self, network: Network) -> Network:
        """Apply the motion and the corrections that the scenario gives this target."""
        if self._given_cache:
            last_network, result = self._given_cache
            if last_network is network:
                return result
        result = corrected(network.moving_by(self._motion), self._corrections)
        self._given_cache = (network, result)
        return result

    def learnt(self, network: Network, learnt: Corrections) -> Network:
        """Apply the learnt corrections that concern this target, to the result of `given`."""
        if self._learnt_cache:
            last_network, last_learnt, result = self._learnt_cache
            if last_network is network and (last_learnt is learnt or last_learnt == learnt):
                return result
        result = _corrected_cached(network, tuple(of_target(learnt, self._target).items()))
        self._learnt_cache = (network, learnt, result)
        return result
