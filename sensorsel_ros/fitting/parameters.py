"""Which parameters can be learnt from readings, and their prior variances."""

from collections.abc import Iterable

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.model.corrections import Parameter
from sensorsel_ros.model.effects.noise_floor import NoiseFloor
from sensorsel_ros.model.network import Network

# The standard deviation of a roughly known parameter's error, by kind and quantity.
_DEVIATIONS = {
    ("offset", "range"): 0.5,  # metres; an antenna delay that is 2 ns out
    ("offset", "rssi"): 10.0,  # dB; transmit power, and how a tag is worn
    ("bias", "range"): 0.15,  # metres; units of one make differ less than they share
    ("bias", "rssi"): 4.0,  # dB; antennas and their mounting
    ("bias", "bearing"): 0.1,  # radians; a yaw set by eye
    ("bias", "elevation"): 0.1,  # radians
    ("scale", "range"): 0.05,  # the speed of sound in other weather, or a clock's rate
    ("scale", "rssi"): 0.25,  # of the exponent, which is 1.5 to 3 indoors
    ("height", ""): 0.5,  # metres; in the hand, or on the head
    ("bias", "arrival"): 0.3,  # metres; a nanosecond between synchronised clocks
    ("scale", "arrival"): 0.02,  # the speed of sound, some degrees warmer or colder
}

# Metres. A target's height so near a sensor's is hardly observable, and its sign is ambiguous.
_MIN_HEIGHT_DIFFERENCE = 1.0

KINDS = tuple(_DEVIATIONS)
"""Each kind and quantity that is learnt. Messages hold indices into this, so new ones go last."""


def can_learn(network: Network) -> bool:
    """Tell whether any sensor has a parameter that readings alone can correct."""
    return any(learnable(network, [sensor], None) for sensor in range(len(network.catalogue)))


def untested_variance(network: Network) -> float:
    """Return roughly the position variance (m^2 on an axis) that an unknown range scale causes."""
    positions = network.positions[network.catalogue.is_distance, :2]
    if not len(positions):
        return 0.0
    max_range = network.catalogue.max_range.max()
    squared_distance = np.minimum(max_range**2, positions.var(axis=0).sum())  # m^2
    return float(_DEVIATIONS["scale", "range"] ** 2 * squared_distance)


def learnable(
    network: Network, sensors: Iterable[int], target: str | None, *, offline: bool = False
) -> list[Parameter]:
    """Return the parameters that some sensors' readings of a target can correct without truth.

    These are left out, as they cannot be identified:

    - A target's parameters, if it has no name. The site's stand for them.
    - Those of linear sensors, whose offset cannot be told from the target's position.
    - The path loss exponent of a radio with a noise floor, which trades against transmit power.
    - The scale of a range that may be NLOS, as the excess range grows with distance too.

    Two more are left out unless the fit is `offline`, where their models are fitted too:

    - Those of a sensor with a persistent excess range, which would pass for a bias.
    - Those of a radio with a falloff, where the detection model follows the power more quickly.
    """
    catalogue = network.catalogue
    candidates: list[Parameter] = []
    for index in sorted(set(map(int, sensors))):
        sensor = catalogue.sensors[index]
        is_fading = sensor.kind == "rssi" and catalogue.fades[index]
        if not offline and (sensor.shape.blocked.slow or is_fading):
            continue
        is_level = abs(network.positions[index, 2] - network.motion.height) < _MIN_HEIGHT_DIFFERENCE
        shows_height = network.motion.dims < 3 and not is_level
        for quantity in catalogue.quantities[index].tolist():
            candidates.append(Parameter("bias", quantity, index))
            if not (NoiseFloor in sensor.effects or sensor.shape.blocked.excess):
                candidates.append(Parameter("scale", quantity))
            candidates.append(Parameter("offset", quantity))
            candidates.append(Parameter("offset", quantity, target=target))
            if shows_height and ("offset", quantity) in _DEVIATIONS:
                candidates.append(Parameter("height", target=target))
    return [key for key in dict.fromkeys(candidates) if (key.kind, key.quantity) in _DEVIATIONS]


def prior_variances(network: Network, parameters: Iterable[Parameter]) -> Array:
    """Return the variance (p,) of each learnable parameter's error, if the scenario is rough.

    An additive parameter's is at least half the noise variance, as a coarse sensor is calibrated
    little better than it reads.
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
