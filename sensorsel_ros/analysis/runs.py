"""The outcomes of several policies on one recording."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sensorsel_ros.analysis.audit import Audit
from sensorsel_ros.analysis.dropped import Dropped
from sensorsel_ros.analysis.playback import Playback
from sensorsel_ros.analysis.polling import Polling
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.metrics.errors import Metric
from sensorsel_ros.metrics.history import History
from sensorsel_ros.metrics.points import Points
from sensorsel_ros.metrics.summary import Summary

RECORDED = "recorded"
"""The method that repeats the commands stored in the bag of a live run."""

SIMULATED = "simulation"
"""What stands for the method in the report of a live simulation."""


NEAR_ENOUGH = 1.25
"""Times the error with all sensors on. Whoever needs another figure reads it from the table."""


class Policy(NamedTuple):
    """A method, how many sensors it wakes in a step if that is one number, and its limit."""

    method: str
    sensors: int | None = None  # the most, under a limit
    max_error: float | None = None
    links: int | None = None
    every: int = 1  # It wakes its sensors only in one step of so many.

    def __str__(self) -> str:
        parts = [self.method]
        if self.links:
            parts.append(f"{self.links} link{'s' if self.links > 1 else ''}")
        if self.max_error:
            parts.append(f"within {self.max_error:g} m")
        elif self.every > 1:
            parts.append(f"{self.sensors} every {self.every} steps")
        elif self.sensors is not None:
            parts.append(f"{self.sensors} a step")
        return ", ".join(parts)

    @property
    def rate(self) -> float:
        """Its links a step, or without those its sensors."""
        return self.links or (self.sensors or 0) / self.every

    @property
    def keys(self) -> dict[str, Any]:
        """Those of `selection` that set its rate."""
        keys: dict[str, Any] = {"links": self.links} if self.links else {}
        if self.every > 1:
            keys |= {"horizon": self.every, "count": [self.sensors, *[0] * (self.every - 1)]}
        elif self.sensors is not None:
            keys["count"] = self.sensors
        return keys


ALL = Policy("all")
LIVE = Policy(RECORDED)


@dataclass(frozen=True, eq=False)
class Run:
    """One policy's outcome."""

    policy: Policy
    history: History
    summary: Summary
    planning_ms: float | None = None  # the mean per step
    dropped: list[Dropped] = field(default_factory=list)
    held: float | None = None  # the share of steps in which the true error kept `max_error`
    unreached: float = 0.0  # the share in which no plan could promise that
    gated: float = 0.0  # the share of the readings that the filter was given and did not believe
    learnt: list[str] = field(default_factory=list)  # by its end, in words
    held_out: float | None = None  # the NIS of sleeping sensors' readings, without truth
    unseen_nees: float = 0.0  # what a smoothed reference's own doubt adds to the NEES
    full_slots: float | None = None  # that all on would take a step, if other runs plan links

    @property
    def per_step(self) -> float:
        return sum(self.summary.activations.values()) / max(self.summary.steps, 1)

    @property
    def slots(self) -> float | None:
        """Those that it used in a step, if it planned links."""
        exchanges = self.summary.exchanges
        return None if exchanges is None else sum(exchanges.values()) / max(self.summary.steps, 1)

    @property
    def expense(self) -> float:
        """What runs are ranked by: slots a step under links, and else energy."""
        if self.slots is not None:
            return self.slots
        return self.full_slots if self.full_slots is not None else self.energy

    @property
    def _use(self) -> Array:
        return np.array(list(self.summary.activations.values())) / max(self.summary.steps, 1)

    @property
    def energy(self) -> float:
        """A step, in the sensors' `cost`."""
        return float(self._use @ self.history.scenario.catalogue.cost)

    @property
    def saving(self) -> float:
        """The share of the energy of all sensors on that it saves."""
        return 1 - self.energy / self.history.scenario.catalogue.cost.sum()

    @property
    def battery_life(self) -> float | None:
        """The seconds that all the batteries last at the run's pace, if there are any."""
        battery = self.history.scenario.catalogue.battery
        pace = self._use[np.isfinite(battery)].sum() / self.history.scenario.motion.dt
        return float(battery[np.isfinite(battery)].sum() / pace) if pace else None

    @property
    def busiest(self) -> str:
        return max(self.summary.activations, key=self.summary.activations.__getitem__)


@dataclass(frozen=True, eq=False)
class Comparison:
    """Several runs over the same steps."""

    title: str
    runs: list[Run]  # that were asked for
    reference: Points
    has_truth: bool
    further: list[Run] = field(default_factory=list)  # that only the verdict needs
    truth_warnings: list[str] = field(default_factory=list)  # about the truth
    notes: list[str] = field(default_factory=list)  # what a reader must know beside the table
    descriptions: list[str] = field(default_factory=list)  # of how the files were read
    audit: Audit | None = None
    deviation: float | None = None  # metres, the most that `recorded` differs from the live run
    doubt: float | None = None  # the mean squared error of the reference, if it is a smoothed path
    playback: Playback | None = None  # what was played, if any sensor could have woken in it
    polling: Polling | None = None  # of the log, if it was polled in turn

    def error_of(self, run: Run) -> float:
        """Return the RMSE or GOSPA, or without truth the error that is to be expected."""
        if self.has_truth:
            return run.summary.error or 0.0
        if self.doubt is not None and run.summary.rmse is not None:
            return float(np.sqrt(run.summary.rmse**2 + self.doubt))
        traces = np.einsum("tii->t", run.history.covariances)
        return float(np.sqrt(traces.mean())) if len(traces) else 0.0

    @property
    def metric(self) -> Metric:
        return self.runs[0].history.metric

    @property
    def all_runs(self) -> list[Run]:
        return [*self.runs, *self.further]

    @property
    def by_energy(self) -> list[Run]:
        """All runs, the cheapest first, and of those that cost alike the most accurate."""
        return sorted(self.all_runs, key=lambda r: (round(r.expense, 2), r.summary.error or 0.0))

    @property
    def all_on(self) -> Run | None:
        return next((run for run in self.all_runs if run.policy.method == "all"), None)
