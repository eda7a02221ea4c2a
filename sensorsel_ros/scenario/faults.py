"""The `faults` section: the faults that the simulator injects."""

from collections.abc import Mapping
from dataclasses import dataclass

from sensorsel_ros.common.entry import Entry
from sensorsel_ros.scenario.sensors import find_sensors

FAULTS = (
    *("nan", "infinity", "huge", "outlier", "silent", "duplicate", "late", "zero", "stuck"),
    *("zero_stamp", "future_stamp", "unknown_id", "unknown_frame"),
    *("zero_covariance", "asymmetric_covariance", "indefinite_covariance", "wrong_size_covariance"),
    *("target_jump", "clock_jump"),
)

# The size of a fault that gives none. The units are the value's for `outlier`, metres for
# `target_jump`, and steps for `late` and `clock_jump`.
_DEFAULT_AMOUNTS = {"outlier": 1000.0, "late": 2.0, "target_jump": 1000.0, "clock_jump": 50.0}
_LAST_STEP = 10**15  # No run gets this far.


@dataclass(frozen=True)
class Fault:
    """One injected fault, and the sensors and steps that it affects."""

    kind: str  # one of `FAULTS`
    sensors: frozenset[int]
    first: int  # the first step, counted from 1
    last: int  # the last step, inclusive
    probability: float
    amount: float  # its size; see `_DEFAULT_AMOUNTS` for the units


def read_faults(entry: Entry, index: Mapping[str, int]) -> tuple[Fault, ...]:
    """Read the `faults` list. `index` maps sensor ids to indices."""
    faults = []
    for item in entry.items():
        item.allow("kind", "sensors", "from", "to", "probability", "amount")
        kind = item["kind"].choice(FAULTS)
        first = item["from"].integer(1, least=1)
        default_last = first if kind.endswith("_jump") else _LAST_STEP  # A jump happens once.
        sensors = find_sensors(item["sensors"], index) if item["sensors"] else index.values()
        faults.append(
            Fault(
                kind=kind,
                sensors=frozenset(sensors),
                first=first,
                last=item["to"].integer(default_last, least=first),
                probability=item["probability"].number(1.0, least=0, most=1),
                amount=item["amount"].number(_DEFAULT_AMOUNTS.get(kind, 0.0), least=0, most=1e9),
            )
        )
    return tuple(faults)
