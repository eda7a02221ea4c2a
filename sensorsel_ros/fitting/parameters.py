"""Which parameters readings can correct, and how far each usually is from what a scenario says."""

from collections.abc import Iterable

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

_LEVEL = 1.0  # metres; a height so near a sensor's hardly shows, and above fits as well as below

KINDS = tuple(_DEVIATIONS)
"""Each kind and quantity that is learnt. Messages hold places in this, so new ones go last."""


def can_learn(network: Network) -> bool:
    """Tell whether any sensor has a parameter that readings alone can correct."""
    return any(learnable(network, [sensor], None) for sensor in range(len(network.catalogue)))


def untested_variance(network: Network) -> float:
    """Return about the m^2 on an axis by which a wrong scale of the ranges may shift a track."""
    places = network.positions[network.catalogue.is_distance, :2]
    if not len(places):
        return 0.0
    reach = np.minimum(network.catalogue.max_range.max() ** 2, places.var(axis=0).sum())  # m^2
    return float(_DEVIATIONS["scale", "range"] ** 2 * reach)


def learnable(
    network: Network, sensors: Iterable[int], target: str | None, *, offline: bool = False
) -> list[Parameter]:
    """Return the parameters that some sensors' readings of a target can correct without truth.

    A target without a name has no parameters but the site's. Linear sensors have none, as nothing
    tells their offset from the target's place. A radio with a floor keeps its exponent, which the
    floor would let trade against the tag's power without end. So does a range whose path may be
    blocked, as detours grow with distance too.

    Unless it is `offline`, where their models are fitted too, two more have none. Lasting detours
    would pass for biases. With a falloff, who hears follows the tag's power more quickly.
    """
    catalogue = network.catalogue
    found: list[Parameter] = []
    for place in sorted(set(map(int, sensors))):
        sensor = catalogue.sensors[place]
        is_fading = sensor.kind == "rssi" and catalogue.fades[place]
        if not offline and (sensor.shape.blocked.slow or is_fading):
            continue
        is_level = abs(network.positions[place, 2] - network.motion.height) < _LEVEL
        shows_height = network.motion.dims < 3 and not is_level
        for quantity in catalogue.quantities[place].tolist():
            found.append(Parameter("bias", quantity, place))
            if not (NoiseFloor in sensor.effects or sensor.shape.blocked.excess):
                found.append(Parameter("scale", quantity))
            found.append(Parameter("offset", quantity))
            found.append(Parameter("offset", quantity, target=target))
            if shows_height and ("offset", quantity) in _DEVIATIONS:
                found.append(Parameter("height", target=target))
    return [key for key in dict.fromkeys(found) if key[:2] in _DEVIATIONS]


def prior_variances(network: Network, parameters: Iterable[Parameter]) -> Array:
    """Return the variance (p,) of each learnable parameter's error, if the scenario is rough.

    A coarse sensor is known no better than a single reading of it is.
    """
    catalogue = network.catalogue
    noise = np.einsum("lii->li", network.noise)
    least_noise: dict[str, float] = {}  # by quantity
    variances = []
    for key in parameters:
        variance = _DEVIATIONS[key.kind, key.quantity] ** 2
        if key.sensor is not None:
            column = catalogue.sensors[key.sensor].value_names.index(key.quantity)
            variance = max(variance, noise.item(key.sensor, column) / 2)
        elif key.is_added:
            if key.quantity not in least_noise:
                least_noise[key.quantity] = noise[catalogue.measures[key.quantity]].min()
            variance = max(variance, least_noise[key.quantity] / 2)
        variances.append(variance)
    return np.array(variances)
