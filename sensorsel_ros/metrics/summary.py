"""The metrics that summarise a run."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from sensorsel_ros.common.errors import listing
from sensorsel_ros.metrics.errors import Metric

# The fields of `Summary` that only one metric fills, and that metric's `key`.
_METRIC_OF_FIELD = {"targets": "targets", "gospa": "gospa", "swaps": "gospa"}


@dataclass(frozen=True)
class Summary:
    """What a run achieved. The errors are None where there is no truth to compare with."""

    steps: int
    rmse: float | None  # of the position, in metres
    nees: float | None  # mean normalised position error squared; a consistent filter gives dims
    nis: float | None  # normalised innovation squared per value; a consistent filter gives 1
    activations: dict[str, int]  # by sensor id
    drops: dict[str, int] = field(default_factory=dict)  # dropped readings, by cause
    faults: dict[str, str] = field(default_factory=dict)  # by id: if ever stuck, zero or biased
    targets: dict[str, dict[str, Any]] | None = None  # if labelled: each one's steps, rmse and nees
    gospa: float | None = None  # if unlabelled: its root mean square, in metres
    swaps: int | None = None  # if unlabelled: how often a target's track number changed
    exchanges: dict[str, int] | None = None  # with links: slots by target; open slots under ""

    @property
    def error(self) -> float | None:
        """GOSPA if there is one, and otherwise RMSE, which ignores missed and false targets."""
        return self.rmse if self.gospa is None else self.gospa


def summary_values(summary: Summary, metric: Metric) -> dict[str, Any]:
    """Return a summary as a dict for JSON, without the fields that do not apply to the run."""
    values = asdict(summary)
    if summary.exchanges is None:
        del values["exchanges"]
    for name, metric_key in _METRIC_OF_FIELD.items():
        if metric_key != metric.key:
            del values[name]
    return values


def named_faults(faults: Mapping[str, str]) -> str:
    """Put a summary's faults in words, as in `a (stuck), b (zero)`."""
    return listing(f"{name} ({fault})" for name, fault in faults.items())
