"""Which figures are learnt, and how far each usually is from what a scenario says."""

from collections.abc import Collection, Iterable

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.model.corrections import Parameter
from sensorsel_ros.model.effects.noise_floor import NoiseFloor
from sensorsel_ros.model.network import Network

_DEVIATIONS = {
    ("offset", "range"): 0.5,  # metres; an antenna delay that is 2 ns out
    ("offset", "rssi"): 10.0,  # dB; transmit power, and how a tag is worn
    ("bias", "range"): 0.15,  # metres; units of one make differ less than they share
    ("bias", "rssi"): 4.0,  # dB; antennas and their mounting
    ("bias", "bearing"): 0.1,  # radians; a yaw set by eye
    ("bias", "elevation"): 0.1,
    ("scale", "range"): 0.05,  # the speed of sound in other weather, or a clock's rate
    ("scale", "rssi"): 0.25,  # of the exponent, which is 1.5 to 3 indoors
    ("height", ""): 0.5,  # metres; in the hand, or on the head
    ("bias", "arrival"): 0.3,  # metres; a nanosecond between synchronised clocks
    ("scale", "arrival"): 0.02,  # the speed of sound, some degrees warmer or colder
}

_FREE = 100.0  # times those
_LEVEL = 1.0  # metres; a height so near a sensor's hardly shows, and above fits as well as below

KINDS = tuple(_DEVIATIONS)
"""Each kind and quantity. Messages hold places in this, so new ones go at the end."""


def can_learn(network: Network) -> bool:
    """Tell whether any sensor has a figure that readings alone can correct."""
    return any(figures_seen(network, [sensor], None) for sensor in range(len(network.catalogue)))


def figures_seen(network: Network, sensors: Iterable[int], target: str | None) -> list[Parameter]:
    """Return the figures that bear on some sensors' readings of a target.

    A target without a name has no figures but the site's. Linear sensors have none, as nothing
    tells their offset from the target's place. Nor have ranges whose detours last, which would pass
    for biases, nor radios with a falloff, for which who hears follows the tag's power more quickly.
    A radio with a floor keeps its exponent, which the floor would let trade against the tag's power
    without end.
    """
    quantities, found = network.catalogue.quantities, list[Parameter]()
    for sensor in sorted(set(sensors)):
        own = network.catalogue.sensors[sensor]
        if own.shape.blocked.slow or (own.kind == "rssi" and network.catalogue.fades[sensor]):
            continue
        is_level = abs(network.positions[sensor, 2] - network.motion.height) < _LEVEL
        has_floor = NoiseFloor in own.effects
        for quantity in quantities[sensor].tolist():
            found += [
                Parameter("bias", quantity, sensor),
                *[Parameter("scale", quantity)] * (not has_floor),
            ]
            found += [Parameter("offset", quantity), Parameter("offset", quantity, target=target)]
            if network.motion.dims < 3 and ("offset", quantity) in _DEVIATIONS and not is_level:
                found.append(Parameter("height", target=target))
    return [key for key in dict.fromkeys(found) if key[:2] in _DEVIATIONS]


def prior_variances(
    network: Network, figures: Iterable[Parameter], free: Collection[Parameter] = ()
) -> Array:
    """Return the variance (p,) of each figure's error, if the scenario is a rough one.

    A coarse sensor is known no better than a single reading of it is. The `free` may be anything.
    """
    catalogue, variances = network.catalogue, []
    noise, least = np.einsum("lii->li", network.noise), dict[str, float]()
    for key in figures:
        variance = _DEVIATIONS[key.kind, key.quantity] ** 2
        if key.sensor is not None:
            value = catalogue.sensors[key.sensor].value_names.index(key.quantity)
            variance = max(variance, noise.item(key.sensor, value) / 2)
        elif key.is_added:
            if key.quantity not in least:
                least[key.quantity] = noise[catalogue.quantities == key.quantity].min()
            variance = max(variance, least[key.quantity] / 2)
        variances.append(variance * (_FREE**2 if key in free else 1))
    return np.array(variances)
