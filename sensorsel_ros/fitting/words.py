"""Describe parameter corrections in words, for logs and reports."""

from collections.abc import Sequence

from sensorsel_ros.common.numbers import short
from sensorsel_ros.model.corrections import Corrections, Parameter
from sensorsel_ros.model.units import unit_of

_PLURALS = {"range": "ranges", "rssi": "signal strengths"}


def described(ids: Sequence[str], corrections: Corrections) -> list[str]:
    """Return a phrase for each correction, given the sensors' `ids`.

    The site's corrections come first, then the targets', and then the sensors' biases. Within a
    kind, the largest comes first.
    """

    def sort_key(key: Parameter) -> tuple[bool, bool, str, float]:
        return key.sensor is not None, key.target is not None, key.kind, -abs(corrections[key])

    return [_phrase(ids, key, corrections[key]) for key in sorted(corrections, key=sort_key)]


def _phrase(ids: Sequence[str], key: Parameter, value: float) -> str:
    amount = f"{value:+.2g} {unit_of(key.quantity)}"
    if key.sensor is not None:
        return f"{ids[key.sensor]}'s {key.quantity} has a bias of {amount}"
    if key.kind == "height":
        return f"the height of {key.target or 'the target'} is off by {amount}"
    if key == Parameter("scale", "range"):
        return f"all ranges read {short(1 + value)} times the distance"
    if key == Parameter("scale", "arrival"):
        return f"the signal has {short(1 / (1 + value))} times the given speed"
    if key.kind == "scale":
        return f"the path loss exponent is {short(1 + value)} times the given one"
    owner = f"{key.target}'s" if key.target else "all"
    return f"{owner} {_PLURALS[key.quantity]} share a bias of {amount}"
