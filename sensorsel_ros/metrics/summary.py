"""The figures that sum up a run."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from sensorsel_ros.common.errors import listing
from sensorsel_ros.metrics.errors import Metric


@dataclass(frozen=True)
class Summary:
    """What a run achieved. The errors are None where there is no truth to compare with."""

    steps: int
    rmse: float | None  # of the position, in metres
    nees: float | None  # mean normalised position error squared; honest at the number of dims
    nis: float | None  # normalised innovation squared per measured value; honest at 1
    activations: dict[str, int]
    drops: dict[str, int] = field(default_factory=dict)
    faults: dict[str, str] = field(default_factory=dict)  # id to stuck, zero or biased, if ever
    targets: dict[str, dict[str, Any]] | None = None  # if labelled: each one's steps, rmse and nees
    gospa: float | None = None  # if unlabelled: its root mean square, in metres
    swaps: int | None = None  # if unlabelled: how often a target's track number changed
    exchanges: dict[str, int] | None = None  # under links: each target's slots, and open ones as ""

    @property
    def error(self) -> float | None:
        """GOSPA where there is one, as RMSE does not count missed targets and false tracks."""
        return self.rmse if self.gospa is None else self.gospa


def summary_values(summary: Summary, metric: Metric) -> dict[str, Any]:
    """Return a summary for JSON, without the keys that are for other metrics."""
    owners = {"targets": "targets", "gospa": "gospa", "swaps": "gospa"}
    figures = asdict(summary)
    if summary.exchanges is None:
        del figures["exchanges"]
    return {key: value for key, value in figures.items() if owners.get(key) in (None, metric.key)}


def named_faults(faults: Mapping[str, str]) -> str:
    """Put a summary's faults in words, as in `a (stuck), b (zero)`."""
    return listing(f"{name} ({fault})" for name, fault in faults.items())
