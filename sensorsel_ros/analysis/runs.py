"""The values of a comparison: a selection policy, its run on a recording, and all runs together."""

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
from sensorsel_ros.scenario.scenario import Scenario

RECORDED = "recorded"
"""The method that repeats the commands stored in the bag of a live run."""

SIMULATED = "simulation"
"""What stands for the method in the report of a live simulation."""

SUFFICIENT_ERROR_RATIO = 1.25
"""The largest error that the verdict accepts, over that with all sensors on.

It is a convention. A user who needs another accuracy reads it from the table of runs.
"""


class Policy(NamedTuple):
    """A selection method, with the limits that it runs under. None leaves the scenario's."""

    method: str
    sensors: int | None = None  # awake in a step; under `max_error`, the most that may be
    max_error: float | None = None  # metres; None is no limit
    links: int | None = None  # the most exchanges with targets in a step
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
        """Its links a step, or without those its mean sensors a step."""
        return self.links or (self.sensors or 0) / self.every

    @property
    def rate_settings(self) -> dict[str, Any]:
        """The keys of the scenario's `selection` that give it this rate."""
        settings: dict[str, Any] = {}
        if self.links:
            settings["links"] = self.links
        if self.every > 1:
            idle_steps = [0] * (self.every - 1)
            settings["horizon"] = self.every
            settings["count"] = [self.sensors, *idle_steps]
        elif self.sensors is not None:
            settings["count"] = self.sensors
        return settings

    def with_method(self, method: str) -> "Policy":
        """Return the same limits under another method."""
        return self._replace(method=method)


ALL = Policy("all")
LIVE = Policy(RECORDED)


@dataclass(frozen=True, eq=False)
class Run:
    """One policy's outcome on a recording."""

    policy: Policy
    history: History
    summary: Summary
    planning_ms: float | None = None  # the mean per step
    dropped: list[Dropped] = field(default_factory=list)
    limit_kept_share: float | None = None  # of the estimates, whose error was within `max_error`
    unreached_share: float = 0.0  # of the steps, in which no plan could promise `max_error`
    gated_share: float = 0.0  # of the readings that the filter tried, rejected as outliers
    learnt: list[str] = field(default_factory=list)  # a phrase for each parameter it corrected
    held_out_nis: float | None = None  # of the sleeping sensors' readings; only without truth
    reference_nees: float = 0.0  # what the uncertainty of a smoothed reference adds to the NEES
    all_on_slots: float | None = None  # a step; only in the run of ALL, if others plan links

    @property
    def sensors_per_step(self) -> float:
        return sum(self.summary.activations.values()) / max(self.summary.steps, 1)

    @property
    def slots_per_step(self) -> float | None:
        """The mean use of the shared channel, if the run planned links."""
        exchanges = self.summary.exchanges
        if exchanges is None:
            return None
        return sum(exchanges.values()) / max(self.summary.steps, 1)

    @property
    def energy_per_step(self) -> float:
        """In the unit of the sensors' `cost`."""
        return float(self._duty_cycles @ self.history.scenario.catalogue.cost)

    @property
    def cost(self) -> float:
        """What runs are ranked by: slots a step on a shared channel, and else energy a step."""
        if self.slots_per_step is not None:
            return self.slots_per_step
        if self.all_on_slots is not None:
            return self.all_on_slots
        return self.energy_per_step

    @property
    def energy_saving(self) -> float:
        """The share that it saves of the energy of all sensors on."""
        return 1 - self.energy_per_step / self.history.scenario.catalogue.cost.sum()

    @property
    def battery_life(self) -> float | None:
        """Seconds until all the batteries' charge is spent at this rate; None if none is used."""
        scenario = self.history.scenario
        batteries = scenario.catalogue.battery  # in activations
        has_battery = np.isfinite(batteries)
        activations_per_second = self._duty_cycles[has_battery].sum() / scenario.motion.dt
        if not activations_per_second:
            return None
        return float(batteries[has_battery].sum() / activations_per_second)

    @property
    def busiest_sensor(self) -> str:
        activations = self.summary.activations
        return max(activations, key=lambda sensor: activations[sensor])

    @property
    def _duty_cycles(self) -> Array:
        """The share of the steps in which each sensor was awake, (L,)."""
        return np.array(list(self.summary.activations.values())) / max(self.summary.steps, 1)


@dataclass(frozen=True, eq=False)
class Comparison:
    """Several runs over the same steps."""

    title: str
    runs: list[Run]  # that the user asked for
    reference: Points  # what errors are measured from: the truth, or an estimate from all sensors
    has_truth: bool
    further_runs: list[Run] = field(default_factory=list)  # that only the verdict needs
    truth_warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # what a reader must know beside the table
    descriptions: list[str] = field(default_factory=list)  # of how the files were read
    audit: Audit | None = None  # of a live run's commands
    live_deviation: float | None = None  # metres, the most that `recorded` is off the live run
    reference_mse: float | None = None  # m^2, the mean covariance trace of a smoothed reference
    playback: Playback | None = None  # for more runs; None if only commanded sensors were recorded
    polling: Polling | None = None  # of the log, if it was polled in turn

    def error_of(self, run: Run) -> float:
        """Return a run's error in metres.

        With truth that is its RMSE or GOSPA. Against a smoothed path it is the expected error,
        sqrt(RMSE^2 + reference_mse). Otherwise it is what the run's own covariances say.
        """
        if self.has_truth:
            return run.summary.error or 0.0
        if self.reference_mse is not None and run.summary.rmse is not None:
            return float(np.sqrt(run.summary.rmse**2 + self.reference_mse))
        traces = np.einsum("tii->t", run.history.covariances)
        return float(np.sqrt(traces.mean())) if len(traces) else 0.0

    @property
    def scenario(self) -> Scenario:
        """The first run's. The others' differ from it only in `selection`."""
        return self.runs[0].history.scenario

    @property
    def metric(self) -> Metric:
        return self.runs[0].history.metric

    @property
    def has_error_limits(self) -> bool:
        return any(run.policy.max_error for run in self.runs)

    @property
    def has_links(self) -> bool:
        return any(run.slots_per_step is not None for run in self.runs)

    @property
    def all_runs(self) -> list[Run]:
        return [*self.runs, *self.further_runs]

    @property
    def runs_by_cost(self) -> list[Run]:
        """All runs, the cheapest first, and of those that cost alike the most accurate."""
        return sorted(self.all_runs, key=lambda run: (round(run.cost, 2), run.summary.error or 0.0))

    @property
    def all_on(self) -> Run | None:
        """The run with every sensor on, if there is one."""
        return next((run for run in self.all_runs if run.policy.method == "all"), None)
