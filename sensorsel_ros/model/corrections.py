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
    sensor: int | None = None  # whose it is; None for every sensor's
    target: str | None = None  # whose offset or height it is; None for every target's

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
        found: Array = catalogue.quantities[sensors] == self.quantity
        return found if self.sensor is None else found & (sensors == self.sensor)[:, None]


Corrections = Mapping[Parameter, float]


@lru_cache(maxsize=4)
def _pivots(catalogue: Catalogue) -> Array:
    sensors = catalogue.sensors
    return np.array(
        [[sensor.parameters[0] if sensor.kind == "rssi" else 0.0] for sensor in sensors]
    )


def pivots(catalogue: Catalogue, sensors: Array) -> Array:
    """Return the values (k, 1) that a scale leaves as they are."""
    return _pivots(catalogue)[sensors]


def of_target(corrections: Corrections, target: str) -> dict[Parameter, float]:
    """Return those that bear on one target."""
    return {key: value for key, value in corrections.items() if key.target in (None, target)}


def gains_and_shifts(catalogue: Catalogue, corrections: Corrections) -> tuple[Array, Array]:
    """Return a and b, each (L, m), such that the corrected values are a z + b."""
    gains, shifts = np.ones(catalogue.used.shape), np.zeros(catalogue.used.shape)
    for key, value in corrections.items():
        if (key.is_added or key.kind == "scale") and key.quantity in catalogue.measures:
            rows = slice(None) if key.sensor is None else key.sensor
            table = gains if key.kind == "scale" else shifts
            table[rows] += value * catalogue.measures[key.quantity][rows]
    scaled = np.flatnonzero((gains != 1).any(axis=1))
    if scaled.size:
        shifts[scaled] -= (gains[scaled] - 1) * pivots(catalogue, scaled)
    return gains, shifts


def corrected(network: Network, corrections: Corrections) -> Network:
    """Return the network with one target's corrections, or the same one if there are none."""
    if not corrections:
        return network
    site = tuple(pair for pair in corrections.items() if pair[0].target is None)
    gains, shifts = _of_site(network.catalogue, site)
    own = {key: value for key, value in corrections.items() if key.target is not None}
    if own:
        shifts = shifts + gains_and_shifts(network.catalogue, own)[1]
    effects = _with_corrections(network, gains, shifts, corrections)
    motion = network.motion
    if rise := sum(value for key, value in corrections.items() if key.kind == "height"):
        motion = replace(motion, height=motion.height + rise)
    _ = network.split  # The copy keeps this, which can take seconds to work out.
    result = copy(network)
    vars(result).update(effects=effects, motion=motion, positions=_moved(network, corrections))
    return result


def _moved(network: Network, corrections: Corrections) -> Array:
    """Return the sensors' corrected positions, (L, 3)."""
    moves = {key: value for key, value in corrections.items() if key.kind == "position"}
    if not moves:
        return network.positions
    positions = network.positions.copy()
    for key, metres in moves.items():
        rows = slice(None) if key.sensor is None else key.sensor
        positions[rows, "xyz".index(key.quantity)] += metres
    return positions


def _with_corrections(
    network: Network, gains: Array, shifts: Array, corrections: Corrections
) -> tuple[Effect, ...]:
    scale = [Scale(gains[None])] if (gains != 1).any() else []
    if not network.catalogue.has_floors:
        return (*network.effects, *scale, Bias(shifts[None]))
    own = {key: value for key, value in corrections.items() if key.kind == "bias"}
    biases, effects = gains_and_shifts(network.catalogue, own)[1], list[Effect]()
    for one in network.effects:
        if isinstance(one, NoiseFloor):
            effects += [
                *scale,
                Bias((shifts - biases)[None]),
                one.corrected(gains, shifts - biases),
            ]
        else:
            effects.append(one)
    return (*effects, Bias(biases[None]))


@lru_cache(maxsize=2)  # Every target asks for the same.
def _of_site(
    catalogue: Catalogue, site: tuple[tuple[Parameter, float], ...]
) -> tuple[Array, Array]:
    return gains_and_shifts(catalogue, dict(site))


@lru_cache(maxsize=8)  # Targets that share a network can be filtered together.
def _corrected_alike(network: Network, corrections: tuple[tuple[Parameter, float], ...]) -> Network:
    return corrected(network, dict(corrections))


class TargetView:
    """The network as it is for one target. It is made anew only when something has changed."""

    def __init__(self, target: str, own: Corrections, motion: Motion) -> None:
        self._target, self._own, self._motion = target, own, motion
        self._given: tuple[Network, Network] | None = None
        self._learnt: tuple[Network, Corrections, Network] | None = None

    def given(self, network: Network) -> Network:
        """Apply the motion and the parameters that the scenario gives this target."""
        if not (self._given and self._given[0] is network):
            self._given = network, corrected(network.moving_by(self._motion), self._own)
        return self._given[1]

    def learnt(self, given: Network, learnt: Corrections) -> Network:
        """Apply those of the learnt ones that bear on it, on top."""
        last = self._learnt
        if not (last and last[0] is given and (last[1] is learnt or last[1] == learnt)):
            last = self._learnt = (
                given,
                learnt,
                _corrected_alike(given, tuple(of_target(learnt, self._target).items())),
            )
        return last[2]
